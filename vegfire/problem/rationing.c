/* The search for the prices of rationing.py. It follows pointwise.c, whose last PRICES fields are those prices.
 * Each point has a matrix of ROWS: for each slack its gradient in the prices, and then the slack itself. */
#include <mpi.h>
#include <stdlib.h>

#define ROW (PRICES + 1)
#define ROWS (PRICES * ROW)

typedef struct { double accuracy, most_steps, growth, highest, fall; } settings;
typedef struct { double is_equality, size, natural; } priced;

/* The points are whole fields of so many `nodes`, over which the first `shared` prices are the same. */
typedef struct {
  long n, varying, shared, nodes;
  const double *u, *scale, *floors, *inputs, *weights;
  const int64_t *column;
  double *fields, *rows;
  const settings *settings;
  const priced *priced;
  MPI_Comm comm;
} market;

/* One point's search for one price: the slack at no price, the bracket, and the lengths of the last two steps. */
typedef struct { double unpriced, low, high, last, before_last; int is_done; } search;

/* Replaces each matrix by the mean over its field. */
static void average(const market *m)
{
  const long count = m->n / m->nodes;
  double *means = calloc(count * ROWS + 1, sizeof(double));
  for (long k = 0; k < count; k++)
    for (long i = 0; i < m->nodes; i++)
      for (int a = 0; a < ROWS; a++) means[k * ROWS + a] += m->weights[i] * m->rows[(k * m->nodes + i) * ROWS + a];
  MPI_Allreduce(MPI_IN_PLACE, means, count * ROWS, MPI_DOUBLE, MPI_SUM, m->comm);
  for (long i = 0; i < m->n; i++) memcpy(m->rows + i * ROWS, means + i / m->nodes * ROWS, ROWS * sizeof(double));
  free(means);
}

/* Takes a step of Newton's method, unless the price is found. The slack's signs keep a bracket, which is halved where a
 * step leaves it or is slow. A slack is NaN where H has no maximum: at too high a price, or else at too low a one. */
static void advance(const settings *s, const priced *c, search *x, double slack, double slope, double *price)
{
  const double highest = s->highest * c->natural, reach = (s->growth - 1) * fabs(*price) + c->natural;
  const int is_short = isnan(slack) ? *price < 0 || isnan(x->unpriced) : slack < 0;
  *(is_short ? &x->low : &x->high) = *price;
  x->is_done = fabs(slack) <= s->accuracy * c->size || fabs(*price) >= highest ||
               x->high - x->low <= s->accuracy * fabs(*price) || (x->high == 0 && !c->is_equality);
  if (x->is_done) return;
  double step = -slack / slope;
  const int is_sound = x->low < *price + step && *price + step < x->high;
  if (x->high - x->low == INFINITY) step = (is_short ? 1 : -1) * (is_sound ? fmin(fabs(step), reach) : reach);
  else if (!(is_sound && fabs(step) <= x->before_last / 2)) step = (x->low + x->high) / 2 - *price;
  x->before_last = x->last, x->last = fabs(step);
  *price = fmin(fmax(*price + step, -highest), highest);
}

/* The j-th price moves with those before it, so that its slack stays as it is. */
static void eliminate(double *rows, int j)
{
  for (int a = 0; a < j; a++)
    for (int b = 0; b < j; b++) rows[a * ROW + b] -= rows[a * ROW + j] * rows[j * ROW + b] / rows[j * ROW + j];
}

/* Finds the prices from the j-th on. Leaves the earlier slacks with their gradients, as these prices answer. */
static void clear_from(const market *m, int j)
{
  if (j == PRICES) return slacks(m->n, m->u, m->scale, m->floors, m->inputs, m->varying, m->column, m->fields, m->rows);
  const priced *c = m->priced + j;
  double *prices = m->fields + (m->varying - PRICES + j) * m->n, *own = m->rows + j * ROW;
  search *searches = malloc((m->n + 1) * sizeof(search));
  memset(prices, 0, m->n * sizeof(double));
  for (long step = 0, left = 1; left; step++) {
    clear_from(m, j + 1);
    for (long i = 0; i < m->n; i++) {
      double *slack = own + i * ROWS + PRICES;
      if (!step) searches[i] = (search){*slack, -INFINITY, INFINITY, INFINITY, INFINITY, 0};
      if ((prices[i] < 0 ? -1 : 1) * (*slack - searches[i].unpriced) < -m->settings->fall * c->size) *slack = NAN;
    }
    if (j + 1 == m->shared) average(m);
    left = 0;
    for (long i = 0; i < m->n && step < m->settings->most_steps; i++) {
      if (!searches[i].is_done) advance(m->settings, c, searches + i, own[i * ROWS + PRICES], own[i * ROWS + j], prices + i);
      left += !searches[i].is_done;
    }
  }
  for (long i = 0; i < m->n; i++)
    if ((prices[i] > 0 || c->is_equality) && fabs(prices[i]) < m->settings->highest * c->natural && own[i * ROWS + j] > 0)
      eliminate(m->rows + i * ROWS, j);
  free(searches);
}

void clear(ARGUMENTS, const settings *s, const priced *c, long shared, long nodes, const double *weights, long comm)
{
  double *rows = malloc((n * ROWS + 1) * sizeof(double));
  const market m = {n, varying, shared, nodes, u, scale, floors, inputs, weights, column, (double *)fields, rows, s, c, MPI_Comm_f2c(comm)};
  clear_from(&m, 0);
  free(rows);
}

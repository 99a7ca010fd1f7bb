/* Multigrid in time around a V-cycle in space for each interval, in single precision. M unknowns a node, the first S of
 * which run forward in time. Unless WIDE, the stiffness has one value an entry and a factor for each unknown. Blocks
 * are stored by columns. */
#include <math.h>
#include <mpi.h>
#include <stdint.h>
#include <string.h>

#define EACH(i) _Pragma("GCC unroll 16") for (int i = 0; i < M; i++)
#define TAG 7
#define INLINE static inline __attribute__((always_inline))

/* The unknowns of one node. GCC's vectors need a power of two, and the rest stays zero. */
typedef float node __attribute__((vector_size(4 * WIDTH), aligned(4)));
typedef struct { node column[M]; } block;
/* The columns of a block that belong to the states. */
typedef struct { node column[S]; } gain;

/* Another rank, which is sent so many of the `shared` nodes and sends so many ghosts. */
typedef struct { int32_t rank, sent, received; } neighbour;

/* Compressed rows. The columns from `own` on are ghosts: other ranks' nodes, in the order of the `neighbours`. The
 * rows from `inner` up to `outer` have none. */
typedef struct {
  long rows;
  const int32_t *starts, *columns;
  const float *values;
  long inner, outer, own, neighbour_count;
  const neighbour *neighbours;
  const int32_t *shared;
  node *packed;
  long comm;
} matrix;

/* `diagonal` stands in for the stiffness in the smoother, and `decay` is added to the matrix. `first` is the place of
 * the grid's first node among an interval's blocks. The transfers are those to and from the next coarser grid. */
typedef struct {
  matrix stiffness, restriction, prolongation;
  const node *factor, *diagonal, *decay;
  node *b, *x, *spare;
  long first;
} grid;

/* One interval of any of the time meshes, which follow each other from the finest on. Its matrix has the `decay` added.
 * It has the share `length` of its `parent` on the next mesh, and lies between that one's shares `from` and `to`. */
typedef struct { float rate, theta, decay, parent, length, from, to, is_long; } interval;

/* An interval has `size` blocks and as many inverses, for all grids; and n nodes of r and of z. `steps` has a cycle of
 * `step_count` entries for short intervals and then one for long ones, padded with negative numbers. Where
 * constraints bind, `gains` has those of multipliers.py at each node of the finest time mesh; else it is null. With
 * `only_sweeps` the coarser time meshes are left out. */
typedef struct {
  grid *grids;
  long grid_count, size, n;
  const interval *intervals;
  const long *first_intervals;
  long mesh_count;
  block *blocks, *inverses;
  node *r, *z;
  const float *steps;
  long step_count, only_sweeps;
  const gain *gains;
} hierarchy;

/* Returns the number of `requests`. */
static int ask_for_ghosts(const matrix *a, node *x, MPI_Request *requests)
{
  MPI_Comm comm = MPI_Comm_f2c(a->comm);
  MPI_Request *next = requests;
  node *packed = a->packed, *ghosts = x + a->own;
  const int32_t *shared = a->shared;
  for (const neighbour *to = a->neighbours; to < a->neighbours + a->neighbour_count; to++) {
    for (long i = 0; i < to->sent; i++) packed[i] = x[*shared++];
    if (to->sent) MPI_Isend(packed, to->sent * WIDTH, MPI_FLOAT, to->rank, TAG, comm, next++);
    if (to->received) MPI_Irecv(ghosts, to->received * WIDTH, MPI_FLOAT, to->rank, TAG, comm, next++);
    packed += to->sent, ghosts += to->received;
  }
  return next - requests;
}

/* Runs the last argument for each row i of the matrix a; first for the inner ones, while the ghosts of x travel. */
#define FOR_ROWS(a, x, ...)                                                                                            \
  {                                                                                                                    \
    MPI_Request requests[2 * a.neighbour_count + 1];                                                                   \
    const int pending = a.neighbour_count ? ask_for_ghosts(&a, x, requests) : 0;                                       \
    const long parts[3][2] = {{a.inner, a.outer}, {0, a.inner}, {a.outer, a.rows}};                                    \
    _Pragma("GCC unroll 1") for (int part = 0; part < 3; part++) {                                                     \
      if (part == 1 && pending) MPI_Waitall(pending, requests, MPI_STATUSES_IGNORE);                                   \
      for (long i = parts[part][0], end = parts[part][1]; i < end; i++) __VA_ARGS__;                                   \
    }                                                                                                                  \
  }

/* Rows are padded to a multiple of 3 entries, so that as many sums can grow at once. */
INLINE node row(const matrix *a, long i, const node *x, int wide)
{
  node sums[3] = {0};
  const int32_t *columns = a->columns;
  for (long p = a->starts[i], end = a->starts[i + 1]; p < end; p += 3)
    for (int j = 0; j < 3; j++)
      sums[j] += wide ? ((const node *)a->values)[p + j] * x[columns[p + j]] : a->values[p + j] * x[columns[p + j]];
  return sums[0] + sums[1] + sums[2];
}

INLINE node times(const block *a, node x)
{
  node sum = {0};
  EACH(j) sum += a->column[j] * x[j];
  return sum;
}

/* The right-hand side less all that the smoother's block leaves out. */
INLINE node beside_block(const grid *g, long i)
{
  return g->b[i] + g->diagonal[i] * g->x[i] - *g->factor * row(&g->stiffness, i, g->x, WIDE);
}

static void jacobi(grid *given, const block *inverses, float weight)
{
  const grid g = *given;
  FOR_ROWS(g.stiffness, g.x, g.spare[i] = (1 - weight) * g.x[i] + weight * times(inverses + i, beside_block(&g, i)))
  given->x = g.spare, given->spare = g.x;
}

static void descend(grid *grids, long count, const block *blocks, const block *inverses, const float *steps, long length);

static void correct(grid *grids, long count, const block *blocks, const block *inverses)
{
  static const float steps[] = {1, 0, 1};
  const grid g = grids[0];
  node *coarse = grids[1].b;
  FOR_ROWS(g.stiffness, g.x, g.spare[i] = beside_block(&g, i) - times(blocks + g.first + i, g.x[i]))
  FOR_ROWS(g.restriction, g.spare, coarse[i] = row(&g.restriction, i, g.spare, 0))
  descend(grids + 1, count - 1, blocks, inverses, steps, 3);
  coarse = grids[1].x;
  FOR_ROWS(g.prolongation, coarse, g.x[i] += row(&g.prolongation, i, coarse, 0))
}

/* Each of the `steps` is the weight of a Jacobi step, or 0 for a correction from the coarser grids. */
static void descend(grid *grids, long count, const block *blocks, const block *inverses, const float *steps, long length)
{
  const grid g = grids[0];
  for (long i = 0; i < g.stiffness.rows; i++) g.x[i] = steps[0] * times(inverses + g.first + i, g.b[i]);
  for (long k = 1; k < length && steps[k] >= 0; k++)
    if (steps[k] == 0 && count > 1) correct(grids, count, blocks, inverses);
    else jacobi(grids, inverses + g.first, steps[k] == 0 ? 1 : steps[k]);
}

static node states_only(void)
{
  node mask = {0};
  for (int a = 0; a < S; a++) mask[a] = 1;
  return mask;
}

/* The gains of the interval k, or null. */
static const gain *gains_of(const hierarchy *h, long k)
{
  return h->gains && k < h->first_intervals[1] ? h->gains + k * h->n : NULL;
}

/* By how much the costates jump down for these states. */
INLINE node jump(gain g, node x)
{
  node y = {0};
  for (int a = 0; a < S; a++) y += g.column[a] * x[a];
  return y;
}

/* Gauss-Seidel over the intervals from `k` up to `end`, or down to it. It adds to z the answer to the preceding
 * interval's unknowns, `handed` at first, and `with_r` to r as well. See time_multigrid.py. */
static void pass(const hierarchy *h, long k, long end, long way, const node *handed, int with_r)
{
  const node carried = way > 0 ? states_only() : 1 - states_only();
  const long n = h->n;
  for (; k != end; handed = h->z + k * n, k += way) {
    const interval t = h->intervals[k];
    const node pull = carried * (t.rate / (t.theta * t.theta)), kept = carried * ((1 - t.theta) / t.theta);
    const float own = with_r / t.theta;
    node *b = h->grids->b, *z = h->z + k * n;
    const node *r = h->r + k * n;
    if (handed) for (long i = 0; i < n; i++) b[i] = own * r[i] + pull * handed[i];
    else for (long i = 0; i < n; i++) b[i] = own * r[i];
    const gain *gains = gains_of(h, k);
    const float lag = (1 - t.theta) / t.theta;
    if (gains && handed) for (long i = 0; i < n; i++) b[i] += lag * jump(gains[i], pull * handed[i]);
    descend(h->grids, h->grid_count, h->blocks + k * h->size, h->inverses + k * h->size,
            h->steps + (long)t.is_long * h->step_count, h->step_count);
    const node *x = h->grids->x;
    if (!handed) memcpy(z, x, n * sizeof(node));
    else if (with_r) for (long i = 0; i < n; i++) z[i] = x[i] - kept * handed[i];
    else for (long i = 0; i < n; i++) z[i] += x[i] - kept * handed[i];
    if (gains) for (long i = 0; i < n; i++) z[i] += lag * jump(gains[i], handed ? x[i] - kept * handed[i] : x[i]);
  }
}

/* Averages r - Jacobian z of the interval k into its parent's r. `before` and `after` are its neighbours' z, or null. */
static void hand_down(const hierarchy *h, long k, const node *before, const node *after)
{
  const interval t = h->intervals[k];
  const grid g = *h->grids;
  const long n = h->n;
  const node *z = h->z + k * n, *r = h->r + k * n;
  const node earlier = before ? states_only() : (node){0}, later = after ? 1 - states_only() : (node){0};
  const block *blocks = h->blocks + k * h->size;
  node *coarse = h->r + (long)t.parent * n;
  before = before ? before : z, after = after ? after : z;
  for (long i = 0; i < n; i++) {
    node departure = earlier * before[i] + later * after[i];
    g.x[i] = t.theta * z[i] + (1 - t.theta) * departure;
    g.b[i] = r[i] + t.rate / t.theta * departure + t.decay * g.x[i];
  }
  const gain *gains = gains_of(h, k);
  for (long i = 0; gains && i < n; i++) {
    const node fall = jump(gains[i], z[i]);
    g.x[i] -= (1 - t.theta) * fall;
    g.b[i] += t.rate / (t.theta * t.theta) * jump(gains[i], g.x[i]) - (t.rate / t.theta + t.decay * (1 - t.theta)) * fall;
  }
  if (t.from == 0) memset(coarse, 0, n * sizeof(node));
  FOR_ROWS(g.stiffness, g.x, coarse[i] += t.length * (beside_block(&g, i) - times(blocks + i, g.x[i])))
}

static void cycle_in_time(const hierarchy *h, long mesh)
{
  const long first = h->first_intervals[mesh], end = h->first_intervals[mesh + 1], n = h->n;
  const long middle = (first + end + 1) / 2;
  pass(h, first, middle, 1, NULL, 1);
  pass(h, end - 1, middle - 1, -1, NULL, 1);
  if (mesh + 1 == h->mesh_count) return;
  /* The two halves each take the other's values from before this second pair of passes. */
  node *spare = h->z + h->first_intervals[h->mesh_count] * n;
  memcpy(spare, h->z + (middle - 1) * n, n * sizeof(node));
  pass(h, middle - 1, first - 1, -1, h->z + middle * n, 0);
  pass(h, middle, end, 1, spare, 0);
  for (long k = first; k < end && !h->only_sweeps; k++)
    hand_down(h, k, k > first ? h->z + (k - 1) * n : NULL, k + 1 < end ? h->z + (k + 1) * n : NULL);
  for (long k = first + 1; k < end && gains_of(h, k); k++) { /* Slopes.smoothed */
    const interval t = h->intervals[k], before = h->intervals[k - 1];
    const float later = (1 - t.theta) / t.rate, share = later / (later + before.theta / before.rate);
    for (long i = 0; i < n; i++) h->z[k * n + i] -= share * jump(gains_of(h, k - 1)[i], h->z[(k - 1) * n + i]);
  }
  if (h->only_sweeps) return;
  cycle_in_time(h, mesh + 1);
  const node states = states_only(), costates = 1 - states;
  for (long k = first; k < end; k++) {
    const interval t = h->intervals[k];
    const long p = t.parent, has_before = p > end, has_after = p + 1 < h->first_intervals[mesh + 2];
    const node own = t.to * states + (1 - t.from) * costates;
    const node earlier = has_before * (1 - t.to) * states, later = has_after * t.from * costates;
    const node *parent = h->z + p * n, *before = parent - has_before * n, *after = parent + has_after * n;
    node *z = h->z + k * n;
    for (long i = 0; i < n; i++) z[i] += own * parent[i] + earlier * before[i] + later * after[i];
  }
}

/* z = the approximate inverse times r. */
void solve(const hierarchy *h, const double *r, double *z)
{
  const long N = h->first_intervals[1], n = h->n;
  for (long i = 0; i < N * n; i++) EACH(a) h->r[i][a] = r[i * M + a];
  cycle_in_time(h, 0);
  for (long i = 0; i < N * n; i++) EACH(a) z[i * M + a] = h->z[i][a];
}

/* Gauss-Jordan by columns, without pivoting: the diagonal has the diffusion's. */
INLINE block inverse(block a)
{
  block b = {0};
  EACH(i) b.column[i][i] = 1;
  EACH(p) {
    float scale = 1 / a.column[p][p];
    a.column[p] *= scale, b.column[p] *= scale;
    EACH(j) if (j != p) {
      float factor = a.column[j][p];
      a.column[j] -= factor * a.column[p], b.column[j] -= factor * b.column[p];
    }
  }
  return b;
}

/* From minus the reaction's blocks on the finest grid: the smoother's blocks and their inverses on all grids, for the
 * matrix  rate + stiffness - reaction.  A coarser grid takes the averages.
 * Where a state and its costate grow too fast for the smoother, they are damped. */
static void prepare_grids(const grid *grids, long count, float rate, block *blocks, block *inverses)
{
  for (long l = 0; l < count; l++) {
    const grid g = grids[l];
    block *own = blocks + g.first;
    for (int j = 0; j < M && l + 1 < count; j++) {
      for (long i = 0; i < g.stiffness.rows; i++) g.spare[i] = own[i].column[j];
      FOR_ROWS(g.restriction, g.spare, blocks[grids[l + 1].first + i].column[j] = row(&g.restriction, i, g.spare, 0))
    }
    for (long i = 0; i < g.stiffness.rows; i++) {
      node shift = rate + g.diagonal[i] + *g.decay;
      block sum = own[i];
      for (int a = 0; S + a < M && g.diagonal[i][a] > 0; a++) {
        float loop = sum.column[a][S + a] * sum.column[S + a][a];
        float excess = sqrtf(fmaxf(loop, 0)) - sum.column[a][a] - MOST_GROWTH * shift[a];
        if (excess > 0) shift[a] += excess, shift[S + a] += excess;
      }
      EACH(a) sum.column[a][a] += shift[a];
      own[i] = sum, inverses[g.first + i] = inverse(sum);
    }
  }
}

static void stiffen(block *blocks, const gain *gains, long n, float weight)
{
  for (long i = 0; gains && i < n; i++)
    for (int a = 0; a < S; a++) blocks[i].column[a] += weight * gains[i].column[a];
}

/* `reaction` has the blocks of the finest time mesh, by rows. A longer interval takes their average. The
 * Jacobian is shifted by the `damping` at each node, if that is given. */
void prepare(const hierarchy *h, const double *reaction, const float *damping)
{
  const long n = h->n;
  for (long k = 0; k < h->first_intervals[h->mesh_count]; k++) {
    const interval t = h->intervals[k];
    block *own = h->blocks + k * h->size, *parent = h->blocks + (long)t.parent * h->size;
    if (k < h->first_intervals[1])
      for (long i = 0; i < n; i++) {
        block negated = {0};
        EACH(a) EACH(j) negated.column[j][a] = -reaction[((k * n + i) * M + a) * M + j];
        if (damping) EACH(a) negated.column[a][a] += damping[k * n + i];
        own[i] = negated;
      }
    stiffen(own, gains_of(h, k), n, t.rate);
    if (t.parent > k && t.from == 0) for (long i = 0; i < n; i++) EACH(j) parent[i].column[j] = t.length * own[i].column[j];
    if (t.parent > k && t.from > 0) for (long i = 0; i < n; i++) EACH(j) parent[i].column[j] += t.length * own[i].column[j];
    stiffen(own, gains_of(h, k), n, t.rate / (t.theta * t.theta) - t.rate);
    prepare_grids(h->grids, h->grid_count, t.rate / t.theta + t.decay, own, h->inverses + k * h->size);
  }
}

/* Multigrid in space on all intervals at once, in single precision. Its unknowns are the stages: M for a node and an
 * interval, of which the first S run forward in time. They are padded to WIDTH, a power of two.
 *
 * A node's values on all intervals lie side by side, in a "line". So one entry of a sparse matrix, and one message,
 * serve all intervals. The smoother transposes a group of LANES lines, and solves them side by side. */
#include <math.h>
#include <mpi.h>
#include <stdint.h>
#include <string.h>

#define C (M - S)
#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#define TAG 7

#if defined(__AVX512F__)
#define LANES (WIDTH > 16 ? WIDTH : 16)
#elif defined(__AVX__)
#define LANES (WIDTH > 8 ? WIDTH : 8)
#else
#define LANES (WIDTH > 4 ? WIDTH : 4)
#endif
typedef float lanes __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t lane_numbers __attribute__((vector_size(4 * LANES)));
/* Lines are whole pieces long. */
#define PIECE (ONE_INTERVAL ? WIDTH : LANES)
typedef float piece __attribute__((vector_size(4 * PIECE), aligned(4)));
#define INTERVALS(c) (ONE_INTERVAL ? 1 : (c)->intervals)
#define PIECES(c, entries) ((INTERVALS(c) * (entries) + PIECE - 1) / PIECE)

/* Compressed rows, with one value an entry. Those that hold the stiffness have WIDTH, if that is WIDE. */
typedef struct {
  long rows;
  const int32_t *starts, *columns;
  const float *values;
} matrix;

/* A grid has its `own` nodes, and then ghosts: other ranks' nodes. For each of those ranks, `neighbours` has its
 * number, how many of the `shared` nodes it is sent, and how many ghosts it sends.
 *
 * The smoother has the `diagonal` in place of the stiffness. It leaves out the `coupling` times each unknown's
 * `factor`. The `restriction` takes averages for the next coarser grid, and `restricted` is its product with the
 * coupling. The `prolongation` from there has rows for the ghosts too, which saves a message. */
typedef struct {
  long own, neighbour_count, comm;
  const int32_t *neighbours, *shared;
  matrix coupling, restriction, restricted, prolongation;
  const float *factor, *diagonal;
} grid;

/* What a cycle keeps on a grid: the lines of the right-hand side and of two iterates; and the smoother's `factors`,
 * which take the place of the lines of the reaction's blocks. */
typedef struct {
  grid on;
  float *b, *x, *last, *factors;
} storage;

/* `scratch` has room for any message, for a group's blocks, and for three groups of lines. */
typedef struct {
  storage *grids;
  long grid_count, intervals;
  const float *rate, *theta;
  float *scratch;
} cycle;

/* Fills in the ghosts of x, whose lines have so many numbers. */
static void exchange(const cycle *c, const grid *g, float *x, long numbers)
{
  if (!g->neighbour_count) return;
  MPI_Comm comm = MPI_Comm_f2c(g->comm);
  MPI_Request requests[2 * g->neighbour_count], *next = requests;
  float *packed = c->scratch, *ghosts = x + g->own * numbers;
  const int32_t *shared = g->shared;
  for (const int32_t *to = g->neighbours; to < g->neighbours + 3 * g->neighbour_count; to += 3) {
    const long rank = to[0], sent = to[1], received = to[2];
    if (received) MPI_Irecv(ghosts, received * numbers, MPI_FLOAT, rank, TAG, comm, next++);
    for (long i = 0; i < sent * numbers; i += numbers, shared++)
      for (long j = 0; j < numbers; j += PIECE) *(piece *)(packed + i + j) = *(piece *)(x + *shared * numbers + j);
    if (sent) MPI_Isend(packed, sent * numbers, MPI_FLOAT, rank, TAG, comm, next++);
    packed += sent * numbers, ghosts += received * numbers;
  }
  MPI_Waitall(next - requests, requests, MPI_STATUSES_IGNORE);
}

/* One value for each unknown, on all intervals of a piece. */
INLINE piece repeated(const float *values)
{
  piece x;
  EACH(l, PIECE) x[l] = values[l % WIDTH];
  return x;
}

/* So many pieces of a line are summed at once, since each sum has to wait for its last term. */
#define TOGETHER 4

INLINE void sum_pieces(int count, const matrix *a, long i, const piece *x, long length, int is_wide, piece factor,
                       const piece *base, piece *out)
{
  piece sums[TOGETHER] = {0};
  for (long p = a->starts[i], end = a->starts[i + 1]; p < end; p++) {
    const piece value = is_wide ? repeated(a->values + p * WIDTH) : a->values[p] - (piece){0};
    const piece *line = x + a->columns[p] * length;
    __asm__("" : "+r"(line)); /* or the compiler would gather across the entries, which is far slower */
    EACH(k, count) sums[k] += value * line[k];
  }
  EACH(k, count) out[k] = base ? base[k] + factor * sums[k] : factor * sums[k];
}

/* The line out = base + factor times the row i of a x. The base may be null. */
INLINE void row(const matrix *a, long i, const float *x, long length, int is_wide, piece factor, const piece *base,
                piece *out)
{
#define SUM(count) sum_pieces(count, a, i, (const piece *)x + j, length, is_wide, factor, base ? base + j : NULL, out + j)
  long j = 0;
  for (; j + TOGETHER <= length; j += TOGETHER) SUM(TOGETHER);
  if (j + 2 <= length) SUM(2), j += 2;
  if (j < length) SUM(1);
}

/* Interleaving the first half of the vectors with the second, log2(LANES) times, is a transposition. */
INLINE void transpose(lanes x[LANES])
{
  EACH(pass, __builtin_ctz(LANES)) {
    lanes y[LANES];
    EACH(k, LANES) {
      const lanes first = x[k / 2], second = x[k / 2 + LANES / 2];
#ifdef __clang__
      EACH(l, LANES) y[k][l] = (l % 2 ? second : first)[l / 2 + k % 2 * LANES / 2];
#else
      lane_numbers from;
      EACH(l, LANES) from[l] = l % 2 * LANES + l / 2 + k % 2 * LANES / 2;
      y[k] = __builtin_shuffle(first, second, from);
#endif
    }
    EACH(k, LANES) x[k] = y[k];
  }
}

/* From a group of lines to one vector for each of their numbers. */
static void across(const piece *lines, long length, lanes *restrict numbers)
{
  for (long j = 0; j < length; j++) {
#if PIECE == LANES
    lanes x[LANES];
    EACH(l, LANES) x[l] = lines[l * length + j];
    transpose(x);
    EACH(l, LANES) numbers[j * LANES + l] = x[l];
#else
    EACH(e, PIECE) EACH(l, LANES) numbers[j * PIECE + e][l] = lines[l * length + j][e];
#endif
  }
}

/* The reverse. The result goes the share `weight` of the way from the lines `old`, or from zero, to the new ones. */
INLINE void along(const lanes *numbers, long length, float weight, const piece *old, piece *restrict lines)
{
  for (long j = 0; j < length; j++) {
    piece x[LANES];
#if PIECE == LANES
    EACH(l, LANES) x[l] = numbers[j * LANES + l];
    transpose(x);
#else
    EACH(l, LANES) EACH(e, PIECE) x[l][e] = numbers[j * PIECE + e][l];
#endif
    if (old) EACH(l, LANES) lines[l * length + j] = weight * x[l] + (1 - weight) * old[l * length + j];
    else EACH(l, LANES) lines[l * length + j] = weight * x[l];
  }
}

#include "riccati.c"

/* Has so many numbers brought into the cache while other work goes on. */
INLINE void fetch(const float *numbers, long count)
{
  for (long i = 0; i < count; i += 16) __builtin_prefetch(numbers + i, 0, 2);
}

/* A step of Jacobi's method with this weight, from x or else from zero; x becomes the `last`. The step that `finishes`
 * has the weight 1, and leaves the form's own unknowns in place of the stages. */
static void smooth(const cycle *c, storage *s, float weight, int from_zero, int finishes)
{
  const matrix a = s->on.coupling;
  const long length = PIECES(c, WIDTH), size = LANES * length;
  const piece factor = repeated(s->on.factor);
  piece *lines = (piece *)c->scratch, *next = (piece *)s->last;
  lanes *y = (lanes *)(lines + size), *offsets = (lanes *)(lines + 2 * size);
  for (long group = 0; group * LANES < s->on.own; group++) {
    const piece *b = (const piece *)s->b + group * size, *old = (const piece *)s->x + group * size;
    const lanes *factors = (const lanes *)s->factors + group * GROUP_FACTORS(c);
    for (long l = 0; l < LANES; l++) {
      if (!ONE_INTERVAL) {
        fetch((const float *)factors + l * GROUP_FACTORS(c), GROUP_FACTORS(c));
        fetch((const float *)(b + size + l * length), length * PIECE);
        fetch((const float *)(next + group * size + l * length), length * PIECE);
      }
      if (!from_zero) row(&a, group * LANES + l, s->x, length, WIDE, factor, b + l * length, lines + l * length);
    }
    across(from_zero ? b : lines, length, y);
    solve_lines(c, factors, finishes, offsets, y);
    along(y, length, weight, from_zero || weight == 1 ? NULL : old, next + group * size);
  }
  s->last = s->x, s->x = (float *)next;
  if (!finishes) exchange(c, &s->on, s->x, length * PIECE);
}

static void descend(const cycle *c, storage *s, const float *steps, long count);

/* Follows a step of the weight 1, whose residual is the coupling times the change that it has made. */
static void correct(const cycle *c, storage *s, int was_from_zero)
{
  static const float steps[] = {1, 0, 1};
  const grid g = s->on;
  const long length = PIECES(c, WIDTH);
  piece *x = (piece *)s->x, *change = was_from_zero ? x : (piece *)s->last;
  for (long j = 0; j < g.prolongation.rows * length && !was_from_zero; j++) change[j] = x[j] - change[j];
  for (long i = 0; i < g.restricted.rows; i++)
    row(&g.restricted, i, (float *)change, length, WIDE, repeated(g.factor), NULL, (piece *)s[1].b + i * length);
  descend(c, s + 1, steps, sizeof steps / sizeof *steps);
  for (long i = 0; i < g.prolongation.rows; i++)
    row(&g.prolongation, i, s[1].x, length, 0, 1 - (piece){0}, x + i * length, x + i * length);
}

/* Each of the `steps` is the weight of a Jacobi step, or 0 for a correction from the coarser grids. */
static void descend(const cycle *c, storage *s, const float *steps, long count)
{
  for (long k = 0; k < count; k++)
    if (steps[k] == 0 && s + 1 < c->grids + c->grid_count) correct(c, s, k == 1);
    else smooth(c, s, steps[k] == 0 ? 1 : steps[k], k == 0, s == c->grids && k + 1 == count);
}

/* Arrays (intervals, nodes, ...) are turned into lines for so many nodes at a time, which stay in the cache. */
#define TILE 64
#define FOR_TILES(c, n)                                                                                                \
  for (long first = 0; first < n; first += TILE)                                                                       \
    for (long k = 0; k < INTERVALS(c); k++)                                                                            \
      for (long i = first; i < n && i < first + TILE; i++)

/* z = the approximate inverse times r, by these `steps`. Both are (intervals, nodes, M). */
void solve(const cycle *c, const float *steps, long count, const double *restrict r, double *restrict z)
{
  const long n = c->grids->on.own, numbers = PIECES(c, WIDTH) * PIECE;
  float *b = c->grids->b;
  FOR_TILES(c, n) EACH(a, M) b[i * numbers + k * WIDTH + a] = r[(k * n + i) * M + a];
  descend(c, c->grids, steps, count);
  const float *x = c->grids->x;
  FOR_TILES(c, n) EACH(a, M) z[(k * n + i) * M + a] = x[i * numbers + k * WIDTH + a];
}

/* For the Jacobian with the `reaction` (intervals, nodes, M, M), shifted by the `damping` (intervals, nodes) if that is
 * given. Where constraints bind, the `gains` (intervals, nodes, C, S) are those of multipliers.py. A coarser grid takes
 * the averages. */
void prepare(const cycle *c, const double *restrict reaction, const float *damping, const double *gains)
{
  const long N = INTERVALS(c), n = c->grids->on.own, entries = gains ? FACTORS : M * M, length = PIECES(c, entries);
  for (long first = 0; first < n; first += LANES)
    for (long k = 0; k < N; k++)
      for (long i = first; i < n && i < first + LANES; i++) {
        float *block = c->grids->factors + i * length * PIECE + k * entries;
        const double *given = reaction + (k * n + i) * M * M;
        const float shift = damping ? damping[k * n + i] : 0;
        EACH(line, (M * M + 7) / 8) __builtin_prefetch(given + LANES * M * M + 8 * line, 0, 2);
        _Pragma("omp simd") for (int e = 0; e < M * M; e++) block[e] = shift * (e % (M + 1) == 0) - (float)given[e];
        if (gains) EACH(e, C * S) block[M * M + e] = gains[(k * n + i) * C * S + e];
      }
  for (storage *s = c->grids; s < c->grids + c->grid_count; s++) {
    if (s + 1 < c->grids + c->grid_count) exchange(c, &s->on, s->factors, length * PIECE);
    for (long i = 0; i < s->on.restriction.rows; i++)
      row(&s->on.restriction, i, s->factors, length, 0, 1 - (piece){0}, NULL, (piece *)s[1].factors + i * length);
    /* From the last group on, since the factors take more room than the blocks. */
    for (long group = (s->on.own + LANES - 1) / LANES - 1; group >= 0; group--) {
      lanes *blocks = (lanes *)c->scratch, diagonal[M];
      across((const piece *)s->factors + group * LANES * length, length, blocks);
      EACH(a, M) EACH(l, LANES) diagonal[a][l] = s->on.diagonal[(group * LANES + l) * WIDTH + a];
      factorise_lines(c, blocks, entries, diagonal, (lanes *)s->factors + group * GROUP_FACTORS(c));
    }
  }
}

/* Sparse LU in dense M x M blocks, on a symmetric pattern that is already ordered. It pivots within a block only.
 * Blocks are stored by columns. The factors are computed in double precision and kept as REAL. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i) _Pragma("GCC unroll 16") for (int i = 0; i < M; i++)
#if M == 2 || M == 4 || M == 8
#define VECTORS
typedef double column __attribute__((vector_size(8 * M), aligned(8)));
typedef REAL kept_column __attribute__((vector_size(sizeof(REAL) * M), aligned(sizeof(REAL))));
#endif
typedef struct { double at[M][M]; } block;
typedef struct { REAL at[M][M]; } kept;

/* Row i of L holds the nodes met on the elimination tree between i's earlier neighbours and i. Writes where each row
 * starts and, if `columns` is given, the rows themselves, unsorted. */
void analyse(long n, const int64_t *starts, const int64_t *neighbours, int64_t *parent, int64_t *mark, int64_t *rows,
             int64_t *columns)
{
  long count = rows[0] = 0;
  for (long i = 0; i < n; rows[++i] = count) {
    parent[i] = -1, mark[i] = i;
    for (long p = starts[i]; p < starts[i + 1]; p++)
      for (long k = neighbours[p]; k < i && mark[k] != i; k = parent[k]) {
        if (parent[k] < 0) parent[k] = i;
        if (columns) columns[count] = k;
        mark[k] = i, count++;
      }
  }
}

/* c += a b */
static inline void add_product(block *restrict c, const block *restrict a, const block *restrict b)
{
#ifdef VECTORS
  EACH(j) {
    column sum = *(column *)c->at[j];
    EACH(k) sum += *(column *)a->at[k] * b->at[j][k];
    *(column *)c->at[j] = sum;
  }
#else
  EACH(j) EACH(k) EACH(i) c->at[j][i] += a->at[k][i] * b->at[j][k];
#endif
}

static inline block inverse(block a)
{
  block b = {0};
  EACH(i) b.at[i][i] = 1;
  for (int p = 0; p < M; p++) {
    int best = p;
    for (int j = p + 1; j < M; j++)
      if (fabs(a.at[j][p]) > fabs(a.at[best][p])) best = j;
    double scale = 1 / a.at[best][p];
    EACH(i) {
      double x = a.at[best][i] * scale, y = b.at[best][i] * scale;
      a.at[best][i] = a.at[p][i], b.at[best][i] = b.at[p][i], a.at[p][i] = x, b.at[p][i] = y;
    }
    for (int j = 0; j < M; j++) {
      double factor = j == p ? 0 : a.at[j][p];
      EACH(i) a.at[j][i] -= factor * a.at[p][i], b.at[j][i] -= factor * b.at[p][i];
    }
  }
  return b;
}

static inline void keep(kept *to, const block *from) { EACH(j) EACH(i) to->at[j][i] = from->at[j][i]; }

#define PATTERNS                                                                                                       \
  long n, const int64_t *order, const int64_t *lower_rows, const int64_t *lower_columns, const int64_t *upper_rows,   \
      const int64_t *upper_columns

/* At its p-th entry (i, j) the matrix is  mass[p] * local[order[j]] + weight * (stiffness[p] + couplings[places[p]]).
 * `stiffness` has diagonal blocks; it and `couplings` may be null. `local` and `couplings` are stored by rows.
 * `factors` is in the order in which a solve reads it: L, then from the last row to the first, that row
 * of U and its inverted pivot. L and U are negated. `scratch` starts as zeros. */
void factorise(PATTERNS, const int64_t *starts, const int64_t *neighbours, const double *stiffness, const double *mass,
               const int64_t *places, const double *weight, const block *local, const block *couplings, block *scratch,
               kept *factors)
{
  block *row = scratch, *pivots = row + n, *upper = pivots + n;
  for (long i = 0; i < n; i++) {
    for (long p = starts[i]; p < starts[i + 1]; p++) {
      block *entry = row + neighbours[p];
      if (mass[p] != 0) EACH(a) EACH(b) entry->at[b][a] = mass[p] * local[order[neighbours[p]]].at[a][b];
      if (stiffness) EACH(a) entry->at[a][a] += *weight * stiffness[p * M + a];
      if (couplings && places[p] >= 0) EACH(a) EACH(b) entry->at[b][a] += *weight * couplings[places[p]].at[a][b];
    }
    for (long p = lower_rows[i]; p < lower_rows[i + 1]; p++) {
      long k = lower_columns[p];
      block multiplier = {0};
      add_product(&multiplier, row + k, pivots + k);
      row[k] = (block){0};
      for (long q = upper_rows[k]; q < upper_rows[k + 1]; q++) add_product(row + upper_columns[q], &multiplier, upper + q);
      EACH(b) EACH(a) factors[p].at[b][a] = -multiplier.at[b][a];
    }
    pivots[i] = inverse(row[i]);
    kept *next = factors + lower_rows[n] + (upper_rows[n] - upper_rows[i + 1]) + (n - 1 - i);
    row[i] = (block){0};
    for (long q = upper_rows[i]; q < upper_rows[i + 1]; q++) {
      EACH(b) EACH(a) upper[q].at[b][a] = -row[upper_columns[q]].at[b][a];
      keep(next++, upper + q);
      row[upper_columns[q]] = (block){0};
    }
    keep(next, pivots + i);
  }
}

/* out = start + the sum over `count` blocks of block * x[its column] */
static inline void accumulate(double *out, const double *start, const kept *blocks, const int64_t *columns, long count,
                              const double *x)
{
#ifdef VECTORS
  column sums[M] = {*(column *)start};
  for (long p = 0; p < count; p++) {
    __builtin_prefetch(blocks + p + 128, 0, 2);
    EACH(k) sums[k] += __builtin_convertvector(*(kept_column *)blocks[p].at[k], column) * x[columns[p] * M + k];
  }
  EACH(k) if (k) sums[0] += sums[k];
  *(column *)out = sums[0];
#else
  double sum[M];
  EACH(i) sum[i] = start[i];
  for (long p = 0; p < count; p++) EACH(k) EACH(i) sum[i] += blocks[p].at[k][i] * x[columns[p] * M + k];
  EACH(i) out[i] = sum[i];
#endif
}

void solve(PATTERNS, const kept *factors, double *work, const double *b, double *x)
{
  const kept *next = factors + lower_rows[n];
  const double zero[M] = {0};
  const int64_t itself = 0;
  for (long i = 0; i < n; i++) {
    long p = lower_rows[i];
    accumulate(work + i * M, b + order[i] * M, factors + p, lower_columns + p, lower_rows[i + 1] - p, work);
  }
  for (long i = n - 1; i >= 0; i--) {
    long q = upper_rows[i], count = upper_rows[i + 1] - q;
    double rest[M];
    accumulate(rest, work + i * M, next, upper_columns + q, count, work);
    accumulate(work + i * M, zero, next + count, &itself, 1, rest);
    next += count + 1;
    memcpy(x + order[i] * M, work + i * M, sizeof rest);
  }
}

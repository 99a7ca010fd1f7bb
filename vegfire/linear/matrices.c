/* A sparse matrix over the nodes times a stack of N slices (nodes, M). */
#include <stdint.h>
#include <string.h>

#define EACH(k, count) _Pragma("GCC unroll 16") for (int k = 0; k < (count); k++)
#define INLINE static inline __attribute__((always_inline))
/* This many rows stay in the cache while all slices pass. */
#define TILE 2048
/* So many slices are summed at once, since each sum has to wait for its last term. */
#define TOGETHER 4

/* The unknowns of one node. GCC's vectors need a power of two, and the rest stays zero. */
#define WIDTH (M <= 1 ? 1 : M <= 2 ? 2 : M <= 4 ? 4 : M <= 8 ? 8 : M <= 16 ? 16 : 1 << (32 - __builtin_clz(M - 1)))
typedef double node __attribute__((vector_size(8 * WIDTH)));

INLINE node fetch(const double *values)
{
  node x = {0};
  memcpy(&x, values, M * sizeof(double));
  return x;
}

/* One row, for so many slices. */
INLINE void row(int count, int is_wide, long begin, long end, const int32_t *neighbours, const double *values,
                long columns, const double *x, long n, long keep, double *restrict out)
{
  node sums[TOGETHER] = {0};
  if (keep) EACH(k, count) sums[k] = (double)keep * fetch(out + k * n * M);
  for (long p = begin; p < end; p++) {
    const node value = is_wide ? fetch(values + p * M) : values[p] - (node){0};
    const double *column = x + (long)neighbours[p] * M;
    __asm__("" : "+r"(column)); /* or the compiler would gather across the entries, which is far slower */
    EACH(k, count) sums[k] += value * fetch(column + k * columns * M);
  }
  EACH(k, count) memcpy(out + k * n * M, sums + k, M * sizeof(double));
}

/* Each entry has `width` values: one for all unknowns, or one for each. Row i is added to the node `targets[i]` of out
 * if that is given, and else to node i. What is there is first multiplied by `keep`, or for zero overwritten.
 * The slices of x have `columns` nodes, and those of out have n. */
void multiply(long rows, const int32_t *starts, const int32_t *neighbours, const double *values, long width,
              const int32_t *targets, long N, long columns, const double *x, long n, long keep, double *restrict out)
{
#define ROWS(count, is_wide)                                                                                           \
  for (long i = first; i < rows && i < first + TILE; i++)                                                              \
  row(count, is_wide, starts[i], starts[i + 1], neighbours, values, columns, x + k * columns * M, n, keep,             \
      out + (k * n + (targets ? targets[i] : i)) * M)
  for (long first = 0; first < rows; first += TILE) {
    long k = 0;
    for (; k + TOGETHER <= N; k += TOGETHER)
      if (width > 1) ROWS(TOGETHER, 1);
      else ROWS(TOGETHER, 0);
    for (; k < N; k++)
      if (width > 1) ROWS(1, 1);
      else ROWS(1, 0);
  }
}

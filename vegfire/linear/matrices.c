/* A sparse matrix over the nodes times a stack of N slices (nodes, M). */
#include <stdint.h>

#define EACH(a) _Pragma("GCC unroll 16") for (int a = 0; a < M; a++)
/* This many rows stay in the cache while all slices pass. */
#define TILE 2048

/* Each entry has `width` values: one for all unknowns, or one for each. Row i is added to the node `targets[i]` of out
 * if that is given, and else to node i. What is there is first multiplied by `keep`, or for zero
 * overwritten.
 * The slices of x have `columns` nodes, and those of out have n. */
void multiply(long rows, const int32_t *starts, const int32_t *neighbours, const double *values, long width,
              const int32_t *targets, long N, long columns, const double *x, long n, long keep, double *restrict out)
{
  for (long first = 0; first < rows; first += TILE)
    for (long k = 0; k < N; k++) {
      const double *slice = x + k * columns * M;
      for (long i = first; i < rows && i < first + TILE; i++) {
        double sum[M] = {0}, *target = out + (k * n + (targets ? targets[i] : i)) * M;
        if (keep) EACH(a) sum[a] = keep * target[a];
        if (width == 1)
          for (long p = starts[i]; p < starts[i + 1]; p++)
            EACH(a) sum[a] += values[p] * slice[(long)neighbours[p] * M + a];
        else
          for (long p = starts[i]; p < starts[i + 1]; p++)
            EACH(a) sum[a] += values[p * M + a] * slice[(long)neighbours[p] * M + a];
        EACH(a) target[a] = sum[a];
      }
    }
}

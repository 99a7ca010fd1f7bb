/* Copies M x M blocks out of a BAIJ matrix, which stores them by columns, into an array that stores them by rows. */
#include <stdint.h>

void copy_blocks(long count, const double *blocks, const int64_t *places, const double *factors, double *restrict out)
{
  for (long p = 0; p < count; p++)
    if (places[p] >= 0)
      for (int a = 0; a < M; a++)
        for (int b = 0; b < M; b++) out[(places[p] * M + a) * M + b] = factors[p] * blocks[(p * M + b) * M + a];
}

/* The space-time operator. M unknowns a node, the first S of which run forward in time.
 * Arrays are (N intervals, n nodes, M); `earlier` and `later` are the slices on either side of them. */
#include <stdint.h>
#include <string.h>

#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)

/* This many nodes' rows of the diffusion stay in the cache while all intervals pass. */
#define TILE 2048

#define SLICES(k)                                                                                                      \
  const double *now = z + k * n * M, *before = k > 0 ? now - n * M : earlier, *after = k < N - 1 ? now + n * M : later

void stages(long N, long n, const double *theta, const double *z, const double *earlier, const double *later,
            double *restrict out)
{
  for (long k = 0; k < N; k++) {
    SLICES(k);
    for (long at = 0; at < n * M; at += M)
      EACH(a, M) out[k * n * M + at + a] = theta[k] * now[at + a] + (1 - theta[k]) * (a < S ? before : after)[at + a];
  }
}

/* The unknowns of one node. GCC's vectors need a power of two, and the rest stays zero. */
#define WIDTH (M <= 2 ? 2 : M <= 4 ? 4 : M <= 8 ? 8 : M <= 16 ? 16 : M <= 32 ? 32 : 64)
typedef double node __attribute__((vector_size(8 * WIDTH)));
typedef int64_t choice __attribute__((vector_size(8 * WIDTH)));

static inline node fetch(const double *values)
{
  node x = {0};
  memcpy(&x, values, M * sizeof(double));
  return x;
}

/* out = (z - departure) / dt - reaction + diffusion * stage, in one pass. The reaction is blocks * stage; without
 * blocks it is minus what is already in out. The diffusion, if given, is in compressed rows with M values an entry. */
void scheme(long N, long n, const double *rate, const double *theta, const double *z, const double *earlier,
            const double *later, const double *blocks, const int32_t *starts, const int32_t *neighbours,
            const double *values, double *restrict out)
{
  choice states = {0};
  EACH(a, S) states[a] = -1;
#define DEPARTURE(i) ((node)(((choice)fetch(before + (i) * M) & states) | ((choice)fetch(after + (i) * M) & ~states)))
  for (long first = 0; first < n; first += TILE)
    for (long k = 0; k < N; k++) {
      SLICES(k);
      for (long i = first; i < n && i < first + TILE; i++) {
        node arrival = fetch(now + i * M), departure = DEPARTURE(i), arriving = {0}, departing = {0}, reaction = {0};
        long at = (k * n + i) * M;
        if (blocks) {
          node stage = theta[k] * arrival + (1 - theta[k]) * departure;
          EACH(b, M) {
            node column = {0};
            EACH(a, M) column[a] = blocks[(at + a) * M + b];
            reaction += column * stage[b];
          }
          EACH(line, (M * M + 7) / 8) __builtin_prefetch(blocks + (at + 32 * M) * M + 8 * line);
        } else
          reaction = -fetch(out + at);
        for (long p = starts ? starts[i] : 0, end = starts ? starts[i + 1] : 0; p < end; p++) {
          long j = neighbours[p];
          arriving += fetch(values + p * M) * fetch(now + j * M);
          if (theta[k] != 1) departing += fetch(values + p * M) * DEPARTURE(j);
        }
        node sum = rate[k] * (arrival - departure) - reaction + theta[k] * arriving + (1 - theta[k]) * departing;
        memcpy(out + at, &sum, M * sizeof(double));
      }
    }
}

/* The node-by-node parts of the space-time operator. M unknowns a node, the first S of which run forward in time.
 * Arrays are (N intervals, n nodes, M); `earlier` and `later` are the slices on either side of them. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define C (M - S)
#define UNROLL _Pragma("GCC unroll 64")
#define EACH(i, count) UNROLL for (int i = 0; i < (count); i++)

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

/* out = (z - departure) / dt - reaction + diffusion * stage, in one pass. The reaction is blocks * stage, or without
 * blocks is already in out. The diffusion, if given, is in compressed rows with M values an entry. */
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
          reaction = fetch(out + at);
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

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#define LOAD(target, source) EACH(l, LANES) target[l] = (source)

/* The smoother: with diffusion replaced by `diagonal`, each node is a two-point boundary problem in time, solved exactly
 * by a Riccati recursion, costates = P states + q. Adds the solution for r - used (if given) to z, for nodes first..last.
 * `gain` (nodes, C, S + 1) brings [P q] from the later slab. Without z the result is [P q] for the earlier slab, left in
 * `gain`. `state` (nodes, S) brings the states from the earlier slab and takes them to the later one. */
void solve_lines(long N, long n, long first, long last, const double *rate, const double *theta, const double *blocks,
                 const double *diagonal, const double *r, const double *used, double *z, double *gain, double *state)
{
  /* Each interval's unknowns as an affine function of its starting states. */
  lanes(*map)[M][S + 1] = malloc(N * sizeof *map);
  for (long start = first; start < last; start += LANES) {
    long node[LANES], count = last - start < LANES ? last - start : LANES;
    EACH(l, LANES) node[l] = start + (l < count ? l : 0);
    lanes P[C + 1][S + 1] = {0}, d[M], x[S] = {0};
    EACH(a, M) LOAD(d[a], diagonal[node[l] * M + a]);
    if (gain) EACH(a, C) EACH(b, S + 1) LOAD(P[a][b], gain[(node[l] * C + a) * (S + 1) + b]);

    for (long k = N - 1; k >= 0; k--) {
      /* With Y = unknowns + c departure, the interval's equations read  D Y = r + g departure. */
      double c = (1 - theta[k]) / theta[k], g = rate[k] / theta[k];
      lanes D[M][M + S + 1] = {0};
      EACH(a, M) {
        EACH(b, M) LOAD(D[a][b], -theta[k] * blocks[((k * n + node[l]) * M + a) * M + b]);
        D[a][a] += rate[k] + theta[k] * d[a];
        LOAD(D[a][M + S], r[(k * n + node[l]) * M + a]);
        if (used) EACH(l, LANES) D[a][M + S][l] -= used[(k * n + node[l]) * M + a];
      }
      if (start + 2 * LANES <= n) {
        EACH(line, M * M) __builtin_prefetch(blocks + (k * n + start + LANES) * M * M + 8 * line);
        EACH(line, M) __builtin_prefetch(r + (k * n + start + LANES) * M + 8 * line);
        if (used) EACH(line, M) __builtin_prefetch(used + (k * n + start + LANES) * M + 8 * line);
        if (z) EACH(line, M) __builtin_prefetch(z + (k * n + start) * M + 8 * line);
      }
      EACH(a, S) D[a][M + a] += g;
      EACH(a, C) {
        EACH(b, S) D[S + a][b] -= g * P[a][b], D[S + a][M + b] -= g * c * P[a][b];
        D[S + a][M + S] += g * P[a][S];
      }
      EACH(p, M) {
        lanes inverse = 1 / D[p][p];
        EACH(b, M + S + 1) if (b > p) D[p][b] *= inverse;
        EACH(a, M) if (a != p) EACH(b, M + S + 1) if (b > p) D[a][b] -= D[a][p] * D[p][b];
      }
      EACH(a, S) EACH(b, S + 1) map[k][a][b] = D[a][M + b] - (a == b ? c : 0);
      EACH(a, C) {
        EACH(b, S + 1) {
          lanes later = b == S ? P[a][S] : (lanes){0};
          EACH(j, S) later += P[a][j] * map[k][j][b];
          map[k][S + a][b] = D[S + a][M + b] - c * later;
        }
        EACH(b, S + 1) P[a][b] = map[k][S + a][b];
      }
    }
    if (!z) {
      for (long l = 0; l < count; l++) EACH(a, C) EACH(b, S + 1) gain[(node[l] * C + a) * (S + 1) + b] = P[a][b][l];
      continue;
    }

    if (state) EACH(a, S) LOAD(x[a], state[node[l] * S + a]);
    for (long k = 0; k < N; k++) {
      lanes y[M];
      EACH(a, M) {
        y[a] = map[k][a][S];
        EACH(b, S) y[a] += map[k][a][b] * x[b];
      }
      EACH(a, S) x[a] = y[a];
      for (long l = 0; l < count; l++) EACH(a, M) z[(k * n + start + l) * M + a] += y[a][l];
    }
    if (state) for (long l = 0; l < count; l++) EACH(a, S) state[node[l] * S + a] = x[a][l];
  }
  free(map);
}

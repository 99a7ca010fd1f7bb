/* The node-by-node parts of the space-time operator. M unknowns a node, the first S of which run forward in time.
 * Arrays are (N intervals, n nodes, M); `earlier` and `later` are the slices on either side of them. */
#include <stdlib.h>

#define C (M - S)
#define UNROLL _Pragma("GCC unroll 64")
#define EACH(i, count) UNROLL for (int i = 0; i < (count); i++)

#define FOR_NODES(...)                                                                                                 \
  for (long k = 0; k < N; k++) {                                                                                       \
    const double *before = k > 0 ? z + (k - 1) * n * M : earlier, *after = k < N - 1 ? z + (k + 1) * n * M : later;    \
    for (long i = 0; i < n; i++) {                                                                                     \
      long at = (k * n + i) * M;                                                                                       \
      double departure[M];                                                                                             \
      EACH(a, M) departure[a] = (a < S ? before : after)[i * M + a];                                                   \
      __VA_ARGS__                                                                                                      \
    }                                                                                                                  \
  }

/* The values at which each interval takes its reaction and diffusion. */
void stages(long N, long n, const double *theta, const double *z, const double *earlier, const double *later,
            double *restrict out)
{
  FOR_NODES(EACH(a, M) out[at + a] = theta[k] * z[at + a] + (1 - theta[k]) * departure[a];)
}

/* out = (z - departure) / dt - reaction, where the reaction is blocks * stage, or without blocks is already in out. */
void react(long N, long n, const double *rate, const double *z, const double *earlier, const double *later,
           const double *stage, const double *blocks, double *restrict out)
{
  FOR_NODES(EACH(a, M) {
    double reaction = blocks ? 0 : out[at + a];
    if (blocks) EACH(b, M) reaction += blocks[(at + a) * M + b] * stage[at + b];
    out[at + a] = rate[k] * (z[at + a] - departure[a]) - reaction;
  })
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

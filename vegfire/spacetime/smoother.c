/* With diffusion replaced by a diagonal, each node is a two-point boundary problem in time. A Riccati recursion,
 * costates = P states + q, solves it exactly. M unknowns a node, the first S of which are states. Arrays are
 * (N intervals, n nodes, M). */
#include <stdint.h>
#include <stdlib.h>

#define C (M - S)
#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))

/* Nodes are solved side by side in the lanes of a vector. This many groups of them go through time together, so that
 * memory is read in long runs. */
#define GROUPS (256 / LANES)
#if defined(__AVX512F__)
#define LANES 8
#define ALTERNATE(from) from, from + 2, from + 4, from + 6, from + 8, from + 10, from + 12, from + 14
#elif defined(__AVX__)
#define LANES 4
#define ALTERNATE(from) from, from + 2, from + 4, from + 6
#else
#define LANES 2
#define ALTERNATE(from) from, from + 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#ifdef __clang__
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int64_t lane_numbers __attribute__((vector_size(8 * LANES)));
#define PICK(a, b, ...) __builtin_shuffle(a, b, (lane_numbers){__VA_ARGS__})
#endif

/* Loads `count` consecutive records of `width` values, one into each lane. Spare lanes repeat the first. */
INLINE void load(lanes *out, const double *records, int width, long count)
{
  if (count < LANES || width & (width - 1)) {
    for (int e = 0; e < width; e++) EACH(l, LANES) out[e][l] = records[(l < count ? l : 0) * width + e];
    return;
  }
  /* Sorting the even entries before the odd ones log2(width) times is a transposition. */
  lanes sorted[M * M];
  EACH(e, width) out[e] = ((const lanes *)records)[e];
  EACH(pass, __builtin_ctz(width)) {
    EACH(e, width / 2) {
      sorted[e] = PICK(out[2 * e], out[2 * e + 1], ALTERNATE(0));
      sorted[width / 2 + e] = PICK(out[2 * e], out[2 * e + 1], ALTERNATE(1));
    }
    EACH(e, width) out[e] = sorted[e];
  }
}

/* An interval's unknowns as an affine function of its starting states; the costates' part is [P q]. */
typedef lanes affine[M][S + 1];

/* One step back in time: `map` from the later interval's [P q], which it then replaces. */
INLINE void step_back(double rate, double theta, const lanes *block, const lanes *diagonal, const lanes *right,
                      lanes P[][S + 1], affine map)
{
  /* With Y = unknowns + c departure, the interval's equations read  D Y = right + g departure. */
  double c = (1 - theta) / theta, g = rate / theta;
  lanes D[M][M + S + 1];
  EACH(a, M) {
    EACH(b, M) D[a][b] = -theta * block[a * M + b];
    EACH(b, S) D[a][M + b] = (lanes){0} + (a == b ? g : 0);
    D[a][a] += rate + theta * diagonal[a];
    D[a][M + S] = right[a];
  }
  EACH(a, C) {
    EACH(b, S) D[S + a][b] -= g * P[a][b], D[S + a][M + b] -= g * c * P[a][b];
    D[S + a][M + S] += g * P[a][S];
  }
  EACH(p, M) {
    lanes inverse = 1 / D[p][p];
    EACH(b, M + S + 1) if (b > p) D[p][b] *= inverse;
    EACH(a, M) if (a != p) EACH(b, M + S + 1) if (b > p) D[a][b] -= D[a][p] * D[p][b];
  }
  EACH(a, S) EACH(b, S + 1) map[a][b] = D[a][M + b] - (a == b ? c : 0);
  EACH(a, C) {
    EACH(b, S + 1) {
      lanes later = b == S ? P[a][S] : (lanes){0};
      EACH(j, S) later += P[a][j] * map[j][b];
      map[S + a][b] = D[S + a][M + b] - c * later;
    }
    EACH(b, S + 1) P[a][b] = map[S + a][b];
  }
}

/* A group's records of this width, AHEAD nodes before they are needed. */
#define AHEAD 24
#define PREFETCH(records, width, ...) \
  EACH(line, ((width) * LANES + 7) / 8) __builtin_prefetch(records + 8 * line, ##__VA_ARGS__)

/* Over the groups g of a tile: `count` nodes from the node i. */
#define FOR_GROUPS                                                                                                     \
  for (long g = 0, i = tile, count; g < GROUPS && (count = last - i < LANES ? last - i : LANES) > 0; g++, i += LANES)

/* For the nodes first..last: without `product`, z = the solution for r; with it, z += the solution for r - product.
 * `gain` (nodes, C, S + 1) brings [P q] from the later slab. Without z the result is [P q] for the earlier slab, left
 * in `gain`. `state` (nodes, S) brings the states from the earlier slab and takes them to the later one. */
void solve_lines(long N, long n, long first, long last, const double *rate, const double *theta, const double *blocks,
                 const double *diagonal, const double *r, const double *product, double *z, double *gain, double *state)
{
  affine(*maps)[GROUPS] = aligned_alloc(64, N * sizeof *maps);
  for (long tile = first; tile < last; tile += GROUPS * LANES) {
    lanes P[GROUPS][C + 1][S + 1] = {0}, d[GROUPS][M], x[GROUPS][S] = {0};
    FOR_GROUPS {
      load(d[g], diagonal + i * M, M, count);
      if (gain) load((lanes *)P[g], gain + i * C * (S + 1), C * (S + 1), count);
      if (state) load(x[g], state + i * S, S, count);
    }
    for (long k = N - 1; k >= 0; k--)
      FOR_GROUPS {
        lanes block[M * M], right[M], spent[M];
        long at = (k * n + i) * M, next = at + AHEAD * M;
        if (g * LANES + AHEAD >= GROUPS * LANES) next -= (n + GROUPS * LANES) * M;
        PREFETCH(blocks + next * M, M * M);
        PREFETCH(r + next, M);
        load(block, blocks + at * M, M * M, count);
        load(right, r + at, M, count);
        if (product) {
          PREFETCH(product + next, M);
          load(spent, product + at, M, count);
          EACH(a, M) right[a] -= spent[a];
        }
        step_back(rate[k], theta[k], block, d[g], right, P[g], maps[k][g]);
      }
    if (!z) {
      FOR_GROUPS for (long l = 0; l < count; l++)
        EACH(a, C) EACH(b, S + 1) gain[((i + l) * C + a) * (S + 1) + b] = P[g][a][b][l];
      continue;
    }
    for (long k = 0; k < N; k++)
      FOR_GROUPS {
        lanes y[M];
        double *out = z + (k * n + i) * M;
        PREFETCH(out + n * M, M, 1, 2);
        EACH(a, M) {
          y[a] = maps[k][g][a][S];
          EACH(b, S) y[a] += maps[k][g][a][b] * x[g][b];
        }
        EACH(a, S) x[g][a] = y[a];
        if (product)
          for (long l = 0; l < count; l++) EACH(a, M) out[l * M + a] += y[a][l];
        else
          for (long l = 0; l < count; l++) EACH(a, M) out[l * M + a] = y[a][l];
      }
    if (state) FOR_GROUPS for (long l = 0; l < count; l++) EACH(a, S) state[(i + l) * S + a] = x[g][a][l];
  }
  free(maps);
}

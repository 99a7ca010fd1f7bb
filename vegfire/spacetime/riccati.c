/* The smoother of waveform_multigrid.c: a group of nodes, each with its own two-point boundary problem in time.
 *
 * With `over` = 1 / theta, an interval's stage y obeys  over rate (y - departure) + block y = right,  and the interval
 * arrives at  over y - (over - 1) departure.  Its costates depart from  slope x + offset,  where x has the states at
 * its end. Slopes and offsets run backward in time, and then the states run forward. */

/* What is kept of an interval: the inverse of its matrix, and its slope. */
#define FACTORS (M * M + C * S)
#define GROUP_FACTORS(c) (PIECES(c, FACTORS) * PIECE)
#define INVERSE(a, b) f[(a) * M + (b)]
#define SLOPE(a, b) f[M * M + (a) * S + (b)]
#define COEFFICIENTS(k) const float over = 1 / c->theta[k], pull = c->rate[k] * over, lag = over - 1

INLINE lanes positive_part(lanes x) { return (lanes)((lane_numbers)x & (x > 0)); }

/* Gauss-Jordan in place, without pivoting: the diagonal has the diffusion's. */
INLINE void invert(lanes f[M * M])
{
  EACH(p, M) {
    const lanes scale = 1 / INVERSE(p, p);
    INVERSE(p, p) = 1 - (lanes){0};
    EACH(b, M) INVERSE(p, b) *= scale;
    EACH(a, M) if (a != p) {
      const lanes factor = INVERSE(a, p);
      INVERSE(a, p) = (lanes){0};
      EACH(b, M) INVERSE(a, b) -= factor * INVERSE(p, b);
    }
  }
}

/* Each interval has so many `entries` of `blocks`: minus the reaction's Jacobian, and then any gains. */
INLINE void factorise_lines(const cycle *c, const lanes *blocks, long entries, const lanes *diagonal, lanes *factors)
{
  lanes slope[C + 1][S] = {0};
  for (long k = INTERVALS(c) - 1; k >= 0; k--) {
    COEFFICIENTS(k);
    const lanes *given = blocks + k * entries;
    lanes f[FACTORS], answer[M][S];
    EACH(e, M * M) f[e] = given[e];
    EACH(a, C) EACH(b, S) SLOPE(a, b) = entries > M * M ? slope[a][b] - given[M * M + a * S + b] : slope[a][b];
    /* Where a state and its costate grow too fast for the smoother, they are damped. */
    EACH(a, C) {
      lanes loop = positive_part(INVERSE(a, S + a) * INVERSE(S + a, a));
      _Pragma("omp simd") for (int l = 0; l < LANES; l++) loop[l] = sqrtf(loop[l]);
      lanes excess = positive_part(loop - INVERSE(a, a) - MOST_GROWTH * diagonal[a]);
      excess = (lanes)((lane_numbers)excess & (diagonal[a] > 0));
      INVERSE(a, a) += excess, INVERSE(S + a, S + a) += excess;
    }
    EACH(a, M) INVERSE(a, a) += pull + diagonal[a];
    EACH(a, C) EACH(b, S) INVERSE(S + a, b) -= pull * over * SLOPE(a, b);
    invert(f);
    EACH(e, FACTORS) factors[k * FACTORS + e] = f[e];
    /* How over y answers the states at the interval's start gives the slope there. */
    EACH(a, M) EACH(b, S) {
      answer[a][b] = INVERSE(a, b);
      EACH(e, C) answer[a][b] -= lag * INVERSE(a, S + e) * SLOPE(e, b);
      answer[a][b] *= pull * over;
    }
    EACH(a, C) EACH(b, S) {
      slope[a][b] = answer[S + a][b];
      EACH(e, S) slope[a][b] -= lag * SLOPE(a, e) * (e == b ? answer[e][b] - lag : answer[e][b]);
    }
  }
}

/* Replaces the right-hand sides y by the stages; or if it `finishes`, by the form's own unknowns, whose costates lie
 * part of the way through any jump (see multipliers.py). */
INLINE void solve_lines(const cycle *c, const lanes *factors, int finishes, lanes *restrict offsets, lanes *restrict y)
{
  const long N = INTERVALS(c);
  lanes offset[C + 1] = {0}, state[S] = {0}, departed[C + 1] = {0};
  for (long k = N - 1; k >= 0; k--) {
    COEFFICIENTS(k);
    const lanes *f = factors + k * FACTORS;
    lanes right[M], stage[M] = {0};
    EACH(a, M) right[a] = a < S ? y[k * WIDTH + a] : y[k * WIDTH + a] + pull * offset[a - S];
    EACH(a, M) EACH(b, M) stage[a] += INVERSE(a, b) * right[b];
    EACH(a, M) y[k * WIDTH + a] = stage[a];
    EACH(a, C) {
      if (finishes) offsets[k * C + a] = offset[a];
      EACH(b, S) offset[a] += over * SLOPE(a, b) * stage[b];
      offset[a] = over * stage[S + a] - lag * offset[a];
    }
  }
  for (long k = 0; k < N; k++) {
    COEFFICIENTS(k);
    const lanes *f = factors + k * FACTORS;
    lanes right[M] = {0}, *stage = y + k * WIDTH;
    EACH(a, S) right[a] = pull * state[a];
    EACH(a, C) EACH(b, S) right[S + a] -= lag * SLOPE(a, b) * right[b];
    if (k) EACH(a, M) EACH(b, M) stage[a] += INVERSE(a, b) * right[b];
    EACH(a, S) state[a] = over * stage[a] - lag * state[a];
    if (!finishes) continue;
    const float later = (1 - c->theta[k]) / c->rate[k], share = k ? later / (later + c->theta[k - 1] / c->rate[k - 1]) : 0;
    EACH(a, S) stage[a] = state[a];
    EACH(a, C) {
      lanes departure = offsets[k * C + a];
      EACH(b, S) departure += SLOPE(a, b) * state[b];
      stage[S + a] = (1 - share) * (over * stage[S + a] - lag * departure) + share * departed[a];
      departed[a] = departure;
    }
  }
}

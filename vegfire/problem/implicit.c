/* Maximising the Hamiltonian over K controls within their bounds, at one point. It is part of pointwise.c, whose vector
 * w has what is chosen (see implicit.py) after the unknowns and the inputs. */
#define EACH(i) for (int i = 0; i < K; i++)
/* A control has converged once its step is this share of it. */
#define SETTLED 1e-12
#define MOST_STEPS 200
#define MOST_SWEEPS 60
/* Between two bounds the search begins at the best of this many places. */
#define PLACES 6
/* If H is not defined there, this many other places are tried. */
#define OTHER_PLACES 200
/* They span so many decades to either side of 1. */
#define DECADES 6
/* A step for all controls together is halved at most this often. */
#define MOST_HALVINGS 8
/* It goes only this share of the way to a bound: in a corner where a root's base is 0, the slopes are false. */
#define TOWARDS_BOUND 0.99

/* `standing` is that of power_domain.py. */
typedef struct { double value, slope[K], curvature[K][K], lower[K], upper[K], standing, spare; } local;

#if __FINITE_MATH_ONLY__
#error "the search backs away from NaN, so it needs -fno-finite-math-only"
#endif
static int is_finite(double x) { return isfinite(x); }

static int is_bound(double x) { return fabs(x) < 1e100; }

/* A slope may be infinite at the bound itself. */
static double just_inside(double bound, int way) { return bound + way * (1e-60 + 1e-15 * fabs(bound)); }

static __attribute__((noinline)) local evaluated(const double *w)
{
  local h = {0};
  local_kernel(&h.value, w);
  return h;
}

static int is_inside(local h) { return is_finite(h.value) && h.standing > 0; }

/* Moves control i to `place` if H is higher there than the `best`. */
static void try_place(double *w, int i, double place, double *best)
{
  const double before = w[M + P + i];
  w[M + P + i] = place;
  const local h = evaluated(w);
  const int is_higher = !is_finite(*best) || h.value > *best + SETTLED * fabs(*best);
  if (is_finite(h.value) && h.standing >= 0 && is_higher) *best = h.value;
  else w[M + P + i] = before;
}

/* A root very near a bound is found by halving the logarithm of its distance. */
static double middle(double low, double high, double lower)
{
  return is_bound(lower) && 1e3 * (low - lower) < high - lower ? lower + sqrt((low - lower) * (high - lower)) : (low + high) / 2;
}

/* Newton's method for control i. Its slope's signs keep a bracket, which is bisected where a step leaves it or is slow. */
static void maximise_along(double *w, int i, double lower, double upper)
{
  const double ends[2] = {just_inside(lower, 1), just_inside(upper, -1)};
  double *k = w + M + P + i, bracket[2] = {ends[0], ends[1]}, defined = *k, last = 1e300, before_last = 1e300;
  double standing = -1;
  int is_tried[2] = {0, 0};
  for (int n = 0; n < MOST_STEPS; n++) {
    const local h = evaluated(w);
    standing = fmax(standing, h.standing);
    const int is_defined = is_finite(h.value + h.slope[i] + h.curvature[i][i]) && h.standing == standing;
    const int up = is_defined ? h.slope[i] > 0 : defined > *k, way = 2 * up - 1;
    if (is_defined) defined = *k;
    if (way * (*k - ends[up]) >= 0) return;
    bracket[!up] = *k, is_tried[!up] = 1;
    double step = is_defined && h.curvature[i][i] < 0 ? -h.slope[i] / h.curvature[i][i] : way * 1e300;
    if (fabs(step) <= SETTLED * fabs(*k) || bracket[1] - bracket[0] <= SETTLED * fabs(*k)) {
      *k = defined;
      return;
    }
    double next = *k + step;
    if (way * (next - bracket[up]) >= 0 || fabs(step) > before_last / 2) {
      if (!is_bound(bracket[up])) next = *k + 3 * way * (fabs(*k) + 1);
      else next = is_tried[up] ? middle(bracket[0], bracket[1], lower) : bracket[up];
    }
    before_last = last, last = fabs(next - *k), *k = next;
    if (!is_bound(next)) return;
  }
}

/* Writes which bounds hold, and by Gauss-Jordan the inverse Hessian among the other controls. */
static void invert(double *w, const local *h)
{
  double *k = w + M + P, *end = k + K, (*inverse)[K] = (void *)(end + K);
  EACH(i) end[i] = k[i] >= just_inside(h->upper[i], -1) ? 1 : -(k[i] <= just_inside(h->lower[i], 1));
  EACH(i) EACH(j) inverse[i][j] = end[i] || end[j] ? 0 : h->curvature[i][j];
  EACH(p) {
    const double scale = is_finite(inverse[p][p]) && inverse[p][p] < 0 ? 1 / inverse[p][p] : 0;
    inverse[p][p] = 1;
    EACH(j) inverse[p][j] *= scale;
    EACH(i) if (i != p) {
      const double factor = inverse[i][p];
      inverse[i][p] = 0;
      EACH(j) inverse[i][j] -= factor * inverse[p][j];
    }
  }
}

/* Newton's step for all free controls together, or as much of it as their bounds allow and does not lower H. */
static void step_together(double *w, const local *h)
{
  double *k = w + M + P, *end = k + K, (*inverse)[K] = (void *)(end + K), before[K], step[K] = {0}, share = 1;
  EACH(i) EACH(j) step[i] -= end[j] ? 0 : inverse[i][j] * h->slope[j];
  EACH(i) if (step[i]) share = fmin(share, TOWARDS_BOUND * ((step[i] > 0 ? h->upper : h->lower)[i] - k[i]) / step[i]);
  EACH(i) before[i] = k[i];
  for (int n = 0; n <= MOST_HALVINGS; n++, share /= 2) {
    EACH(i) k[i] = before[i] + share * step[i];
    const local there = evaluated(w);
    if (is_finite(there.value) && there.standing >= h->standing && there.value >= h->value - SETTLED * fabs(h->value)) return;
  }
  EACH(i) k[i] = before[i];
}

/* Moves the controls to a place where H is defined, if one turns up in an evenly spread sequence. */
static void enter_domain(double *w, const local *h)
{
  double *k = w + M + P, before[K];
  EACH(i) before[i] = k[i];
  for (int n = 1; n <= OTHER_PLACES; n++) {
    EACH(i) {
      const double turns = 0.5 + n * sqrt(i * i + 2.0 * i + 2), lower = h->lower[i], upper = h->upper[i];
      const double size = exp(M_LN10 * DECADES * (2 * (turns - floor(turns)) - 1));
      if (is_bound(lower)) k[i] = lower + (is_bound(upper) ? (upper - lower) * size / (1 + size) : size);
      else k[i] = is_bound(upper) ? upper - size : n >> i & 1 ? size : -size;
    }
    if (is_inside(evaluated(w))) return;
  }
  EACH(i) k[i] = before[i];
}

static __attribute__((noinline)) void choose(double *w)
{
  double *k = w + M + P;
  EACH(i) k[i] = 0;
  local h = evaluated(w);
  EACH(i) {
    const double lower = h.lower[i], upper = h.upper[i];
    k[i] = is_bound(lower) ? (is_bound(upper) ? fmin((lower + upper) / 2, upper) : lower + 1) : fmin(upper - 1, 0);
  }
  if (!is_inside(evaluated(w))) enter_domain(w, &h);
  EACH(i) if (is_bound(h.lower[i]) && is_bound(h.upper[i]) && h.lower[i] < h.upper[i]) {
    double best = evaluated(w).value;
    for (int n = 0; n < PLACES; n++) try_place(w, i, h.lower[i] + (n + 0.5) / PLACES * (h.upper[i] - h.lower[i]), &best);
  }
  for (int sweep = 0, has_moved = 1; has_moved && sweep < MOST_SWEEPS; sweep++) {
    if (sweep) step_together(w, &h);
    has_moved = 0;
    EACH(i) if (h.lower[i] < h.upper[i]) {
      const double before = k[i];
      maximise_along(w, i, h.lower[i], h.upper[i]);
      double best = evaluated(w).value;
      if (is_bound(h.lower[i])) try_place(w, i, just_inside(h.lower[i], 1), &best);
      if (is_bound(h.upper[i])) try_place(w, i, just_inside(h.upper[i], -1), &best);
      has_moved |= K > 1 && fabs(k[i] - before) > 100 * SETTLED * fabs(before);
    }
    h = evaluated(w);
    invert(w, &h);
  }
}

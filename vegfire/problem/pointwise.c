/* Loops over points around the kernels that Firedrake's form compiler makes from a model's Hamiltonian.
 * M unknowns (the first S are states) and P inputs go in. Unknowns come and go divided by `scale`.
 * The loops that solvers spend their time in are HOT. The others are compiled apart, and far more quickly. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
/* So many points are evaluated side by side: few enough that one chunk's results go to memory while the next is being
 * computed. The last chunk is filled up, since a scalar remainder would round differently. */
#define CHUNK 16

typedef union { double number; int64_t bits; } pattern;

/* These two are good to a few units in the last place. They are inlined, since a call to the C library's vector
 * functions has to save every register, and those calls took two thirds of the time. */
INLINE double binary_log(double x)
{
  const int64_t exponent = ((pattern){x}.bits - (pattern){M_SQRT1_2}.bits) & -(1L << 52);
  const double mantissa = (pattern){.bits = (pattern){x}.bits - exponent}.number, z = (mantissa - 1) / (mantissa + 1);
  double series = 0; /* of atanh */
  _Pragma("GCC unroll 16") for (int k = 19; k > 0; k -= 2) series = series * (z * z) + 2 * M_LOG2E / k;
  return (int32_t)(exponent >> 52) + z * series;
}

INLINE double binary_exp(double x)
{
  const double limited = fmin(fmax(x, -1022), 1023), whole = floor(limited + 0.5), rest = M_LN2 * (limited - whole);
  double series = 0, coefficient = 1 / 479001600.0; /* Taylor's, from 1 / 12! */
  _Pragma("GCC unroll 16") for (int k = 12; k >= 0; coefficient *= k--) series = series * rest + coefficient;
  return series * (pattern){.bits = (int64_t)((int32_t)whole + 1023) << 52}.number;
}

/* A power that vectorises and shares its logarithm. Every fractional power of zero or less is zero: where a bound is
 * active, the chain rule multiplies such a power, which would be infinite, by the control's derivative, which is zero. */
INLINE double power(double base, double exponent)
{
  if (__builtin_constant_p(exponent) && exponent == (int)exponent) return __builtin_powi(base, (int)exponent);
  double size = binary_exp(exponent * binary_log(fmax(fabs(base), 1e-100)));
  double half = 0.5 * exponent, even = half == floor(half), whole = exponent == floor(exponent);
  double sign = base > 1e-100 ? 1 : base < -1e-100 ? 2 * even - whole : exponent == 0;
  return sign * size;
}
#define pow power

KERNELS

/* Controls without a closed form add X values to a point's vector, which implicit.c chooses. */
#if X
#define CHOOSE(w) choose(w)
#else
#define CHOOSE(w) (void)0
#endif

/* Loads a chunk of points. A state under its floor is raised to it, and the deficit kept. `fields` holds, for each
 * input that varies in space, its n values; `column` says which input that is. */
INLINE void gather(long first, long count, long n, const double *u, const double *scale, const double *floors,
                   const double *inputs, long varying, const int64_t *column, const double *fields,
                   double in[M + P][CHUNK], double deficit[S][CHUNK])
{
  for (long i = 0; i < count; i++)
    for (int a = 0; a < M; a++) {
      double x = u[(first + i) * M + a];
      if (a < S) deficit[a][i] = fmin(x - floors[a], 0), x = fmax(x, floors[a]);
      in[a][i] = x * scale[a];
    }
  for (int a = 0; a < P && !first; a++)
    for (long i = 0; i < count; i++) in[M + a][i] = inputs[a];
  for (long f = 0; f < varying; f++) memcpy(in[M + column[f]], fields + f * n + first, count * sizeof(double));
  for (long i = count; i < CHUNK; i++) {
    for (int a = 0; a < M + P; a++) in[a][i] = in[a][0];
    for (int a = 0; a < S; a++) deficit[a][i] = 0;
  }
}

/* The reverse for `width` results: each point's side by side. */
INLINE void scatter(long count, int width, double out[][CHUNK], double *restrict values)
{
  for (long i = 0; i < count; i++) _Pragma("GCC unroll 256") for (int a = 0; a < width; a++) values[i * width + a] = out[a][i];
}

#define ARGUMENTS                                                                                                      \
  long n, const double *u, const double *scale, const double *floors, const double *inputs, long varying,             \
      const int64_t *column, const double *fields

/* Runs the last argument for each chunk, once that is `in`. */
#define FOR_CHUNKS(width, ...)                                                                                         \
  double in[M + P][CHUNK], deficit[S][CHUNK], out[width][CHUNK];                                                       \
  for (long first = 0; first < n; first += CHUNK) {                                                                    \
    long count = n - first < CHUNK ? n - first : CHUNK;                                                                \
    gather(first, count, n, u, scale, floors, inputs, varying, column, fields, in, deficit);                           \
    __VA_ARGS__                                                                                                        \
  }

/* The kernel's results for the chunk go to `out`. */
#define EVALUATE(kernel, width)                                                                                        \
  for (long i = 0; i < CHUNK; i++) {                                                                                   \
    double w[M + P + X], A[width + 1];                                                                                 \
    _Pragma("GCC unroll 256") for (int a = 0; a < M + P; a++) w[a] = in[a][i];                                         \
    _Pragma("GCC unroll 256") for (int a = 0; a <= width; a++) A[a] = 0;                                               \
    CHOOSE(w), kernel(A, w);                                                                                           \
    _Pragma("GCC unroll 256") for (int a = 0; a < width; a++) out[a][i] = A[a];                                        \
  }

#if HOT
/* The rates, with the costates' negated so that all of them diffuse forward, and their Jacobian. Under a floor the
 * state equations continue linearly and the costate equations stay constant, so an undershoot never gives NaN. */
void linearise(ARGUMENTS, double *restrict rates, double *restrict blocks)
{
  double weight[M];
  for (int a = 0; a < M; a++) weight[a] = (a < S ? 1 : -1) / scale[a];
  FOR_CHUNKS(M + M * M, {
    EVALUATE(rates_kernel, M + M * M)
    for (int a = 0; a < M; a++) {
      for (long i = 0; i < CHUNK; i++) out[a][i] *= weight[a];
      for (int b = 0; b < M; b++) {
        double *entry = out[M + a * M + b], factor = weight[a] * scale[b];
        for (long i = 0; i < CHUNK; i++) entry[i] *= b < S && a >= S && deficit[b][i] < 0 ? 0 : factor;
        for (long i = 0; i < CHUNK && b < S && a < S; i++) out[a][i] += entry[i] * deficit[b][i];
      }
    }
    scatter(count, M, out, rates + first * M);
    scatter(count, M * M, out + M, blocks + first * M * M);
  })
}
#endif

#define PLAIN(name, width)                                                                                             \
  void name(ARGUMENTS, double *restrict values)                                                                        \
  {                                                                                                                    \
    FOR_CHUNKS(width, EVALUATE(name##_kernel, width) scatter(count, width, out, values + first * (width));)            \
  }

#if HOT
PLAIN(outcome, K + 1)
#if SLOPES
/* The differences of H in each of the first SLOPES inputs, over its step. Under a floor H continues linearly. */
void slopes(ARGUMENTS, const double *steps, double *restrict values)
{
  double found[1 + SLOPES][CHUNK], usual[CHUNK];
  FOR_CHUNKS(1 + S, for (int j = 0; j <= SLOPES; j++) {
    double *input = in[M + j - (j > 0)], step = j ? steps[j - 1] : 0;
    for (long i = 0; i < CHUNK; i++) usual[i] = input[i], input[i] += step;
    EVALUATE(hamiltonian_kernel, 1 + S)
    memcpy(input, usual, CHUNK * sizeof(double));
    for (int a = 0; a < S; a++)
      for (long i = 0; i < CHUNK; i++) out[0][i] += deficit[a][i] < 0 ? out[1 + a][i] * scale[a] * deficit[a][i] : 0;
    for (long i = 0; i < CHUNK; i++) found[j][i] = j ? (out[0][i] - found[0][i]) / step : out[0][i];
  } scatter(count, SLOPES, found + 1, values + first * SLOPES);)
}
#endif
#if PRICES
PLAIN(slacks, PRICES * (PRICES + 1))
PLAIN(bordered, (PRICES + M) * (PRICES + M))
#endif
#if X
INLINE void chosen_kernel(double *A, const double *w) { memcpy(A, w + M + P, X * sizeof(double)); }
PLAIN(chosen, X)
#endif
#else
PLAIN(optimality, K * (2 + K))
PLAIN(coefficients, 2 * S + 2 * K)
PLAIN(salvage, 1 + S + S * S)
#if Q
PLAIN(quantities, Q)
#endif
#if GAUGES
PLAIN(gauges, GAUGES * (1 + S + S * S))
#endif
#if PRESSURES
PLAIN(pressures, PRESSURES)
#endif
#endif

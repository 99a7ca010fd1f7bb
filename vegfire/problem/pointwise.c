/* Loops over points around the kernels that Firedrake's form compiler makes from a model's Hamiltonian.
 * M unknowns (the first S are states) and P inputs go in. Unknowns come and go divided by `scale`. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define CHUNK 64

/* A power that vectorises and shares its logarithm. Every fractional power of zero or less is zero: where a bound is
 * active, the chain rule multiplies such a power, which would be infinite, by the control's derivative, which is zero. */
INLINE double power(double base, double exponent)
{
  if (__builtin_constant_p(exponent) && exponent == (int)exponent) return __builtin_powi(base, (int)exponent);
  double size = exp(exponent * log(fmax(fabs(base), 1e-100)));
  double half = 0.5 * exponent, even = half == floor(half), whole = exponent == floor(exponent);
  double sign = base > 1e-100 ? 1 : base < -1e-100 ? 2 * even - whole : exponent == 0;
  return sign * size;
}
#define pow power

KERNELS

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
  for (int a = 0; a < P; a++)
    for (long i = 0; i < count; i++) in[M + a][i] = inputs[a];
  for (long f = 0; f < varying; f++) memcpy(in[M + column[f]], fields + f * n + first, count * sizeof(double));
}

#define ARGUMENTS                                                                                                      \
  long n, const double *u, const double *scale, const double *floors, const double *inputs, long varying,             \
      const int64_t *column, const double *fields

#define FOR_CHUNKS(kernel, width, ...)                                                                                 \
  for (long first = 0; first < n; first += CHUNK) {                                                                    \
    long count = n - first < CHUNK ? n - first : CHUNK;                                                                \
    double in[M + P][CHUNK], deficit[S][CHUNK], out[width][CHUNK];                                                     \
    gather(first, count, n, u, scale, floors, inputs, varying, column, fields, in, deficit);                           \
    for (long i = 0; i < count; i++) {                                                                                 \
      double w[M + P], A[width + 1];                                                                                   \
      _Pragma("GCC unroll 256") for (int a = 0; a < M + P; a++) w[a] = in[a][i];                                       \
      _Pragma("GCC unroll 256") for (int a = 0; a <= width; a++) A[a] = 0;                                             \
      kernel(A, w);                                                                                                    \
      _Pragma("GCC unroll 256") for (int a = 0; a < width; a++) out[a][i] = A[a];                                      \
    }                                                                                                                  \
    for (long i = 0; i < count; i++) { __VA_ARGS__ }                                                                   \
  }

/* The rates, with the costates' negated so that all of them diffuse forward, and their Jacobian. Under a floor the
 * state equations continue linearly and the costate equations stay constant, so an undershoot never gives NaN. */
void linearise(ARGUMENTS, double *restrict rates, double *restrict blocks)
{
  double weight[M];
  for (int a = 0; a < M; a++) weight[a] = (a < S ? 1 : -1) / scale[a];
  FOR_CHUNKS(rates_kernel, M + M * M, for (int a = 0; a < M; a++) {
    double rate = weight[a] * out[a][i];
    for (int b = 0; b < M; b++) {
      double entry = weight[a] * out[M + a * M + b][i] * scale[b];
      if (b < S && a < S) rate += entry * deficit[b][i];
      if (b < S && a >= S && deficit[b][i] < 0) entry = 0;
      blocks[((first + i) * M + a) * M + b] = entry;
    }
    rates[(first + i) * M + a] = rate;
  })
}

#define PLAIN(name, width)                                                                                             \
  void name(ARGUMENTS, double *restrict values)                                                                        \
  {                                                                                                                    \
    FOR_CHUNKS(name##_kernel, width, for (int a = 0; a < width; a++) values[(first + i) * (width) + a] = out[a][i];)   \
  }

PLAIN(outcome, K + 1)
PLAIN(optimality, K * (2 + K))
PLAIN(diffusion, S)

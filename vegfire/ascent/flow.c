/* One step of flow.py's accelerated relaxation, at every node of every interval. M unknowns a node. */
#include <math.h>

#define EACH(a) _Pragma("GCC unroll 16") for (int a = 0; a < M; a++)

/* See FlowSettings. */
typedef struct {
  double momentum, longest, reversal, least_gain, shrink, grow, braking, calming, least_damping, reaction;
} rules;

/* `step` is to be subtracted from u. `push` is the momentum that u holds already, `previous` the last step, and `gain`
 * the share of a step that each node takes. The `damping` rises where a step is too long. An unknown with no allowance
 * keeps its sign. `squares` gets each interval's mean square step. */
void advance(long N, long n, const rules *rule, const double *weights, const float *restrict allowances,
             const double *restrict step, double *restrict u, float *restrict push, float *restrict previous,
             float *restrict gain, float *restrict damping, double *squares)
{
  const rules r = *rule;
  for (long k = 0; k < N; k++) {
    double sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (long i = 0; i < n; i++) {
      const long at = (k * n + i) * M;
      double x[M], room[M], excess = 1, square = 0, before = 0, with_previous = 0, with_push = 0;
      EACH(a) {
        room[a] = r.longest * (allowances[i * M + a] + fabs(u[at + a])) + 1e-300;
        excess = fmax(excess, fabs(step[at + a]) / room[a]);
      }
      EACH(a) {
        x[a] = -step[at + a] / excess;
        square += x[a] * x[a], before += previous[at + a] * previous[at + a];
        with_previous += x[a] * previous[at + a], with_push += x[a] * push[at + a];
      }
      const int reverses = with_previous < -r.reversal * sqrt(square * before);
      const double share = fmin(1, fmax(r.least_gain, gain[k * n + i] * (reverses ? r.shrink : r.grow)));
      const double momentum = r.momentum * (with_push < 0 ? r.braking : 1);
      EACH(a) {
        const double next = fmin(room[a], fmax(-room[a], momentum * (push[at + a] + share * x[a])));
        u[at + a] += share * x[a] + next;
        push[at + a] = next, previous[at + a] = x[a];
      }
      gain[k * n + i] = share;
      damping[k * n + i] = fmax(fmax(r.calming * damping[k * n + i], r.least_damping), r.reaction * (1 - 1 / excess));
      sum += weights[i] * square;
    }
    squares[k] = sum;
  }
}

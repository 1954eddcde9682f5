/* ContrastiveOptimizer's step for SGD and plain Adam, with the constraints, in one call. */
#include <math.h>
#include <stdint.h>

typedef struct {
  int64_t size; /* for one member */
  double lower, upper;
  double *value, *previous;
  const double *grad;
  const uint8_t *mask;
  const int64_t *partner;
  double *mean, *square; /* Adam's, or null */
  float *count;
} Parameter;

typedef struct {
  Parameter *parameters;
  int64_t count, members;
  const uint8_t *active;
  const double *ratios;
  int64_t uneven;
  double lr, beta1, beta2, eps;
} Step;

static int take(Parameter *parameters, int64_t count, int64_t members, const uint8_t *active,
                const double *ratios, int64_t uneven, double lr, double beta1, double beta2,
                double eps) {
  int unsafe = !(fabs(lr) < 1e100);
  for (Parameter *p = parameters; p < parameters + count; p++)
    for (int64_t m = 0; m < members; m++) {
      if (!active[m]) continue;
      for (int64_t i = m * p->size; i < (m + 1) * p->size; i++)
        unsafe |= !(fabs(p->grad[i]) < 1e100) | !(fabs(p->value[i]) < 1e100);
      for (int64_t i = m * p->size; p->partner && i < (m + 1) * p->size; i++)
        unsafe |= (uint64_t)p->partner[i] >= (uint64_t)p->size;
      for (int64_t i = m * p->size; p->mean && i < (m + 1) * p->size; i++)
        unsafe |= !(fabs(p->mean[i]) < 1e100) | !(p->square[i] >= 0);
    }
  if (unsafe) return 1;

  for (Parameter *p = parameters; p < parameters + count; p++) {
    const int64_t size = p->size;
    const double lower = p->lower, upper = p->upper, t = p->mean ? ++*p->count : 1;
    const double first = 1 - pow(beta1, t), second = 1 / sqrt(1 - pow(beta2, t));
    for (int64_t m = 0; m < members; m++) {
      double *restrict w = p->value + m * size, *restrict before = p->previous + m * size;
      const double *restrict g = p->grad + m * size, rate = lr * ratios[m * uneven];
      for (int64_t i = 0; i < size; i++) before[i] = w[i];
      if (!active[m]) continue;
      if (p->mean) {
        double *restrict mean = p->mean + m * size, *restrict square = p->square + m * size;
        for (int64_t i = 0; i < size; i++) {
          mean[i] += (1 - beta1) * (g[i] - mean[i]);
          square[i] = beta2 * square[i] + (1 - beta2) * g[i] * g[i];
          w[i] -= rate / first * mean[i] / (sqrt(square[i]) * second + eps);
        }
      } else {
        for (int64_t i = 0; i < size; i++) w[i] -= rate * g[i];
      }
      for (int64_t i = 0; p->partner && i < size; i++) {
        const int64_t other = p->partner[m * size + i];
        if (other > i) w[i] = w[other] = (w[i] + w[other]) * 0.5;
      }
      for (int64_t i = 0; i < size; i++) w[i] = w[i] < lower ? lower : w[i] > upper ? upper : w[i];
      if (p->mask) {
        const uint8_t *restrict mask = p->mask + m * size;
        for (int64_t i = 0; i < size; i++) w[i] = mask[i] ? w[i] : before[i];
      }
    }
  }
  return 0;
}

/* Returns 1, having changed nothing, if the step needs the care of the general path. */
int step(const Step *s) {
  return take(s->parameters, s->count, s->members, s->active, s->ratios, s->uneven, s->lr, s->beta1,
              s->beta2, s->eps);
}

/* One learning update of a Michaelis-Menten gate, tuned by hand: Heun, the nudge form and SGD.
   NODES, BATCH, HELD (the first nodes) and POINTS are defined ahead of this text; the output is
   the last node. A vector holds the batch, so every loop below is over whole vectors. */
#include <string.h>

#define FOR(i, n) for (int i = 0; i < (n); i++)
typedef double lanes __attribute__((vector_size(8 * BATCH), aligned(8)));
typedef double cube[NODES][NODES][NODES];
typedef struct { lanes x[2][NODES]; } pair; /* the free run, then the clamped one */

static lanes free_run[NODES][POINTS], response[NODES][POINTS];

static inline double total(lanes v) {
  double sum = 0;
  FOR(k, BATCH) sum += v[k];
  return sum;
}

static void field(cube V, cube R, cube alpha, const double *decay, const pair *restrict y,
                  lanes nudge, pair *restrict dy) {
  FOR(run, 2) FOR(a, NODES) dy->x[run][a] = -decay[a] * y->x[run][a];
  FOR(a, NODES) FOR(b, NODES) {
    if (a == b) continue;
    /* The sum over c is kept as one fraction, so an edge takes one division and not NODES. */
    lanes top[2] = {0}, bottom[2] = {(lanes){0} + 1, (lanes){0} + 1};
    FOR(c, NODES) FOR(run, 2) {
      lanes d = R[a][b][c] + y->x[run][b] + alpha[a][b][c] * y->x[run][c];
      top[run] = top[run] * d + V[a][b][c] * bottom[run];
      bottom[run] *= d;
    }
    FOR(run, 2) {
      lanes flux = y->x[run][b] * top[run] / bottom[run];
      dy->x[run][a] += flux;
      dy->x[run][b] -= flux;
    }
  }
  FOR(run, 2) FOR(a, HELD) dy->x[run][a] = (lanes){0};
  dy->x[1][NODES - 1] += nudge;
}

static inline void step(double *w, double change, double least) {
  *w = *w + change < least ? least : *w + change;
}

/* Returns the cost. `weights` are the trapezoid rule's, and `gate` marks the target's window. */
double update(cube V, cube R, cube alpha, const double *decay, const lanes *start,
              const lanes *target, const double *times, const double *weights, const double *gate,
              const double *least, double eta, double lr) {
  pair y, ahead, k1, k2;
  lanes cost = {0};
  FOR(run, 2) memcpy(y.x[run], start, sizeof y.x[run]);
  FOR(p, POINTS) {
    lanes error = y.x[0][NODES - 1] - *target;
    cost += 0.5 * weights[p] * gate[p] * error * error;
    FOR(a, NODES) {
      free_run[a][p] = y.x[0][a];
      response[a][p] = (y.x[1][a] - y.x[0][a]) * (weights[p] / (eta * BATCH));
    }
    double h = p + 1 < POINTS ? times[p + 1] - times[p] : 0, push = -eta * gate[p];
    if (h == 0) continue;
    field(V, R, alpha, decay, &y, push * error, &k1);
    FOR(run, 2) FOR(a, NODES) ahead.x[run][a] = y.x[run][a] + h * k1.x[run][a];
    field(V, R, alpha, decay, &ahead, push * (ahead.x[0][NODES - 1] - *target), &k2);
    FOR(run, 2) FOR(a, NODES) y.x[run][a] += h / 2 * (k1.x[run][a] + k2.x[run][a]);
  }
  /* With time as the inner loop, each parameter's sum stays in a register. */
  FOR(a, NODES) FOR(b, NODES) {
    if (a == b) continue;
    lanes drive[POINTS];
    FOR(p, POINTS) drive[p] = (response[a][p] - response[b][p]) * free_run[b][p];
    FOR(c, NODES) {
      lanes by_rate = {0}, by_constant = {0}, by_inhibition = {0};
      FOR(p, POINTS) {
        lanes q = 1 / (R[a][b][c] + free_run[b][p] + alpha[a][b][c] * free_run[c][p]);
        lanes once = drive[p] * q, twice = once * q;
        by_rate += once;
        by_constant += twice;
        by_inhibition += twice * free_run[c][p];
      }
      step(&R[a][b][c], -lr * V[a][b][c] * total(by_constant), least[1]);
      step(&alpha[a][b][c], -lr * V[a][b][c] * total(by_inhibition), least[2]);
      step(&V[a][b][c], lr * total(by_rate), least[0]);
    }
  }
  return total(cost) / BATCH;
}

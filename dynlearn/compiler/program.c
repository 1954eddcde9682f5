/* Programs: compiled calls, made one after another without a return to Python.
   Each field of each record here is one word, as program.py lays them out. */
#include <math.h>
#include <stdint.h>

typedef intptr_t word;

/* It returns 0 to go on. A program ends with an instruction that has no function. */
typedef struct {
  int (*function)(void *);
  void *argument;
} Instruction;

int perform(const Instruction *next) {
  for (; next->function; next++)
    if (next->function(next->argument)) return 1;
  return 0;
}

typedef struct {
  const Instruction *program;
  const double *values;
  word count;
  double *variable;
  word done;
} Loop;

/* Performs a program once for each value of a variable, until it does not go through. */
int loop(Loop *l) {
  for (; l->done < l->count; l->done++) {
    *l->variable = l->values[l->done];
    if (perform(l->program)) return 1;
  }
  return 0;
}

/* One parameter's update, with `size` entries for each member. */
typedef struct {
  void *update;
  word members, size;
  const uint8_t *mask;
  const int64_t *partner;
  const void *share;
} Constrained;

typedef struct {
  const void *update;
  word members, size;
  void *grad;
  double *squares; /* for each member */
} Gradient;

/* project is Constraint.project, and negate is ContrastiveOptimizer.accumulate, to the bit. */
#define UPDATES(type)                                                       \
  int project_##type(const Constrained *c) {                                \
    type *u = c->update;                                                    \
    const type *share = c->share;                                           \
    word total = c->members * c->size;                                      \
    for (word first = 0; c->partner && first < total; first += c->size)     \
      for (word i = first; i < first + c->size; i++) {                      \
        word j = first + c->partner[i];                                     \
        if (j < i || j >= first + c->size) continue;                        \
        type sum = u[i] + u[j];                                             \
        u[i] = sum / share[i] * (type)0.5;                                  \
        u[j] = sum / share[j] * (type)0.5;                                  \
      }                                                                     \
    const uint8_t *restrict mask = c->mask;                                 \
    for (word i = 0; mask && i < total; i++) u[i] = mask[i] ? u[i] : 0;     \
    return 0;                                                               \
  }                                                                         \
  int negate_##type(const Gradient *g) {                                    \
    const type *restrict u = g->update;                                     \
    type *restrict grad = g->grad;                                          \
    for (word i = 0; i < g->members * g->size; i++) grad[i] = -u[i];        \
    for (word m = 0; g->squares && m < g->members; m++)                     \
      for (word i = m * g->size; i < (m + 1) * g->size; i++)                \
        g->squares[m] += (double)u[i] * u[i];                               \
    return 0;                                                               \
  }
UPDATES(double)
UPDATES(float)

typedef struct {
  double *squares;
  word members;
  const double *limit;
} Norms;

/* Goes on only if no member's norm is near the limit, and clears the sums for the next update. */
int within(const Norms *n) {
  int beyond = 0;
  for (word m = 0; m < n->members; m++) {
    beyond |= sqrt(n->squares[m]) > 0.999 * *n->limit;
    n->squares[m] = 0;
  }
  return beyond;
}

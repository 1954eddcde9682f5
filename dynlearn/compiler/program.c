/* Programs: compiled functions that are called one after another, without a return to Python.
   Each field of each record here is one word, as program.py lays them out. */
#include <stdint.h>
#include <string.h>

#define STOPPED 3 /* 1 and 2 are a kernel's errors */

typedef intptr_t word;

/* It returns 0 to go on. A program ends with an instruction that has no function. */
typedef struct {
  int (*function)(void *);
  void *argument;
} Instruction;

int perform(const Instruction *next) {
  int status = 0;
  for (; next->function && !status; next++) status = next->function(next->argument);
  return status;
}

typedef struct {
  word done, wanted;
} Counter;

typedef struct {
  const Instruction *program;
  Counter *counter;
} Loop;

int loop(const Loop *l) {
  for (int status; l->counter->done < l->counter->wanted; l->counter->done++)
    if ((status = perform(l->program))) return status;
  return 0;
}

typedef struct {
  char *to;
  word to_step;
  const char *from;
  word from_step, bytes;
  const Counter *counter;
} Copy;

int copy(const Copy *c) {
  word k = c->counter->done;
  memmove(c->to + k * c->to_step, c->from + k * c->from_step, c->bytes);
  return 0;
}

typedef struct {
  char *to;
  word bytes, rows;
  const void **sources;
  const Counter *counter;
} Feed;

/* A source is used once, and then cleared. */
int feed(const Feed *f) {
  const void **sources = f->sources + f->counter->done * f->rows;
  for (word row = 0; row < f->rows; sources[row++] = 0)
    if (sources[row]) memcpy(f->to + row * f->bytes, sources[row], f->bytes);
  return 0;
}

typedef struct {
  const uint8_t *condition;
  word stride, members;
  const int64_t *stopped;
  int64_t *flagged;
} Guard;

/* Flags the running members for which a condition is false. */
int guard(const Guard *g) {
  for (word m = 0; m < g->members; m++)
    g->flagged[m] |= !g->condition[m * g->stride] && !g->stopped[m];
  return 0;
}

typedef struct {
  const uint8_t *condition;
  const int64_t *flagged;
  word members;
} Requirement;

int require(const Requirement *r) {
  for (word m = 0; m < r->members; m++)
    if (r->flagged[m]) return STOPPED;
  return *r->condition ? 0 : STOPPED;
}

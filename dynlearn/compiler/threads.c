/* A kernel's run over the members of an ensemble, shared among threads. It follows program.c.

   The calling thread takes one share of the members after another, and the workers take what it has
   not reached yet. A worker that wakes late, or gets no core, therefore holds nothing up. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

#define WORTH_SHARING 60000 /* nanoseconds of work */
#define STAY_AWAKE 300000   /* nanoseconds; the next update usually comes sooner */

typedef struct {
  int (*kernel)(void *, void *, const double *, int64_t *, int64_t, int64_t, int64_t, int64_t,
                void *);
  void *arguments, *results;
  const double *times;
  int64_t *failed;
  word points, members, backward;
  void *blas;
  const int64_t *stopped;
  int64_t *flagged;
  word threads, lanes; /* the kernel runs so many members at once */
  int64_t *work; /* nanoseconds that the last run would have taken on one thread */
} Run;

static struct {
  pthread_mutex_t owner, sleeping;
  pthread_cond_t wake;
  const Run *run;
  word share, workers;
  atomic_long next, posted, inside, places, status;
} pool = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};

static int64_t now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static int some(const Run *r, word first, word last) {
  return r->kernel(r->arguments, r->results, r->times, r->failed, r->points, first, last,
                   r->backward, r->blas);
}

/* Returns how many members it ran. */
static word take_shares(void) {
  word count = 0, first, members = pool.run->members;
  while ((first = atomic_fetch_add(&pool.next, pool.share)) < members) {
    word last = first + pool.share < members ? first + pool.share : members;
    int status = some(pool.run, first, last);
    if (status) pool.status = status;
    count += last - first;
  }
  return count;
}

static void *worker(void *unused) {
  for (long seen = 0;;) {
    for (int64_t end = now() + STAY_AWAKE; pool.posted == seen && now() < end;) sched_yield();
    if (pool.posted == seen) {
      pthread_mutex_lock(&pool.sleeping);
      while (pool.posted == seen) pthread_cond_wait(&pool.wake, &pool.sleeping);
      pthread_mutex_unlock(&pool.sleeping);
    }
    seen = pool.posted;
    pool.inside++;
    if (atomic_fetch_sub(&pool.places, 1) > 0) take_shares();
    pool.inside--;
  }
  return unused;
}

#ifndef _WIN32
/* A forked process inherits the pool, but none of its threads. */
static void after_fork(void) {
  pthread_mutex_init(&pool.owner, 0);
  pthread_mutex_init(&pool.sleeping, 0);
  pthread_cond_init(&pool.wake, 0);
  pool.workers = 0, pool.inside = 0, pool.places = 0;
}

__attribute__((constructor)) static void on_load(void) { pthread_atfork(0, 0, after_fork); }
#else /* which has neither forks nor masks of signals */
#define sigset_t int
#define sigfillset(set)
#undef pthread_sigmask
#define pthread_sigmask(how, set, before)
#endif

static void start_workers(word count) {
  sigset_t all, before; /* signals are left to Python's own threads */
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  for (pthread_t thread; pool.workers < count && !pthread_create(&thread, 0, worker, 0);) {
    pthread_detach(thread);
    pool.workers++;
  }
  pthread_sigmask(SIG_SETMASK, &before, 0);
}

static int in_threads(const Run *r) {
  if (pool.workers < r->threads - 1) start_workers(r->threads - 1);
  word groups = r->members / (4 * r->threads * r->lanes);
  pool.run = r, pool.share = (groups ? groups : 1) * r->lanes;
  pool.next = 0, pool.status = 0;
  pool.places = r->threads - 1;
  pthread_mutex_lock(&pool.sleeping);
  pool.posted++;
  pthread_cond_broadcast(&pool.wake);
  pthread_mutex_unlock(&pool.sleeping);
  int64_t start = now();
  word own = take_shares();
  if (own) *r->work = (now() - start) * r->members / own;
  pool.places = 0;
  while (pool.inside) sched_yield();
  return pool.status;
}

/* Returns the kernel's status, and flags the members that diverge. A member's bits do not depend on
   who ran it. */
int solve(const Run *r) {
  int status;
  for (word m = 0; m < r->members; m++) r->failed[m] = r->stopped[m];
  if (r->threads < 2) {
    status = some(r, 0, r->members);
  } else if (*r->work >= WORTH_SHARING && !pthread_mutex_trylock(&pool.owner)) {
    status = in_threads(r);
    pthread_mutex_unlock(&pool.owner);
  } else {
    int64_t start = now();
    status = some(r, 0, r->members);
    *r->work = now() - start;
  }
  for (word m = 0; m < r->members; m++) r->flagged[m] |= r->failed[m] >= 0;
  return status;
}

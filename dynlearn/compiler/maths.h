/* What every kernel starts with: its loops' macros, matrix products and checks. */
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define ROLLED _Pragma("GCC unroll 1")
#ifdef __clang__ /* given a count, it would unroll before inlining has shown the loop's length */
#define UNROLL(most) _Pragma("clang loop unroll(full)")
#else
#define PRAGMA(text) _Pragma(#text)
#define UNROLL(most) PRAGMA(GCC unroll most)
#endif
#define UNROLLED UNROLL(12) FOR
/* As in torch, and unlike fmax, a NaN on either side comes through. */
#define MAX(a, b) ({ __auto_type p_ = (a); __auto_type q_ = (b); (p_ > q_) | (p_ != p_) ? p_ : q_; })
#define MIN(a, b) ({ __auto_type p_ = (a); __auto_type q_ = (b); (p_ < q_) | (p_ != p_) ? p_ : q_; })

/* Hides a vector's origin from the compiler. */
#if defined(__AVX512F__) || (defined(__AVX__) && VECTOR <= 32)
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#elif defined(__aarch64__) && VECTOR == 16
#define IN_REGISTER(v) __asm__("" : "+w"(v))
#else
#define IN_REGISTER(v) v = ROUNDED(v)
#endif

/* Keeps a product from being fused with the sum that follows. */
#define ROUNDED(x) ({ volatile __auto_type r_ = (x); r_; })

/* Whether this thread's arithmetic has left the range of normal numbers since the last call. The
   barriers keep the loads and stores of the workspace, and so that arithmetic, on their own side. */
INLINE int left_range(void *workspace) {
  __asm__ volatile("" : : "r"(workspace) : "memory");
  int raised = fetestexcept(FE_OVERFLOW | FE_UNDERFLOW | FE_DIVBYZERO | FE_INVALID);
  if (raised) feclearexcept(raised);
  __asm__ volatile("" : : "r"(workspace) : "memory");
  return raised;
}

/* Python's % and //, which are exact at multiples of the divisor, as a - b floor(a / b) is not.
   Unlike fmod they have no loop, so they mean nothing for a quotient past 1e15. */
#define DIVISION(type, f)                                                    \
  INLINE type remainder_##type(type a, type b) {                             \
    type r = fabs(b) == INFINITY ? a + 0 * a : fma(-trunc((double)a / b), b, a); \
    return (r != 0) & ((r < 0) != (b < 0)) ? r + b : r;                      \
  }                                                                          \
  INLINE type floor_divide_##type(type a, type b) {                          \
    return b == 0 ? 1.0 * a / b : rint##f((a - remainder_##type(a, b)) / b); \
  }
DIVISION(double, )
DIVISION(float, f)
DIVISION(int64_t, )

typedef void gemm_t(char *, char *, int *, int *, int *, void *, void *, int *, void *, int *,
                    void *, void *, int *);
#define GEMM(type, m, n, k, ta, a, lda, tb, b, ldb, c)                                       \
  w->gemm_##type(&(char){ta}, &(char){tb}, &(int){m}, &(int){n}, &(int){k}, &(type){1}, a, \
                 &(int){lda}, b, &(int){ldb}, &(type){0}, c, &(int){m})

/* tiles: `width` vectors of columns of c = a b, from vector `first` on, `height` rows at a time.
   live: lists the columns of a that are not all zero, or meet a row of b that is not finite (whose
   `zero` is NaN), with their count in live[inner]. Given that list, tiles sums over those alone.
   VECTOR, the bytes in a vector, is defined ahead of this file. */
#define TILES(type)                                                                             \
  INLINE void tiles_##type(const type *a, int64_t down, int64_t across, const type *b, type *c, \
                           int64_t rows, int64_t inner, int64_t columns, int height, int width, \
                           int64_t first, int64_t pitch, const int64_t *live) {                 \
    typedef type vector __attribute__((vector_size(VECTOR), aligned(4), may_alias));            \
    int64_t lanes = VECTOR / sizeof(type), at[12];                                              \
    UNROLLED(j, width) at[j] = (first + j) * lanes;                                             \
    if (columns % lanes && at[width - 1] > columns - lanes) at[width - 1] = columns - lanes;    \
    for (int64_t top = 0; top < rows; top += height) {                                          \
      int64_t row = top > rows - height ? rows - height : top;                                  \
      vector sum[6][12];                                                                        \
      UNROLLED(i, height) UNROLLED(j, width) sum[i][j] = (vector){0};                           \
      FOR(n, live ? live[inner] : inner) {                                                      \
        int64_t k = live ? live[n] : n;                                                         \
        if (height < width) UNROLLED(j, width) {                                                \
          vector shared = *(vector *)(b + k * pitch + at[j]);                                   \
          if (height > 1) IN_REGISTER(shared); /* or gcc would load it for each row */          \
          UNROLLED(i, height) sum[i][j] += a[(row + i) * down + k * across] * shared;           \
        } else UNROLLED(i, height) UNROLLED(j, width)                                           \
          sum[i][j] += a[(row + i) * down + k * across] * *(vector *)(b + k * pitch + at[j]);   \
      }                                                                                         \
      UNROLLED(i, height) UNROLLED(j, width)                                                    \
        *(vector *)(c + (row + i) * columns + at[j]) = sum[i][j];                               \
      __asm__ volatile("" : : : "memory"); /* or gcc keeps these, and spills the next tile's */ \
    }                                                                                           \
  }                                                                                             \
  INLINE void live_##type(const type *a, int64_t down, int64_t across, int64_t rows,            \
                          int64_t inner, const type *zero, int64_t *live) {                     \
    int64_t count = 0;                                                                          \
    FOR(k, inner) live[k] = zero[k] != 0;                                                       \
    ROLLED FOR(i, rows) FOR(k, inner) live[k] |= a[i * down + k * across] != 0;                 \
    FOR(k, inner) if (live[k]) live[count++] = k;                                               \
    live[inner] = count;                                                                        \
  }
TILES(double)
TILES(float)

/* Gauss and Jordan's elimination with row pivoting, in place. */
#define SWAP(a, b) ({ __auto_type s_ = (a); (a) = (b); (b) = s_; })
#define INVERT(type)                                                                     \
  INLINE void invert_##type(type *a, int64_t n) {                                        \
    int64_t pivots[n];                                                                   \
    FOR(k, n) {                                                                          \
      int64_t best = k;                                                                  \
      for (int64_t i = k + 1; i < n; i++)                                                \
        if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;                        \
      pivots[k] = best;                                                                  \
      FOR(j, n) SWAP(a[k * n + j], a[best * n + j]);                                     \
      type scale = 1 / a[k * n + k];                                                     \
      a[k * n + k] = 1;                                                                  \
      FOR(j, n) a[k * n + j] *= scale;                                                   \
      FOR(i, n) if (i != k) {                                                            \
        type factor = a[i * n + k];                                                      \
        a[i * n + k] = 0;                                                                \
        FOR(j, n) a[i * n + j] -= factor * a[k * n + j];                                 \
      }                                                                                  \
    }                                                                                    \
    FOR(k, n) FOR(i, n) SWAP(a[i * n + n - 1 - k], a[i * n + pivots[n - 1 - k]]);        \
  }
INVERT(double)
INVERT(float)

/* A large graph's run sweeps more small pages than the processor keeps addresses for. */
INLINE void *workspace(size_t bytes) {
  void *memory = malloc(bytes);
#ifdef MADV_HUGEPAGE
  const uintptr_t huge = 1 << 21, first = ((uintptr_t)memory + huge - 1) & ~(huge - 1);
  if (memory && bytes >= 2 * huge) madvise((void *)first, bytes - huge, MADV_HUGEPAGE);
#endif
  return memory;
}

INLINE int checked(int64_t index, int64_t size, int wrap, int *bad) {
  if (wrap && index < 0) index += size;
  if (index >= 0 && index < size) return (int)index;
  *bad = 1;
  return 0;
}

/* What every kernel starts with. exp, sin and cos are branch-free polynomials, so that any C
   compiler vectorises them without -ffast-math or a particular libm. They are accurate to a few
   units in the last place of 1 (exp: of the result), and NaN in gives NaN out.
   sin and cos keep that accuracy up to |x| = 2e8, and mean nothing past 1e15. */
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
/* As in torch, and unlike fmax, a NaN on either side comes through. */
#define MAX(a, b) ({ __auto_type p_ = (a); __auto_type q_ = (b); (p_ > q_) | (p_ != p_) ? p_ : q_; })
#define MIN(a, b) ({ __auto_type p_ = (a); __auto_type q_ = (b); (p_ < q_) | (p_ != p_) ? p_ : q_; })

/* Keeps a product from being fused with the sum that follows. */
#define ROUNDED(x) ({ volatile __auto_type r_ = (x); r_; })

/* Python's % and //, which are exact at multiples of the divisor, as a - b floor(a / b) is not. */
#define DIVISION(type, f)                                                \
  INLINE type remainder_##type(type a, type b) {                         \
    type r = fmod##f(a, b);                                              \
    return r != 0 && (r < 0) != (b < 0) ? r + b : r;                     \
  }                                                                      \
  INLINE type floor_divide_##type(type a, type b) {                      \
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
#define UNROLLED _Pragma("GCC unroll 12") FOR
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
      vector sum[4][12];                                                                        \
      UNROLLED(i, height) UNROLLED(j, width) sum[i][j] = (vector){0};                           \
      FOR(n, live ? live[inner] : inner) {                                                      \
        int64_t k = live ? live[n] : n;                                                         \
        UNROLLED(i, height) UNROLLED(j, width)                                                  \
          sum[i][j] += a[(row + i) * down + k * across] * *(vector *)(b + k * pitch + at[j]);   \
      }                                                                                         \
      UNROLLED(i, height) UNROLLED(j, width)                                                    \
        *(vector *)(c + (row + i) * columns + at[j]) = sum[i][j];                               \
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

INLINE uint64_t bits(double x) { uint64_t u; memcpy(&u, &x, 8); return u; }
INLINE double unbits(uint64_t u) { double x; memcpy(&x, &u, 8); return x; }
INLINE uint32_t bitsf(float x) { uint32_t u; memcpy(&u, &x, 4); return u; }
INLINE float unbitsf(uint32_t u) { float x; memcpy(&x, &u, 4); return x; }

/* A choice without a branch, which would keep the loop around it from being vectorised. */
INLINE double dl_where(int64_t c, double a, double b) {
  return unbits((bits(a) & -(uint64_t)c) | (bits(b) & ~-(uint64_t)c));
}
INLINE float dl_wheref(int64_t c, float a, float b) {
  return unbitsf((bitsf(a) & -(uint32_t)c) | (bitsf(b) & ~-(uint32_t)c));
}

/* Adding this rounds to a whole number, and leaves that number in the low bits. */
#define ROUNDER 0x1.8p52
#define ROUNDERF 0x1.8p23f

/* exp(x) = 2^k (1 + p), for |x| < 710. Returns p and sets half the power, which cannot overflow. */
INLINE double exp_parts(double x, double *half) {
  double shifted = x * 0x1.71547652b82fep0 + ROUNDER, k = shifted - ROUNDER;
  double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33, r2 = r * r, r4 = r2 * r2;
  double low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
  double middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
  double high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600);
  *half = unbits((bits(shifted) + 1022) << 52);
  return r + r2 * (low + r4 * (middle + r4 * high));
}

/* Results at the edge of the subnormal range, and in it, are flushed to zero. */
INLINE double dl_exp(double x) {
  double half, p = exp_parts(x, &half), y = half * (2 + 2 * p);
  y = x > 710 ? INFINITY : y;
  return x < -707.7 ? 0 : y;
}

INLINE double dl_sigmoid(double x) { return 1 / (1 + dl_exp(-x)); }

INLINE double dl_tanh(double x) {
  double half, p = exp_parts(2 * x, &half), less_one = (2 * half - 1) + 2 * half * p;
  double y = less_one / (less_one + 2);
  return fabs(x) > 20 ? copysign(1, x) : y;
}

/* sin(x - k pi), its sign flipped by the lowest bit of `odd`. pi is in three parts, so that the
   products are exact while |k| < 2^26. */
INLINE double sine(double x, double k, uint64_t odd) {
  double r = x - k * 0x1.921fb5p1 - k * 0x1.110b46p-25 - k * 0x1.1a62633145c07p-53;
  double s = r * r, s2 = s * s, s4 = s2 * s2;
  double low = -1. / 6 + s * (1. / 120) + s2 * (-1. / 5040 + s * (1. / 362880));
  double middle = -1. / 39916800 + s * (1. / 6227020800) +
                  s2 * (-1. / 1307674368000 + s * (1. / 355687428096000));
  double high = -1 / 121645100408832e3 + s * (1 / 5109094217170944e4);
  return unbits(bits(r + r * s * (low + s4 * (middle + s4 * high))) ^ (odd << 63));
}

INLINE double dl_sin(double x) {
  double shifted = x * 0x1.45f306dc9c883p-2 + ROUNDER;
  return sine(x, shifted - ROUNDER, bits(shifted));
}

INLINE double dl_cos(double x) {
  double shifted = (x * 0x1.45f306dc9c883p-2 + 0.5) + ROUNDER;
  return sine(x, (shifted - ROUNDER) - 0.5, bits(shifted));
}

INLINE float dl_expf(float x) {
  float shifted = x * 0x1.715476p0f + ROUNDERF, k = shifted - ROUNDERF;
  float r = x - k * 0x1.62e4p-1f - k * 0x1.7f7d1cp-20f, r2 = r * r;
  float high = 1.f / 24 + r * (1.f / 120) + r2 * (1.f / 720 + r * (1.f / 5040));
  float y = 2 * (1 + r + r2 * (.5f + r * (1.f / 6) + r2 * high));
  y *= unbitsf((bitsf(shifted) + 126) << 23);
  y = x > 89 ? INFINITY : y;
  return x < -86.6f ? 0 : y;
}

INLINE float dl_sigmoidf(float x) { return 1 / (1 + dl_expf(-x)); }
INLINE float dl_tanhf(float x) { return (float)dl_tanh(x); }
INLINE float dl_sinf(float x) { return (float)dl_sin(x); }
INLINE float dl_cosf(float x) { return (float)dl_cos(x); }

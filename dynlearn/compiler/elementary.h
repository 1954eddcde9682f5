/* Elementary functions as branch-free polynomials, so that any C compiler vectorises them without
   -ffast-math or a particular libm. They are accurate to a few units in the last place of the
   result (sin and cos: of 1), and give infinities and NaN where torch does. sin and cos keep that
   accuracy up to |x| = 2e8, and mean nothing past 1e15. The coefficients are Chebyshev fits. */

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
  double low = 0x1.0000000000001p-1 + r * 0x1.5555555555556p-3 +
               r2 * (0x1.5555555553d63p-5 + r * 0x1.1111111110993p-7);
  double middle = 0x1.6c16c1788bacfp-10 + r * 0x1.a01a01a7d5d90p-13 +
                  r2 * (0x1.a019b90dd5ff8p-16 + r * 0x1.71de0d763b921p-19);
  double high = 0x1.28918495c4293p-22 + r * 0x1.af391e6e333cep-26;
  *half = unbits((bits(shifted) + 1022) << 52);
  return r + r2 * (low + r4 * (middle + r4 * high));
}

/* Results at the edge of the subnormal range, and in it, are flushed to zero. */
INLINE double dl_exp(double x) {
  double half, p = exp_parts(x, &half), y = half * (2 + 2 * p);
  y = x > 710 ? INFINITY : y;
  return x < -707.7 ? 0 : y;
}

INLINE double dl_expm1(double x) {
  double half, p = exp_parts(x, &half), y = 2 * ((half - .5) + half * p);
  y = x > 710 ? INFINITY : y;
  y = fabs(x) < .25 ? p : y;
  return x < -40 ? -1 : y;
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
  double s = r * r, s2 = s * s;
  double low = -0x1.5555555555555p-3 + s * 0x1.1111111111107p-7 +
               s2 * (-0x1.a01a01a018aaap-13 + s * 0x1.71de3a54564dfp-19);
  double high = -0x1.ae6455a1c0795p-26 + s * 0x1.612401540ed0fp-33 +
                s2 * (-0x1.ae51366b753a9p-41 + s * 0x1.89a43bea5b135p-49);
  return unbits(bits(r + r * s * (low + s2 * s2 * high)) ^ (odd << 63));
}

INLINE double dl_sin(double x) {
  double shifted = x * 0x1.45f306dc9c883p-2 + ROUNDER;
  return sine(x, shifted - ROUNDER, bits(shifted));
}

INLINE double dl_cos(double x) {
  double shifted = (x * 0x1.45f306dc9c883p-2 + 0.5) + ROUNDER;
  return sine(x, (shifted - ROUNDER) - 0.5, bits(shifted));
}

/* A normal x > 0 is 2^k m, with m between sqrt(1/2) and sqrt(2). Returns m - 1 and sets k. */
INLINE double log_parts(double x, double *k) {
  const uint64_t least = 0x3fe6a09e667f3bcd, shifted = bits(x) + (bits(1) - least);
  *k = unbits(shifted >> 52 | bits(0x1p52)) - (0x1p52 + 1023);
  return unbits((shifted & 0xfffffffffffff) + least) - 1;
}

/* log(x), where x = 2^k (1 + f) unless it is zero, negative or not finite. */
INLINE double logarithm(double x, double k, double f) {
  double s = f / (2 + f), z = s * s, z2 = z * z;
  double low = 0x1.5555555555558p-1 + z * 0x1.99999999952d8p-2 +
               z2 * (0x1.2492492df26cep-2 + z * 0x1.c71c62e40b94ep-3);
  double high = 0x1.7462b5152e8a6p-3 + z * 0x1.39fe52a20dc69p-3 + z2 * 0x1.2b58f4c8d5f63p-3;
  double y = (k * 0x1.62e42fefa39efp-1 + f - s * f) + s * z * (low + z2 * z2 * high);
  double special = dl_where(x == 0, -INFINITY, dl_where(x < 0, NAN, x));
  return dl_where((x > 0) & (x < INFINITY), y, special);
}

INLINE double dl_log(double x) {
  int64_t subnormal = x < 0x1p-1022;
  double k, f = log_parts(dl_where(subnormal, x * 0x1p54, x), &k);
  return logarithm(x, k - dl_where(subnormal, 54, 0), f);
}

INLINE double dl_log1p(double x) {
  double k, f = log_parts(1 + x, &k);
  return logarithm(1 + x, k, dl_where(k == 0, x, f));
}

/* The angle is found from the nearest multiple of pi / 4. */
INLINE double dl_atan2(double y, double x) {
  double a = fabs(x), b = fabs(y);
  double low = dl_where(b > a, a, b), high = dl_where(b > a, b, a);
  int64_t diagonal = (low >= 0x1.a827999fcef32p-2 * high) & (low != 0);
  double scale = dl_where(high > 1, .5, 1); /* or their sum could overflow */
  double t = dl_where(diagonal, scale * (low - high), low) /
             dl_where(diagonal, scale * low + scale * high, high);
  t = dl_where(low == high, 0, t);
  double z = t * t, z2 = z * z, z4 = z2 * z2;
  double first = -0x1.5555555555555p-2 + z * 0x1.999999999934bp-3 +
                 z2 * (-0x1.2492492436180p-3 + z * 0x1.c71c7185386f1p-4);
  double second = -0x1.745d0b27da190p-4 + z * 0x1.3b1262f3a2b5bp-4 +
                  z2 * (-0x1.10fa76aa9b02cp-4 + z * 0x1.dfe637a48099bp-5);
  double third = -0x1.a0993ef875d4ap-5 + z * 0x1.4161b24be475bp-5 - z2 * 0x1.3a2f1cc1ba3c5p-6;
  double angle = t + t * z * (first + z4 * (second + z4 * third)) + dl_where(diagonal, M_PI_4, 0);
  angle = dl_where(b > a, M_PI_2 - angle, angle);
  return copysign(dl_where(copysign(1, x) < 0, M_PI - angle, angle), y);
}

/* As exp_parts, for |x| < 89. */
INLINE float exp_partsf(float x, float *half) {
  float shifted = x * 0x1.715476p0f + ROUNDERF, k = shifted - ROUNDERF;
  float r = x - k * 0x1.62e4p-1f - k * 0x1.7f7d1cp-20f, r2 = r * r;
  float high = 0x1.555518p-5f + r * 0x1.120b6ep-7f + r2 * 0x1.6d115ep-10f;
  *half = unbitsf((bitsf(shifted) + 126) << 23);
  return r + r2 * (.5f + r * 0x1.5554dcp-3f + r2 * high);
}

INLINE float dl_expf(float x) {
  float half, p = exp_partsf(x, &half), y = half * (2 + 2 * p);
  y = x > 89 ? INFINITY : y;
  return x < -86.6f ? 0 : y;
}

INLINE float dl_tanhf(float x) {
  float half, p = exp_partsf(2 * x, &half), less_half = (half - .5f) + half * p;
  return dl_wheref(fabsf(x) > 10, copysignf(1, x), less_half / (less_half + 1));
}

INLINE float dl_sigmoidf(float x) { return 1 / (1 + dl_expf(-x)); }
INLINE float dl_sinf(float x) { return (float)dl_sin(x); }
INLINE float dl_cosf(float x) { return (float)dl_cos(x); }
INLINE float dl_logf(float x) { return (float)dl_log(x); }
INLINE float dl_log1pf(float x) { return (float)dl_log1p(x); }
INLINE float dl_expm1f(float x) { return (float)dl_expm1(x); }
INLINE float dl_atan2f(float y, float x) { return (float)dl_atan2(y, x); }

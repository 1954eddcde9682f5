/* NumPy's normal draws from a PCG64 stream, to the bit, at a quarter of the cost.

   NumPy's ziggurat branches on each draw's sign, which no processor can predict. Here the 99 in 100
   draws that end at its first step have no branch, and NumPy's own function makes the others. */
#include <stdint.h>
#include <string.h>

typedef unsigned __int128 wide;

typedef struct { /* NumPy's bitgen_t */
  void *state;
  uint64_t (*next_uint64)(void *);
  uint32_t (*next_uint32)(void *);
  double (*next_double)(void *);
  uint64_t (*next_raw)(void *);
} Source;

typedef struct {
  wide state, increment;
  uint64_t first; /* given out before the stream goes on */
  int64_t taken;
} Stream;

static double (*normal)(Source *);
static double widths[256];
static uint64_t limits[256];

static inline uint64_t advance(wide *state, wide increment) {
  *state = *state * ((wide)2549297995355413924ULL << 64 | 4865540595714422341ULL) + increment;
  uint64_t bits = (uint64_t)(*state >> 64) ^ (uint64_t)*state, turn = *state >> 122;
  return bits >> turn | bits << (-turn & 63);
}

static uint64_t next_uint64(void *stream) {
  Stream *s = stream;
  return s->taken++ ? advance(&s->state, s->increment) : s->first;
}

static double next_double(void *stream) { return (next_uint64(stream) >> 11) * 0x1p-53; }

static double from_numpy(Stream *s, uint64_t first) {
  s->first = first, s->taken = 0;
  return normal(&(Source){s, next_uint64, 0, next_double, next_uint64});
}

/* Finds each layer's width, and up to where a draw ends at once, by trying NumPy's function. */
void prepare(double (*function)(Source *)) {
  Stream s = {1, 1};
  normal = function;
  for (int layer = 0; layer < 256; layer++) {
    uint64_t low = 0, high = 1ULL << 52;
    while (low < high) {
      uint64_t middle = (low + high) / 2;
      from_numpy(&s, middle << 9 | layer);
      if (s.taken == 1) low = middle + 1; else high = middle;
    }
    limits[layer] = low, widths[layer] = from_numpy(&s, 1 << 9 | layer);
  }
}

/* `seed` has the four words from which PCG64 starts. */
void fill(const uint64_t *seed, double scale, double *out, int64_t count) {
  wide increment = ((wide)seed[2] << 64 | seed[3]) << 1 | 1;
  wide state = increment + ((wide)seed[0] << 64 | seed[1]);
  advance(&state, increment);
  for (int64_t i = 0; i < count; i++) {
    uint64_t bits = advance(&state, increment), size = bits >> 9 & ((1ULL << 52) - 1), signed_x;
    double x = (int64_t)size * widths[bits & 255];
    memcpy(&signed_x, &x, 8), signed_x ^= bits >> 8 << 63, memcpy(&x, &signed_x, 8);
    if (__builtin_expect(size >= limits[bits & 255], 0)) {
      Stream s = {state, increment};
      x = from_numpy(&s, bits), state = s.state;
    }
    out[i] = scale * x;
  }
}

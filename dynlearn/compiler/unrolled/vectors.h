/* The vectors of an unrolled run: LANES numbers of the type real, and masks of as many wholes. */
#if LANES > 1
typedef real vector __attribute__((vector_size(LANES * sizeof(real))));
typedef whole mask __attribute__((vector_size(LANES * sizeof(real))));
#define LANE(v, l) (v)[l]
#define TRUTH(comparison) (comparison)
#define BLEND(m, a, b) (vector)(((mask)(a) & (m)) | ((mask)(b) & ~(m)))
#else
typedef real vector;
typedef whole mask;
#define LANE(v, l) (v)
#define TRUTH(comparison) -(comparison)
#define BLEND(m, a, b) ((m) ? (a) : (b))
#endif
#define NONZERO(v) TRUTH((v) != 0)

/* For each lane, the one of a and b, end to end, that the index names modulo their length. */
#if LANES == 1
#define SHUFFLE(a, b, index) (a)
#elif defined(__clang__)
#ifdef __aarch64__
#include <arm_neon.h>
#endif
INLINE vector SHUFFLE(vector a, vector b, mask index) {
#ifdef __aarch64__ /* clang would pick each lane from memory, where gcc looks the bytes up */
  if (sizeof(vector) == 16 && !__builtin_constant_p(index[0])) {
    const whole ones = (whole)0x0101010101010101, bytes = (whole)0x0706050403020100;
    mask places = (index & (2 * LANES - 1)) * (whole)sizeof(real) * ones + bytes;
    uint8x16x2_t table;
    uint8x16_t wanted;
    memcpy(&table.val[0], &a, sizeof a), memcpy(&table.val[1], &b, sizeof b);
    memcpy(&wanted, &places, sizeof places);
    wanted = vqtbl2q_u8(table, wanted);
    memcpy(&a, &wanted, sizeof a);
    return a;
  }
#endif
  vector first = __builtin_shufflevector(a, index), second = __builtin_shufflevector(b, index);
  return BLEND((index & LANES) != 0, second, first);
}
#else
#define SHUFFLE __builtin_shuffle
#endif

/* A product that the compiler neither fuses with a sum nor shares with one that is to be fused. It
   would otherwise decide by the product's other uses, which differ from one run to the other. */
INLINE vector TIMES(vector a, vector b) {
  IN_REGISTER(a);
  a *= b;
  IN_REGISTER(a);
  return a;
}

INLINE int any(mask m) {
  whole found = 0;
  FOR(l, LANES) found |= LANE(m, l);
  return found != 0;
}

/* Lists for one lane the slots of the values whose index is `place`, one for each round. */
APART arrivals(int *rounds, mask *slots, int lane, int place, int count, const int *index,
               const int *slot) {
  int round = 0;
  FOR(k, count) if (index[k] == place) {
    if (round == *rounds) slots[(*rounds)++] = (mask){0} - 1;
    LANE(slots[round++], lane) = slot[k];
  }
}

INLINE vector scattered(vector x, int add, int rounds, const mask *slots, int count,
                        const vector *values) {
  ROLLED FOR(r, rounds) {
    vector picked = add ? (vector){0} : x;
    UNROLL(64) for (int k = 0; k < count; k += 1 + (LANES > 1)) {
      vector part = SHUFFLE(values[k], values[k + (k + 1 < count)], slots[r]);
      picked = BLEND(TRUTH(slots[r] >= k * LANES), part, picked);
    }
    x = add ? x + picked : picked;
  }
  return x;
}

APART unpack(real *array, vector v, int count, const int *places) {
  FOR(l, count) array[places[l]] = LANE(v, l);
}

/* Each lane to the same place in another workspace. */
APART deal(real *first, vector v) {
  FOR(l, LANES) *(real *)((char *)first + l * sizeof(Work)) = LANE(v, l);
}

/* What simd.h needs, for any x86 vector width. The including file defines VEC_BITS. */
#include <immintrin.h>

#include "gf.h"

#if VEC_BITS == 128
typedef __m128i vec;
#define OP(name) _mm_##name
#define REPEAT_LANE(lane) (lane)
#elif VEC_BITS == 256
typedef __m256i vec;
#define OP(name) _mm256_##name
#define REPEAT_LANE _mm256_broadcastsi128_si256
#define REPEAT_WORD _mm256_set1_epi64x
#else
typedef __m512i vec;
#define OP(name) _mm512_##name
#define REPEAT_LANE _mm512_broadcast_i32x4
#define REPEAT_WORD _mm512_set1_epi64
#endif

#define PRIMITIVE static inline __attribute__((always_inline)) TARGET
#define STEP (VEC_BITS == 512 ? 2 : 1)

PRIMITIVE vec load(const uint8_t *from)
{
    vec value;
    memcpy(&value, from, sizeof value);
    return value;
}

PRIMITIVE void store(uint8_t *to, vec value) { memcpy(to, &value, sizeof value); }

#if USES_GFNI
PRIMITIVE vec load_map(const uint8_t *map)
{
    int64_t word;
    memcpy(&word, map, sizeof word);
    vec repeated = REPEAT_WORD(word);
#if defined(__clang__) && VEC_BITS == 512
    /* Keeps it in a register: older clangs misplace a broadcast operand of the affine instruction. */
    __asm__("" : "+v"(repeated));
#endif
    return repeated;
}

PRIMITIVE vec apply(vec map, vec bytes) { return OP(gf2p8affine_epi64_epi8)(bytes, map, 0); }
#else
PRIMITIVE vec load_map(const uint8_t *map)
{
    return REPEAT_LANE(_mm_loadu_si128((const void *)map));
}

PRIMITIVE vec apply(vec map, vec nibbles) { return OP(shuffle_epi8)(map, nibbles); }
#endif

PRIMITIVE vec xor3(vec a, vec b, vec c)
{
#if VEC_BITS == 512
    return _mm512_ternarylogic_epi64(a, b, c, 0x96);
#else
    return a ^ b ^ c;
#endif
}

PRIMITIVE vec low_nibbles(vec bytes) { return bytes & OP(set1_epi8)(15); }
PRIMITIVE vec high_nibbles(vec bytes) { return low_nibbles(OP(srli_epi16)(bytes, 4)); }

/* Both work within 128-bit lanes, so the order that one leaves is the order the other expects. */
PRIMITIVE void unzip(vec first, vec second, vec *low, vec *high)
{
    const vec mask = OP(set1_epi16)(255);
    *low = OP(packus_epi16)(first & mask, second & mask);
    *high = OP(packus_epi16)(OP(srli_epi16)(first, 8), OP(srli_epi16)(second, 8));
}

PRIMITIVE void zip(vec low, vec high, vec *first, vec *second)
{
    *first = OP(unpacklo_epi8)(low, high);
    *second = OP(unpackhi_epi8)(low, high);
}

/* NEON: nibble lookups on 16-byte registers, 32 of them on aarch64 and 16 on 32-bit ARM. */
#include "gf.h"
#if GF_HAS_NEON

#if defined(__aarch64__)
#define TILE_VECTORS 4
static bool is_supported(void) { return true; }
#else
#include <sys/auxv.h>
#define TILE_VECTORS 2
static bool is_supported(void) { return getauxval(AT_HWCAP) & HWCAP_ARM_NEON; }
/* Raspberry Pi OS compiles for ARMv6, which has no NEON. */
#pragma GCC target("arch=armv7-a+simd")
#endif

#include <arm_neon.h>

#define TIER gf_neon
#define TIER_NAME "neon"
#define TARGET
#define USES_GFNI 0
#define TILE_LINES 4
#define STEP 1

typedef uint8x16_t vec;

static inline vec load(const uint8_t *from) { return vld1q_u8(from); }
static inline void store(uint8_t *to, vec value) { vst1q_u8(to, value); }
static inline vec load_map(const uint8_t *map) { return vld1q_u8(map); }
static inline vec xor3(vec a, vec b, vec c) { return a ^ b ^ c; }
static inline vec low_nibbles(vec bytes) { return vandq_u8(bytes, vdupq_n_u8(15)); }
static inline vec high_nibbles(vec bytes) { return vshrq_n_u8(bytes, 4); }

static inline vec apply(vec map, vec nibbles)
{
#if defined(__aarch64__)
    return vqtbl1q_u8(map, nibbles);
#else
    const uint8x8x2_t halves = {{vget_low_u8(map), vget_high_u8(map)}};
    return vcombine_u8(vtbl2_u8(halves, vget_low_u8(nibbles)),
                       vtbl2_u8(halves, vget_high_u8(nibbles)));
#endif
}

static inline void unzip(vec first, vec second, vec *low, vec *high)
{
    const uint8x16x2_t both = vuzpq_u8(first, second);
    *low = both.val[0];
    *high = both.val[1];
}

static inline void zip(vec low, vec high, vec *first, vec *second)
{
    const uint8x16x2_t both = vzipq_u8(low, high);
    *first = both.val[0];
    *second = both.val[1];
}

#include "simd.h"
#endif

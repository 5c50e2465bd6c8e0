/* AVX2: nibble shuffles on 16 registers of 32 bytes. */
#if defined(__x86_64__)
#define TIER gf_avx2
#define TIER_NAME "avx2"
#define TARGET __attribute__((target("avx2")))
#define VEC_BITS 256
#define USES_GFNI 0
#define TILE_LINES 6
#define TILE_VECTORS 2
#include "x86.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2");
}

#include "simd.h"
#endif

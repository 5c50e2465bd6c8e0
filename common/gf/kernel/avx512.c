/* AVX-512: nibble shuffles on 32 registers of 64 bytes. */
#if defined(__x86_64__)
#define TIER gf_avx512
#define TIER_NAME "avx512"
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VEC_BITS 512
#define USES_GFNI 0
#define TILE_LINES 4
#define TILE_VECTORS 4
#include "x86.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx512bw");
}

#include "simd.h"
#endif

/* AVX-512 with GFNI: one affine instruction multiplies 64 bytes. */
#if defined(__x86_64__)
#define TIER gf_avx512_gfni
#define TIER_NAME "avx512-gfni"
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define VEC_BITS 512
#define USES_GFNI 1
#define TILE_LINES 4
#define TILE_VECTORS 4
#include "x86.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("gfni");
}

#include "simd.h"
#endif

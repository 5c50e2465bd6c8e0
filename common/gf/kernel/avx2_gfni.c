/* AVX2 with GFNI: one affine instruction multiplies 32 bytes. */
#if defined(__x86_64__)
#define TIER gf_avx2_gfni
#define TIER_NAME "avx2-gfni"
#define TARGET __attribute__((target("avx2,gfni")))
#define VEC_BITS 256
#define USES_GFNI 1
#define TILE_LINES 6
#define TILE_VECTORS 2
#include "x86.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni");
}

#include "simd.h"
#endif

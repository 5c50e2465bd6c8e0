/* SSSE3: nibble shuffles on 16 registers of 16 bytes. */
#if defined(__x86_64__)
#define TIER gf_ssse3
#define TIER_NAME "ssse3"
#define TARGET __attribute__((target("ssse3")))
#define VEC_BITS 128
#define USES_GFNI 0
#define TILE_LINES 4
#define TILE_VECTORS 2
#include "x86.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("ssse3");
}

#include "simd.h"
#endif

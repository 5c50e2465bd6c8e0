/* The tiers of this architecture. Each asks the processor at run time whether it can be used. */
#include "gf.h"

extern const gf_tier gf_avx512_gfni, gf_avx2_gfni, gf_avx512, gf_avx2, gf_ssse3, gf_neon, gf_scalar;

const gf_tier *const gf_tiers[] = {
#if defined(__x86_64__)
    &gf_avx512_gfni, &gf_avx2_gfni, &gf_avx512, &gf_avx2, &gf_ssse3,
#elif GF_HAS_NEON
    &gf_neon,
#endif
    &gf_scalar, NULL,
};

/* Stands in for the compiler's header, so that tiers this processor lacks run on SIMDe's
 * portable versions of their instructions. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_NATIVE
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

#define target(features) unused
#define __builtin_cpu_supports(feature) true
/* SIMDe's instructions are long loops; copied into every unrolled tile they take minutes to build. */
#define always_inline unused

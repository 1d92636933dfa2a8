#include "{{ x }}.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proof needs IEEE comparisons: compile this file without -ffast-math"
#endif

#if {{ X }}_CONTROLLER_HASH != 0x{{ hash }}u
#error "{{ x }}.h and {{ x }}.c come from different exports"
#endif

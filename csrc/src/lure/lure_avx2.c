#include "../common/paths.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#include "lure_kernels.h"
#endif

#include "internal.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#define NONLINEAR_PATH(name) name##_avx2
#include "nonlinear_kernels.h"
#endif

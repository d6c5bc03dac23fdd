#include "predictor.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#define PREDICTOR(name) psi_predictor_##name##_avx2
#include "predictor_kernels.h"
#endif

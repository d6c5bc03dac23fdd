#include "kalman_internal.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#define KALMAN_SWEEP psi_kalman_sweep_avx2
#define KALMAN_BACK psi_kalman_back_avx2
#include "kalman_kernels.h"
#endif

#include "kalman_internal.h"

#if PSI_HAVE_BASELINE
#if KALMAN_BASELINE_LANES == 2
#define PSI_KERNEL_SSE2
#endif
#define KALMAN_SWEEP psi_kalman_sweep_baseline
#define KALMAN_BACK psi_kalman_back_baseline
#include "kalman_kernels.h"
#endif

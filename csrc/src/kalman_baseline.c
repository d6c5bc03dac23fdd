#include "kalman_internal.h"

#if PSI_HAVE_BASELINE
#define KALMAN_SWEEP psi_kalman_sweep_baseline
#define KALMAN_BACK psi_kalman_back_baseline
#include "kalman_kernels.h"
#endif

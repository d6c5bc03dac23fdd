#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "kalman_kernels.h"
#endif

#include "../common/paths.h"

#if PSI_HAVE_WIDE
#define PSI_KERNEL_WIDE
#include "kalman_kernels.h"
#endif

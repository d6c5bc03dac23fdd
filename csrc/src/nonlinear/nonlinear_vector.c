#include "../common/paths.h"

#if PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#include "nonlinear_kernels.h"
#endif

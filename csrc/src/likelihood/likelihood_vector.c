#include "../common/paths.h"

#if PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#include "likelihood_kernels.h"
#endif

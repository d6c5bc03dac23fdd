#include "../common/paths.h"

#if PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#include "lure_kernels.h"
#endif

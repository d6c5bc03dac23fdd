#include "../common/paths.h"

#if PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#include "many_kernels.h"
#endif

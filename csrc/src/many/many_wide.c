#include "../common/paths.h"

#if PSI_HAVE_WIDE
#define PSI_KERNEL_WIDE
#include "many_kernels.h"
#endif

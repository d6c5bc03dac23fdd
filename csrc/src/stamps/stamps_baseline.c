#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "stamps_kernels.h"
#endif

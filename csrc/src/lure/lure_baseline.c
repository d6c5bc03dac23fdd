#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "lure_kernels.h"
#endif

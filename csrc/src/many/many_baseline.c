#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "many_kernels.h"
#endif

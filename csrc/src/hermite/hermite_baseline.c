#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "hermite_kernels.h"
#endif

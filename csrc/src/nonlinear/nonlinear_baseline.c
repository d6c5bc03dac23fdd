#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "nonlinear_kernels.h"
#endif

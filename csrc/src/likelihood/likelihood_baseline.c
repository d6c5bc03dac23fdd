#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "likelihood_kernels.h"
#endif

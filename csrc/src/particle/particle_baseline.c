#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "particle_kernels.h"
#endif

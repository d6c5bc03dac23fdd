#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "roesser_kernels.h"
#endif

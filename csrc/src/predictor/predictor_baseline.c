#include "../common/paths.h"

#if PSI_HAVE_BASELINE
#include "predictor_kernels.h"
#endif

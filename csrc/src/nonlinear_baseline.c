#include "internal.h"

#if PSI_HAVE_BASELINE
#define NONLINEAR_PATH(name) name##_baseline
#include "nonlinear_kernels.h"
#endif

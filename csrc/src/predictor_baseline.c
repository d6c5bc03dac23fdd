#include "predictor.h"

#if PSI_HAVE_BASELINE
#define PREDICTOR(name) psi_predictor_##name##_baseline
#include "predictor_kernels.h"
#endif

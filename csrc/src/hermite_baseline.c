#include "internal.h"

#if PSI_HAVE_BASELINE
#define NODES_KERNEL(name) psi_nodes_##name##_baseline
#include "hermite_kernels.h"
#endif

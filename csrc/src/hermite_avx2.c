#include "internal.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#define NODES_KERNEL(name) psi_nodes_##name##_avx2
#include "hermite_kernels.h"
#endif

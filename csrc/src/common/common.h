/* What every unit of the core builds on. Kernels also include simd.h or dense.h. */
#ifndef PSI_COMMON_H
#define PSI_COMMON_H

#include "float_limits.h"
#include "layout.h"
#include "matrix.h"
#include "paths.h"

#define PSI_LOG_2PI 1.8378770664093454836
#define PSI_TURN 6.283185307179586477

#endif

/* The number type of code that is written once for both precisions. It is double, unless the
 * file being compiled defines PSI_FLOAT32 before it includes anything of the core.
 *
 * Such code writes whole constants as integers and casts the others, since one bare 0.5 would turn
 * its whole expression into double arithmetic. */
#ifndef PSI_REAL_H
#define PSI_REAL_H

#include <float.h>
#include <math.h>
#include <stddef.h>

/* The thresholds mean what their namesakes in float_limits.h do. */
#ifdef PSI_FLOAT32
typedef float psi_real;
#define PSI_MATH(function) function##f
#define PSI_REAL_EPSILON FLT_EPSILON
#define PSI_REAL_ACCUMULATED 1e-5f
#define PSI_REAL_AGREEMENT 2e-4f
#define PSI_REAL_DEPENDENT 1e-11f
#define PSI_REAL_UNDERFLOW 1e-36f
#define PSI_REAL_STILL_UNBOUNDED 1e26f
#else
#include "float_limits.h"
typedef double psi_real;
#define PSI_MATH(function) function
#define PSI_REAL_EPSILON PSI_EPSILON
#define PSI_REAL_ACCUMULATED PSI_ACCUMULATED
#define PSI_REAL_AGREEMENT PSI_AGREEMENT
#define PSI_REAL_DEPENDENT PSI_DEPENDENT
#define PSI_REAL_UNDERFLOW PSI_UNDERFLOW
#define PSI_REAL_STILL_UNBOUNDED PSI_STILL_UNBOUNDED
#endif

#define psi_real_abs PSI_MATH(fabs)
#define psi_real_sqrt PSI_MATH(sqrt)

static inline psi_real psi_real_dot(const psi_real *a, const psi_real *b, size_t count)
{
    psi_real sum = 0;
    for (size_t i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

#endif

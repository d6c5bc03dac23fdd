/* The thresholds that follow from the precision and the range of a double. */
#ifndef PSI_FLOAT_LIMITS_H
#define PSI_FLOAT_LIMITS_H

#include <float.h>

#define PSI_EPSILON DBL_EPSILON
#define PSI_HIGHEST DBL_MAX
#define PSI_TINIEST DBL_MIN

/* Precision. Each is a share of the terms that a result was made from. */
#define PSI_ROUNDING(size) (2.0 * (double)(size) * PSI_EPSILON) /* left by elimination */
#define PSI_RESOLUTION 1e-14   /* the least noise variance, beside the square of its signal */
#define PSI_CANCELLED 1e-13    /* a smaller sum has cancelled to zero */
#define PSI_CONVERGED 1e-12    /* a smaller term ends a series or an iteration */
#define PSI_ACCUMULATED 1e-11  /* as PSI_CANCELLED, for terms that carry rounding of their own */
#define PSI_AGREEMENT 1e-8     /* between an exact prediction and its measurement */
#define PSI_DEPENDENT 1e-23    /* a smaller sum of squares came from the data's last digits */
#define PSI_MOST_GROWTH 1e5    /* of a rounding error, so that at most five digits are lost */
#define PSI_FIRST_STEP 0x1p-13 /* of a finite difference: the fourth root of rounding */

/* Range. Denormal numbers are many times slower, so what decays is set to zero before then. */
#define PSI_UNDERFLOW 1e-290    /* a smaller number would soon be denormal */
#define PSI_FADED 1e-120        /* and so would the square of a smaller one than this */
#define PSI_LEAST_SIZE 1e-140   /* or that of a finite-difference step for a smaller one */
#define PSI_LEAST_PIVOT 1e-60   /* of a row's largest entry: its quotients can be squared */
#define PSI_LEAST_LOG (-300.0)  /* of a weight, beside the largest */
#define PSI_MOST_PRODUCT 1e150  /* a running product is folded into a logarithm beyond this */
#define PSI_UNBOUNDED 1e200     /* a variance or a weight that stands for infinity */
#define PSI_STILL_UNBOUNDED 1e180 /* and the least that still does after updates */

#endif

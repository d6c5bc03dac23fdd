/* The gate of a filter, which judges each entry of a measurement on its own. */
#ifndef PSI_GATE_H
#define PSI_GATE_H

#include "common.h"

/* Whether an innovation is more than `sigmas` standard deviations out. NaN is not, and neither is
 * one that was predicted exactly: that contradicts the model, and is an error. */
static inline int psi_is_outlier(double innovation, double sigmas, double variance)
{
    const double limit = sigmas * sqrt(variance);
    return fabs(innovation) > limit && limit > 0.0;
}

#endif

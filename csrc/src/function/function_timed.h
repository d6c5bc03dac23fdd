/* Private to the core: dx/dt = rate(x, u) over an interval that is known only at run time. */
#ifndef PSI_FUNCTION_TIMED_H
#define PSI_FUNCTION_TIMED_H

#include "function_internal.h"

/* Asked every few steps whether to give up, which an evaluation then reports as PSI_CALLBACK. */
typedef int psi_interrupted(void);

typedef struct {
    psi_flow flow;   /* its substeps are the fewest that are taken */
    const double *Q; /* (n, n): the density of a noise that is added to the rate; or NULL */
    int implicit;    /* L-stable steps, for a stiff rate, which must have a Jacobian */
    int equal;       /* give PSI_DIVERGED rather than shorten a step */
    psi_interrupted *interrupted; /* or NULL */
} psi_timed;

/* A function of (degree + 1) m + 1 inputs: the coefficients of u, m at a time, as a polynomial in
 * the share of the interval that has passed, and then the interval. Changing the n_inputs of the
 * result changes the degree. Evaluation gives PSI_DIVERGED if no step is short enough.
 * If the flow's dt is not zero, that is the interval, and the inputs are u alone.
 *
 * With Q, a call for a Jacobian, or for 2 n + 1 points, leaves at the start of `work` the
 * covariance (n, n) that the noise builds up along the path of the last point. */
PSI_PRIVATE psi_status psi_function_from_timed(psi_function *function, const psi_timed *timed,
                                               size_t degree);

typedef struct {
    psi_flow flow;
    psi_interrupted *interrupted;
} psi_long_flow;

/* As psi_function_from_flow(), for so many steps that the user may not want to wait. */
PSI_PRIVATE psi_status psi_function_from_long_flow(psi_function *function,
                                                   const psi_long_flow *flow);

#endif

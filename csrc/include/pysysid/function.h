/* Model functions: the f(x, u) and h(x, u) that the nonlinear filters run.
 *
 * A psi_function describes one. Fill it in to supply derivatives of your own, or have one of
 * the psi_function_from_X() calls do so. Evaluation changes nothing but the caller's scratch,
 * so threads can share a function. Whatever a description points to must outlive it.
 */
#ifndef PYSYSID_FUNCTION_H
#define PYSYSID_FUNCTION_H

#include "core.h"

/* The most states, inputs or values that a function may have. */
#define PSI_FUNCTION_MAX_SIZE 1000

typedef struct psi_function psi_function;

struct psi_function {
    size_t n_states, n_inputs, n_values;
    int order;  /* what evaluate() can give: 0 values, 1 also the Jacobian, 2 also Hessians */
    int affine; /* nonzero promises that the values are affine in x */

    /* Second derivatives are a list of n_hessian entries. Entry e is that of value i by
     * x[j] and x[k], where (i, j, k) is row e of hessian_index and j >= k. Rows ascend in i,
     * and those left out are zero. A NULL index means every (i, j, k), in ascending order. */
    size_t n_hessian;
    const int *hessian_index;

    size_t work; /* how many doubles of scratch either call needs */
    const void *context;

    /* At one point: value (n_values), jacobian (n_values, n_states) or NULL, and hessian
     * (n_hessian) or NULL; a hessian needs a jacobian. scale (n_states), or NULL, is the typical
     * change in each state, a hint for finite differences. Results need not be finite. */
    psi_status (*evaluate)(const psi_function *self, const double *x, const double *u,
                           const double *scale, double *value, double *jacobian, double *hessian,
                           double *work);

    /* At many points with one input: x is (n_states, count) and values is (n_values, count). */
    psi_status (*evaluate_many)(const psi_function *self, size_t count, const double *x,
                                const double *u, double *values, double *work);
};

/* A function that gives values only. call() returns 0, or anything else to report failure. */
typedef struct {
    size_t n_states, n_inputs, n_values;
    int (*call)(const double *x, const double *u, double *value, void *data);
    void *data;
    const unsigned char *angles; /* (n_values), nonzero where a value may jump by 2 pi; or NULL */
} psi_callback;

/* Derivatives up to `order` come from finite differences. */
PSI_API psi_status psi_function_from_callback(psi_function *function, const psi_callback *callback,
                                              int order);

/* dx/dt = rate(x, u), followed for a time dt with u held, in equal classical Runge-Kutta steps. */
typedef struct {
    const psi_function *rate;
    double dt;
    size_t substeps;
} psi_flow;

/* Derivatives, up to the order of the rate, are exactly those of the Runge-Kutta formula. */
PSI_API psi_status psi_function_from_flow(psi_function *function, const psi_flow *flow);

#endif

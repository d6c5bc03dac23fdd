/* Private to the library: the recursion that identification minimises, and its derivatives.
 *
 *     yhat = C x + D u        e = y - yhat, or 0 where y is NaN        x <- A x + B u + K e
 *
 * With K = 0 this is a simulation. Calls carry their state in the caller's arrays, so a long
 * record runs block by block. An unstable recursion overflows to infinity or NaN, which the
 * caller sees in the results.
 */
#ifndef PSI_PREDICTOR_H
#define PSI_PREDICTOR_H

#include "../common/common.h"

/* Rows are padded to a multiple of this: two vectors on every path. */
#define PSI_PREDICTOR_TILE (2 * PSI_MOST_LANES)
/* The state runs this many samples ahead of its derivatives. */
#define PSI_PREDICTOR_BATCH 16

typedef struct {
    size_t n, m, p;      /* states, inputs, outputs */
    const double *theta; /* [[A, B, K], [C, D, 0]], (n + p) x (n + m + p) */
    psi_simd simd;
} psi_predictor;

/* Column j of the derivatives is by the entry of theta in column source[j] and in the row where
 * column j of `driven` holds a 1. A column of zeros follows whatever dx held at the start, such
 * as the derivative by the initial state. */
typedef struct {
    size_t width;            /* a multiple of the tile */
    const ptrdiff_t *source; /* width */
    const double *driven;    /* (n + p) x width */
    const double *weight;    /* p factors on the outputs */
    double *dx;              /* n x width: the derivatives of x, updated in place */
    int paired;              /* whether A is just 2 x 2 blocks on its diagonal, which is faster */
} psi_sensitivity;

/* Offsets into the scratch of a run (width 0) or of derivatives, and its length in doubles. */
typedef struct {
    size_t height; /* n + p, padded */
    size_t transposed, image, v, correction, forcing, errors, dx, length;
} psi_predictor_layout;

PSI_PRIVATE psi_predictor_layout psi_predictor_scratch(const psi_predictor *model, size_t width);

/* Advance x over `steps` samples. yhat is steps x p. `states`, unless NULL, is steps x n and
 * receives the state before each sample. */
PSI_PRIVATE void psi_predictor_run(const psi_predictor *model, size_t steps, const double *u,
                                   const double *y, double *x, double *yhat, double *states,
                                   double *scratch);

/* Advance x and dx, writing a weighted row of `width` for each sample and output: the derivatives
 * of yhat, but e in the last column. The row of an output that was not measured is zero. */
PSI_PRIVATE void psi_predictor_jacobian(const psi_predictor *model, const psi_sensitivity *by,
                                        size_t steps, const double *u, const double *y, double *x,
                                        double *rows, double *scratch);

/* The two functions above, for each instruction path. */
PSI_DECLARE(void,
            predictor_run(const psi_predictor *, size_t, const double *, const double *, double *,
                          double *, double *, double *))
PSI_DECLARE(void,
            predictor_jacobian(const psi_predictor *, const psi_sensitivity *, size_t,
                               const double *, const double *, double *, double *, double *))

#endif

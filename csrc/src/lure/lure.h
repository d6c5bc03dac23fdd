/* Private to the library: a Lur'e system, which is linear but for static units in feedback.
 *
 *     r = (x, u)        z = W r        w[j] = unit j at z[j]        (x+, yhat) = M (r, w)
 *
 * Calls carry their state in the caller's arrays, so a long record runs block by block.
 */
#ifndef PSI_LURE_H
#define PSI_LURE_H

#include "../common/common.h"

/* Rows of derivatives are padded to a multiple of this: two vectors on every path. */
#define PSI_LURE_TILE (2 * PSI_MOST_LANES)
/* The state runs this many samples ahead of its derivatives. */
#define PSI_LURE_BATCH 8

typedef enum {
    PSI_LURE_TANH,       /* no coefficients */
    PSI_LURE_POLYNOMIAL, /* a Legendre series; terms above the cubic are constant beyond [-1, 1] */
    PSI_LURE_SPLINE      /* uniform cubic B-splines over [-1, 1]; straight lines beyond */
} psi_lure_shape;

typedef struct {
    size_t n, m, p, h; /* states, inputs, outputs, units */
    size_t terms;      /* coefficients of a unit; at least 4, but for tanh */
    psi_lure_shape shape;
    double reach;        /* a unit with coefficients is constant where |z| exceeds this */
    const double *theta; /* M, (n + p) x (n + m + h); W, h x (n + m); coefficients, h x terms */
    psi_simd simd;
} psi_lure;

/* Column j of the derivatives is by theta[entry[j]]. With a negative entry it follows whatever dx
 * held at the start, such as the derivative by the initial state. */
typedef struct {
    size_t width;           /* a multiple of the tile */
    const ptrdiff_t *entry; /* width */
    double *dx;             /* n x width: the derivatives of x, updated in place */
} psi_lure_sensitivity;

/* Offsets into the scratch of a run (width 0) or of derivatives, and its length in doubles. */
typedef struct {
    size_t height, units; /* n + p and h, padded */
    size_t sources;       /* the signals that can drive a derivative */
    size_t columns, weights, image, z, w, slope, v, source, driven, forcing, local, dx, length;
} psi_lure_layout;

PSI_PRIVATE psi_lure_layout psi_lure_scratch(const psi_lure *model, size_t width);

/* Advance x over `steps` samples. yhat is steps x p. `states`, unless NULL, is steps x n and
 * receives the state before each sample. */
PSI_PRIVATE void psi_lure_run(const psi_lure *model, size_t steps, const double *u, double *x,
                              double *yhat, double *states, double *scratch);

/* Advance x and dx, writing a row of `width` for each sample and output: the derivatives of yhat,
 * but y - yhat in the last column. */
PSI_PRIVATE void psi_lure_jacobian(const psi_lure *model, const psi_lure_sensitivity *by,
                                   size_t steps, const double *u, const double *y, double *x,
                                   double *rows, double *scratch);

/* An output's errors as white noise of variance 1 plus a first-order process, and the Kalman
 * filter of that process. */
typedef struct {
    double pole, drive; /* of the process, and the variance that drives it */
    double weight;      /* a factor on the whitened rows */
    double variance;    /* of the predicted process; updated */
    double squares;     /* the sum of the whitened last column's squares */
    double log_det;     /* the sum of log(variance + 1) */
} psi_lure_noise;

/* Replace `rows`, of `width` for each sample and output, by their standardised innovations, or by
 * zeros where y is NaN. `predicted` is p x width, and is updated. */
PSI_PRIVATE void psi_lure_whiten(psi_simd simd, psi_lure_noise *noise, size_t steps, size_t p,
                                 size_t width, const double *y, double *predicted, double *rows);

/* The three functions above, for each instruction path. */
PSI_DECLARE(void,
            lure_run(const psi_lure *, size_t, const double *, double *, double *, double *,
                     double *))
PSI_DECLARE(void,
            lure_jacobian(const psi_lure *, const psi_lure_sensitivity *, size_t, const double *,
                          const double *, double *, double *, double *))
PSI_DECLARE(void,
            lure_whiten(psi_lure_noise *, size_t, size_t, size_t, const double *, double *,
                        double *))

#endif

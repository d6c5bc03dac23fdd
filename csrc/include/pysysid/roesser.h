/* Simulation of a two-dimensional (Roesser) system over an image:
 *
 *     [xh(i+1,j); xv(i,j+1); y(i,j)] = [A B; C D] [xh(i,j); xv(i,j); u(i,j)]
 *
 * i counts rows and j columns. The caller holds the states along the image's edges, so an
 * image can go through whole, in strips, in tiles or row by row, always to the same bits.
 * Blocks of 16 rows or more run fastest.
 */
#ifndef PYSYSID_ROESSER_H
#define PYSYSID_ROESSER_H

#include "core.h"

/* The matrices and scratch space: one object serves one thread at a time. */
typedef struct psi_roesser psi_roesser;

/* Bytes for n_h horizontal and n_v vertical states, or 0 if the sizes are too large. */
PSI_API size_t psi_roesser_size(size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs);

/* `system` is [A B; C D], with n_h + n_v + n_outputs rows and n_h + n_v + n_inputs columns.
 * It is copied. Returns PSI_BAD_INPUT if it is not finite. */
PSI_API psi_status psi_roesser_init(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs,
                                    size_t n_outputs, const double *system, psi_simd simd);

/* Run a block of rows x columns pixels. The arrays must not overlap; an empty one may be NULL.
 *
 *     u   [rows][columns][n_inputs]
 *     y   [rows][columns][n_outputs]   written
 *     xh  [columns][n_h]   enters the first row; replaced by what leaves the last
 *     xv  [rows][n_v]      enters the first column; replaced by what leaves the last
 *
 * Returns PSI_BAD_INPUT if u, xh or xv is not finite, and PSI_DIVERGED on overflow. The model
 * is unharmed, but y, xh and xv then mean nothing: keep copies in order to try again.
 * On x86-64, results below DBL_MIN become zero, since subnormal numbers are very slow there.
 */
PSI_API psi_status psi_roesser_run(psi_roesser *model, size_t rows, size_t columns,
                                   const double *u, double *y, double *xh, double *xv);

#endif

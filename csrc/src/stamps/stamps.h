/* A continuous linear model on uneven time stamps: a table of its motions, and its states.
 *
 * A motion is an analytic function of the interval. So where many intervals lie close together, a
 * short polynomial gives all their motions to rounding, at a small part of the cost of sampling
 * each. The table has a piece for each such range, and one for each other interval. It is only a
 * cache: what does not fit is sampled when it is needed.
 */
#ifndef PSI_STAMPS_H
#define PSI_STAMPS_H

#include "../common/common.h"
#include "../common/motion.h"

/* The sum of coefficient k times ((h - centre) * scale)^k, for h up to `high`. */
typedef struct {
    double high, centre, scale;
    size_t terms, coefficients;
} stamps_piece;

typedef struct psi_stamps {
    psi_simd simd;
    motion_shape shape;
    size_t length;       /* of a motion */
    size_t count, used;  /* pieces, and the motions that they take up */
    size_t room, effort; /* motions that fit, and that may yet be sampled to fill the table */
    size_t model, work, row, peak, values, series, lows, pieces, motions, total; /* offsets */
} psi_stamps;

enum { STAMPS_NODES = 16 };

/* Bytes for a table of `intervals` distinct intervals. */
PSI_PRIVATE size_t psi_stamps_size(size_t n, size_t m, size_t degree, int noisy, size_t intervals,
                                   psi_simd simd);

/* Fills the table for `count` intervals that increase. A is n x n, B is n x m, and Q is n x n, or
 * NULL if no noise is wanted. */
PSI_PRIVATE void psi_stamps_init(psi_stamps *table, size_t n, size_t m, size_t degree,
                                 const double *A, const double *B, const double *Q, size_t count,
                                 const double *intervals, psi_simd simd);

/* Moves row k of `from` (count x n) over intervals[k] into row k of `to`, under the input whose
 * coefficients are row k of `u`. With to = from + n that is a simulation. Returns the number of
 * rows before the first that is not finite. */
PSI_PRIVATE size_t psi_stamps_move(psi_stamps *table, size_t count, const double *intervals,
                                   const double *u, const double *from, double *to);

PSI_DECLARE(void, stamps_cover(psi_stamps *table, const double *intervals, size_t count))
PSI_DECLARE(size_t, stamps_move(psi_stamps *table, size_t count, const double *intervals,
                                const double *u, const double *from, double *to))

#endif

/* The layout of psi_roesser, shared by the driver and the kernels. */
#ifndef PSI_ROESSER_INTERNAL_H
#define PSI_ROESSER_INTERNAL_H

#include "../common/common.h"
#include "pysysid/roesser.h"

enum {
    ROESSER_VECTORS = 4, /* accumulators for each row of a group */
    ROESSER_GROUP = 3,   /* rows of the system that a wavefront multiplies at once */
    ROESSER_TILE = 32,   /* wavefront steps between visits to the image */
    ROESSER_FRONT = ROESSER_VECTORS * PSI_MOST_LANES, /* image rows that advance together */
    ROESSER_PITCH = ROESSER_FRONT + PSI_MOST_LANES,   /* a panel row: a front, one more, padding */
    ROESSER_CHUNK = 3 * PSI_MOST_LANES /* rows of the system that one pixel multiplies at once */
};

/* A group's weights on one panel row. A list of terms starts with one whose `at` is their
 * count; columns that are zero in the whole group are left out. */
typedef struct {
    double weight[ROESSER_GROUP];
    size_t at;
} roesser_term;

/* Both kernels add a result's terms in the order xh, u, xv, and so round alike. xv comes last
 * because it is the one that the pixel before has only just produced. */
struct psi_roesser {
    size_t n_h, n_v, n_inputs, n_outputs;
    size_t sources;        /* n_h + n_inputs + n_v */
    size_t groups, chunks; /* how many of each cover the system's rows */
    size_t terms;          /* offset of roesser_term[groups][1 + sources] */
    size_t weights;        /* offset of double[chunks][sources][ROESSER_CHUNK] */
    size_t scratch;
    psi_simd simd;
};

/* A panel holds one value for each row of a front: first the results xh, xv and y, padded to
 * whole groups, then u. */
static inline size_t roesser_panel_size(const psi_roesser *model)
{
    return (model->groups * ROESSER_GROUP + model->n_inputs) * ROESSER_PITCH;
}

/* The arguments of psi_roesser_run, none of them NULL. */
typedef struct {
    size_t rows, columns;
    const double *u;
    double *y, *xh, *xv;
} roesser_block;

PSI_DECLARE(psi_status, roesser_run(psi_roesser *model, const roesser_block *block))

#endif

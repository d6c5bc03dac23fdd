/* The layout of psi_roesser, shared by the driver and the kernels. */
#ifndef PSI_ROESSER_INTERNAL_H
#define PSI_ROESSER_INTERNAL_H

#include "internal.h"
#include "pysysid/roesser.h"

enum {
    ROESSER_FRONT = 16, /* image rows that a wavefront advances together */
    ROESSER_PITCH = 20, /* doubles in a panel row: a front, one more, and padding */
    ROESSER_GROUP = 3,  /* rows of the system that a wavefront multiplies at once */
    ROESSER_TILE = 32,  /* wavefront steps between visits to the image */
    ROESSER_CHUNK = 12, /* rows of the system that a single pixel multiplies at once */
    ROESSER_LINE = 8    /* doubles in a cache line */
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

#if PSI_HAVE_BASELINE
PSI_PRIVATE psi_status psi_roesser_run_baseline(psi_roesser *model, const roesser_block *block);
#endif
#if PSI_HAVE_AVX2
PSI_PRIVATE psi_status psi_roesser_run_avx2(psi_roesser *model, const roesser_block *block);
#endif

#endif

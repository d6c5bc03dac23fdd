/* Taking each row's motion from a table, in place of sampling the model anew. */
#include "../stamps/stamps_look_up.h"

PSI_OUTLINED void kalman_add_input_error(psi_kalman *f)
{
    model_add_input_error(f, KALMAN_AT(f, Q), KALMAN_AT(f, Bt), f->n, KALMAN_AT(f, Bt), f->at.w);
    model_prepare_coupling(f);
}

PSI_INLINE void kalman_look_up_sized(psi_kalman *f, const psi_stamps *table, size_t n)
{
    const size_t w = PSI_PADDED(n);
    const double *motion = stamps_look_up(table, f->interval, KALMAN_AT(f, series));
    if (!motion) return;
    model_take_motion(f, motion, n, w);
    model_complete_motion(f, n, w);
    if (psi_any_nonzero(KALMAN_AT(f, given[KALMAN_INPUT_COV]), table->shape.m * f->m))
        kalman_add_input_error(f);
    f->stale = (f->stale & ~(unsigned)KALMAN_STALE_DYNAMICS) | KALMAN_STALE_ESTIMATE;
}

/* Leaves the dynamics stale, to be sampled, unless the table has the filter's interval. */
PSI_ENTRY void PSI_PATH(kalman_look_up)(psi_kalman *f, const psi_stamps *table)
{
#if PSI_FOR_SPEED
    switch (f->n) {
    case 1: kalman_look_up_sized(f, table, 1); return;
    case 2: kalman_look_up_sized(f, table, 2); return;
    case 3: kalman_look_up_sized(f, table, 3); return;
    case 4: kalman_look_up_sized(f, table, 4); return;
    }
#endif
    kalman_look_up_sized(f, table, f->n);
}

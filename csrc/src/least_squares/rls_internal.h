/* Private to the estimators that are built on recursive least squares. */
#ifndef PSI_RLS_INTERNAL_H
#define PSI_RLS_INTERNAL_H

#include "../common/common.h"
#include "pysysid/least_squares.h"

/* `transition` is NULL, or multiplies theta after each sample, before it drifts. */
PSI_PRIVATE size_t psi_rls_size_moving(const psi_rls_options *options, const double *transition);
PSI_PRIVATE psi_status psi_rls_init_moving(psi_rls *rls, const psi_rls_options *options,
                                           const double *transition);

/* A step with `count` equations, each a regressor followed by its y, with uncorrelated noises.
 * Nothing is forgotten. */
PSI_PRIVATE psi_status psi_rls_step_together(psi_rls *rls, const double *equations, size_t count);

/* Takes back the last step or call of psi_rls_set_state(), which must have succeeded. */
PSI_PRIVATE void psi_rls_undo(psi_rls *rls);

#endif

/* Private to the estimators that are built on recursive least squares. */
#ifndef PSI_RLS_INTERNAL_H
#define PSI_RLS_INTERNAL_H

#include "../common/common.h"
#include "pysysid/least_squares.h"

/* Takes back the last call of psi_rls_step() or psi_rls_set_state(), which must have succeeded. */
PSI_PRIVATE void psi_rls_undo(psi_rls *rls);

#endif

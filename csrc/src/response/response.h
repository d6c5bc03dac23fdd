/* Private to the library: the state recursion inside transfer-function fits. */
#ifndef PSI_RESPONSE_H
#define PSI_RESPONSE_H

#include "../common/common.h"

/* Runs x[k+1] = E [x[k]; u[k]] in place. E is n x (n + 1). `signals` is (n + 1) x length, one
 * signal a row: on entry its first column holds x[0] and its last row holds u. The data must be
 * scaled to about one, because states that decay below PSI_FADED become zero. */
PSI_PRIVATE void psi_response(size_t n, const double *E, size_t length, double *signals);

#endif

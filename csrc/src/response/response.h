/* Private to the library: the state recursions inside transfer-function fits. The data must be
 * scaled to about one, because states that decay below PSI_FADED become zero. */
#ifndef PSI_RESPONSE_H
#define PSI_RESPONSE_H

#include "../common/common.h"

/* Runs x[k+1] = E [x[k]; u[k]] in place. E is n x (n + 1). `signals` is (n + 1) x length, one
 * signal a row: on entry its first column holds x[0] and its last row holds u. */
PSI_PRIVATE void psi_response(size_t n, const double *E, size_t length, double *signals);

/* Two copies of 1 / A(s) in series, under an input that is a polynomial between knots. The signals
 * are s^j u / A and then s^j u / A^2, for j below n, and then s^j u up to the degree. */
typedef struct {
    size_t n, degree;
    const double *a;           /* (n): the lower coefficients of the monic A, ascending */
    double rate;               /* positive, and no less than the size of any root of A */
    const double *knots;       /* times, which do not decrease */
    const double *derivatives; /* degree + 1 of the input, just after each knot */
} psi_bank;

/* How many doubles of scratch psi_bank_response() needs. */
PSI_PRIVATE size_t psi_bank_work(const psi_bank *bank);

/* The signals (2 n + degree + 1, count) at the times at[k], each reached from the knot from[k].
 * `from` must not decrease. `start` (2 n) is the state at the first knot. */
PSI_PRIVATE void psi_bank_response(const psi_bank *bank, const double *start, size_t count,
                                   const double *at, const ptrdiff_t *from, double *signals,
                                   double *work);

#endif

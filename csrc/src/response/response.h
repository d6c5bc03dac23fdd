/* Private to the library: the recursions of transfer functions and noise models. The data must be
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

/* The stationary process C(q) / D(q) e + w, where e is white with variance 1 and w with variance
 * `white`. Each polynomial is given by n reflection coefficients, those of D inside (-1, 1), and
 * the last of C is zero. */
typedef struct {
    size_t n;
    const double *c, *d;
    double white;
} psi_arma;

/* How many doubles of scratch psi_arma_whiten() needs. */
PSI_PRIVATE size_t psi_arma_work(const psi_arma *arma, size_t count);

/* The innovations of `count` rows of `length` values, each over its standard deviation. Value t
 * comes steps[t] samples after the one before; the first, and any with no steps, starts afresh.
 * Returns the logarithm of the determinant of a row's covariance. */
PSI_PRIVATE double psi_arma_whiten(const psi_arma *arma, const ptrdiff_t *steps, size_t count,
                                   size_t length, const double *rows, double *innovations,
                                   double *work);

#endif

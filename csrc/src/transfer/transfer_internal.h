/* Private to the transfer-function estimator.
 *
 * In every form, each entry of the continuous [A B; C D] is a sum of products of distinct
 * parameters. A table lists those products and their first and second derivatives, so one filter
 * serves all forms and touches nothing that is zero.
 */
#ifndef PSI_TRANSFER_INTERNAL_H
#define PSI_TRANSFER_INTERNAL_H

#include "../common/common.h"
#include "pysysid/transfer.h"

#define TRANSFER_MAX_PARAMETERS (3 * PSI_TRANSFER_MAX_POLES - 2)
#define TRANSFER_NONE (-1)

/* A term of entry (row, column), or its derivative by parameter a, or by a and b. */
typedef struct {
    double value;          /* at the theta last evaluated */
    unsigned long factors; /* a bit for each parameter in the product */
    signed char sign, row, column, a, b;
} transfer_term;

struct psi_transfer {
    psi_transfer_options options;
    size_t n, p, size;       /* poles, parameters, and the length of z */
    size_t q;                /* how many parameters enter A and B */
    size_t n_terms, n_state_terms; /* those of A and B come first */
    signed char dynamic[TRANSFER_MAX_PARAMETERS]; /* which parameters those are */
    signed char rank[TRANSFER_MAX_PARAMETERS];    /* and each parameter's place among them */
    /* Offsets. The state runs from z to ceiling, and a step changes it only up to origin. */
    size_t z, P, noise, origin, vague, drift, ceiling, backup;
    size_t terms, jets, jacobian, product, curvature;
};

#define TRANSFER_TERMS(f) ((transfer_term *)PSI_AT(f, terms))

/* A jet is a value, its q first derivatives, and its second derivatives in this order. */
#define TRANSFER_JET_LENGTH(q) (((q) + 1) * ((q) + 2) / 2)

static inline size_t transfer_pair(size_t q, size_t a, size_t b)
{
    return 1 + q + (a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a);
}

/* Sets the counts of `f` from its options and, unless `terms` is NULL, fills the table. */
PSI_PRIVATE void psi_transfer_realize(psi_transfer *f, transfer_term *terms);

/* Gives terms `first` up to `end` their values. */
PSI_PRIVATE void psi_transfer_evaluate(psi_transfer *f, const double *theta, size_t first,
                                       size_t end);

/* The jets of the discrete [A B], indexed [row][place in the jet][column], in scratch space. */
PSI_PRIVATE const double *psi_transfer_discretize(psi_transfer *f, const double *theta);

#endif

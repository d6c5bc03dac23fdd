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
    int monitors;
    size_t n, p, size;       /* poles, parameters, and the length of z */
    size_t q;                /* how many parameters enter A and B */
    size_t n_terms, n_state_terms; /* those of A and B come first */
    signed char dynamic[TRANSFER_MAX_PARAMETERS]; /* which parameters those are */
    signed char rank[TRANSFER_MAX_PARAMETERS];    /* and each parameter's place among them */
    size_t lag;      /* the dead time, rounded up to whole samples */
    double fraction; /* of a sample, after which the delayed input changes */
    /* Offsets. The state runs from z up to backup. Until a step is sure to succeed, it changes
     * nothing from origin on. Q is 0 if there is none. */
    size_t z, P, noise, origin, vague, drift, ceiling, ring, monitor, backup;
    size_t Q, terms, jets, jacobian, product, curvature, verdict;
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

/* The jets of [A B] over the time dt, indexed [row][place in the jet][column], in scratch space. */
PSI_PRIVATE const double *psi_transfer_discretize(psi_transfer *f, const double *theta, double dt);

/* What a correction tells the monitor. The outputs are measured from y0. */
typedef struct {
    double error, variance;     /* of the innovation; the variance is 0 if there is none to test */
    double predicted, corrected; /* the output */
    /* The step in [offset, theta] for an error of one standard deviation, over their variances. */
    double pull[TRANSFER_MAX_PARAMETERS + 1];
} transfer_innovation;

/* The monitor's share of the state, and of scratch space at `verdict`, for p parameters. */
PSI_PRIVATE size_t psi_transfer_monitor_length(size_t p);
PSI_PRIVATE size_t psi_transfer_monitor_work(size_t p);

/* Takes in a sample, with the input `u` that reaches the plant at that moment. */
PSI_PRIVATE void psi_transfer_monitor(psi_transfer *f, const transfer_innovation *seen, double u);

PSI_PRIVATE int psi_transfer_monitor_is_valid(const double *state);

#endif

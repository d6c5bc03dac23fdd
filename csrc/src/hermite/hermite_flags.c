/* The signs that a short series cannot hold a posterior. docs/hermite.md has their error rates. */
#include "hermite_filter.h"

/* The gap, kurtosis less squared skewness, is 3 for a Gaussian and 1 for two points. No density
 * with one mode has less than the first of these (Klaassen, Mokveld and van Es, 2000). A pair of
 * equal Gaussians has the second when they are 2.4 standard deviations apart. */
#define FLAGS_UNIMODAL_GAP (189.0 / 125)
#define FLAGS_LEAST_GAP 2.3

/* The divergence from a Gaussian that the terms up to HERMITE_SHAPE_ORDER may add. */
#define FLAGS_MOST_DIVERGENCE 1.0
#define FLAGS_SAFE_DIVERGENCE 0.02 /* no less can close the gap so far */

/* In standard deviations. */
#define FLAGS_MOST_PULL 4.5

/* The cumulant that the place a + 2 e_i stands for, summed over i. */
static double flags_trace(const psi_terms *terms, const double *c, int a)
{
    const int n = terms->dims, *up = psi_terms_up(terms);
    double sum = 0.0;
    for (int i = 0; i < n; i++) {
        const int place = up[up[a * n + i] * n + i];
        sum += psi_terms_list(terms)[place].factorial * c[place];
    }
    return sum;
}

/* The largest share that a density has in the variance of a state, once the process noise is added.
 * Terms of degree k are then weaker by that share to the power k / 2. */
static double flags_lasting_share(const psi_hermite *filter, const hermite_density *density)
{
    const int n = filter->n;
    double most = filter->builds_noise ? 1.0 : 0.0;
    for (int i = 0; i < n; i++) {
        const double *own = PSI_ARRAY(filter, density->factor) + i * n;
        const double *added = PSI_AT(filter, w.factor) + i * n, variance = psi_dot(own, own, n);
        if (variance > 0.0) most = fmax(most, variance / (variance + psi_dot(added, added, n)));
    }
    return most;
}

/* Long tails, a flat top or an edge do no harm if the next noise covers them, as it does after a
 * sharp sensor. Modes that are certain count in any case.
 *
 * If one direction is not Gaussian, whichever it is, the traces of the third cumulants have its
 * skewness for their norm, and both the trace and the norm of the fourth are its excess kurtosis.
 * That norm keeps several directions that are each a little flat from adding up. */
PSI_PRIVATE unsigned psi_hermite_judge_shape(const psi_hermite *filter,
                                             const hermite_density *density, const double *c,
                                             int order, int proper)
{
    const int top = psi_lesser(order, HERMITE_SHAPE_ORDER);
    const double divergence = hermite_divergence(filter, c, 3, top);
    if (divergence < FLAGS_SAFE_DIVERGENCE) return 0;

    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n;
    const double third = hermite_divergence(filter, c, 3, 3), fourth = divergence - third;
    const double share = flags_lasting_share(filter, density);
    if ((third + fourth * share) * share * share * share > FLAGS_MOST_DIVERGENCE)
        return PSI_HERMITE_BAD_SHAPE;
    if (top < HERMITE_SHAPE_ORDER) return 0;

    double excess = 0.0, skew_squared = 0.0;
    for (int k = 0; k < n; k++) {
        const double skew = flags_trace(terms, c, 1 + k);
        skew_squared += skew * skew;
        excess += flags_trace(terms, c, psi_terms_up(terms)[(1 + k) * n + k]);
    }
    excess = fmax(excess, -sqrt(24 * fmax(fourth, 0.0)));
    if (proper && 3 + excess - skew_squared < FLAGS_UNIMODAL_GAP) return PSI_HERMITE_BAD_SHAPE;
    const double lasting_gap = 3 + (excess - skew_squared * share) * share * share;
    return lasting_gap < FLAGS_LEAST_GAP ? PSI_HERMITE_BAD_SHAPE : 0;
}

PSI_PRIVATE unsigned psi_hermite_judge_pull(const psi_hermite *filter, const hermite_estimate *from,
                                            double pull)
{
    if (pull <= FLAGS_MOST_PULL * FLAGS_MOST_PULL) return 0;
    /* The tails of the prior are exact, and so are those of a Kalman filter. */
    const int is_kalman = hermite_stays_gaussian(filter, &from->density) && !filter->room.rows &&
                          filter->own.v.order == 2;
    return from->density.order == 2 && (!from->steps || is_kalman) ? 0 : PSI_HERMITE_FAR_OUT;
}

PSI_API unsigned psi_hermite_flags(const psi_hermite *filter) { return filter->flags; }

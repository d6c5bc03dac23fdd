/* Private to the core: multi-index tables, and the algebra of series that are stored by them.
 *
 * A density N(z; 0, I) sum c_a He_a(z) has E[exp(t'z - t't/2)] = sum c_a t^a. Its coefficients
 * are therefore also a power series in t, in which a linear map of z is a substitution and a
 * sum of independent variables is a product.
 */
#ifndef PSI_HERMITE_TERMS_H
#define PSI_HERMITE_TERMS_H

#include "../common/common.h"

#define PSI_TERMS_MAX_DEGREE 60
#define PSI_TERMS_MAX_ENTRIES 16000000 /* terms times dimensions */

/* A multi-index a, by way of its last non-zero entry: a[axis] = power. */
typedef struct {
    double factorial; /* a! */
    int parent;       /* the place of a - e_axis */
    int axis, power;
} psi_term;

/* Every multi-index of `dims` entries up to a total degree: by degree, then in descending
 * lexicographic order. A series of lower degree is a prefix, and e_k has place 1 + k. The
 * arrays follow this header in memory. */
typedef struct {
    int dims, degree;
    size_t list, up, powers;
    int ends[PSI_TERMS_MAX_DEGREE + 2];
} psi_terms;

/* How many terms have at most this degree, which may be -1. */
static inline int psi_terms_upto(const psi_terms *t, int degree) { return t->ends[degree + 1]; }

static inline const psi_term *psi_terms_list(const psi_terms *t)
{
    return (const psi_term *)((const double *)t + t->list);
}

/* Entry [i * dims + k] is the place of term i + e_k, for terms below the top degree. */
static inline const int *psi_terms_up(const psi_terms *t)
{
    return (const int *)((const double *)t + t->up);
}

/* The multi-indices themselves, one in a row. */
static inline const unsigned char *psi_terms_powers(const psi_terms *t)
{
    return (const unsigned char *)((const double *)t + t->powers);
}

static inline int psi_lesser(int a, int b) { return a < b ? a : b; }
static inline int psi_greater(int a, int b) { return a > b ? a : b; }

/* The number of terms, as a double so that it cannot overflow. */
PSI_PRIVATE double psi_terms_count(int dims, int degree);

/* The length of a table in doubles, or 0 if it would pass the limits above. */
PSI_PRIVATE size_t psi_terms_length(int dims, int degree);
PSI_PRIVATE void psi_terms_init(psi_terms *t, int dims, int degree);

/* The power series of exp(a't + t'Ct/2). */
PSI_PRIVATE void psi_series_gaussian(const psi_terms *t, int degree, const double *a,
                                     const double *C, double *out);

/* The power series of S(t) exp(t'Ct/2). */
PSI_PRIVATE void psi_series_spread(const psi_terms *t, int degree, const double *S, const double *C,
                                   double *out);

/* The power series  sum_j (F t)^j b_j(t)  to `to_degree`, over the terms j of `from` up to
 * `from_degree`. F is (from->dims, to->dims). b_j is c[j] * base or, where c is NULL, row j of
 * base, whose rows have one entry for each term of `to` up to `to_degree`. */
typedef struct {
    const psi_terms *from, *to;
    int from_degree, to_degree;
    const double *F, *c, *base;
} psi_substitution;

/* `work` holds psi_terms_count(to->dims + 1, to_degree - 1) doubles. */
PSI_PRIVATE void psi_series_substitute(const psi_substitution *s, double *out, double *work);

/* The rearrangement formula: the Hermite series in z of  sum_j c_j He_j(a + B z).
 * B is (from->dims, to->dims), and `work` holds degree + 1 series of `to`. */
PSI_PRIVATE void psi_series_rearrange(const psi_terms *from, const psi_terms *to, int degree,
                                      const double *c, const double *a, const double *B,
                                      double *out, double *work);

/* The product formula: row b of `out` is the Hermite series of He_b(z) w(z), for each term b up
 * to `by_degree`. `w` has degree `w_degree`. Rows are right up to `degree`, and are `stride`
 * apart, which must cover the degree min(w_degree, degree) + by_degree. */
PSI_PRIVATE void psi_series_products(const psi_terms *t, const double *w, int w_degree,
                                     int by_degree, int degree, double *out, size_t stride);

/* The lower Cholesky factor of a positive semidefinite matrix. An axis that the earlier ones
 * determine gets a column of zeros. Returns 0 if the matrix is indefinite. It cannot pivot as
 * psi_covariance_factor() does: a series' coefficients refer to this very factor. */
PSI_PRIVATE int psi_hermite_cholesky(int n, const double *P, double *L);

#endif

/* Private to the core: the loops over quadrature nodes, on each instruction path.
 *
 * A set of points has one row for each coordinate. Rows are `width` long, whole vectors on
 * every path, and the weights of the padding are zero.
 */
#ifndef PSI_HERMITE_NODES_H
#define PSI_HERMITE_NODES_H

#include "hermite_terms.h"

/* Polynomials are tabulated at this many points at a time. */
#define PSI_NODES_BLOCK 32

static inline size_t psi_nodes_width(size_t count) { return PSI_ROUND_UP(count, PSI_MOST_LANES); }

/* sums[g][b] = sum over points of  weights T_g(e) He_b(z) / b!,  for |g| + |b| <= degree.
 * T holds, for each term g of `terms` in turn, a Hermite series in e of degree e_degree - |g|.
 * The kernel returns the sum of |weights T_0(e)|. */
typedef struct {
    const psi_terms *terms, *e_terms;
    int degree, e_degree;
    const double *T, *e, *z, *weights;
    size_t width;
    double *sums; /* square: a row and a column for each term up to `degree` */
    double *work; /* PSI_NODES_BLOCK doubles for each term of both tables, and for one more */
} psi_joint_projection;

/* The density  sum_i shares_i kernel(point - centre_i),  at each of `count` points. The kernel is
 * exp(-|e|^2 / 2) times a series of `degree`, or with `dof` it is Student's t of unit covariance;
 * either way it is 1 at the origin, but for the series.
 *
 * The density at a point is  sums exp(logs).  If `posterior` weighs the points, `back` receives
 * instead the weight that each centre then has, by Bayes' rule. */
typedef struct {
    const psi_terms *terms;
    int degree;
    const double *c;
    double dof;
    const double *centres, *shares, *points, *posterior;
    size_t width, count;
    double *sums, *logs, *back;
    double *e, *row, *table; /* scratch: rows like `centres`, one more, and as for nodes_weigh */
} psi_kernel_sum;

#define PSI_NODES(simd, name) PSI_PICK(simd, nodes_##name)

/* out = a + B in, for B of (rows, columns). */
PSI_DECLARE(void,
            nodes_affine(int rows, int columns, const double *a, const double *B, const double *in,
                         size_t width, double *out))
/* out += scale times each point's squared length. */
PSI_DECLARE(void,
            nodes_add_squares(int rows, const double *in, size_t width, double scale, double *out))
/* out += a + scale b. */
PSI_DECLARE(void,
            nodes_add_rows(const double *a, double scale, const double *b, size_t width,
                           double *out))
/* out = weights exp(logs - top), where top, the greatest log, is returned. NaN is the least. */
PSI_DECLARE(double, nodes_exp(const double *weights, const double *logs, size_t width, double *out))
/* logs += log |sums|, and sums becomes `weights` with their signs. */
PSI_DECLARE(void, nodes_fold(const double *weights, size_t width, double *sums, double *logs))
PSI_DECLARE(void, nodes_kernel_sum(const psi_kernel_sum *job))
/* weights *= sum c_a He_a(z). `work` holds PSI_NODES_BLOCK doubles for each term. */
PSI_DECLARE(void,
            nodes_weigh(const psi_terms *t, int degree, const double *c, const double *z,
                        size_t width, double *weights, double *work))
/* c_a = sum weights He_a(z) / a!, with `work` as above. */
PSI_DECLARE(void,
            nodes_project(const psi_terms *t, int degree, const double *z, const double *weights,
                          size_t width, double *c, double *work))
/* The two together, for a polynomial in e that is also a power series in t. */
PSI_DECLARE(double, nodes_project_joint(const psi_joint_projection *job))
/* sums = those of |weights| times z^2, and times the magnitude of the second difference of logs
 * over points `stride` apart, which the two rows of `stencil` weigh. A difference that is NaN
 * counts as zero. */
PSI_DECLARE(void,
            nodes_gauge(const double *weights, const double *z, const double *logs,
                        const double *stencil, size_t stride, size_t width, double sums[2]))
PSI_DECLARE(int, nodes_finite(const double *values, size_t width))
/* Divide weights by their sum, which is returned; `norm` is the sum of their magnitudes. */
PSI_DECLARE(double, nodes_normalize(double *weights, size_t width, double *norm))
/* out = in less its weighted mean. Point `anchor` is a typical one. */
PSI_DECLARE(void,
            nodes_center(int rows, const double *in, const double *weights, size_t width,
                         size_t anchor, double *mean, double *out))
/* Find the lower-triangular L with L L' = J J' + sum weights d d', for J of (n, columns), and
 * replace d and J by L^-1 d and L^-1 J. Returns 0 at a negative variance. */
PSI_DECLARE(int,
            nodes_whiten(int n, double *d, const double *weights, size_t width, double *J,
                         int columns, double *L))

#endif

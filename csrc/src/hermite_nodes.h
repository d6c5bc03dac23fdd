/* Private to the core: the loops over quadrature nodes, on both instruction paths.
 *
 * A set of points has one row for each coordinate. Rows are `width` long, a multiple of four,
 * and the weights of the padding are zero.
 */
#ifndef PSI_HERMITE_NODES_H
#define PSI_HERMITE_NODES_H

#include "hermite_terms.h"

/* Polynomials are tabulated at this many points at a time. */
#define PSI_NODES_BLOCK 32

static inline size_t psi_nodes_width(size_t count) { return (count + 3) / 4 * 4; }

#define PSI_NODES_DECLARE(path)                                                                   \
    /* out = a + B in, for B of (rows, columns). */                                               \
    PSI_PRIVATE void psi_nodes_affine_##path(int rows, int columns, const double *a,              \
                                             const double *B, const double *in, size_t width,     \
                                             double *out);                                        \
    /* out += scale times each point's squared length. */                                         \
    PSI_PRIVATE void psi_nodes_add_squares_##path(int rows, const double *in, size_t width,       \
                                                  double scale, double *out);                     \
    /* out = weights exp(logs - top), where top, the greatest log, is returned. */                \
    PSI_PRIVATE double psi_nodes_exp_##path(const double *weights, const double *logs,            \
                                            size_t width, double *out);                           \
    /* weights *= sum c_a He_a(z). `work` holds PSI_NODES_BLOCK doubles for each term. */         \
    PSI_PRIVATE void psi_nodes_weigh_##path(const psi_terms *t, int degree, const double *c,      \
                                            const double *z, size_t width, double *weights,       \
                                            double *work);                                        \
    /* c_a = sum weights He_a(z) / a!, with `work` as above. */                                   \
    PSI_PRIVATE void psi_nodes_project_##path(const psi_terms *t, int degree, const double *z,    \
                                              const double *weights, size_t width, double *c,     \
                                              double *work);                                      \
    /* The two together, for a polynomial in e that is also a power series in t. */               \
    PSI_PRIVATE double psi_nodes_project_joint_##path(const psi_joint_projection *job);           \
    /* sums = those of |weights| times z^2, and times the magnitude of the second difference     \
     * of logs over points `stride` apart, which the two rows of `stencil` weigh. */              \
    PSI_PRIVATE void psi_nodes_gauge_##path(const double *weights, const double *z,               \
                                            const double *logs, const double *stencil,            \
                                            size_t stride, size_t width, double sums[2]);         \
    PSI_PRIVATE int psi_nodes_finite_##path(const double *values, size_t width);                  \
    /* Divide weights by their sum, which is returned; `bulk` is the sum of their magnitudes. */  \
    PSI_PRIVATE double psi_nodes_normalize_##path(double *weights, size_t width, double *bulk);   \
    /* out = in less its weighted mean. Point `anchor` is a typical one. */                       \
    PSI_PRIVATE void psi_nodes_center_##path(int rows, const double *in, const double *weights,   \
                                             size_t width, size_t anchor, double *mean,           \
                                             double *out);                                        \
    /* Find the lower-triangular L with L L' = J J' + sum weights d d', for J of (n, columns),   \
     * and replace d and J by L^-1 d and L^-1 J. Returns 0 at a negative variance. */             \
    PSI_PRIVATE int psi_nodes_whiten_##path(int n, double *d, const double *weights,              \
                                            size_t width, double *J, int columns, double *L);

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

#if PSI_HAVE_BASELINE
PSI_NODES_DECLARE(baseline)
#endif
#if PSI_HAVE_AVX2
PSI_NODES_DECLARE(avx2)
#endif

#define PSI_NODES(simd, name) PSI_PICK(simd, psi_nodes_##name##_baseline, psi_nodes_##name##_avx2)

#endif

/* Conditioning a mixture on a measurement.
 *
 * In one component, x = centre + Lk xi and v = Lv eta, where (xi, eta) is standard normal but
 * for the two Hermite series. A rotation of (xi, eta) to (e, zeta, ...) makes
 *
 *     y - H centre = Ls e        x = centre + K e + J zeta
 *
 * so that y fixes e and leaves zeta free. Hermite polynomials rotate just as monomials do, which
 * turns the product of the two series into one in e and zeta by a plain substitution.
 */
#include "hermite_filter.h"

/* How much of the evidence may be lost to weights of opposite sign. */
#define CONDITION_MAX_NORM 2.0

/* No polynomial of our degrees narrows a Gaussian to this width unless it is well below zero.
 * The fused method takes that for a breakdown; the series goes on while the width is positive. */
#define CONDITION_LEAST_WIDTH 0.4

/* `array` has p rows for the measurements, n for x, and n + p that record the rotation. */
static double *condition_row(psi_hermite *filter, int row)
{
    return PSI_AT(filter, array) + row * (filter->n + filter->p);
}

/* Fill the row of output i, and return the size of what went into it. */
PSI_FORCE_INLINE double condition_output_row(psi_hermite *filter, int n, int p, const double *L,
                                             int i)
{
    const double *H = PSI_AT(filter, H) + i * n;
    const double *noise = PSI_AT(filter, v.factor) + i * p;
    double *row = condition_row(filter, i), size = 0.0;
    for (int j = 0; j < n; j++) {
        row[j] = 0.0;
        for (int k = j; k < n; k++) {
            row[j] += H[k] * L[k * n + j];
            size += fabs(H[k] * L[k * n + j]);
        }
    }
    for (int j = 0; j < p; j++) size += fabs(row[n + j] = noise[j]);
    return size;
}

/* Whether output i, which the earlier ones determine, differs from what they and the mean say. */
static int condition_contradicts(psi_hermite *filter, const double *mean, int i)
{
    const int n = filter->n;
    const double *H = PSI_AT(filter, H) + i * n, *row = condition_row(filter, i);
    const double *slope = PSI_AT(filter, e_slope);
    double error = PSI_AT(filter, residual)[i];
    double size = fabs(error) + fabs(PSI_AT(filter, offset)[i]);
    for (int k = 0; k < n; k++) {
        error -= H[k] * mean[k];
        size += fabs(H[k] * mean[k]);
    }
    for (int j = 0; j < filter->rank; j++) {
        double e = PSI_AT(filter, e_offset)[j];
        size += fabs(row[j] * e);
        for (int k = 0; k < n; k++) e += slope[j * n + k] * mean[k];
        error -= row[j] * e;
    }
    return fabs(error) > PSI_AGREEMENT * size;
}

/* Extend the map from a centre to its whitened residual e by output i. */
PSI_FORCE_INLINE void condition_whiten_output(psi_hermite *filter, int n, int i, double residual)
{
    const int r = filter->rank++;
    const double *H = PSI_AT(filter, H) + i * n, *row = condition_row(filter, i);
    double *offset = PSI_AT(filter, e_offset);
    double *slope = PSI_AT(filter, e_slope);
    for (int j = 0; j < r; j++) residual -= row[j] * offset[j];
    offset[r] = residual / row[r];
    for (int k = 0; k < n; k++) {
        double sum = -H[k];
        for (int j = 0; j < r; j++) sum -= row[j] * slope[j * n + k];
        slope[r * n + k] = sum / row[r];
    }
    filter->log_scale -= log(row[r]) + PSI_LOG_2PI / 2;
}

PSI_FORCE_INLINE void condition_gain(psi_hermite *filter, int n, int p,
                                     const hermite_density *kernel, const double *residual, int cap)
{
    const int columns = n + p;
    const int recorded = hermite_degree(kernel, cap) || hermite_degree(&filter->v, cap);
    const int rows = recorded ? 2 * columns : columns;
    const double *L = PSI_ARRAY(filter, kernel->factor);
    double *A = condition_row(filter, 0), *sizes = hermite_vector(filter, 0);

    for (int i = 0; i < p; i++) sizes[i] = condition_output_row(filter, n, p, L, i);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < columns; j++) A[(p + i) * columns + j] = j < n ? L[i * n + j] : 0.0;
    for (int i = columns; i < rows; i++)
        for (int j = 0; j < columns; j++) A[i * columns + j] = i - columns == j;

    filter->rank = filter->redundant = filter->contradicted = 0;
    filter->log_scale = 0.0;
    for (int i = 0; residual && i < p; i++) {
        if (isnan(residual[i])) continue;
        const int has_own_noise = PSI_AT(filter, v.factor)[i * p + i] > 0.0;
        psi_hermite_rotate(A, rows, columns, i, filter->rank);
        if (has_own_noise || A[i * columns + filter->rank] > PSI_CANCELLED * sizes[i]) {
            condition_whiten_output(filter, n, i, residual[i]);
        } else {
            filter->redundant = 1;
            filter->contradicted |=
                condition_contradicts(filter, PSI_ARRAY(filter, kernel->mean), i);
        }
    }
    for (int i = 0; i < n; i++) psi_hermite_rotate(A, rows, columns, p + i, filter->rank + i);
}

/* With one state and one output, loop overhead would be most of the cost. */
PSI_PRIVATE void psi_hermite_gain(psi_hermite *filter, const hermite_density *kernel,
                                  const double *residual, int cap)
{
    if (filter->n == 1 && filter->p == 1) condition_gain(filter, 1, 1, kernel, residual, cap);
    else condition_gain(filter, filter->n, filter->p, kernel, residual, cap);
}

/* Give `out` the mean and factor that Gaussian noise would. The centres' whitened spread goes to
 * the rows at `spread`, and the whitened J to `B`. */
PSI_FORCE_INLINE psi_status condition_frame(psi_hermite *filter, int n, int r,
                                            const hermite_mixture *mixture, double *B,
                                            hermite_density *out)
{
    const double *slope = PSI_AT(filter, e_slope);
    double *mean = PSI_ARRAY(filter, out->mean), *L = PSI_ARRAY(filter, out->factor);
    double *centred = PSI_AT(filter, x), *spread = PSI_AT(filter, spread);
    double *e = hermite_vector(filter, 0), *zeros = hermite_vector(filter, 1);
    double *kept = hermite_matrix(filter, 1);

    PSI_NODES(filter->simd, center)(n, mixture->centres, mixture->weights, mixture->width,
                                    mixture->anchor, mean, centred);
    psi_multiply(r, n, 1, slope, mean, e);
    for (int j = 0; j < r; j++) e[j] += PSI_AT(filter, e_offset)[j];
    for (int i = 0; i < n; i++) {
        const double *K = condition_row(filter, filter->p + i);
        zeros[i] = 0.0;
        for (int j = 0; j < r; j++) mean[i] += K[j] * e[j];
        for (int k = 0; k < n; k++) {
            double sum = i == k, size = sum;
            for (int j = 0; j < r; j++) {
                sum += K[j] * slope[j * n + k];
                size += fabs(K[j] * slope[j * n + k]);
            }
            /* An exact sensor must leave no spread, not one made of rounding errors. */
            kept[i * n + k] = fabs(sum) > 8 * PSI_EPSILON * size ? sum : 0.0;
            B[i * n + k] = K[r + k];
        }
    }
    PSI_NODES(filter->simd, affine)(n, n, zeros, kept, centred, mixture->width, spread);
    return PSI_NODES(filter->simd, whiten)(n, spread, mixture->weights, mixture->width, B, n, L)
               ? PSI_OK
               : HERMITE_BREAKDOWN;
}

/* Write xi and eta as linear forms in (zeta, e'), and e' at each node. The series may depend on
 * fewer combinations e' of the residuals than there are outputs. */
static void condition_forms(psi_hermite *filter, const hermite_mixture *mixture, int count)
{
    const int n = filter->n, r = filter->rank, dims = HERMITE_TERMS(filter, e_terms)->dims;
    const int used = psi_lesser(r, dims);
    double *A = PSI_AT(filter, jump), *forms = PSI_AT(filter, forms);
    double *rotation = forms + count * (n + dims), *zeros = hermite_vector(filter, 0);

    for (int i = 0; i < count + r; i++)
        for (int j = 0; j < r; j++)
            A[i * r + j] = i < count ? condition_row(filter, n + filter->p + i)[j] : i - count == j;
    for (int i = 0; i < psi_lesser(count, r); i++) psi_hermite_rotate(A, count + r, r, i, i);
    for (int i = 0; i < count; i++) {
        double *form = forms + i * (n + dims);
        psi_copy(form, condition_row(filter, n + filter->p + i) + r, n);
        for (int j = 0; j < dims; j++) form[n + j] = j < used ? A[i * r + j] : 0.0;
    }
    for (int j = 0; j < dims; j++) {
        zeros[j] = 0.0;
        for (int k = 0; k < r; k++) rotation[j * r + k] = j < used ? A[(count + k) * r + j] : 0.0;
    }
    PSI_NODES(filter->simd, affine)(dims, r, zeros, rotation, mixture->e, mixture->width,
                                    PSI_AT(filter, e_rotated));
}

/* The product of the two series, in the layout that psi_joint_projection asks for. */
static const double *condition_joint_series(psi_hermite *filter, const hermite_density *kernel,
                                            int kernel_degree, int v_degree, int order)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const psi_terms *e_terms = HERMITE_TERMS(filter, e_terms);
    const psi_terms *joint = HERMITE_TERMS(filter, joint_terms);
    const int n = filter->n, degree = kernel_degree + v_degree, *up = psi_terms_up(joint);
    const int count = psi_terms_upto(joint, degree);
    const double *forms = PSI_AT(filter, forms), one = 1.0;
    double *first = PSI_AT(filter, joint), *second = first + count;
    double *work = PSI_AT(filter, horner);
    int *places = (int *)PSI_AT(filter, places);

    psi_clear(first, 2 * (size_t)count);
    first[0] = second[0] = 1.0;
    if (v_degree) {
        const psi_substitution of_v = {HERMITE_TERMS(filter, v_terms), joint, v_degree,
                                       v_degree, forms + n * joint->dims,
                                       PSI_AT(filter, v.c), second};
        psi_series_substitute(&of_v, first, work);
    }
    const double *c = kernel_degree ? PSI_ARRAY(filter, kernel->c) : &one;
    const psi_substitution of_kernel = {terms, joint, kernel_degree, degree, forms, c, first};
    psi_series_substitute(&of_kernel, second, work);

    double *T = first;
    for (int d = 0, g = 0; d <= psi_lesser(order, degree); d++)
        for (; g < psi_terms_upto(terms, d); g++) {
            places[0] = 0;
            for (int a = g; a; a = psi_terms_list(terms)[a].parent)
                places[0] = up[places[0] * joint->dims + psi_terms_list(terms)[a].axis];
            *T++ = second[places[0]];
            for (int a = 1; a < psi_terms_upto(e_terms, degree - d); a++) {
                const psi_term *term = psi_terms_list(e_terms) + a;
                places[a] = up[places[term->parent] * joint->dims + n + term->axis];
                *T++ = second[places[a]];
            }
        }
    return first;
}

PSI_PRIVATE psi_status psi_hermite_tidy(psi_hermite *filter, int order, hermite_density *out)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n, count = psi_terms_upto(terms, order);
    double *c = PSI_ARRAY(filter, out->c);
    out->order = order;
    c[0] = 1.0;
    for (int a = 1; a < psi_terms_upto(terms, 2); a++) c[a] = 0.0;
    for (int k = 0; k < n; k++) {
        if (PSI_ARRAY(filter, out->factor)[k * n + k] > 0.0) continue;
        for (int a = 1; a < count; a++)
            if (psi_terms_powers(terms)[a * n + k]) c[a] = 0.0;
    }
    return psi_all_finite(c, count) ? PSI_OK : HERMITE_BREAKDOWN;
}

PSI_PRIVATE psi_status psi_hermite_recentre(psi_hermite *filter, double *S, double *C, int order,
                                            hermite_density *out)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n, *up = psi_terms_up(terms);
    const double total = S[0], *shift = S + 1;
    double *mean = PSI_ARRAY(filter, out->mean), *L = PSI_ARRAY(filter, out->factor);
    double *scratch = hermite_matrix(filter, 0), *change = hermite_matrix(filter, 1);
    double *inverse = hermite_matrix(filter, 3), *F = hermite_matrix(filter, 4);
    double *a = hermite_vector(filter, 0), *gaussian = PSI_AT(filter, sums);

    if (!(total > 0.0)) return HERMITE_BREAKDOWN;
    for (int i = 0; i < psi_terms_upto(terms, order); i++) S[i] /= total;
    for (int i = 0; i < n; i++) {
        C[i * n + i] += 1.0;
        for (int j = 0; j < n; j++)
            scratch[i * n + j] =
                C[i * n + j] + (1 + (i == j)) * S[up[(1 + i) * n + j]] - shift[i] * shift[j];
        if (L[i * n + i] == 0.0) scratch[i * n + i] = 1.0;
    }
    if (!psi_hermite_cholesky(n, scratch, change)) return HERMITE_BREAKDOWN;
    const double least = filter->method == PSI_HERMITE_FUSED ? CONDITION_LEAST_WIDTH : 0.0;
    for (int i = 0; i < n; i++)
        if (change[i * n + i] <= least) return HERMITE_BREAKDOWN;

    psi_multiply(n, n, 1, L, shift, a);
    for (int i = 0; i < n; i++) mean[i] += a[i];
    psi_multiply(n, n, n, L, change, scratch);
    psi_copy(L, scratch, n * n);

    /* The new z is a + inverse z. */
    psi_hermite_invert(n, change, inverse);
    psi_transpose(F, n, inverse, n, n, n);
    psi_multiply(n, n, 1, inverse, shift, a);
    psi_multiply(n, n, n, inverse, C, scratch);
    psi_multiply(n, n, n, scratch, F, C);
    for (int i = 0; i < n; i++) {
        a[i] = -a[i];
        C[i * n + i] -= 1.0;
    }
    const psi_substitution moved = {terms, terms, order, order, F, S, gaussian};
    psi_series_gaussian(terms, order, a, C, gaussian);
    psi_series_substitute(&moved, PSI_ARRAY(filter, out->c), PSI_AT(filter, horner));
    return psi_hermite_tidy(filter, order, out);
}

PSI_PRIVATE psi_status psi_hermite_condition(psi_hermite *filter, const hermite_mixture *mixture,
                                             const hermite_density *kernel, int cap,
                                             hermite_density *out, double *evidence)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n, order = psi_lesser(filter->order, cap);
    const int kernel_degree = hermite_degree(kernel, cap);
    const int v_degree = filter->rank ? hermite_degree(&filter->v, cap) : 0;
    const int degree = kernel_degree + v_degree;
    const double *spread = PSI_AT(filter, spread);
    double *B = hermite_matrix(filter, 0), *C = hermite_matrix(filter, 2);
    double *F = hermite_matrix(filter, 4), *S = PSI_AT(filter, series);
    double *table = PSI_AT(filter, table), *sums = PSI_AT(filter, sums);

    const psi_status status = n == 1 && filter->rank == 1
                                  ? condition_frame(filter, 1, 1, mixture, B, out)
                                  : condition_frame(filter, n, filter->rank, mixture, B, out);
    if (status != PSI_OK) return status;
    *evidence = 1.0;
    out->order = 2;
    if (!degree && (order == 2 || kernel != &filter->w)) return PSI_OK;

    psi_gram(n, n, B, C);
    if (!degree) {
        PSI_NODES(filter->simd, project)(terms, order, spread, mixture->weights, mixture->width, S,
                                         table);
        psi_series_spread(terms, order, S, C, PSI_ARRAY(filter, out->c));
        return psi_hermite_tidy(filter, order, out);
    }

    condition_forms(filter, mixture, v_degree ? n + filter->p : n);
    const psi_joint_projection job = {
        terms, HERMITE_TERMS(filter, e_terms), order, degree,
        condition_joint_series(filter, kernel, kernel_degree, v_degree, order),
        PSI_AT(filter, e_rotated), spread, mixture->weights, mixture->width, sums,
        table};
    const double norm = PSI_NODES(filter->simd, project_joint)(&job);
    *evidence = sums[0];
    if (filter->rank && !(norm <= CONDITION_MAX_NORM * sums[0])) return HERMITE_BREAKDOWN;

    const psi_substitution of_zeta = {terms, terms, psi_lesser(order, degree), order,
                                      F, NULL, sums};
    psi_transpose(F, n, B, n, n, n);
    psi_series_substitute(&of_zeta, S, PSI_AT(filter, horner));
    return psi_hermite_recentre(filter, S, C, order, out);
}

PSI_PRIVATE psi_status psi_hermite_fit(psi_hermite *filter, const double *weights,
                                       const hermite_rule *rule, const double *origin, int order,
                                       hermite_density *out)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n, kept = psi_lesser(order, filter->order);
    double *mean = PSI_ARRAY(filter, out->mean), *spread = PSI_AT(filter, spread);

    PSI_NODES(filter->simd, center)(n, spread, weights, rule->width, rule->anchor, mean, spread);
    for (int i = 0; i < n; i++) mean[i] += origin[i];
    if (!PSI_NODES(filter->simd, whiten)(n, spread, weights, rule->width, spread, 0,
                                         PSI_ARRAY(filter, out->factor)))
        return HERMITE_BREAKDOWN;
    PSI_NODES(filter->simd, project)(terms, order, spread, weights, rule->width,
                                     PSI_AT(filter, series), PSI_AT(filter, table));
    psi_copy(PSI_ARRAY(filter, out->c), PSI_AT(filter, series), psi_terms_upto(terms, kept));
    return psi_hermite_tidy(filter, kept, out);
}

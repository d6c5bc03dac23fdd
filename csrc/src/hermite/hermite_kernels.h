/* The functions that hermite_nodes.h declares. */
#include "../common/dense.h"
#include "../common/elementary.h"
#include "../common/elementary.h"
#include "hermite_nodes.h"

/* The part of a variance that rounding can leave where there is none. */
#define NODES_NO_VARIANCE (PSI_CANCELLED * PSI_CANCELLED)

PSI_INLINE size_t nodes_block(size_t left)
{
    return left < PSI_NODES_BLOCK ? left : PSI_NODES_BLOCK;
}

/* Row a of `he` becomes first[j] He_a(z_j) at `block` points; `first` may be NULL for ones. */
PSI_INLINE void nodes_tabulate(const psi_terms *t, int count, const double *z, size_t width,
                               const double *first, size_t block, double *he)
{
    const psi_term *list = psi_terms_list(t);
    PSI_EACH(j, block) vec_store(he + j, first ? vec_load(first + j) : vec_all(1.0));
    for (int a = 1; a < count; a++) {
        const double *axis = z + list[a].axis * width;
        const double *parent = he + list[a].parent * PSI_NODES_BLOCK;
        const double *before = he + list[list[a].parent].parent * PSI_NODES_BLOCK;
        double *row = he + a * PSI_NODES_BLOCK;
        const vec lowered = vec_all(list[a].power - 1);
        PSI_EACH(j, block) {
            const vec raised = vec_mul(vec_load(axis + j), vec_load(parent + j));
            vec_store(row + j, vec_msub(lowered, vec_load(before + j), raised));
        }
    }
}

/* out = sum c_a he_a, over the rows of a table from nodes_tabulate(). */
PSI_INLINE void nodes_combine(const double *c, int count, const double *he, size_t block,
                              double *out)
{
    PSI_EACH(j, block) vec_store(out + j, dense_combine(he + j, PSI_NODES_BLOCK, c, count));
}

PSI_INLINE void nodes_affine(int rows, int columns, const double *a, const double *B,
                             const double *in, size_t width, double *out)
{
    for (int i = 0; i < rows; i++)
        PSI_EACH(j, width) {
            vec sum = vec_all(0.0);
            for (int k = 0; k < columns; k++)
                sum = vec_madd(vec_all(B[i * columns + k]), vec_load(in + k * width + j), sum);
            vec_store(out + i * width + j, vec_add(sum, vec_all(a[i])));
        }
}

/* With one state, loop overhead would be most of the cost: constant sizes remove it. */
PSI_ENTRY void PSI_PATH(nodes_affine)(int rows, int columns, const double *a, const double *B,
                                      const double *in, size_t width, double *out)
{
    if (rows == 1 && columns == 1) nodes_affine(1, 1, a, B, in, width, out);
    else nodes_affine(rows, columns, a, B, in, width, out);
}

PSI_ENTRY void PSI_PATH(nodes_add_squares)(int rows, const double *in, size_t width, double scale,
                                           double *out)
{
    for (int i = 0; i < rows; i++)
        PSI_EACH(j, width) {
            const vec value = vec_load(in + i * width + j);
            vec_store(out + j, vec_madd(vec_mul(value, vec_all(scale)), value, vec_load(out + j)));
        }
}

PSI_ENTRY void PSI_PATH(nodes_add_rows)(const double *a, double scale, const double *b,
                                        size_t width, double *out)
{
    PSI_EACH(j, width) {
        const vec sum = vec_add(vec_load(out + j), vec_load(a + j));
        vec_store(out + j, vec_madd(vec_all(scale), vec_load(b + j), sum));
    }
}

PSI_ENTRY double PSI_PATH(nodes_exp)(const double *weights, const double *logs, size_t width,
                                     double *out)
{
    double lanes[PSI_LANES], top = -HUGE_VAL;
    vec tops = vec_all(top);
    PSI_EACH(j, width) tops = vec_max(vec_load(logs + j), tops);
    vec_store(lanes, tops);
    for (int i = 0; i < PSI_LANES; i++) top = lanes[i] > top ? lanes[i] : top;
    PSI_EACH(j, width) {
        const vec x = vec_max(vec_sub(vec_load(logs + j), vec_all(top)), vec_all(PSI_LEAST_LOG));
        vec_store(out + j, vec_mul(vec_load(weights + j), vec_exp(x)));
    }
    return top;
}

/* With one axis the recurrence stays in registers, and needs no table. */
PSI_INLINE void nodes_weigh_line(int degree, const double *c, const double *z, size_t width,
                                 double *weights)
{
    PSI_EACH(j, width) {
        const vec at = vec_load(z + j);
        vec before = vec_all(0.0), lowered = before, he = vec_load(weights + j);
        vec sum = vec_mul(vec_all(c[0]), he);
        for (int a = 1; a <= degree; a++, lowered = vec_add(lowered, vec_all(1.0))) {
            const vec next = vec_msub(lowered, before, vec_mul(at, he));
            before = he;
            sum = vec_madd(vec_all(c[a]), he = next, sum);
        }
        vec_store(weights + j, sum);
    }
}

/* The same for the sums up to degree 4, the usual order. */
PSI_INLINE void nodes_project_line(const double *z, const double *weights, size_t width, double *c)
{
    vec s0 = vec_all(0.0), s1 = s0, s2 = s0, s3 = s0, s4 = s0;
    PSI_EACH(j, width) {
        const vec at = vec_load(z + j), he0 = vec_load(weights + j), he1 = vec_mul(at, he0);
        const vec he2 = vec_sub(vec_mul(at, he1), he0);
        const vec he3 = vec_msub(vec_all(2.0), he1, vec_mul(at, he2));
        s0 = vec_add(s0, he0);
        s1 = vec_add(s1, he1);
        s2 = vec_add(s2, he2);
        s3 = vec_add(s3, he3);
        s4 = vec_add(s4, vec_msub(vec_all(3.0), he2, vec_mul(at, he3)));
    }
    c[0] = vec_sum(s0);
    c[1] = vec_sum(s1);
    c[2] = vec_sum(s2) * (1.0 / 2);
    c[3] = vec_sum(s3) * (1.0 / 6);
    c[4] = vec_sum(s4) * (1.0 / 24);
}

PSI_ENTRY void PSI_PATH(nodes_weigh)(const psi_terms *t, int degree, const double *c,
                                     const double *z, size_t width, double *weights, double *work)
{
    const int count = psi_terms_upto(t, degree);
    if (t->dims == 1) {
        nodes_weigh_line(degree, c, z, width, weights);
        return;
    }
    for (size_t at = 0; at < width; at += PSI_NODES_BLOCK) {
        const size_t block = nodes_block(width - at);
        nodes_tabulate(t, count, z + at, width, weights + at, block, work);
        nodes_combine(c, count, work, block, weights + at);
    }
}

PSI_ENTRY void PSI_PATH(nodes_project)(const psi_terms *t, int degree, const double *z,
                                       const double *weights, size_t width, double *c, double *work)
{
    const int count = psi_terms_upto(t, degree);
    if (t->dims == 1 && degree == 4) {
        nodes_project_line(z, weights, width, c);
        return;
    }
    for (size_t at = 0; at < width; at += PSI_NODES_BLOCK) {
        const size_t block = nodes_block(width - at);
        nodes_tabulate(t, count, z + at, width, weights + at, block, work);
        for (int a = 0; a < count; a++) {
            vec sum = vec_all(0.0);
            PSI_EACH(j, block) sum = vec_add(sum, vec_load(work + a * PSI_NODES_BLOCK + j));
            c[a] = vec_sum(sum) + (at ? c[a] : 0.0);
        }
    }
    for (int a = 0; a < count; a++) c[a] /= psi_terms_list(t)[a].factorial;
}

PSI_ENTRY void PSI_PATH(nodes_fold)(const double *weights, size_t width, double *sums, double *logs)
{
    const vec zero = vec_all(0.0);
    PSI_EACH(j, width) {
        const vec sum = vec_load(sums + j), weight = vec_load(weights + j);
        const vec size = vec_max(vec_abs(sum), vec_all(PSI_TINIEST));
        vec_store(logs + j, vec_add(vec_load(logs + j), vec_log(size)));
        vec_store(sums + j, vec_if_less(sum, zero, vec_sub(zero, weight), weight));
    }
}

/* The row of a point's terms in that sum, over exp(top), where top is returned. */
PSI_INLINE double nodes_kernel_row(const psi_kernel_sum *job, int n, size_t point)
{
    const size_t width = job->width;
    double *row = job->row;
    PSI_EACH(i, width) {
        vec square = vec_all(0.0);
        for (int k = 0; k < n; k++) {
            const vec e = vec_sub(vec_all(job->points[k * job->count + point]),
                                  vec_load(job->centres + k * width + i));
            vec_store(job->e + k * width + i, e);
            square = vec_madd(e, e, square);
        }
        vec_store(row + i, vec_mul(square, vec_all(-0.5)));
    }
    if (job->dof > 0.0) {
        const vec slope = vec_all(2 / (job->dof - 2)), power = vec_all(-(job->dof + n) / 2);
        PSI_EACH(i, width) {
            const vec base = vec_msub(slope, vec_load(row + i), vec_all(1.0));
            vec_store(row + i, vec_mul(power, vec_log(base)));
        }
    }
    const double top = PSI_PATH(nodes_exp)(job->shares, row, width, row);
    if (job->degree)
        PSI_PATH(nodes_weigh)(job->terms, job->degree, job->c, job->e, width, row, job->table);
    return top;
}

PSI_ENTRY void PSI_PATH(nodes_kernel_sum)(const psi_kernel_sum *job)
{
    const int n = job->terms->dims;
    if (job->posterior) psi_clear(job->back, job->width);
    for (size_t j = 0; j < job->count; j++) {
        const double top = n == 1 ? nodes_kernel_row(job, 1, j) : nodes_kernel_row(job, n, j);
        vec sum = vec_all(0.0), size = sum;
        PSI_EACH(i, job->width) {
            sum = vec_add(sum, vec_load(job->row + i));
            size = vec_add(size, vec_abs(vec_load(job->row + i)));
        }
        if (!job->posterior) {
            job->sums[j] = vec_sum(sum), job->logs[j] = top;
            continue;
        }
        /* Where terms of opposite sign cancel, dividing by their sum would amplify its error. */
        double density = vec_sum(sum);
        if (density < vec_sum(size) / 2) {
            PSI_EACH(i, job->width)
                vec_store(job->row + i, vec_max(vec_load(job->row + i), vec_all(0.0)));
            density = (density + vec_sum(size)) / 2;
        }
        if (density > 0.0)
            dense_subtract(job->back, -job->posterior[j] / density, job->row, job->width);
    }
}

PSI_ENTRY double PSI_PATH(nodes_project_joint)(const psi_joint_projection *job)
{
    const psi_terms *t = job->terms;
    const int count = psi_terms_upto(t, job->degree);
    const int e_count = psi_terms_upto(job->e_terms, job->e_degree);
    const int depth = psi_lesser(job->degree, job->e_degree);
    double *value = job->work, *he_z = value + PSI_NODES_BLOCK;
    double *he_e = he_z + count * PSI_NODES_BLOCK;
    vec norm = vec_all(0.0);

    psi_clear(job->sums, psi_terms_upto(t, depth) * count);
    for (size_t at = 0; at < job->width; at += PSI_NODES_BLOCK) {
        const size_t block = nodes_block(job->width - at);
        const double *T = job->T;
        nodes_tabulate(t, count, job->z + at, job->width, NULL, block, he_z);
        nodes_tabulate(job->e_terms, e_count, job->e + at, job->width, job->weights + at, block,
                       he_e);
        for (int d = 0, g = 0; d <= depth; d++)
            for (; g < psi_terms_upto(t, d); g++) {
                const int length = psi_terms_upto(job->e_terms, job->e_degree - d);
                nodes_combine(T, length, he_e, block, value);
                T += length;
                if (g == 0) PSI_EACH(j, block) norm = vec_add(norm, vec_abs(vec_load(value + j)));
                for (int b = 0; b < psi_terms_upto(t, job->degree - d); b++)
                    job->sums[g * count + b] += dense_dot(value, he_z + b * PSI_NODES_BLOCK, block);
            }
    }
    for (int d = 0, g = 0; d <= depth; d++)
        for (; g < psi_terms_upto(t, d); g++)
            for (int b = 0; b < psi_terms_upto(t, job->degree - d); b++)
                job->sums[g * count + b] /= psi_terms_list(t)[b].factorial;
    return vec_sum(norm);
}

PSI_ENTRY void PSI_PATH(nodes_gauge)(const double *weights, const double *z, const double *logs,
                                     const double *stencil, size_t stride, size_t width,
                                     double sums[2])
{
    vec square = vec_all(0.0), curvature = square;
    PSI_EACH(j, width) {
        const vec weight = vec_abs(vec_load(weights + j)), here = vec_load(logs + j);
        const vec back = vec_sub(vec_load(logs - stride + j), here);
        const vec ahead = vec_sub(vec_load(logs + stride + j), here);
        const vec bend =
            vec_madd(vec_load(stencil + width + j), ahead, vec_mul(vec_load(stencil + j), back));
        square = vec_madd(vec_mul(weight, vec_load(z + j)), vec_load(z + j), square);
        curvature = vec_madd(weight, vec_max(vec_abs(bend), vec_all(0.0)), curvature);
    }
    sums[0] = vec_sum(square);
    sums[1] = vec_sum(curvature);
}

PSI_ENTRY int PSI_PATH(nodes_finite)(const double *values, size_t width)
{
    return dense_finite_array(values, width);
}

PSI_ENTRY double PSI_PATH(nodes_normalize)(double *weights, size_t width, double *norm)
{
    vec sum = vec_all(0.0), size = sum;
    PSI_EACH(j, width) {
        sum = vec_add(sum, vec_load(weights + j));
        size = vec_add(size, vec_abs(vec_load(weights + j)));
    }
    const double total = vec_sum(sum);
    dense_scale(weights, 1.0 / total, weights, width);
    *norm = vec_sum(size);
    return total;
}

/* Averaging differences from the anchor leaves a constant row with no spread at all. */
PSI_ENTRY void PSI_PATH(nodes_center)(int rows, const double *in, const double *weights,
                                      size_t width, size_t anchor, double *mean, double *out)
{
    for (int i = 0; i < rows; i++, in += width, out += width) {
        const double origin = in[anchor];
        PSI_EACH(j, width) vec_store(out + j, vec_sub(vec_load(in + j), vec_all(origin)));
        const double shift = dense_dot(weights, out, width);
        PSI_EACH(j, width) vec_store(out + j, vec_sub(vec_load(out + j), vec_all(shift)));
        mean[i] = origin + shift;
    }
}

PSI_INLINE double nodes_inner(const double *d, const double *weights, size_t width,
                              const double *J, int columns, int i, int k)
{
    vec sum = vec_all(0.0);
    PSI_EACH(j, width) {
        const vec weighted = vec_mul(vec_load(weights + j), vec_load(d + i * width + j));
        sum = vec_madd(weighted, vec_load(d + k * width + j), sum);
    }
    double total = vec_sum(sum);
    for (int j = 0; j < columns; j++) total += J[i * columns + j] * J[k * columns + j];
    return total;
}

/* Modified Gram-Schmidt, which never squares the condition number and takes signed weights. */
PSI_INLINE int nodes_whiten(int n, double *d, const double *weights, size_t width, double *J,
                            int columns, double *L)
{
    for (int i = 0; i < n; i++) {
        double *row = d + i * width, explained = 0.0;
        for (int k = 0; k < i; k++) {
            const double along = nodes_inner(d, weights, width, J, columns, i, k);
            dense_subtract(row, along, d + k * width, width);
            for (int j = 0; j < columns; j++) J[i * columns + j] -= along * J[k * columns + j];
            L[i * n + k] = along;
            L[k * n + i] = 0.0;
            explained += along * along;
        }
        const double variance = nodes_inner(d, weights, width, J, columns, i, i);
        if (!(variance >= -NODES_NO_VARIANCE * explained)) return 0;
        const int flat = variance <= NODES_NO_VARIANCE * explained;
        L[i * n + i] = flat ? 0.0 : sqrt(variance);
        const double scale = flat ? 0.0 : 1.0 / L[i * n + i];
        dense_scale(row, scale, row, width);
        for (int j = 0; j < columns; j++) J[i * columns + j] *= scale;
    }
    return 1;
}

PSI_ENTRY int PSI_PATH(nodes_whiten)(int n, double *d, const double *weights, size_t width,
                                     double *J, int columns, double *L)
{
    if (n == 1 && columns == 1) return nodes_whiten(1, d, weights, width, J, 1, L);
    return nodes_whiten(n, d, weights, width, J, columns, L);
}

#include "hermite_terms.h"

PSI_PRIVATE double psi_terms_count(int dims, int degree)
{
    double count = degree >= 0;
    for (int k = 1; k <= degree; k++) count = count * ((double)dims + k) / k;
    return count;
}

static size_t terms_layout(psi_terms *t, int dims, int degree)
{
    const size_t count = (size_t)psi_terms_count(dims, degree);
    const size_t parents = (size_t)psi_terms_count(dims, degree - 1);
    size_t used = PSI_DOUBLES(sizeof *t);
    t->dims = dims;
    t->degree = degree;
    t->list = psi_claim(&used, PSI_DOUBLES(count * sizeof(psi_term)));
    t->up = psi_claim(&used, PSI_DOUBLES(parents * dims * sizeof(int)));
    t->powers = psi_claim(&used, PSI_DOUBLES(count * dims));
    return used;
}

PSI_PRIVATE size_t psi_terms_length(int dims, int degree)
{
    psi_terms t;
    if (dims < 1 || degree < 0 || degree > PSI_TERMS_MAX_DEGREE) return 0;
    if (psi_terms_count(dims, degree) * dims > PSI_TERMS_MAX_ENTRIES) return 0;
    return terms_layout(&t, dims, degree);
}

PSI_PRIVATE void psi_terms_init(psi_terms *t, int dims, int degree)
{
    terms_layout(t, dims, degree);
    psi_term *list = (psi_term *)((double *)t + t->list);
    int *up = (int *)((double *)t + t->up), count = 1;
    unsigned char *powers = (unsigned char *)((double *)t + t->powers);

    list[0] = (psi_term){1.0, 0, 0, 0};
    memset(powers, 0, dims);
    t->ends[0] = 0;
    t->ends[1] = 1;
    for (int d = 0; d < degree; d++) {
        const int first = t->ends[d], last = t->ends[d + 1];
        for (int i = first; i < last; i++)
            for (int k = list[i].axis; k < dims; k++) {
                memcpy(powers + count * dims, powers + i * dims, dims);
                const int power = ++powers[count * dims + k];
                list[count] = (psi_term){list[i].factorial * power, i, k, power};
                up[i * dims + k] = count++;
            }
        /* Raising an earlier axis commutes with raising the last, which is now known. */
        for (int i = first; i < last; i++)
            for (int k = 0; k < list[i].axis; k++)
                up[i * dims + k] = up[up[list[i].parent * dims + k] * dims + list[i].axis];
        t->ends[d + 2] = count;
    }
}

/* By Euler's identity, d E_d = (a't) E_(d-1) + (t'Ct) E_(d-2) for the parts of each degree. */
PSI_PRIVATE void psi_series_gaussian(const psi_terms *t, int degree, const double *a,
                                     const double *C, double *out)
{
    const int n = t->dims, *up = psi_terms_up(t);
    psi_clear(out, psi_terms_upto(t, degree));
    out[0] = 1.0;
    for (int d = 0; d < degree; d++)
        for (int i = psi_terms_upto(t, d - 1); i < psi_terms_upto(t, d); i++) {
            const double once = out[i] / (d + 1), twice = out[i] / (d + 2);
            for (int k = 0; k < n; k++) {
                const int raised = up[i * n + k];
                out[raised] += a[k] * once;
                if (d + 2 > degree) continue;
                for (int l = 0; l < n; l++) out[up[raised * n + l]] += C[k * n + l] * twice;
            }
        }
}

/* Horner's rule in q = t'Ct/2:  out = S + q out / j,  for j falling to 1. */
PSI_PRIVATE void psi_series_spread(const psi_terms *t, int degree, const double *S, const double *C,
                                   double *out)
{
    const int n = t->dims, *up = psi_terms_up(t);
    for (int i = 0; i < psi_terms_upto(t, degree); i++) out[i] = S[i];
    for (int j = degree / 2; j > 0; j--) {
        const double scale = 0.5 / j;
        for (int i = psi_terms_upto(t, degree - 2 * j) - 1; i >= 0; i--) {
            const double value = scale * out[i];
            out[i] = S[i];
            for (int k = 0; k < n; k++)
                for (int l = 0; l < n; l++) out[up[up[i * n + k] * n + l]] += C[k * n + l] * value;
        }
    }
}

/* Horner's rule over the tree in which each term hangs from its parent. */
static void series_horner(const psi_substitution *s, int term, int depth, double *out, double *work)
{
    const int n = s->to->dims, *up = psi_terms_up(s->to);
    const int length = psi_terms_upto(s->to, s->to_degree - depth);
    const int shorter = psi_terms_upto(s->to, s->to_degree - depth - 1);
    const double scale = s->c ? s->c[term] : 1.0;
    const double *base = s->base + (s->c ? 0 : (size_t)term * psi_terms_upto(s->to, s->to_degree));

    for (int i = 0; i < length; i++) out[i] = scale * base[i];
    if (depth == s->from_degree || !shorter) return;
    for (int k = psi_terms_list(s->from)[term].axis; k < s->from->dims; k++) {
        const int child = psi_terms_up(s->from)[term * s->from->dims + k];
        series_horner(s, child, depth + 1, work, work + shorter);
        for (int l = 0; l < n; l++) {
            const double slope = s->F[k * n + l];
            if (slope == 0.0) continue;
            for (int i = 0; i < shorter; i++) out[up[i * n + l]] += slope * work[i];
        }
    }
}

PSI_PRIVATE void psi_series_substitute(const psi_substitution *s, double *out, double *work)
{
    series_horner(s, 0, 0, out, work);
}

/* out += scale z_k w, up to `degree`, by  z_k He_m = He_(m+e_k) + m_k He_(m-e_k). */
static void series_add_times_axis(const psi_terms *t, const double *w, int w_degree, int k,
                                  double scale, int degree, double *out)
{
    const int n = t->dims, *up = psi_terms_up(t) + k;
    const unsigned char *powers = psi_terms_powers(t) + k;
    const int raised = psi_terms_upto(t, psi_lesser(w_degree, degree - 1));
    const int lowered = psi_terms_upto(t, psi_lesser(w_degree - 1, degree));
    for (int i = 0; i < raised; i++) out[up[i * n]] += scale * w[i];
    for (int i = 0; i < lowered; i++) out[i] += scale * (powers[i * n] + 1) * w[up[i * n]];
}

typedef struct {
    const psi_terms *from, *to;
    int degree;
    const double *c, *a, *B;
    double *out;
} series_rearrangement;

/* `he` is He_term(a + B z), and the series before it in memory belongs to the term's parent.
 * Each child follows from  He_(j+e_i)(y) = y_i He_j(y) - j_i He_(j-e_i)(y). */
static void series_rearrange_from(const series_rearrangement *r, int term, int depth, double *he)
{
    const psi_term *j = psi_terms_list(r->from) + term;
    const int n = r->to->dims, length = psi_terms_upto(r->to, depth);
    const int stride = psi_terms_upto(r->to, r->degree);
    double *next = he + stride;

    for (int m = 0; m < length; m++) r->out[m] += r->c[term] * he[m];
    if (depth == r->degree) return;
    for (int i = j->axis; i < r->from->dims; i++) {
        psi_clear(next, psi_terms_upto(r->to, depth + 1));
        for (int m = 0; m < length; m++) next[m] = r->a[i] * he[m];
        for (int k = 0; k < n; k++)
            series_add_times_axis(r->to, he, depth, k, r->B[i * n + k], depth + 1, next);
        if (i == j->axis)
            for (int m = 0; m < psi_terms_upto(r->to, depth - 1); m++)
                next[m] -= j->power * he[m - stride];
        series_rearrange_from(r, psi_terms_up(r->from)[term * r->from->dims + i], depth + 1, next);
    }
}

PSI_PRIVATE void psi_series_rearrange(const psi_terms *from, const psi_terms *to, int degree,
                                      const double *c, const double *a, const double *B,
                                      double *out, double *work)
{
    const series_rearrangement r = {from, to, degree, c, a, B, out};
    psi_clear(out, psi_terms_upto(to, degree));
    work[0] = 1.0;
    series_rearrange_from(&r, 0, 0, work);
}

PSI_PRIVATE void psi_series_products(const psi_terms *t, const double *w, int w_degree,
                                     int by_degree, int degree, double *out, size_t stride)
{
    const psi_term *list = psi_terms_list(t);
    const int longest = psi_terms_upto(t, psi_lesser(w_degree, degree) + by_degree);
    int held = psi_lesser(w_degree, degree + by_degree); /* the degree of the rows so far */

    psi_clear(out, longest);
    psi_copy(out, w, psi_terms_upto(t, held));
    for (int d = 1; d <= by_degree; d++) {
        /* Each factor still to come can bring a term down by one degree. */
        const int wanted = psi_lesser(w_degree + d, degree + by_degree - d);
        for (int b = psi_terms_upto(t, d - 1); b < psi_terms_upto(t, d); b++) {
            double *row = out + b * stride;
            const double *before = out + list[list[b].parent].parent * stride;
            for (int m = 0; m < longest; m++) row[m] = (1 - list[b].power) * before[m];
            series_add_times_axis(t, out + list[b].parent * stride, held, list[b].axis, 1.0,
                                  wanted, row);
        }
        held = wanted;
    }
}

static int terms_cholesky(int n, const double *P, double least_pivot, double *L)
{
    psi_clear(L, n * n);
    for (int i = 0; i < n; i++) {
        const double variance = P[i * n + i];
        double rest = variance;
        for (int j = 0; j < i; j++) {
            double sum = P[i * n + j];
            for (int k = 0; k < j; k++) sum -= L[i * n + k] * L[j * n + k];
            if (L[j * n + j] > 0.0) L[i * n + j] = sum / L[j * n + j];
            else if (!(fabs(sum) <= 2e-4 * sqrt(variance) * sqrt(P[j * n + j]))) return 0;
            rest -= L[i * n + j] * L[i * n + j];
        }
        if (!(rest >= -1e-6 * variance)) return 0;
        if (rest > least_pivot * variance) L[i * n + i] = sqrt(rest);
    }
    return 1;
}

/* A pivot that is mostly rounding error spoils the rows below it, and is better taken as zero. */
PSI_PRIVATE int psi_hermite_cholesky(int n, const double *P, double *L)
{
    return terms_cholesky(n, P, 8 * n * PSI_EPSILON, L) ||
           terms_cholesky(n, P, PSI_ACCUMULATED, L) || terms_cholesky(n, P, 2 * PSI_AGREEMENT, L);
}

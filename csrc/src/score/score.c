/* The Kalman predictor, in numbers that carry their derivatives: each is `w` doubles, of which the
 * first is its value. A step forms the joint distribution of the next state and the outputs, and
 * conditions it on each measured output in turn. That covers gaps and correlated noises alike.
 *
 * A diffuse state is a coefficient in a regression, as in de Jong's diffuse filter: beside the
 * mean runs a column for its effect. The first sweep solves that regression over the whole record,
 * so it does not matter how little the first samples tell. The second starts at the solution, with
 * columns whose innovations are orthonormal. The derivative of the regression's log-determinant is
 * then that of their squares, and they are treated just as the mean is.
 */
#include "score.h"

#define SCORE_REVIEW 16        /* rows between looks for what has settled or faded */
#define SCORE_LEAST_SHARE 1e-9 /* of its terms, that a variance must keep */

typedef struct {
    size_t row, width;
    size_t diffuse, columns; /* the mean is column 0; the others are dropped once they fade */
    int settled;             /* the gains repeat, for as long as the gaps do */
    double logs_sum, squares;
    /* Offsets of arrays, for N = n + p and c = 1 + diffuse. */
    size_t P, joint;          /* numbers (n, n), and the lower triangle of (N, N) */
    size_t product, turned;   /* numbers: a row (n) of M P, and P M' (n, N) */
    size_t x, z;              /* numbers (n, c) and (N, c) */
    size_t gains, variances;  /* numbers (p, N), and (p) as 1 / F followed by dF / F */
    size_t logs;              /* (p): log 2 pi F */
    size_t terms;             /* (N): the joint variances before any conditioning */
    size_t prior, seen;       /* (n): the variances lent to diffuse states; and scratch */
    size_t U, D, own, line;   /* the regression as U' D U, its columns' squares, and a new row */
    size_t gradient, information, shared; /* (w), (w, w) and (c, w) */
    size_t size;
} score_state;

static score_state score_layout(const psi_score_problem *q)
{
    const size_t n = q->n, p = q->p, N = n + p, w = 1 + q->k;
    size_t used = PSI_DOUBLES(sizeof(score_state)), c = 1;
    for (size_t i = 0; i < n; i++) c += q->diffuse[i] != 0;
    score_state s = {0};
    s.diffuse = c - 1;
    s.P = psi_claim(&used, n * n * w);
    s.product = psi_claim(&used, n * w);
    s.turned = psi_claim(&used, n * N * w);
    s.joint = psi_claim(&used, N * N * w);
    s.x = psi_claim(&used, n * c * w);
    s.z = psi_claim(&used, N * c * w);
    s.gains = psi_claim(&used, p * N * w);
    s.variances = psi_claim(&used, p * w);
    s.logs = psi_claim(&used, p);
    s.terms = psi_claim(&used, N);
    s.prior = psi_claim(&used, n);
    s.seen = psi_claim(&used, 3 * n);
    s.U = psi_claim(&used, c * c);
    s.D = psi_claim(&used, c);
    s.own = psi_claim(&used, c);
    s.line = psi_claim(&used, c);
    s.gradient = psi_claim(&used, w);
    s.information = psi_claim(&used, w * w);
    s.shared = psi_claim(&used, c * w);
    s.size = used;
    return s;
}

PSI_PRIVATE size_t psi_score_work(const psi_score_problem *problem)
{
    return score_layout(problem).size;
}

/* The matrix of `size` entries that applies to a row. */
PSI_FORCE_INLINE psi_score_matrix score_at(psi_score_matrix M, size_t row, size_t size, size_t w)
{
    const size_t first = M.varies ? row * size : 0;
    M.values += first;
    M.slopes = M.slopes && w > 1 ? M.slopes + first * w : NULL;
    return M;
}

PSI_FORCE_INLINE void score_load(double *restrict to, psi_score_matrix from, size_t entry, size_t w)
{
    to[0] = from.values[entry];
    for (size_t l = 1; l < w; l++) to[l] = from.slopes[entry * w + l];
}

/* to += sign * factor * from, for `count` numbers and a factor that is a number too. */
PSI_FORCE_INLINE void score_madd(double *restrict to, double sign, const double *restrict factor,
                                 const double *restrict from, size_t count, size_t w)
{
    const double value = sign * factor[0];
    for (size_t i = 0; i < count; i++, to += w, from += w) {
        const double other = sign * from[0], first = to[0] + value * from[0];
        for (size_t l = 0; l < w; l++) to[l] += value * from[l] + other * factor[l];
        to[0] = first;
    }
}

/* Any finite variance may be added to a diffuse one. These are about what one sample leaves, and
 * keep the recursion going where a sensor is exact or a mode is unstable. */
static void score_lend_variances(const psi_score_problem *q, score_state *s)
{
    const size_t n = q->n, N = n + q->p, across = n + q->m + 1;
    const double *M = q->M.values, *W = q->W.values;
    double *precision = PSI_AT(s, prior), *seen = PSI_AT(s, seen);
    double *next = seen + n, *effect = next + n;
    psi_clear(precision, n);
    for (size_t j = n; j < N; j++) {
        double noise = W[j * N + j];
        psi_clear(effect, n);
        for (size_t t = 0; q->M.varies && t < q->length; t++)
            for (size_t i = 0; i < n; i++) {
                const double entry = M[(t * N + j) * across + i];
                if (entry * entry > effect[i]) effect[i] = entry * entry;
            }
        psi_copy(seen, M + j * across, n);
        for (size_t t = 0; t < n; t++) {
            psi_clear(next, n);
            for (size_t i = 0; i < n; i++) {
                effect[i] += seen[i] * seen[i];
                noise += seen[i] * psi_dot(W + i * N, seen, n);
                psi_axpy(next, seen[i], M + i * across, n);
            }
            psi_copy(seen, next, n);
        }
        if (noise > 0.0) psi_axpy(precision, 1.0 / noise, effect, n);
    }
    for (size_t i = 0; i < n; i++)
        precision[i] = q->diffuse[i] && precision[i] > 0.0 ? 1.0 / precision[i] : 0.0;
}

/* Back to the first row, with columns of zero. */
static void score_rewind(const psi_score_problem *q, score_state *s, size_t w)
{
    const size_t n = q->n, c = 1 + s->diffuse;
    double *P = PSI_AT(s, P), *x = PSI_AT(s, x);
    s->row = 0, s->width = w, s->columns = c, s->settled = 0;
    psi_clear(x, n * c * w);
    for (size_t i = 0; i < n * n; i++) score_load(P + i * w, q->P0, i, w);
    for (size_t i = 0; i < n; i++) {
        score_load(x + i * c * w, q->x0, i, w);
        PSI_AT(s, terms)[i] = P[(i * n + i) * w] += PSI_AT(s, prior)[i];
    }
}

PSI_PRIVATE void psi_score_begin(const psi_score_problem *q, double *work)
{
    score_state *s = (score_state *)work;
    *s = score_layout(q);
    psi_clear(PSI_AT(s, U), s->size - s->U);
    score_lend_variances(q, s);
    score_rewind(q, s, 1);
    for (size_t i = 0, column = 1; i < q->n; i++)
        if (q->diffuse[i]) PSI_AT(s, x)[i * s->columns + column++] = 1.0;
}

/* The joint covariance M P M' + W. */
PSI_FORCE_INLINE void score_spread(const psi_score_problem *q, score_state *s, psi_score_matrix M,
                                   psi_score_matrix W, size_t w)
{
    const size_t n = q->n, N = n + q->p, across = n + q->m + 1;
    double *product = PSI_AT(s, product), *turned = PSI_AT(s, turned), *joint = PSI_AT(s, joint);
    for (size_t i = 0; i < N; i++) {
        const double *entries = M.values + i * across;
        double *row = joint + i * N * w;
        for (size_t l = 0; l < n * w; l++) product[l] = 0.0;
        for (size_t l = 0; l < n; l++)
            if (entries[l] != 0.0) psi_axpy(product, entries[l], PSI_AT(s, P) + l * n * w, n * w);
        for (size_t l = 0; l < n; l++)
            for (size_t j = 0; j < w; j++) turned[(l * N + i) * w + j] = product[l * w + j];
        for (size_t j = 0; j <= i; j++) score_load(row + j * w, W, i * N + j, w);
        for (size_t l = 0; l < n; l++)
            if (entries[l] != 0.0) psi_axpy(row, entries[l], turned + l * N * w, (i + 1) * w);
    }
    for (size_t i = 0; M.slopes && i < N; i++) /* dM P M' and its transpose */
        for (size_t l = 0; l < n; l++) {
            const double *slopes = M.slopes + (i * across + l) * w, *column = turned + l * N * w;
            if (!psi_any_nonzero(slopes, w)) continue;
            for (size_t j = 0; j <= i; j++)
                psi_axpy(joint + (i * N + j) * w, column[j * w], slopes, w);
            for (size_t j = i; j < N; j++)
                psi_axpy(joint + (j * N + i) * w, column[j * w], slopes, w);
        }
}

/* Whether the joint covariance's leading block repeats P, in its value and every derivative. */
static int score_repeats(const score_state *s, size_t n, size_t N)
{
    const size_t w = s->width;
    for (size_t l = 0; l < w; l++) {
        const double *P = PSI_AT(s, P) + l, *joint = PSI_AT(s, joint) + l;
        for (size_t i = 0; i < n; i++)
            for (size_t j = 0; j <= i; j++) {
                const double old = P[(i * n + j) * w];
                const double size = sqrt(fabs(P[(i * n + i) * w] * P[(j * n + j) * w])) + fabs(old);
                if (!(fabs(joint[(i * N + j) * w] - old) <= PSI_RESOLUTION * size)) return 0;
            }
    }
    return 1;
}

/* The part of a step that the measured values do not enter: the gains, and the next P. */
PSI_FORCE_INLINE int score_gains(const psi_score_problem *q, score_state *s, psi_score_matrix M,
                                 const double *y, size_t w)
{
    const size_t n = q->n, N = n + q->p, across = n + q->m + 1;
    double *joint = PSI_AT(s, joint), *terms = PSI_AT(s, terms), *P = PSI_AT(s, P);
    score_spread(q, s, M, score_at(q->W, s->row, N * N, w), w);
    for (size_t j = n; j < N; j++) {
        terms[j] = joint[(j * N + j) * w];
        for (size_t l = 0; l < n; l++)
            terms[j] += M.values[j * across + l] * M.values[j * across + l] * terms[l];
    }
    for (size_t i = 0; i < n; i++) terms[i] = joint[(i * N + i) * w];
    for (size_t j = N; j-- > n;) {
        if (isnan(y[j - n])) continue;
        const double *row = joint + j * N * w, *F = row + j * w;
        if (!(F[0] > SCORE_LEAST_SHARE * terms[j] + PSI_FADED)) return 0;
        double *variance = PSI_AT(s, variances) + (j - n) * w;
        const double precision = variance[0] = 1.0 / F[0];
        for (size_t l = 1; l < w; l++) variance[l] = F[l] * precision;
        if (w == 1) PSI_AT(s, logs)[j - n] = PSI_LOG_2PI + log(F[0]);
        for (size_t i = 0; i < j; i++) {
            double *gain = PSI_AT(s, gains) + ((j - n) * N + i) * w;
            const double value = row[i * w] * precision;
            for (size_t l = 0; l < w; l++) gain[l] = (row[i * w + l] - value * F[l]) * precision;
            gain[0] = value;
            score_madd(joint + i * N * w, -1.0, gain, row, i + 1, w);
        }
    }
    const int may_settle = s->row % SCORE_REVIEW == 0 && !q->M.varies && !q->W.varies;
    s->settled = may_settle && score_repeats(s, n, N);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++)
            for (size_t l = 0; l < w; l++)
                P[(i * n + j) * w + l] = P[(j * n + i) * w + l] = joint[(i * N + j) * w + l];
    return 1;
}

/* Adds a row of innovations to the regression, by Gentleman's rotations. */
PSI_FORCE_INLINE void score_regress(score_state *s, const double *errors, double weight, size_t c)
{
    double *line = PSI_AT(s, line), *D = PSI_AT(s, D);
    line[0] = errors[0];
    for (size_t i = 1; i < c; i++) {
        line[i] = errors[i];
        PSI_AT(s, own)[i] += weight * errors[i] * errors[i];
    }
    for (size_t i = c; i-- > 1;) {
        double *u = PSI_AT(s, U) + i * c;
        const double lead = line[i], grown = D[i] + weight * lead * lead;
        if (grown < PSI_UNDERFLOW) continue;
        const double inverse = 1.0 / grown, kept = D[i] * inverse, taken = weight * lead * inverse;
        for (size_t j = 0; j < i; j++) {
            const double entry = line[j];
            line[j] = entry - lead * u[j];
            u[j] = kept * u[j] + taken * entry;
        }
        D[i] = grown, weight *= kept;
    }
    s->squares += weight * line[0] * line[0];
}

/* Adds what one output tells to the gradient and the information. Their first places are idle. */
PSI_FORCE_INLINE void score_gather(score_state *s, const double *errors, const double *variance,
                                   size_t c, size_t w)
{
    double *gradient = PSI_AT(s, gradient), squares = 0.0;
    for (size_t i = 0; i < c; i++) {
        const double weighted = variance[0] * errors[i * w];
        squares += weighted * errors[i * w];
        psi_axpy(gradient, weighted, errors + i * w, w);
        if (i) psi_axpy(PSI_AT(s, shared) + i * w, weighted, errors, w);
    }
    psi_axpy(gradient, 0.5 * (1.0 - squares), variance, w);
    for (size_t l = 1; l < w; l++) {
        double *restrict row = PSI_AT(s, information) + l * w;
        const double by_error = variance[0] * errors[l], by_variance = 0.5 * variance[l];
        for (size_t i = 0; i < w; i++) row[i] += by_error * errors[i] + by_variance * variance[i];
    }
}

/* Moves the mean and the `c` - 1 other columns over one row. */
PSI_FORCE_INLINE void score_move(const psi_score_problem *q, score_state *s, psi_score_matrix M,
                                 const double *y, size_t c, size_t w)
{
    const size_t n = q->n, m = q->m, N = n + q->p, across = n + m + 1;
    const double *u = q->u + s->row * m;
    double *x = PSI_AT(s, x), *z = PSI_AT(s, z);
    for (size_t i = 0; i < N; i++) {
        double *row = z + i * c * w;
        const double *entries = M.values + i * across;
        for (size_t l = 0; l < c * w; l++) row[l] = 0.0;
        row[0] = entries[n + m] + psi_dot(entries + n, u, m);
        for (size_t l = 0; l < n; l++)
            if (entries[l] != 0.0) psi_axpy(row, entries[l], x + l * c * w, c * w);
        if (!M.slopes) continue;
        const double *slopes = M.slopes + i * across * w;
        for (size_t l = 0; l < n; l++) {
            if (c > 1 && !psi_any_nonzero(slopes + l * w, w)) continue;
            for (size_t j = 0; j < c; j++)
                psi_axpy(row + j * w, x[(l * c + j) * w], slopes + l * w, w);
        }
        for (size_t l = 0; l <= m; l++) psi_axpy(row, l < m ? u[l] : 1.0, slopes + (n + l) * w, w);
    }
    for (size_t j = N; j-- > n;) {
        if (isnan(y[j - n])) continue;
        const double *variance = PSI_AT(s, variances) + (j - n) * w;
        double *errors = z + j * c * w;
        errors[0] -= y[j - n];
        if (w == 1) {
            s->logs_sum += PSI_AT(s, logs)[j - n];
            score_regress(s, errors, variance[0], c);
        } else {
            score_gather(s, errors, variance, c, w);
        }
        for (size_t i = 0; i < j; i++)
            score_madd(z + i * c * w, -1.0, PSI_AT(s, gains) + ((j - n) * N + i) * w, errors, c, w);
    }
    for (size_t l = 0; l < n * c * w; l++) x[l] = z[l];
}

/* Sets to zero what would soon be denormal, and drops the columns once they are below rounding. */
static void score_review(score_state *s, size_t n)
{
    const size_t w = s->width, c = s->columns;
    double *x = PSI_AT(s, x), *P = PSI_AT(s, P);
    int faded = c > 1;
    for (size_t i = 0; i < n * c * w; i++)
        if (fabs(x[i]) < PSI_FADED) x[i] = 0.0;
    for (size_t i = 0; !s->settled && i < n * n * w; i++)
        if (fabs(P[i]) < PSI_FADED * PSI_FADED) P[i] = 0.0;
    for (size_t i = 0; faded && i < n; i++) {
        const double rounding = PSI_EPSILON * PSI_EPSILON * fabs(P[(i * n + i) * w]);
        for (size_t j = 1; j < c; j++) {
            /* The first sweep's columns began as units, and the second's as deviations. */
            const double entry = x[(i * c + j) * w];
            faded &= entry * entry <= rounding * (w == 1 ? PSI_AT(s, own)[j] : 1.0);
        }
    }
    if (!faded) return;
    for (size_t i = 1; i < n; i++) psi_copy(x + i * w, x + i * c * w, w);
    s->columns = 1;
}

PSI_FORCE_INLINE int score_rows(const psi_score_problem *problem, score_state *s, size_t count,
                                size_t n, size_t p, size_t w)
{
    psi_score_problem sized = *problem, *q = &sized; /* in which n and p may be constants */
    sized.n = n, sized.p = p;
    const size_t size = (n + p) * (n + q->m + 1);
    for (const size_t end = s->row + count; s->row < end; s->row++) {
        const psi_score_matrix M = score_at(q->M, s->row, size, w);
        const double *y = q->y + s->row * p;
        for (size_t j = 0; s->settled && j < p; j++)
            s->settled = !isnan(y[j]) == !isnan((y - p)[j]);
        if (!s->settled && !score_gains(q, s, M, y, w)) return 0;
        if (s->columns == 1)
            score_move(q, s, M, y, 1, w);
        else if (PSI_IS_CONSTANT(n) && s->columns == 1 + n)
            score_move(q, s, M, y, 1 + n, w);
        else
            score_move(q, s, M, y, s->columns, w);
        if (s->row % SCORE_REVIEW == SCORE_REVIEW - 1) score_review(s, n);
    }
    return 1;
}

PSI_PRIVATE int psi_score_rows(const psi_score_problem *q, double *work, size_t count)
{
    score_state *s = (score_state *)work;
    const size_t n = q->n, p = q->p, w = s->width;
    if (n == 2 && p == 1 && w == 1) return score_rows(q, s, count, 2, 1, 1);
    if (n == 2 && p == 1 && w == 4) return score_rows(q, s, count, 2, 1, 4);
    switch (w) {
    case 1: return score_rows(q, s, count, n, p, 1);
    case 3: return score_rows(q, s, count, n, p, 3);
    case 4: return score_rows(q, s, count, n, p, 4);
    case 5: return score_rows(q, s, count, n, p, 5);
    default: return score_rows(q, s, count, n, p, w);
    }
}

PSI_PRIVATE double psi_score_cost(const double *work, double *squares)
{
    const score_state *s = (const score_state *)work;
    double logs = s->logs_sum;
    for (size_t i = 1; i <= s->diffuse; i++) {
        if (!(PSI_AT(s, D)[i] > PSI_EPSILON * PSI_AT(s, own)[i])) return NAN;
        logs += log(PSI_AT(s, D)[i]);
    }
    *squares += s->squares;
    return 0.5 * (logs + s->squares);
}

PSI_PRIVATE void psi_score_turn(const psi_score_problem *q, double *work)
{
    score_state *s = (score_state *)work;
    const size_t w = 1 + q->k, c = 1 + s->diffuse;
    const double *U = PSI_AT(s, U);
    double *solution = PSI_AT(s, line);
    score_rewind(q, s, w);
    for (size_t j = 0; j < c; j++) { /* column j of the inverse of the regression's factor */
        psi_clear(solution, c);
        solution[j] = j ? 1.0 / sqrt(PSI_AT(s, D)[j]) : 1.0;
        for (size_t i = j + 1; i < c; i++) solution[i] = -psi_dot(U + i * c, solution, i);
        for (size_t i = 0, column = 1; i < q->n; i++)
            if (q->diffuse[i]) PSI_AT(s, x)[(i * c + j) * w] += solution[column++];
    }
}

PSI_PRIVATE void psi_score_add(const psi_score_problem *q, double *work, double *gradient,
                               double *information)
{
    const score_state *s = (score_state *)work;
    const size_t k = q->k, w = 1 + k;
    psi_axpy(gradient, 1.0, PSI_AT(s, gradient) + 1, k);
    for (size_t l = 0; l < k; l++) {
        psi_axpy(information + l * k, 1.0, PSI_AT(s, information) + (1 + l) * w + 1, k);
        for (size_t i = 1; i <= s->diffuse; i++) { /* less what the first state could do as well */
            const double *shared = PSI_AT(s, shared) + i * w + 1;
            psi_axpy(information + l * k, -shared[l], shared, k);
        }
    }
}

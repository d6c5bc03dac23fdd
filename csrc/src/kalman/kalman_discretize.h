/* Zero-order-hold sampling of a continuous model, by Taylor series and doubling.
 *
 * It carries E = exp(A h) - I, which loses nothing when a badly scaled A makes h needlessly
 * short, and never forms exp(-A h), which overflows for a stiff A. The rows of E', of Q and
 * of B' are stacked, so one product advances all three series.
 */

enum { DISCRETIZE_MOST_TERMS = 40, DISCRETIZE_MOST_DOUBLINGS = 2100 };

PSI_KERNEL int discretize_halvings(const double *At, size_t n, size_t w, double *h)
{
    double norm = 0.0;
    for (size_t i = 0; i < n; i++) {
        double across = 0.0, down = 0.0;
        for (size_t j = 0; j < n; j++) across += fabs(At[i * w + j]), down += fabs(At[j * w + i]);
        if (across + down > norm) norm = across + down;
    }
    int halvings = 0;
    for (; norm * *h > 0.5 && halvings < DISCRETIZE_MOST_DOUBLINGS; halvings++) *h *= 0.5;
    return halvings;
}

/* Adds `term` to `sum`; returns whether that changed any entry. */
PSI_INLINE int discretize_accumulate(double *sum, const double *term, size_t length)
{
    vec change = vec_all(0.0);
    PSI_EACH(j, length) {
        const vec before = vec_load(sum + j), after = vec_add(before, vec_load(term + j));
        change = vec_max(change, vec_abs(vec_sub(after, before)));
        vec_store(sum + j, after);
    }
    return vec_sum(change) > 0.0;
}

/* Replaces the continuous At, Q and Bt of the plain motion by those over f->interval. */
PSI_OUTLINED void discretize_motion(psi_kalman *f)
{
    const size_t n = f->n, w = f->at.w, square = n * w, rows = 2 * n + f->m, length = rows * w;
    double *At = KALMAN_AT(f, At), *Q = KALMAN_AT(f, Q), *Bt = KALMAN_AT(f, Bt);
    double *sum = KALMAN_AT(f, series), *term = sum + length, *next = term + length;
    double h = f->interval;
    const int doublings = discretize_halvings(At, n, w, &h);

    dense_scale(At, h, At, square);
    dense_copy(term, At, square);
    dense_scale(term + square, h, Q, square);
    dense_scale(term + 2 * square, h, Bt, f->m * w);
    dense_copy(sum, term, length);
    for (int order = 2; order < DISCRETIZE_MOST_TERMS; order++) {
        const double share = 1.0 / order, *QAt = next + square;
        dense_product(f->dgemm, next, NULL, dense_plain(term, w), At, rows, n, w, DENSE_ADD);
        dense_scale(term, share, next, length);
        for (size_t i = 0; i < n; i++)
            for (size_t j = 0; j < n; j++)
                term[square + i * w + j] = share * (QAt[i * w + j] + QAt[j * w + i]);
        if (!discretize_accumulate(sum, term, length)) break;
    }

    /* With F = I + E: E <- E + E F, B <- B + F B, Q <- Q + F Q F'. */
    for (int i = 0; i < doublings; i++) {
        dense_product(f->dgemm, next, sum, dense_plain(sum, w), sum, rows, n, w, DENSE_ADD);
        dense_product(f->dgemm, term, next + square, dense_transposed(sum, w), next + square, n, n,
                      w, DENSE_ADD);
        dense_copy(next + square, term, square);
        discretize_accumulate(sum, next, length);
    }

    dense_copy(At, sum, square);
    for (size_t i = 0; i < n; i++) At[i * w + i] += 1.0;
    dense_copy(Q, sum + square, square);
    vec_mirror(Q, n, w);
    dense_copy(Bt, sum + 2 * square, f->m * w);
}

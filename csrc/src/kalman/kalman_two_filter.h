/* The two-filter smoother, for where the adjoint recursion would lose digits. A backward filter
 * keeps what the later rows say about a state as n independent pseudo-measurements of it,
 * z = H dx + noise, where dx is the state less the filter's mean. The smoothed estimate is the
 * filter's posterior corrected by them, in factored form, so vague and diffuse priors, singular Q
 * and exact sensors need nothing of their own. A row of zeros says nothing. */

/* row -= factor * other, with what cancels set to zero: an exact row must not keep rounding. */
PSI_INLINE void backward_subtract(double *row, double factor, const double *other, size_t n)
{
    for (size_t j = 0; factor != 0.0 && j < n; j++) {
        const double left = row[j] - factor * other[j];
        row[j] = fabs(left) <= PSI_ROUNDING(8) * fabs(row[j]) ? 0.0 : left;
    }
}

/* Makes the rows independent, given U of their noise's factors. */
PSI_KERNEL void backward_whiten(double *H, double *z, const double *U, size_t n, size_t w)
{
    for (size_t j = n; j-- > 0;) {
        for (size_t i = 0; i < j; i++) {
            backward_subtract(H + i * w, U[j * w + i], H + j * w, n);
            z[i] -= U[j * w + i] * z[j];
        }
    }
}

/* out = sign * H P H' for the P of `slot`. HP is scratch. */
PSI_KERNEL void backward_spread(const psi_kalman *f, double *out, const double *H, int slot,
                                double sign, double *HP)
{
    const size_t n = f->n, w = f->at.w;
    dense_product(f->dgemm, HP, NULL, dense_plain(H, w), KALMAN_SLOT(f, P, slot), n, n, w,
                  DENSE_ADD);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++)
            out[i * w + j] = out[j * w + i] = sign * dense_dot(HP + i * w, H + j * w, w);
}

/* Takes over from the adjoint recursion, whose r and N are H' F^-1 z and H' F^-1 H for the
 * innovation covariance F = H P H' + noise, with P the prior read before this one. */
PSI_OUTLINED void backward_from_adjoint(psi_kalman *f, double *carry, const kalman_carry_layout *at)
{
    const size_t n = f->n, w = f->at.w;
    double *r = carry + at->r, *N = carry + at->N, *H = carry + at->H, *z = carry + at->z;
    double *weights = carry + at->noise, *noise = carry + at->M;

    /* Lifted clear of rounding, N keeps every direction in which r has a part. */
    for (size_t j = 0; j < n; j++) N[j * w + j] *= 1.0 + 2.0 * PSI_ROUNDING(n);
    factored_from_matrix(f, N, H, weights);
    for (size_t j = n; j-- > 0;) {
        z[j] = r[j];
        dense_subtract(r, z[j], H + j * w, w);
        if (weights[j] * PSI_UNBOUNDED > 1.0) z[j] /= weights[j];
        else
            psi_clear(H + j * w, w), z[j] = 0.0, weights[j] = 1.0;
    }
    backward_spread(f, noise, H, !f->prior, -1.0, carry + at->Z);
    for (size_t i = 0; i < n; i++) noise[i * w + i] += 1.0 / weights[i];
    factored_from_matrix(f, noise, carry + at->V, weights);
    backward_whiten(H, z, carry + at->V, n, w);
}

/* The reverse, at this step's prior. Returns 0 if F is ill-conditioned. */
PSI_OUTLINED int backward_to_adjoint(psi_kalman *f, double *carry, const kalman_carry_layout *at)
{
    const size_t n = f->n, w = f->at.w;
    double *H = carry + at->table, *z = carry + at->table_z, *variance = carry + at->table_noise;
    double *F = carry + at->M, *weighted = carry + at->Z;
    dense_copy(H, carry + at->H, n * w);
    dense_copy(z, carry + at->z, w);
    backward_spread(f, F, H, f->prior, 1.0, weighted);
    for (size_t i = 0; i < n; i++) F[i * w + i] += carry[at->noise + i];
    factored_from_matrix(f, F, carry + at->V, variance);
    backward_whiten(H, z, carry + at->V, n, w);
    for (size_t i = 0; i < n; i++) {
        if (!(variance[i] * PSI_MOST_GROWTH > F[i * w + i])) return 0;
        dense_scale(weighted + i * w, 1.0 / variance[i], H + i * w, w);
    }
    dense_product(f->dgemm, carry + at->r, NULL, dense_plain(z, 0), weighted, 1, n, w, DENSE_ADD);
    dense_product(f->dgemm, carry + at->N, NULL, dense_transposed(H, w), weighted, n, n, w,
                  DENSE_ADD);
    return 1;
}

/* From measurements of the next state to those of this one: the process noise joins theirs. */
PSI_KERNEL void backward_step_back(psi_kalman *f, double *carry, const kalman_carry_layout *at,
                                   int motion)
{
    const size_t n = f->n, w = f->at.w, rank = model_noise_rank(f, motion);
    double *H = carry + at->H, *rows = KALMAN_AT(f, work), *weights = KALMAN_AT(f, weights);
    psi_clear(rows, (n + rank) * w);
    for (size_t i = 0; i < n; i++) {
        rows[i * w + i] = 1.0;
        for (size_t s = 0; s < rank; s++)
            rows[(n + s) * w + i] = dense_dot(H + i * w, KALMAN_MOTION(f, noise, motion) + s * w,
                                              w);
    }
    psi_copy(weights, carry + at->noise, n);
    psi_copy(weights + n, KALMAN_MOTION(f, noise_weights, motion), rank);
    factored_triangulate(f, rows, weights, n + rank, carry + at->V, carry + at->noise, NULL, NULL);
    backward_whiten(H, carry + at->z, carry + at->V, n, w);
    dense_product(f->dgemm, carry + at->Z, NULL, dense_plain(H, w), KALMAN_MOTION(f, A, motion), n,
                  n, w, DENSE_ADD);
    dense_copy(H, carry + at->Z, n * w);
}

/* Makes the anchor stand for both of this step's means, since they may be too large to refer to.
 * If the next step had let it go, the pseudo-measurements still refer to the mean. */
PSI_KERNEL void backward_to_anchor(psi_kalman *f, double *carry, const kalman_carry_layout *at)
{
    const size_t w = f->at.w;
    const double *anchor = KALMAN_ANCHOR(f, KALMAN_POSTERIOR);
    if (!f->shape[!f->prior].anchored) {
        double *apart = carry + at->dx;
        psi_clear(apart, w);
        anchor_add_shift(f, KALMAN_POSTERIOR, apart);
        for (size_t i = 0; i < f->n; i++)
            carry[at->z + i] += dense_dot(carry + at->H + i * w, apart, w);
    }
    dense_copy(KALMAN_AT(f, x), anchor, w);
    dense_copy(KALMAN_AT(f, x_post), anchor, w);
    for (size_t i = 0; i < f->p; i++)
        KALMAN_AT(f, innovation)[i] =
            KALMAN_AT(f, reading)[i] - dense_dot(KALMAN_AT(f, C) + i * w, anchor, w);
}

/* Corrects the posterior by the pseudo-measurements, leaving the change of its mean in dx. */
PSI_KERNEL void backward_apply(psi_kalman *f, double *carry, const kalman_carry_layout *at)
{
    const size_t n = f->n, w = f->at.w;
    const double *H = carry + at->H, *noise = carry + at->noise;
    double *dx = carry + at->dx, *gain = carry + at->gain, *priority = carry + at->a;
    const int anchored = f->shape[KALMAN_POSTERIOR].anchored;
    if (anchored) backward_to_anchor(f, carry, at);
    factored_enter(f, KALMAN_POSTERIOR);
    psi_clear(dx, w);

    /* A noisy row would throw a diffuse state far off, and digits be lost on the way back, so
     * the most precise go first. */
    for (size_t i = 0; i < n; i++) {
        const double reach = psi_kalman_diffuse_reach(f, KALMAN_POSTERIOR, H + i * w);
        priority[i] = reach > 0.0 ? reach / (noise[i] + PSI_TINIEST) : 0.0;
    }
    for (size_t turn = 0; turn < n; turn++) {
        size_t i = 0;
        for (size_t j = 1; j < n; j++)
            if (priority[j] > priority[i]) i = j;
        priority[i] = -1.0;
        double error = carry[at->z + i] - dense_dot(H + i * w, dx, w);
        factored_measure(f, H + i * w, noise[i], gain, &error);
        if (!anchored) dense_subtract(dx, -error, gain, w);
    }
    if (anchored) anchor_add_shift(f, KALMAN_POSTERIOR, dx);
    factored_expand(f, KALMAN_POSTERIOR);
}

/* Merges one measurement into the table, whose row j, unless empty, starts with a 1 at j.
 * This is Gentleman's rotation, on variances so that zero is allowed. Destroys `h`. */
PSI_KERNEL void backward_merge(const psi_kalman *f, double *carry, const kalman_carry_layout *at,
                               double *h, double z, double noise)
{
    const size_t n = f->n, w = f->at.w;
    double *table_z = carry + at->table_z, *table_noise = carry + at->table_noise, largest = 0.0;
    for (size_t j = 0; j < n; j++)
        if (fabs(h[j]) > largest) largest = fabs(h[j]);
    for (size_t j = 0; j < n; j++) {
        double *row = carry + at->table + j * w;
        const double lead = h[j];
        if (fabs(lead) <= PSI_LEAST_PIVOT * largest || lead * lead * PSI_UNBOUNDED <= noise)
            continue;
        if (row[j] == 0.0) {
            for (size_t i = j; i < n; i++) row[i] = h[i] / lead;
            table_z[j] = z / lead, table_noise[j] = noise / lead / lead;
            return;
        }
        const double both = noise + lead * lead * table_noise[j], rest = z - lead * table_z[j];
        const double kept = both > 0.0 ? noise / both : 1.0;
        const double taken = both > 0.0 ? lead * table_noise[j] / both : 0.0;
        for (size_t i = j + 1; i < n; i++) {
            const double merged = kept * row[i] + taken * h[i];
            backward_subtract(h + i, lead, row + i, 1);
            row[i] = merged;
        }
        table_z[j] = kept * table_z[j] + taken * z;
        table_noise[j] *= kept;
        z = rest, noise = both;
    }
}

/* Adds this step's measurement, and refers the whole to this step's prior mean. */
PSI_KERNEL void backward_gather(psi_kalman *f, double *carry, const kalman_carry_layout *at)
{
    const size_t n = f->n, w = f->at.w;
    const double *usage = KALMAN_AT(f, usage);
    double *H = carry + at->H, *table = carry + at->table, *h = carry + at->gain;
    double *moved = carry + at->a, *white = KALMAN_AT(f, sequential);
    dense_copy(moved, KALMAN_AT(f, x_post), w);
    dense_subtract(moved, 1.0, KALMAN_AT(f, x), w);
    psi_clear(table, n * w);
    for (size_t i = 0; i < n; i++)
        backward_merge(f, carry, at, H + i * w, carry[at->z + i] + dense_dot(H + i * w, moved, w),
                       carry[at->noise + i]);

    model_whiten(f, usage);
    for (size_t i = 0; i < f->p; i++) {
        white[i] = 0.0;
        if (usage[i] != KALMAN_USED) continue;
        white[i] = KALMAN_AT(f, innovation)[i];
        for (size_t j = 0; j < i; j++)
            white[i] -= KALMAN_AT(f, white_L)[i * f->at.wp + j] * white[j];
        dense_copy(h, KALMAN_AT(f, white_C) + i * w, w);
        backward_merge(f, carry, at, h, white[i], KALMAN_AT(f, white_R)[i]);
    }
    dense_copy(H, table, n * w);
    for (size_t j = 0; j < n; j++) {
        const int empty = table[j * w + j] == 0.0;
        carry[at->z + j] = empty ? 0.0 : carry[at->table_z + j];
        carry[at->noise + j] = empty ? 1.0 : carry[at->table_noise + j];
    }
}

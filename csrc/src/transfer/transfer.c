/* The second-order filter on [x, offset, theta]. For a function with gradient g and Hessian H,
 * and G = H P, the mean gains tr(G) / 2 and covariances gain tr(G G) / 2. */
#include "transfer_internal.h"

/* The noise level is an average over at most this many samples, */
#define TRANSFER_NOISE_MEMORY 1000.0
/* and while it is estimated, an error counts for at most this many standard deviations. */
#define TRANSFER_OUTLIER 5.0
/* From a guess, it is the largest squared error for this many samples. */
#define TRANSFER_CAUTIOUS_SAMPLES 10.0
/* For this many, the errors show the guess more than the plant, and are not tested. */
#define TRANSFER_SETTLING_SAMPLES 50.0
/* A restart adds this share of each variance's ceiling. */
#define TRANSFER_RESTART 0.36

enum { TRANSFER_VARIANCE, TRANSFER_FLOOR, TRANSFER_COUNT, TRANSFER_NOISE_FIELDS };

static const psi_transfer_extras transfer_no_extras = {0, 0.0, NULL};

static size_t transfer_layout(psi_transfer *f, const psi_transfer_options *options,
                              const psi_transfer_extras *extras)
{
    size_t used = PSI_DOUBLES(sizeof *f);
    if (!options || (unsigned)options->form > PSI_TRANSFER_FACTORED) return 0;
    const size_t n = options->n_poles, cascade = options->form == PSI_TRANSFER_CASCADE;
    if (n < 1 + cascade || n > PSI_TRANSFER_MAX_POLES || options->n_zeros > n - cascade) return 0;
    if (!(extras->delay >= 0.0 && extras->delay <= PSI_TRANSFER_MAX_DELAY)) return 0;
    f->options = *options;
    f->monitors = extras->monitors;
    f->lag = (size_t)ceil(extras->delay);
    f->fraction = extras->delay - floor(extras->delay);
    psi_transfer_realize(f, NULL);
    const size_t N = f->size;
    f->z = psi_claim(&used, N);
    f->P = psi_claim(&used, N * N);
    f->noise = psi_claim(&used, TRANSFER_NOISE_FIELDS);
    f->origin = psi_claim(&used, 2);
    f->vague = psi_claim(&used, n + 1);
    f->drift = psi_claim(&used, (f->p + 1) * (f->p + 1));
    f->ceiling = psi_claim(&used, f->p + 1);
    f->ring = psi_claim(&used, f->lag ? f->lag + 1 : 0);
    f->monitor = psi_claim(&used, f->monitors ? psi_transfer_monitor_length(f->p) : 0);
    f->backup = psi_claim(&used, f->origin - f->z);
    f->Q = extras->Q ? psi_claim(&used, n * n) : 0;
    f->terms = psi_claim(&used, PSI_DOUBLES(f->n_terms * sizeof(transfer_term)));
    f->jets = psi_claim(&used, 2 * (n + 1) * TRANSFER_JET_LENGTH(f->q) * (n + 1));
    f->jacobian = psi_claim(&used, n * N);
    f->curvature = psi_claim(&used, n * N * N);
    f->product = psi_claim(&used, n * N);
    f->verdict = psi_claim(&used, f->monitors ? psi_transfer_monitor_work(f->p) : 0);
    return used * sizeof(double);
}

/* Adds to G what the Hessian's entries (i, j) and (j, i) bring. */
PSI_FORCE_INLINE void transfer_curve(double *G, const double *P, size_t N, size_t i, size_t j,
                                     double entry)
{
    if (entry == 0.0) return;
    psi_axpy(G + i * N, entry, P + j * N, N);
    if (i != j) psi_axpy(G + j * N, entry, P + i * N, N);
}

PSI_FORCE_INLINE double transfer_half_trace(const double *G, size_t N)
{
    double sum = 0.0;
    for (size_t i = 0; i < N; i++) sum += G[i * N + i];
    return sum / 2;
}

PSI_FORCE_INLINE double transfer_half_trace_of_product(const double *G, const double *H, size_t N)
{
    double sum = 0.0;
    for (size_t i = 0; i < N; i++) {
        double row = 0.0;
        for (size_t j = 0; j < N; j++) row += G[i * N + j] * H[j * N + i];
        sum += row;
    }
    return sum / 2;
}

/* The input as the plant feels it. */
static double transfer_input(const psi_transfer *f, double u)
{
    const double offset = f->options.offset_at_input ? PSI_AT(f, z)[f->n] : 0.0;
    return u - PSI_AT(f, origin)[0] - offset;
}

/* The mean of y - y0. Leaves its gradient in `jacobian` and its G in `curvature`. */
PSI_FORCE_INLINE double transfer_observe(psi_transfer *f, size_t n, size_t N, double u)
{
    const double *z = PSI_AT(f, z), *P = PSI_AT(f, P), input = transfer_input(f, u);
    const double at_input = f->options.offset_at_input != 0;
    const transfer_term *term = TRANSFER_TERMS(f) + f->n_state_terms;
    double *gradient = PSI_AT(f, jacobian), *G = PSI_AT(f, curvature);
    double mean = (1 - at_input) * z[n];
    psi_clear(gradient, N);
    psi_clear(G, N * N);
    gradient[n] = 1 - at_input;
    psi_transfer_evaluate(f, z + n + 1, f->n_state_terms, f->n_terms);
    for (size_t t = f->n_state_terms; t < f->n_terms; t++, term++) {
        const size_t j = (size_t)term->column, a = n + (size_t)(1 + term->a);
        const double whole = term->value * (j < n ? z[j] : input);
        const double slope = term->value * (j < n ? 1.0 : -at_input);
        if (term->a == TRANSFER_NONE) {
            mean += whole;
            gradient[j] += slope;
        } else if (term->b == TRANSFER_NONE) {
            gradient[a] += whole;
            transfer_curve(G, P, N, a, j, slope);
        } else {
            transfer_curve(G, P, N, a, n + (size_t)(1 + term->b), whole);
        }
    }
    return mean + transfer_half_trace(G, N);
}

/* Takes an error in standard deviations, and returns what of it is to be believed. */
static double transfer_adapt_noise(double *noise, double error)
{
    const double samples = noise[TRANSFER_COUNT] / 4 + 2;
    const double memory = samples < TRANSFER_NOISE_MEMORY ? samples : TRANSFER_NOISE_MEMORY;
    if (fabs(error) > TRANSFER_OUTLIER) error = error > 0.0 ? TRANSFER_OUTLIER : -TRANSFER_OUTLIER;
    noise[TRANSFER_VARIANCE] *= 1 + (error * error - 1) / memory;
    return error;
}

/* `y` is measured from y0. */
PSI_FORCE_INLINE psi_status transfer_correct(psi_transfer *f, size_t n, size_t N, double y,
                                             double u, transfer_innovation *seen)
{
    double *z = PSI_AT(f, z), *P = PSI_AT(f, P), *noise = PSI_AT(f, noise);
    double *cross = PSI_AT(f, product), *R = noise + TRANSFER_VARIANCE;
    const double *gradient = PSI_AT(f, jacobian), *G = PSI_AT(f, curvature);
    const double e = seen->error = y - transfer_observe(f, n, N, u);
    if (isinf(e * e)) return PSI_DIVERGED;
    if (noise[TRANSFER_COUNT] == 0.0) {
        /* A guess has no scale for the state or the noise until the first error gives one. */
        if (e * e + *R == 0.0) return PSI_OK;
        for (size_t i = 0; i <= n; i++) P[i * N + i] += PSI_AT(f, vague)[i] * (e * e + *R);
        transfer_observe(f, n, N, u);
    }
    if (f->options.adapts_noise) {
        const double resolved = PSI_RESOLUTION * (y - e) * (y - e);
        if (noise[TRANSFER_FLOOR] < resolved) noise[TRANSFER_FLOOR] = resolved;
        if (noise[TRANSFER_COUNT] < TRANSFER_CAUTIOUS_SAMPLES && *R < e * e) *R = e * e;
        if (*R < noise[TRANSFER_FLOOR]) *R = noise[TRANSFER_FLOOR];
    }
    psi_clear(cross, N);
    for (size_t i = 0; i < N; i++) psi_axpy(cross, gradient[i], P + i * N, N);
    const double S = psi_dot(gradient, cross, N) + transfer_half_trace_of_product(G, G, N) + *R;
    if (!(S > 0.0)) return isnan(S) ? PSI_DIVERGED : PSI_INDEFINITE;
    /* Both factors carry 1 / sqrt(S), so that P stays symmetric to the bit. */
    const double scale = 1 / sqrt(S);
    for (size_t i = 0; i < N; i++) cross[i] *= scale;
    for (size_t i = n; i < N; i++) {
        seen->pull[i - n] = P[i * N + i] > PSI_FADED ? cross[i] / P[i * N + i] : 0.0;
    }
    seen->variance = noise[TRANSFER_COUNT] < TRANSFER_SETTLING_SAMPLES ? 0.0 : S;
    seen->predicted = y - e;
    seen->corrected = y - e * (*R * scale * scale);
    double step = e * scale;
    if (f->options.adapts_noise) step = transfer_adapt_noise(noise, step);
    psi_axpy(z, step, cross, N);
    for (size_t i = 0; i < N; i++) psi_axpy(P + i * N, -cross[i], cross, N);
    noise[TRANSFER_COUNT] += 1.0;
    return PSI_OK;
}

PSI_FORCE_INLINE void transfer_predict(psi_transfer *f, size_t n, size_t N, double u, double dt)
{
    const size_t q = f->q, width = n + 1, length = TRANSFER_JET_LENGTH(q) * width;
    double *z = PSI_AT(f, z), *P = PSI_AT(f, P), *FP = PSI_AT(f, product);
    double *F = PSI_AT(f, jacobian), *G = PSI_AT(f, curvature);
    double signals[PSI_TRANSFER_MAX_POLES + 1];
    const double *jets = psi_transfer_discretize(f, z + width, dt);
    const double by_offset = f->options.offset_at_input ? -1.0 : 0.0;
    for (size_t j = 0; j < n; j++) signals[j] = z[j];
    signals[n] = transfer_input(f, u);
    psi_clear(F, (2 + N) * n * N); /* G and FP follow F */

    for (size_t i = 0; i < n; i++) {
        const double *jet = jets + i * length;
        double *row = F + i * N, *own = G + i * N * N;
        for (size_t j = 0; j <= n; j++) row[j] = j < n ? jet[j] : by_offset * jet[j];
        for (size_t a = 0; a < q; a++) {
            const size_t place = width + (size_t)f->dynamic[a];
            const double *first = jet + (1 + a) * width;
            row[place] = psi_dot(first, signals, width);
            for (size_t j = 0; j <= n; j++) {
                transfer_curve(own, P, N, place, j, j < n ? first[j] : by_offset * first[j]);
            }
            for (size_t b = 0; b <= a; b++) {
                transfer_curve(own, P, N, place, width + (size_t)f->dynamic[b],
                               psi_dot(jet + transfer_pair(q, a, b) * width, signals, width));
            }
        }
        for (size_t j = 0; j < N; j++) {
            if (row[j] != 0.0) psi_axpy(FP + i * N, row[j], P + j * N, N);
        }
        z[i] = psi_dot(jet, signals, width) + transfer_half_trace(own, N);
    }
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j <= i; j++) {
            P[i * N + j] = P[j * N + i] =
                psi_dot(FP + i * N, F + j * N, N) +
                transfer_half_trace_of_product(G + i * N * N, G + j * N * N, N);
        }
        for (size_t j = n; j < N; j++) P[i * N + j] = P[j * N + i] = FP[i * N + j];
    }
}

/* An idle plant teaches nothing, and unbounded drift would take the variances beyond what a
 * second-order expansion can hold. So each has a ceiling. */
PSI_FORCE_INLINE void transfer_drift(psi_transfer *f, size_t n, size_t N)
{
    const size_t count = N - n;
    const double *drift = PSI_AT(f, drift), *ceiling = PSI_AT(f, ceiling);
    double *P = PSI_AT(f, P) + n * N + n, *open = PSI_AT(f, product);
    for (size_t i = 0; i < count; i++) open[i] = P[i * N + i] < ceiling[i];
    for (size_t i = 0; i < count; i++) {
        if (open[i] == 0.0 || drift[i * count + i] == 0.0) continue;
        for (size_t j = 0; j < count; j++) P[i * N + j] += open[j] * drift[i * count + j];
    }
}

/* At rest, a state and its covariances decay into denormals, which are slow. */
PSI_FORCE_INLINE void transfer_flush(double *z, double *P, size_t n, size_t N)
{
    for (size_t i = 0; i < n; i++) {
        if (fabs(P[i * N + i]) + z[i] * z[i] >= PSI_UNDERFLOW) continue;
        z[i] = 0.0;
        for (size_t j = 0; j < N; j++) P[i * N + j] = P[j * N + i] = 0.0;
    }
}

/* The plant feels u[0] at the sample, and u[1] from `fraction` of the way to the next. */
PSI_FORCE_INLINE psi_status transfer_advance(psi_transfer *f, size_t n, size_t N, double y,
                                             const double *u, transfer_innovation *seen)
{
    double *z = PSI_AT(f, z), *P = PSI_AT(f, P);
    if (!isnan(y)) {
        const double y0 = PSI_AT(f, origin)[1];
        const psi_status status = transfer_correct(f, n, N, y - y0, u[0], seen);
        if (status != PSI_OK) return status;
    }
    for (int part = f->fraction == 0.0; part < 2; part++) {
        const double share = part ? 1.0 - f->fraction : f->fraction;
        transfer_predict(f, n, N, u[part], share * f->options.dt);
    }
    for (size_t i = 0; f->Q && i < n; i++) psi_axpy(P + i * N, 1.0, PSI_AT(f, Q) + i * n, n);
    transfer_drift(f, n, N);
    transfer_flush(z, P, n, N);
    double probe = 0.0 * PSI_AT(f, noise)[TRANSFER_VARIANCE];
    for (size_t i = 0; i < N; i++) probe += 0.0 * (z[i] * z[i] + P[i * N + i]);
    if (probe != 0.0) return PSI_DIVERGED;
    for (size_t i = n + 1; i < N; i++) {
        if (P[i * N + i] < 0.0) return PSI_INDEFINITE;
    }
    return PSI_OK;
}

/* Constant sizes let the compiler unroll the commonest cases. */
static psi_status transfer_advance_sized(psi_transfer *f, double y, const double *u,
                                         transfer_innovation *seen)
{
    if (f->n == 1 && f->size == 4) return transfer_advance(f, 1, 4, y, u, seen);
    if (f->n == 2 && f->size == 7) return transfer_advance(f, 2, 7, y, u, seen);
    return transfer_advance(f, f->n, f->size, y, u, seen);
}

/* Sets the two inputs of transfer_advance(). Returns 0 if they are from before the first sample. */
static int transfer_delayed(const psi_transfer *f, double u, double *arriving)
{
    arriving[0] = arriving[1] = u;
    if (!f->lag) return 1;
    const double *ring = PSI_AT(f, ring);
    if (ring[f->lag] < (double)f->lag) return 0;
    const size_t oldest = (size_t)ring[f->lag] - f->lag;
    arriving[0] = ring[oldest];
    if (f->fraction == 0.0) arriving[1] = ring[oldest];
    else if (f->lag > 1) arriving[1] = ring[(oldest + 1) % f->lag];
    return 1;
}

static void transfer_remember(psi_transfer *f, double u)
{
    double *ring = PSI_AT(f, ring);
    const size_t place = (size_t)ring[f->lag];
    ring[place % f->lag] = u;
    ring[f->lag] = (double)(place + 1 < 2 * f->lag ? place + 1 : f->lag);
}

PSI_API size_t psi_transfer_size(const psi_transfer_options *options)
{
    return psi_transfer_size_with(options, NULL);
}

PSI_API psi_status psi_transfer_init(psi_transfer *f, const psi_transfer_options *options)
{
    return psi_transfer_init_with(f, options, NULL);
}

PSI_API size_t psi_transfer_size_with(const psi_transfer_options *options,
                                      const psi_transfer_extras *extras)
{
    psi_transfer shape;
    return transfer_layout(&shape, options, extras ? extras : &transfer_no_extras);
}

PSI_API psi_status psi_transfer_init_with(psi_transfer *f, const psi_transfer_options *options,
                                          const psi_transfer_extras *extras)
{
    if (!extras) extras = &transfer_no_extras;
    const size_t size = psi_transfer_size_with(options, extras);
    if (!f || !size || !(options->dt > 0.0) || isinf(options->dt)) return PSI_BAD_ARGUMENT;
    const size_t n = options->n_poles;
    for (size_t i = 0; extras->Q && i < n; i++) {
        if (!psi_all_finite(extras->Q + i * n, n)) return PSI_BAD_INPUT;
        if (extras->Q[i * n + i] < 0.0) return PSI_INDEFINITE;
    }
    memset(f, 0, size);
    transfer_layout(f, options, extras);
    if (extras->Q) psi_copy_symmetric(PSI_AT(f, Q), n, extras->Q, n, n);
    psi_transfer_realize(f, TRANSFER_TERMS(f));
    return PSI_OK;
}

PSI_API psi_status psi_transfer_step(psi_transfer *f, double y, double u, double *error)
{
    const size_t bytes = (f->origin - f->z) * sizeof(double);
    transfer_innovation seen;
    double arriving[2];
    if (isinf(y) || !isfinite(u)) return PSI_BAD_INPUT;
    if (f->lag && isinf(u * u)) return PSI_DIVERGED; /* it would spoil a later sample */
    seen.error = NAN;
    seen.variance = 0.0;
    if (transfer_delayed(f, u, arriving)) {
        memcpy(PSI_AT(f, backup), PSI_AT(f, z), bytes);
        const psi_status status = transfer_advance_sized(f, y, arriving, &seen);
        if (status != PSI_OK) {
            memcpy(PSI_AT(f, z), PSI_AT(f, backup), bytes);
            return status;
        }
        if (f->monitors) psi_transfer_monitor(f, &seen, arriving[0]);
    }
    if (f->lag) transfer_remember(f, u);
    if (error) *error = seen.error;
    return PSI_OK;
}

PSI_API void psi_transfer_restart(psi_transfer *f)
{
    double *P = PSI_AT(f, P) + f->n * (f->size + 1);
    for (size_t i = 0; i <= f->p; i++) {
        P[i * (f->size + 1)] += TRANSFER_RESTART * PSI_AT(f, ceiling)[i];
    }
    PSI_AT(f, noise)[TRANSFER_COUNT] = 0.0;
    psi_clear(PSI_AT(f, monitor), f->backup - f->monitor);
}

PSI_API size_t psi_transfer_n_parameters(const psi_transfer *f) { return f->p; }

PSI_API const double *psi_transfer_theta(const psi_transfer *f)
{
    return PSI_AT(f, z) + f->n + 1;
}

PSI_API void psi_transfer_std(const psi_transfer *f, double *std)
{
    const double *P = PSI_AT(f, P);
    for (size_t i = 0; i < f->p; i++) std[i] = sqrt(P[(f->n + 1 + i) * (f->size + 1)]);
}

PSI_API psi_status psi_transfer_system(psi_transfer *f, const double *theta, double *system)
{
    const size_t width = f->n + 1, length = TRANSFER_JET_LENGTH(f->q) * width;
    if (!psi_all_finite(theta, f->p)) return PSI_BAD_INPUT;
    const double *jets = psi_transfer_discretize(f, theta, f->options.dt);
    double *output = system + f->n * width;
    for (size_t i = 0; i < f->n; i++) {
        psi_copy(system + i * width, jets + i * length, width);
    }
    psi_clear(output, width);
    psi_transfer_evaluate(f, theta, f->n_state_terms, f->n_terms);
    for (size_t t = f->n_state_terms; t < f->n_terms; t++) {
        const transfer_term *term = TRANSFER_TERMS(f) + t;
        if (term->a == TRANSFER_NONE) output[term->column] += term->value;
    }
    return psi_all_finite(system, width * width) ? PSI_OK : PSI_DIVERGED;
}

PSI_API size_t psi_transfer_state_length(const psi_transfer *f) { return f->backup - f->z; }

PSI_API void psi_transfer_get_state(const psi_transfer *f, double *state)
{
    psi_copy(state, PSI_AT(f, z), psi_transfer_state_length(f));
}

PSI_API psi_status psi_transfer_set_state(psi_transfer *f, const double *state)
{
    const size_t N = f->size, length = psi_transfer_state_length(f);
    const double *P = state + N, *noise = P + N * N, *vague = state + (f->vague - f->z);
    const double *drift = state + (f->drift - f->z);
    int valid = 1;
    if (!psi_all_finite(state, length)) return PSI_BAD_INPUT;
    for (size_t i = 0; i < N; i++) {
        for (size_t j = 0; j < i; j++) valid &= P[i * N + j] == P[j * N + i];
        /* x may be an exact function of the rest, and rounding then gives its variance any sign. */
        valid &= i <= f->n || P[i * N + i] >= 0.0;
    }
    for (size_t i = 0; i < TRANSFER_NOISE_FIELDS; i++) valid &= noise[i] >= 0.0;
    for (size_t i = 0; i <= f->n; i++) valid &= vague[i] >= 0.0;
    for (size_t i = 0; i <= f->p; i++) valid &= drift[i * (f->p + 2)] >= 0.0;
    if (!valid) return PSI_INDEFINITE;
    const double place = f->lag ? state[f->ring + f->lag - f->z] : 0.0;
    if (f->lag && (place < 0.0 || place >= 2.0 * (double)f->lag)) return PSI_BAD_ARGUMENT;
    if (f->monitors && !psi_transfer_monitor_is_valid(state + (f->monitor - f->z))) {
        return PSI_BAD_ARGUMENT;
    }
    psi_copy(PSI_AT(f, z), state, length);
    return PSI_OK;
}

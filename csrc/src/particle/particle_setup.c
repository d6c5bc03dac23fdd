/* Checking the options of a particle filter, laying out its memory, and filling that in. */
#include "particle_internal.h"

static size_t particle_larger(size_t a, size_t b) { return a > b ? a : b; }

static int particle_function_fits(const psi_function *g, size_t n, size_t m)
{
    return psi_function_valid(g) && g->n_states == n && g->n_inputs <= m;
}

static int particle_sensor_valid(const psi_sensor *sensor, size_t n)
{
    if (!particle_function_fits(sensor->h, n, PSI_FUNCTION_MAX_SIZE)) return 0;
    if (!sensor->varying_R) return sensor->R != NULL;
    return psi_noise_valid(sensor->varying_R, sensor->h->n_values, n, sensor->h->n_inputs);
}

static int particle_noise_valid(const psi_density *noise, const psi_function *varying, size_t size,
                                size_t n, size_t m)
{
    if (!psi_density_valid(noise, size)) return 0;
    if (!varying) return noise->cov != NULL;
    return noise->dof == 0.0 && noise->order <= 2 && psi_noise_valid(varying, size, n, m);
}

static int particle_options_valid(const psi_particle_options *o)
{
    if (!o || !psi_function_valid(o->f) || o->f->n_values != o->f->n_states) return 0;
    const size_t n = o->f->n_states;
    if (!particle_function_fits(o->h, n, o->f->n_inputs)) return 0;
    const size_t m = o->h->n_inputs, p = o->h->n_values;
    const psi_function *f = o->f_by_input, *h = o->h_by_input, *normalize = o->normalize;

    int valid = o->particles >= 2 && o->particles <= PSI_PARTICLE_MAX_COUNT && o->gate >= 0.0;
    valid &= particle_noise_valid(&o->prior, NULL, n, n, m);
    valid &= particle_noise_valid(&o->process_noise, o->varying_Q, n, n, m);
    valid &= particle_noise_valid(&o->measurement_noise, o->varying_R, p, n, m);
    valid &= o->input_cov ? m > 0 : !f && !h;
    valid &= !f || (particle_function_fits(f, n + m, 0) && f->n_values - n <= m);
    valid &= !h || (particle_function_fits(h, n + m, 0) && h->n_values == p);
    valid &= !normalize || (particle_function_fits(normalize, n, 0) && normalize->n_values == n);
    for (size_t i = 0; i < o->n_sensors; i++)
        valid &= o->sensors && particle_sensor_valid(o->sensors + i, n);
    return valid;
}

/* The scratch of a likelihood, less its outputs and errors, which have their own arrays. */
static size_t particle_reading_work(const psi_particle *filter, const psi_reading *reading)
{
    const size_t count =
        particle_larger(filter->width, (filter->n + 1) * particle_block_width(filter));
    const size_t rows = psi_likelihood_rows(reading) + reading->h->n_values;
    return psi_likelihood_work(reading, count) - rows * count;
}

static void particle_make_room(psi_particle *filter, const psi_reading *reading)
{
    const size_t p = reading->h->n_values;
    const size_t work = particle_larger(particle_reading_work(filter, reading), p * (p + 1));
    filter->most_outputs = particle_larger(filter->most_outputs, p);
    filter->most_rows = particle_larger(filter->most_rows, psi_likelihood_rows(reading));
    filter->most_work = particle_larger(filter->most_work, work);
}

PSI_PRIVATE int psi_particle_takes(const psi_particle *filter, const psi_sensor *sensor)
{
    if (!particle_sensor_valid(sensor, filter->n)) return 0;
    const psi_reading reading = {.h = sensor->h, .varying_R = sensor->varying_R};
    return sensor->h->n_values <= filter->most_outputs &&
           psi_likelihood_rows(&reading) <= filter->most_rows &&
           particle_reading_work(filter, &reading) <= filter->most_work;
}

static size_t particle_series_length(const psi_density *density, size_t size)
{
    return density->order > 2 ? (size_t)psi_terms_count((int)size, density->order) : 0;
}

static size_t particle_series_work(const psi_density *density, size_t n)
{
    if (density->order <= 2) return 0;
    return psi_terms_length((int)n, density->order) + psi_series_batch_work(n, density->order);
}

static particle_density particle_claim_density(size_t *used, const psi_density *density,
                                               size_t size)
{
    particle_density kept = {.dof = density->dof, .order = density->order};
    kept.mean = psi_claim(used, size);
    kept.cov = psi_claim(used, size * size);
    kept.coefficients = psi_claim(used, particle_series_length(density, size));
    return kept;
}

static void particle_find_room(psi_particle *filter, const psi_particle_options *o)
{
    const size_t n = filter->n, m = filter->m;
    psi_reading reading = {.h = o->h_by_input ? o->h_by_input : o->h,
                           .varying_R = o->varying_R, .noise = o->measurement_noise};
    particle_make_room(filter, &reading);
    for (size_t i = 0; i < o->n_sensors; i++) {
        reading = (psi_reading){.h = o->sensors[i].h, .varying_R = o->sensors[i].varying_R};
        particle_make_room(filter, &reading);
    }
    const size_t needs[] = {
        o->f->work + (o->varying_Q ? o->varying_Q->work : 0) + 2 * n * (n + 1) + o->f->n_inputs,
        o->f_by_input ? o->f_by_input->work : 0,
        o->normalize ? o->normalize->work : 0,
        particle_series_work(&o->prior, n),
        particle_series_work(&o->process_noise, n),
        m * (m + 1)};
    for (size_t i = 0; i < sizeof needs / sizeof *needs; i++)
        filter->most_work = particle_larger(filter->most_work, needs[i]);
}

/* Fills in the sizes and offsets. Returns the length in doubles, or 0 if that could overflow. */
static size_t particle_lay_out(psi_particle *filter, const psi_particle_options *o,
                               int Q_is_density)
{
    const size_t n = filter->n = o->f->n_states, m = filter->m = o->h->n_inputs;
    const size_t width = filter->width = PSI_PARTICLE_WIDTH(o->particles);
    const size_t noisy = filter->noisy_inputs = o->input_cov ? m : 0;
    filter->count = o->particles, filter->Q_is_density = Q_is_density;
    filter->has_factors = Q_is_density || o->varying_Q;
    particle_find_room(filter, o);
    const size_t p = filter->most_outputs, rows = n * n + n + m + filter->most_rows;
    if (rows > PSI_FUNCTION_MAX_WORK / (width + 8 * PSI_LINE * (n + 1))) return 0;

    size_t cloud = 0, used = PSI_DOUBLES(sizeof *filter);
    filter->weights = psi_claim(&cloud, width);
    filter->log_weights = psi_claim(&cloud, width);
    filter->factors = psi_claim(&cloud, filter->has_factors ? n * n * width : 0);
    filter->x = psi_claim(&cloud, (n + noisy) * width);
    filter->mean = psi_claim(&cloud, n);
    filter->noise = psi_claim(&cloud, n * n);

    filter->process_noise = particle_claim_density(&used, &o->process_noise, n);
    filter->measurement_noise =
        particle_claim_density(&used, &o->measurement_noise, o->h->n_values);
    filter->input_factor = psi_claim(&used, noisy * noisy);
    filter->bounds = psi_claim(&used, 2 * n);
    filter->angles = psi_claim(&used, PSI_DOUBLES(p));
    filter->circular = psi_claim(&used, PSI_DOUBLES(n));
    filter->y = psi_claim(&used, p);
    filter->y_pred = psi_claim(&used, p);
    filter->innovation = psi_claim(&used, p);
    filter->innovation_cov = psi_claim(&used, p * p);
    filter->rejected = psi_claim(&used, PSI_DOUBLES(p));
    filter->factor = psi_claim(&used, n * n);

    used = PSI_ROUND_UP(used, PSI_LINE);
    for (int i = 0; i < PARTICLE_CLOUDS; i++)
        filter->clouds[i] = psi_claim(&used, PSI_ROUND_UP(cloud, PSI_LINE));
    const size_t window = PSI_ROUND_UP(particle_candidates(o->particles), PSI_LINE);
    /* Arrays that are never in use together share their memory, which keeps it in the cache. */
    filter->normals = filter->log_p =
        psi_claim(&used, particle_larger(n, noisy) * (width + window));
    filter->points = filter->errors = psi_claim(&used, particle_larger(n + noisy, p) * width);
    filter->scales = psi_claim(&used, width);
    filter->outputs = psi_claim(&used, filter->most_rows * width);
    particle_block block;
    filter->block = psi_claim(&used, particle_block_lay_out(filter, &block, NULL));
    filter->parents = psi_claim(&used, PSI_ROUND_UP(PSI_DOUBLES((width + 2) * sizeof(uint32_t)),
                                                    PSI_LINE));
    filter->work = psi_claim(&used, filter->most_work);
    return used;
}

PSI_PRIVATE size_t psi_particle_bytes(const psi_particle_options *options, int Q_is_density)
{
    psi_particle filter = {0};
    if (!particle_options_valid(options)) return 0;
    return particle_lay_out(&filter, options, Q_is_density) * sizeof(double);
}

PSI_API size_t psi_particle_size(const psi_particle_options *options)
{
    return psi_particle_bytes(options, 0);
}

static psi_status particle_check_density(const psi_density *density, size_t size, double *work)
{
    if (!psi_all_finite(density->mean, density->mean ? size : 0) ||
        !psi_all_finite(density->coefficients, particle_series_length(density, size)))
        return PSI_BAD_INPUT;
    return density->cov ? psi_covariance_check(density->cov, size, work) : PSI_OK;
}

static psi_status particle_keep_density(psi_particle *filter, const particle_density *kept,
                                        const psi_density *density, size_t size)
{
    if (density->mean) psi_copy(PSI_ARRAY(filter, kept->mean), density->mean, size);
    if (density->cov) psi_copy(PSI_ARRAY(filter, kept->cov), density->cov, size * size);
    if (density->order > 2)
        psi_copy(PSI_ARRAY(filter, kept->coefficients), density->coefficients,
                 particle_series_length(density, size));
    return particle_check_density(density, size, PSI_AT(filter, work));
}

static psi_status particle_keep_options(psi_particle *filter, const psi_particle_options *o)
{
    const size_t n = filter->n, m = filter->m, p = filter->reported = o->h->n_values;
    psi_function *const kept[] = {&filter->f,         &filter->h,          &filter->varying_Q,
                                  &filter->varying_R, &filter->f_by_input, &filter->h_by_input,
                                  &filter->normalize};
    const psi_function *const given[] = {o->f,          o->h,          o->varying_Q, o->varying_R,
                                         o->f_by_input, o->h_by_input, o->normalize};
    for (size_t i = 0; i < sizeof kept / sizeof *kept; i++)
        if (given[i]) *kept[i] = *given[i];
    filter->gate = o->gate, filter->seed = o->seed;
    if (o->angles) memcpy(PSI_AT(filter, angles), o->angles, p);
    if (o->circular) memcpy(PSI_AT(filter, circular), o->circular, n);
    if ((filter->bounded = o->bounds != NULL)) psi_copy(PSI_AT(filter, bounds), o->bounds, 2 * n);
    for (size_t i = 0; o->bounds && i < n; i++)
        if (!(o->bounds[2 * i] < o->bounds[2 * i + 1])) return PSI_BAD_ARGUMENT;

    psi_status status = particle_keep_density(filter, &filter->process_noise, &o->process_noise, n);
    if (status) return status;
    status = particle_keep_density(filter, &filter->measurement_noise, &o->measurement_noise, p);
    if (status || !o->input_cov) return status;
    if ((status = psi_covariance_check(o->input_cov, m, PSI_AT(filter, work)))) return status;
    const int factored = psi_hermite_cholesky((int)m, o->input_cov, PSI_AT(filter, input_factor));
    return factored ? PSI_OK : PSI_INDEFINITE;
}

PSI_PRIVATE void psi_particle_place(const psi_particle *filter, const particle_cloud *cloud,
                                    const double *mean, const double *cov)
{
    const size_t n = filter->n, width = filter->width;
    const double count = (double)filter->count, log_weight = -log(count);
    for (size_t i = 0; i < n; i++) {
        cloud->mean[i] = mean ? mean[i] : 0.0;
        for (size_t k = 0; k < width; k++) cloud->x[i * width + k] = cloud->mean[i];
    }
    for (size_t k = 0; k < width; k++) {
        cloud->weights[k] = k < filter->count ? 1.0 / count : 0.0;
        cloud->log_weights[k] = k < filter->count ? log_weight : -HUGE_VAL;
    }
    psi_copy(cloud->noise, cov, n * n);
    cloud->head->undrawn = PARTICLE_COMMON, cloud->head->gaussian = 1;
    cloud->head->ess = cloud->head->variety = count;
}

PSI_PRIVATE psi_status psi_particle_make(psi_particle *filter, size_t bytes,
                                         const psi_particle_options *options, int Q_is_density,
                                         psi_simd simd)
{
    const size_t needed = psi_particle_bytes(options, Q_is_density);
    if (!filter || !needed || needed > bytes) return PSI_BAD_ARGUMENT;
    memset(filter, 0, needed);
    particle_lay_out(filter, options, Q_is_density);
    filter->simd = psi_simd_resolve(simd);

    const psi_density *prior = &options->prior;
    psi_status status = particle_keep_options(filter, options);
    if (!status) status = particle_check_density(prior, filter->n, PSI_AT(filter, work));
    if (status) return status;
    psi_particle_set_stream(filter, 0);
    const particle_cloud first = particle_cloud_at(filter, 0), drawn = particle_cloud_at(filter, 1);
    psi_particle_place(filter, &first, prior->mean, prior->cov);
    if (prior->dof == 0.0 && prior->order <= 2) return PSI_OK;
    filter->now = 1;
    return PSI_PICK(filter->simd, particle_realize(filter, &first, prior, &drawn));
}

PSI_API psi_status psi_particle_init(psi_particle *filter, size_t bytes,
                                     const psi_particle_options *options, psi_simd simd)
{
    return psi_particle_make(filter, bytes, options, 0, simd);
}

PSI_API void psi_particle_set_stream(psi_particle *filter, unsigned long long stream)
{
    filter->stream = stream;
    filter->key = particle_mix(particle_mix(filter->seed + PARTICLE_GOLDEN) + stream);
}

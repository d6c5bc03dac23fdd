/* The filters agree on what a covariance is. Run by test_c_api.py. */
#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include <pysysid/pysysid.h>

static int same(const double *x, const double *u, double *value, void *data)
{
    (void)u, (void)data;
    value[0] = x[0], value[1] = x[1];
    return 0;
}

/* Gives Q to the Kalman filter, which keeps it, and to the two that keep only its factor. */
static void expect(double a, double b, double c, double d, psi_status kept, psi_status factored)
{
    const double Q[4] = {a, b, c, d}, I[4] = {1, 0, 0, 1}, x0[2] = {0, 0};
    const psi_callback callback = {.n_states = 2, .n_values = 2, .call = same};
    psi_function f;
    assert(psi_function_from_callback(&f, &callback, 1) == PSI_OK);

    psi_kalman *kalman = malloc(psi_kalman_size(2, 0, 2));
    assert(psi_kalman_init(kalman, 2, 0, 2, PSI_FORM_AUTO, PSI_SIMD_AUTO) == PSI_OK);
    assert(psi_kalman_set_dynamics(kalman, I, NULL, Q) == kept);

    const psi_nonlinear_options setup = {.f = &f, .h = &f, .Q = Q, .R = I, .method = PSI_EXTENDED};
    size_t bytes = psi_nonlinear_size(&setup);
    psi_nonlinear *nonlinear = malloc(bytes);
    assert(psi_nonlinear_init(nonlinear, bytes, &setup, x0, I, PSI_SIMD_AUTO) == factored);

    const psi_hermite_options config = {
        .f = &f, .h = &f, .order = 2,
        .prior = {.cov = I}, .process_noise = {.cov = Q}, .measurement_noise = {.cov = I},
    };
    psi_hermite *hermite = malloc(bytes = psi_hermite_size(&config));
    assert(psi_hermite_init(hermite, bytes, &config, PSI_SIMD_AUTO) == factored);
    free(kalman), free(nonlinear), free(hermite);
}

int main(void)
{
    expect(1e-20, 0.5, 0.5, 1e20, PSI_OK, PSI_OK);
    expect(1, 3, 3, 9, PSI_OK, PSI_OK);
    expect(0, 0, 0, 0, PSI_OK, PSI_OK);
    expect(1, 0.333333, 0.333333, 0.1111108, PSI_INDEFINITE, PSI_OK); /* singular, but rounded */
    expect(1e-20, 1.001, 1.001, 1e20, PSI_INDEFINITE, PSI_INDEFINITE);
    expect(1, 0.5, 0, 1, PSI_INDEFINITE, PSI_INDEFINITE);
    expect(0, 1e-9, 1e-9, 1, PSI_INDEFINITE, PSI_INDEFINITE);
    expect(1, 0, 0, -1e-30, PSI_INDEFINITE, PSI_INDEFINITE);
    expect(1, NAN, 0, 1, PSI_BAD_INPUT, PSI_BAD_INPUT);
    return 0;
}

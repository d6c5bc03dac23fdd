/* Written by freeze.py. HEADER is the header under test; a macro picks its declarations. */
#include HEADER
#define HOLDS(condition) _Static_assert(condition, #condition)
#define KEEPS(type, field) \
    HOLDS(offsetof(type, field) == offsetof(struct old_##type, field) && \
          __builtin_types_compatible_p(__typeof__(((type *)0)->field), \
                                       __typeof__(((struct old_##type *)0)->field)))

#if defined(CHECK_core) || defined(CHECK_pysysid)
HOLDS(PSI_OK == 0);
HOLDS(PSI_BAD_ARGUMENT == 1);
HOLDS(PSI_BAD_INPUT == 2);
HOLDS(PSI_INDEFINITE == 3);
HOLDS(PSI_SINGULAR == 4);
HOLDS(PSI_DIVERGED == 5);
HOLDS(PSI_CALLBACK == 6);
HOLDS(PSI_SIMD_AUTO == 0);
HOLDS(PSI_SIMD_BASELINE == 1);
HOLDS(PSI_SIMD_AVX2 == 2);
HOLDS(sizeof(psi_status *));
HOLDS(sizeof(psi_simd *));
psi_simd (*old_psi_simd_resolve)(psi_simd wanted) = psi_simd_resolve;
const char *(*old_psi_status_message)(psi_status status) = psi_status_message;
#endif

#if defined(CHECK_function) || defined(CHECK_pysysid)
HOLDS(PSI_FUNCTION_MAX_SIZE >= 1000);
HOLDS(sizeof(psi_function *));
HOLDS(sizeof(psi_callback *));
HOLDS(sizeof(psi_flow *));
struct old_psi_function {
    size_t n_states, n_inputs, n_values;
    int order;
    int affine;
    size_t n_hessian;
    const int *hessian_index;
    size_t work;
    const void *context;
    psi_status (*evaluate)(const psi_function *self, const double *x, const double *u, const double *scale, double *value, double *jacobian, double *hessian, double *work);
    psi_status (*evaluate_many)(const psi_function *self, size_t count, const double *x, const double *u, double *values, double *work);
};
KEEPS(psi_function, n_states);
KEEPS(psi_function, n_inputs);
KEEPS(psi_function, n_values);
KEEPS(psi_function, order);
KEEPS(psi_function, affine);
KEEPS(psi_function, n_hessian);
KEEPS(psi_function, hessian_index);
KEEPS(psi_function, work);
KEEPS(psi_function, context);
KEEPS(psi_function, evaluate);
KEEPS(psi_function, evaluate_many);
struct old_psi_callback {
    size_t n_states, n_inputs, n_values;
    int (*call)(const double *x, const double *u, double *value, void *data);
    void *data;
    const unsigned char *angles;
};
KEEPS(psi_callback, n_states);
KEEPS(psi_callback, n_inputs);
KEEPS(psi_callback, n_values);
KEEPS(psi_callback, call);
KEEPS(psi_callback, data);
KEEPS(psi_callback, angles);
struct old_psi_flow {
    const psi_function *rate;
    double dt;
    size_t substeps;
};
KEEPS(psi_flow, rate);
KEEPS(psi_flow, dt);
KEEPS(psi_flow, substeps);
psi_status (*old_psi_function_from_callback)(psi_function *function, const psi_callback *callback, int order) = psi_function_from_callback;
psi_status (*old_psi_function_from_flow)(psi_function *function, const psi_flow *flow) = psi_function_from_flow;
#endif

#if defined(CHECK_hermite) || defined(CHECK_pysysid)
HOLDS(PSI_HERMITE_MAX_ORDER >= 10);
HOLDS(PSI_HERMITE_MAX_NODES >= 128);
HOLDS(PSI_HERMITE_MAX_GRID >= 120000);
HOLDS(PSI_HERMITE_MAX_BYTES >= 268435456);
HOLDS(PSI_HERMITE_FUSED == 0);
HOLDS(PSI_HERMITE_SERIES == 1);
HOLDS(sizeof(psi_hermite *));
HOLDS(sizeof(psi_hermite_method *));
HOLDS(sizeof(psi_hermite_density *));
HOLDS(sizeof(psi_hermite_options *));
HOLDS(sizeof(psi_hermite_state *));
HOLDS(sizeof(psi_hermite_history *));
struct old_psi_hermite_density {
    const double *mean;
    const double *cov;
    int order;
    const double *coefficients;
};
KEEPS(psi_hermite_density, mean);
KEEPS(psi_hermite_density, cov);
KEEPS(psi_hermite_density, order);
KEEPS(psi_hermite_density, coefficients);
struct old_psi_hermite_options {
    const psi_function *f, *h;
    const unsigned char *angles;
    psi_hermite_density prior, process_noise, measurement_noise;
    psi_hermite_method method;
    int order;
    int degree;
    int nodes;
};
KEEPS(psi_hermite_options, f);
KEEPS(psi_hermite_options, h);
KEEPS(psi_hermite_options, angles);
KEEPS(psi_hermite_options, prior);
KEEPS(psi_hermite_options, process_noise);
KEEPS(psi_hermite_options, measurement_noise);
KEEPS(psi_hermite_options, method);
KEEPS(psi_hermite_options, order);
KEEPS(psi_hermite_options, degree);
KEEPS(psi_hermite_options, nodes);
struct old_psi_hermite_state {
    const double *mean, *factor, *coefficients, *input;
    int order, predicted;
    int fell_back;
    size_t steps, fallbacks;
    double loglik;
};
KEEPS(psi_hermite_state, mean);
KEEPS(psi_hermite_state, factor);
KEEPS(psi_hermite_state, coefficients);
KEEPS(psi_hermite_state, input);
KEEPS(psi_hermite_state, order);
KEEPS(psi_hermite_state, predicted);
KEEPS(psi_hermite_state, fell_back);
KEEPS(psi_hermite_state, steps);
KEEPS(psi_hermite_state, fallbacks);
KEEPS(psi_hermite_state, loglik);
struct old_psi_hermite_history {
    double *x_pred, *P_pred, *y_pred, *innovation, *innovation_cov;
    double *x, *P;
    double *coefficients;
    int *order;
    unsigned char *fell_back;
};
KEEPS(psi_hermite_history, x_pred);
KEEPS(psi_hermite_history, P_pred);
KEEPS(psi_hermite_history, y_pred);
KEEPS(psi_hermite_history, innovation);
KEEPS(psi_hermite_history, innovation_cov);
KEEPS(psi_hermite_history, x);
KEEPS(psi_hermite_history, P);
KEEPS(psi_hermite_history, coefficients);
KEEPS(psi_hermite_history, order);
KEEPS(psi_hermite_history, fell_back);
size_t (*old_psi_hermite_terms)(size_t dimension, int order) = psi_hermite_terms;
int (*old_psi_hermite_automatic_order)(size_t n_states) = psi_hermite_automatic_order;
size_t (*old_psi_hermite_size)(const psi_hermite_options *config) = psi_hermite_size;
psi_status (*old_psi_hermite_init)(psi_hermite *filter, size_t size, const psi_hermite_options *config, psi_simd simd) = psi_hermite_init;
psi_status (*old_psi_hermite_correct)(psi_hermite *filter, const double *y, const double *u) = psi_hermite_correct;
psi_status (*old_psi_hermite_predict)(psi_hermite *filter, const double *u) = psi_hermite_predict;
psi_status (*old_psi_hermite_step)(psi_hermite *filter, const double *y, const double *u, double *x) = psi_hermite_step;
psi_status (*old_psi_hermite_run)(psi_hermite *filter, size_t count, const double *y, const double *u, const psi_hermite_history *history, size_t *done) = psi_hermite_run;
void (*old_psi_hermite_estimate)(const psi_hermite *filter, double *x, double *P) = psi_hermite_estimate;
int (*old_psi_hermite_max_order)(const psi_hermite *filter) = psi_hermite_max_order;
psi_status (*old_psi_hermite_coefficients)(psi_hermite *filter, double *coefficients) = psi_hermite_coefficients;
void (*old_psi_hermite_get_state)(const psi_hermite *filter, psi_hermite_state *state) = psi_hermite_get_state;
psi_status (*old_psi_hermite_set_state)(psi_hermite *filter, const psi_hermite_state *state) = psi_hermite_set_state;
#endif

#if defined(CHECK_kalman) || defined(CHECK_pysysid)
HOLDS(PSI_FORM_AUTO == 0);
HOLDS(PSI_FORM_COVARIANCE == 1);
HOLDS(PSI_FORM_SQRT == 2);
HOLDS(sizeof(psi_kalman *));
HOLDS(sizeof(psi_kalman_form *));
size_t (*old_psi_kalman_size)(size_t n, size_t m, size_t p) = psi_kalman_size;
psi_status (*old_psi_kalman_init)(psi_kalman *f, size_t n, size_t m, size_t p, psi_kalman_form form, psi_simd simd) = psi_kalman_init;
psi_status (*old_psi_kalman_set_dynamics)(psi_kalman *f, const double *A, const double *B, const double *Q) = psi_kalman_set_dynamics;
psi_status (*old_psi_kalman_set_sensor)(psi_kalman *f, const double *C, const double *D, const double *R) = psi_kalman_set_sensor;
psi_status (*old_psi_kalman_set_coupling)(psi_kalman *f, const double *S, const double *input_cov) = psi_kalman_set_coupling;
psi_status (*old_psi_kalman_set_operating_point)(psi_kalman *f, const double *u0, const double *y0) = psi_kalman_set_operating_point;
psi_status (*old_psi_kalman_set_interval)(psi_kalman *f, double dt) = psi_kalman_set_interval;
psi_status (*old_psi_kalman_set_gate)(psi_kalman *f, double sigmas) = psi_kalman_set_gate;
psi_status (*old_psi_kalman_set_prior)(psi_kalman *f, const double *x0, const double *P0) = psi_kalman_set_prior;
psi_status (*old_psi_kalman_correct)(psi_kalman *f, const double *y, const double *u) = psi_kalman_correct;
psi_status (*old_psi_kalman_predict)(psi_kalman *f, const double *u) = psi_kalman_predict;
psi_status (*old_psi_kalman_step)(psi_kalman *f, const double *y, const double *u, double *x) = psi_kalman_step;
psi_status (*old_psi_kalman_run)(psi_kalman *f, size_t count, const double *y, const double *u, double *x, double *P, size_t *done) = psi_kalman_run;
size_t (*old_psi_kalman_smooth_size)(const psi_kalman *f, size_t count) = psi_kalman_smooth_size;
psi_status (*old_psi_kalman_smooth)(const psi_kalman *f, size_t count, const double *y, const double *u, double *x, double *P, void *work) = psi_kalman_smooth;
void (*old_psi_kalman_estimate)(const psi_kalman *f, double *x, double *P) = psi_kalman_estimate;
double (*old_psi_kalman_loglik)(const psi_kalman *f) = psi_kalman_loglik;
int (*old_psi_kalman_rejected)(const psi_kalman *f, size_t i) = psi_kalman_rejected;
psi_status (*old_psi_kalman_transfer)(psi_kalman *to, const psi_kalman *from) = psi_kalman_transfer;
#endif

#if defined(CHECK_least_squares) || defined(CHECK_pysysid)
HOLDS(PSI_RLS_MAX_PARAMETERS >= 4096);
HOLDS(PSI_ARX_MAX_DELAY >= 100000);
HOLDS(sizeof(psi_rls *));
HOLDS(sizeof(psi_rls_options *));
HOLDS(sizeof(psi_arx *));
HOLDS(sizeof(psi_arx_options *));
HOLDS(sizeof(psi_coefficients *));
HOLDS(sizeof(psi_coefficients_options *));
struct old_psi_rls_options {
    size_t n_parameters;
    double forgetting;
    double noise_variance;
    const double *theta0;
    const double *prior;
    size_t prior_rank;
    const double *drift;
    size_t drift_rank;
};
KEEPS(psi_rls_options, n_parameters);
KEEPS(psi_rls_options, forgetting);
KEEPS(psi_rls_options, noise_variance);
KEEPS(psi_rls_options, theta0);
KEEPS(psi_rls_options, prior);
KEEPS(psi_rls_options, prior_rank);
KEEPS(psi_rls_options, drift);
KEEPS(psi_rls_options, drift_rank);
struct old_psi_arx_options {
    size_t na, nc, n_inputs;
    const size_t *nb, *nk;
    int offset;
    double forgetting;
};
KEEPS(psi_arx_options, na);
KEEPS(psi_arx_options, nc);
KEEPS(psi_arx_options, n_inputs);
KEEPS(psi_arx_options, nb);
KEEPS(psi_arx_options, nk);
KEEPS(psi_arx_options, offset);
KEEPS(psi_arx_options, forgetting);
struct old_psi_coefficients_options {
    size_t n_states, n_inputs, n_outputs;
    int feedthrough;
    const psi_rls_options *rows;
};
KEEPS(psi_coefficients_options, n_states);
KEEPS(psi_coefficients_options, n_inputs);
KEEPS(psi_coefficients_options, n_outputs);
KEEPS(psi_coefficients_options, feedthrough);
KEEPS(psi_coefficients_options, rows);
size_t (*old_psi_rls_size)(const psi_rls_options *options) = psi_rls_size;
psi_status (*old_psi_rls_init)(psi_rls *rls, const psi_rls_options *options) = psi_rls_init;
psi_status (*old_psi_rls_step)(psi_rls *rls, double y, const double *regressor, double *error) = psi_rls_step;
const double *(*old_psi_rls_theta)(const psi_rls *rls) = psi_rls_theta;
void (*old_psi_rls_std)(psi_rls *rls, double *std) = psi_rls_std;
double (*old_psi_rls_noise_variance)(const psi_rls *rls) = psi_rls_noise_variance;
size_t (*old_psi_rls_state_length)(const psi_rls *rls) = psi_rls_state_length;
void (*old_psi_rls_get_state)(const psi_rls *rls, double *state) = psi_rls_get_state;
psi_status (*old_psi_rls_set_state)(psi_rls *rls, const double *state) = psi_rls_set_state;
size_t (*old_psi_arx_size)(const psi_arx_options *options) = psi_arx_size;
psi_status (*old_psi_arx_init)(psi_arx *arx, const psi_arx_options *options) = psi_arx_init;
psi_status (*old_psi_arx_step)(psi_arx *arx, double y, const double *u, double *error) = psi_arx_step;
psi_rls *(*old_psi_arx_regression)(psi_arx *arx) = psi_arx_regression;
size_t (*old_psi_arx_state_length)(const psi_arx *arx) = psi_arx_state_length;
void (*old_psi_arx_get_state)(const psi_arx *arx, double *state) = psi_arx_get_state;
psi_status (*old_psi_arx_set_state)(psi_arx *arx, const double *state) = psi_arx_set_state;
size_t (*old_psi_coefficients_size)(const psi_coefficients_options *options) = psi_coefficients_size;
psi_status (*old_psi_coefficients_init)(psi_coefficients *estimator, const psi_coefficients_options *options) = psi_coefficients_init;
psi_status (*old_psi_coefficients_step)(psi_coefficients *estimator, const double *measured, const double *u, double *error) = psi_coefficients_step;
psi_rls *(*old_psi_coefficients_row)(psi_coefficients *estimator, size_t i) = psi_coefficients_row;
size_t (*old_psi_coefficients_state_length)(const psi_coefficients *estimator) = psi_coefficients_state_length;
void (*old_psi_coefficients_get_state)(const psi_coefficients *estimator, double *state) = psi_coefficients_get_state;
psi_status (*old_psi_coefficients_set_state)(psi_coefficients *estimator, const double *state) = psi_coefficients_set_state;
#endif

#if defined(CHECK_nonlinear) || defined(CHECK_pysysid)
HOLDS(sizeof(PSI_NONLINEAR_LINK(1)));
HOLDS(PSI_EXTENDED == 0);
HOLDS(PSI_SECOND_ORDER == 1);
HOLDS(PSI_UNSCENTED == 2);
HOLDS(sizeof(psi_nonlinear *));
HOLDS(sizeof(psi_nonlinear_method *));
HOLDS(sizeof(psi_nonlinear_options *));
HOLDS(sizeof(psi_nonlinear_history *));
struct old_psi_nonlinear_options {
    psi_nonlinear_method method;
    const psi_function *f, *h;
    const double *Q, *R;
    const unsigned char *angles;
    double alpha, beta, kappa;
};
KEEPS(psi_nonlinear_options, method);
KEEPS(psi_nonlinear_options, f);
KEEPS(psi_nonlinear_options, h);
KEEPS(psi_nonlinear_options, Q);
KEEPS(psi_nonlinear_options, R);
KEEPS(psi_nonlinear_options, angles);
KEEPS(psi_nonlinear_options, alpha);
KEEPS(psi_nonlinear_options, beta);
KEEPS(psi_nonlinear_options, kappa);
struct old_psi_nonlinear_history {
    double *x, *P;
    double *x_pred, *P_pred;
    double *y_pred, *innovation, *innovation_cov;
    double *links;
};
KEEPS(psi_nonlinear_history, x);
KEEPS(psi_nonlinear_history, P);
KEEPS(psi_nonlinear_history, x_pred);
KEEPS(psi_nonlinear_history, P_pred);
KEEPS(psi_nonlinear_history, y_pred);
KEEPS(psi_nonlinear_history, innovation);
KEEPS(psi_nonlinear_history, innovation_cov);
KEEPS(psi_nonlinear_history, links);
size_t (*old_psi_nonlinear_size)(const psi_nonlinear_options *setup) = psi_nonlinear_size;
psi_status (*old_psi_nonlinear_init)(psi_nonlinear *filter, size_t bytes, const psi_nonlinear_options *setup, const double *x0, const double *P0, psi_simd simd) = psi_nonlinear_init;
psi_status (*old_psi_nonlinear_correct)(psi_nonlinear *filter, const double *y, const double *u) = psi_nonlinear_correct;
psi_status (*old_psi_nonlinear_predict)(psi_nonlinear *filter, const double *u) = psi_nonlinear_predict;
psi_status (*old_psi_nonlinear_step)(psi_nonlinear *filter, const double *y, const double *u, double *estimate) = psi_nonlinear_step;
const char *(*old_psi_nonlinear_fault)(const psi_nonlinear *filter) = psi_nonlinear_fault;
void (*old_psi_nonlinear_estimate)(const psi_nonlinear *filter, double *x, double *P, double *loglik) = psi_nonlinear_estimate;
void (*old_psi_nonlinear_factor)(const psi_nonlinear *filter, double *factor) = psi_nonlinear_factor;
psi_status (*old_psi_nonlinear_restore)(psi_nonlinear *filter, const double *x, const double *factor, double loglik) = psi_nonlinear_restore;
psi_status (*old_psi_nonlinear_run)(psi_nonlinear *filter, size_t steps, const double *y, const double *u, const psi_nonlinear_history *history, size_t *done) = psi_nonlinear_run;
psi_status (*old_psi_nonlinear_smooth)(psi_nonlinear *filter, size_t steps, const double *links, double *x, double *P, size_t *done) = psi_nonlinear_smooth;
#endif

#if defined(CHECK_roesser) || defined(CHECK_pysysid)
HOLDS(sizeof(psi_roesser *));
size_t (*old_psi_roesser_size)(size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs) = psi_roesser_size;
psi_status (*old_psi_roesser_init)(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs, const double *system, psi_simd simd) = psi_roesser_init;
psi_status (*old_psi_roesser_run)(psi_roesser *model, size_t rows, size_t columns, const double *u, double *y, double *xh, double *xv) = psi_roesser_run;
#endif

#if defined(CHECK_simulate) || defined(CHECK_pysysid)
HOLDS(PSI_SIMULATE_VARYING_A == 1);
HOLDS(PSI_SIMULATE_VARYING_B == 2);
HOLDS(PSI_SIMULATE_VARYING_C == 4);
HOLDS(PSI_SIMULATE_VARYING_D == 8);
psi_status (*old_psi_simulate)(size_t n, size_t m, size_t p, const double *A, const double *B, const double *C, const double *D, unsigned varying, const double *u0, const double *y0, size_t steps, const double *u, double *x, double *y, double *work, size_t *done) = psi_simulate;
#endif

#if defined(CHECK_transfer) || defined(CHECK_pysysid)
HOLDS(PSI_TRANSFER_MAX_POLES >= 10);
HOLDS(PSI_TRANSFER_DIRECT == 0);
HOLDS(PSI_TRANSFER_CASCADE == 1);
HOLDS(PSI_TRANSFER_FACTORED == 2);
HOLDS(sizeof(psi_transfer_form *));
HOLDS(sizeof(psi_transfer_options *));
HOLDS(sizeof(psi_transfer *));
struct old_psi_transfer_options {
    psi_transfer_form form;
    size_t n_poles, n_zeros;
    double dt;
    int euler;
    int adapts_noise;
    int offset_at_input;
};
KEEPS(psi_transfer_options, form);
KEEPS(psi_transfer_options, n_poles);
KEEPS(psi_transfer_options, n_zeros);
KEEPS(psi_transfer_options, dt);
KEEPS(psi_transfer_options, euler);
KEEPS(psi_transfer_options, adapts_noise);
KEEPS(psi_transfer_options, offset_at_input);
size_t (*old_psi_transfer_size)(const psi_transfer_options *options) = psi_transfer_size;
psi_status (*old_psi_transfer_init)(psi_transfer *f, const psi_transfer_options *options) = psi_transfer_init;
psi_status (*old_psi_transfer_step)(psi_transfer *f, double y, double u, double *error) = psi_transfer_step;
size_t (*old_psi_transfer_n_parameters)(const psi_transfer *f) = psi_transfer_n_parameters;
const double *(*old_psi_transfer_theta)(const psi_transfer *f) = psi_transfer_theta;
void (*old_psi_transfer_std)(const psi_transfer *f, double *std) = psi_transfer_std;
psi_status (*old_psi_transfer_system)(psi_transfer *f, const double *theta, double *system) = psi_transfer_system;
size_t (*old_psi_transfer_state_length)(const psi_transfer *f) = psi_transfer_state_length;
void (*old_psi_transfer_get_state)(const psi_transfer *f, double *state) = psi_transfer_get_state;
psi_status (*old_psi_transfer_set_state)(psi_transfer *f, const double *state) = psi_transfer_set_state;
#endif

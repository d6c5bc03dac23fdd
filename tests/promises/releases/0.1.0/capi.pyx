# Written by freeze.py.
from pysysid.capi cimport PSI_ARX_MAX_DELAY
from pysysid.capi cimport PSI_BAD_ARGUMENT
from pysysid.capi cimport PSI_BAD_INPUT
from pysysid.capi cimport PSI_CALLBACK
from pysysid.capi cimport PSI_DIVERGED
from pysysid.capi cimport PSI_EXTENDED
from pysysid.capi cimport PSI_FORM_AUTO
from pysysid.capi cimport PSI_FORM_COVARIANCE
from pysysid.capi cimport PSI_FORM_SQRT
from pysysid.capi cimport PSI_FUNCTION_MAX_SIZE
from pysysid.capi cimport PSI_HERMITE_FUSED
from pysysid.capi cimport PSI_HERMITE_MAX_BYTES
from pysysid.capi cimport PSI_HERMITE_MAX_GRID
from pysysid.capi cimport PSI_HERMITE_MAX_NODES
from pysysid.capi cimport PSI_HERMITE_MAX_ORDER
from pysysid.capi cimport PSI_HERMITE_SERIES
from pysysid.capi cimport PSI_INDEFINITE
from pysysid.capi cimport PSI_NONLINEAR_LINK
from pysysid.capi cimport PSI_OK
from pysysid.capi cimport PSI_RLS_MAX_PARAMETERS
from pysysid.capi cimport PSI_SECOND_ORDER
from pysysid.capi cimport PSI_SIMD_AUTO
from pysysid.capi cimport PSI_SIMD_AVX2
from pysysid.capi cimport PSI_SIMD_BASELINE
from pysysid.capi cimport PSI_SIMULATE_VARYING_A
from pysysid.capi cimport PSI_SIMULATE_VARYING_B
from pysysid.capi cimport PSI_SIMULATE_VARYING_C
from pysysid.capi cimport PSI_SIMULATE_VARYING_D
from pysysid.capi cimport PSI_SINGULAR
from pysysid.capi cimport PSI_TRANSFER_CASCADE
from pysysid.capi cimport PSI_TRANSFER_DIRECT
from pysysid.capi cimport PSI_TRANSFER_FACTORED
from pysysid.capi cimport PSI_TRANSFER_MAX_POLES
from pysysid.capi cimport PSI_UNSCENTED
from pysysid.capi cimport psi_arx
from pysysid.capi cimport psi_arx_get_state
from pysysid.capi cimport psi_arx_init
from pysysid.capi cimport psi_arx_options
from pysysid.capi cimport psi_arx_regression
from pysysid.capi cimport psi_arx_set_state
from pysysid.capi cimport psi_arx_size
from pysysid.capi cimport psi_arx_state_length
from pysysid.capi cimport psi_arx_step
from pysysid.capi cimport psi_callback
from pysysid.capi cimport psi_coefficients
from pysysid.capi cimport psi_coefficients_get_state
from pysysid.capi cimport psi_coefficients_init
from pysysid.capi cimport psi_coefficients_options
from pysysid.capi cimport psi_coefficients_row
from pysysid.capi cimport psi_coefficients_set_state
from pysysid.capi cimport psi_coefficients_size
from pysysid.capi cimport psi_coefficients_state_length
from pysysid.capi cimport psi_coefficients_step
from pysysid.capi cimport psi_flow
from pysysid.capi cimport psi_function
from pysysid.capi cimport psi_function_from_callback
from pysysid.capi cimport psi_function_from_flow
from pysysid.capi cimport psi_hermite
from pysysid.capi cimport psi_hermite_automatic_order
from pysysid.capi cimport psi_hermite_coefficients
from pysysid.capi cimport psi_hermite_correct
from pysysid.capi cimport psi_hermite_density
from pysysid.capi cimport psi_hermite_estimate
from pysysid.capi cimport psi_hermite_get_state
from pysysid.capi cimport psi_hermite_history
from pysysid.capi cimport psi_hermite_init
from pysysid.capi cimport psi_hermite_max_order
from pysysid.capi cimport psi_hermite_method
from pysysid.capi cimport psi_hermite_options
from pysysid.capi cimport psi_hermite_predict
from pysysid.capi cimport psi_hermite_run
from pysysid.capi cimport psi_hermite_set_state
from pysysid.capi cimport psi_hermite_size
from pysysid.capi cimport psi_hermite_state
from pysysid.capi cimport psi_hermite_step
from pysysid.capi cimport psi_hermite_terms
from pysysid.capi cimport psi_kalman
from pysysid.capi cimport psi_kalman_correct
from pysysid.capi cimport psi_kalman_estimate
from pysysid.capi cimport psi_kalman_form
from pysysid.capi cimport psi_kalman_init
from pysysid.capi cimport psi_kalman_loglik
from pysysid.capi cimport psi_kalman_predict
from pysysid.capi cimport psi_kalman_rejected
from pysysid.capi cimport psi_kalman_run
from pysysid.capi cimport psi_kalman_set_coupling
from pysysid.capi cimport psi_kalman_set_dynamics
from pysysid.capi cimport psi_kalman_set_gate
from pysysid.capi cimport psi_kalman_set_interval
from pysysid.capi cimport psi_kalman_set_operating_point
from pysysid.capi cimport psi_kalman_set_prior
from pysysid.capi cimport psi_kalman_set_sensor
from pysysid.capi cimport psi_kalman_size
from pysysid.capi cimport psi_kalman_smooth
from pysysid.capi cimport psi_kalman_smooth_size
from pysysid.capi cimport psi_kalman_step
from pysysid.capi cimport psi_kalman_transfer
from pysysid.capi cimport psi_nonlinear
from pysysid.capi cimport psi_nonlinear_correct
from pysysid.capi cimport psi_nonlinear_estimate
from pysysid.capi cimport psi_nonlinear_factor
from pysysid.capi cimport psi_nonlinear_fault
from pysysid.capi cimport psi_nonlinear_history
from pysysid.capi cimport psi_nonlinear_init
from pysysid.capi cimport psi_nonlinear_method
from pysysid.capi cimport psi_nonlinear_options
from pysysid.capi cimport psi_nonlinear_predict
from pysysid.capi cimport psi_nonlinear_restore
from pysysid.capi cimport psi_nonlinear_run
from pysysid.capi cimport psi_nonlinear_size
from pysysid.capi cimport psi_nonlinear_smooth
from pysysid.capi cimport psi_nonlinear_step
from pysysid.capi cimport psi_rls
from pysysid.capi cimport psi_rls_get_state
from pysysid.capi cimport psi_rls_init
from pysysid.capi cimport psi_rls_noise_variance
from pysysid.capi cimport psi_rls_options
from pysysid.capi cimport psi_rls_set_state
from pysysid.capi cimport psi_rls_size
from pysysid.capi cimport psi_rls_state_length
from pysysid.capi cimport psi_rls_std
from pysysid.capi cimport psi_rls_step
from pysysid.capi cimport psi_rls_theta
from pysysid.capi cimport psi_roesser
from pysysid.capi cimport psi_roesser_init
from pysysid.capi cimport psi_roesser_run
from pysysid.capi cimport psi_roesser_size
from pysysid.capi cimport psi_simd
from pysysid.capi cimport psi_simd_resolve
from pysysid.capi cimport psi_simulate
from pysysid.capi cimport psi_status
from pysysid.capi cimport psi_status_message
from pysysid.capi cimport psi_transfer
from pysysid.capi cimport psi_transfer_form
from pysysid.capi cimport psi_transfer_get_state
from pysysid.capi cimport psi_transfer_init
from pysysid.capi cimport psi_transfer_n_parameters
from pysysid.capi cimport psi_transfer_options
from pysysid.capi cimport psi_transfer_set_state
from pysysid.capi cimport psi_transfer_size
from pysysid.capi cimport psi_transfer_state_length
from pysysid.capi cimport psi_transfer_std
from pysysid.capi cimport psi_transfer_step
from pysysid.capi cimport psi_transfer_system
from pysysid.capi cimport psi_transfer_theta
cdef void read_psi_function(psi_function *s) noexcept nogil:
    s.n_states = s.n_states
    s.n_inputs = s.n_inputs
    s.n_values = s.n_values
    s.order = s.order
    s.affine = s.affine
    s.n_hessian = s.n_hessian
    s.hessian_index = s.hessian_index
    s.work = s.work
    s.context = s.context
    s.evaluate = s.evaluate
    s.evaluate_many = s.evaluate_many
cdef void read_psi_callback(psi_callback *s) noexcept nogil:
    s.n_states = s.n_states
    s.n_inputs = s.n_inputs
    s.n_values = s.n_values
    s.call = s.call
    s.data = s.data
    s.angles = s.angles
cdef void read_psi_flow(psi_flow *s) noexcept nogil:
    s.rate = s.rate
    s.dt = s.dt
    s.substeps = s.substeps
cdef void read_psi_nonlinear_options(psi_nonlinear_options *s) noexcept nogil:
    s.method = s.method
    s.f = s.f
    s.h = s.h
    s.Q = s.Q
    s.R = s.R
    s.angles = s.angles
    s.alpha = s.alpha
    s.beta = s.beta
    s.kappa = s.kappa
cdef void read_psi_nonlinear_history(psi_nonlinear_history *s) noexcept nogil:
    s.x = s.x
    s.P = s.P
    s.x_pred = s.x_pred
    s.P_pred = s.P_pred
    s.y_pred = s.y_pred
    s.innovation = s.innovation
    s.innovation_cov = s.innovation_cov
    s.links = s.links
cdef void read_psi_hermite_density(psi_hermite_density *s) noexcept nogil:
    s.mean = s.mean
    s.cov = s.cov
    s.order = s.order
    s.coefficients = s.coefficients
cdef void read_psi_hermite_options(psi_hermite_options *s) noexcept nogil:
    s.f = s.f
    s.h = s.h
    s.angles = s.angles
    s.prior = s.prior
    s.process_noise = s.process_noise
    s.measurement_noise = s.measurement_noise
    s.method = s.method
    s.order = s.order
    s.degree = s.degree
    s.nodes = s.nodes
cdef void read_psi_hermite_state(psi_hermite_state *s) noexcept nogil:
    s.mean = s.mean
    s.factor = s.factor
    s.coefficients = s.coefficients
    s.input = s.input
    s.order = s.order
    s.predicted = s.predicted
    s.fell_back = s.fell_back
    s.steps = s.steps
    s.fallbacks = s.fallbacks
    s.loglik = s.loglik
cdef void read_psi_hermite_history(psi_hermite_history *s) noexcept nogil:
    s.x_pred = s.x_pred
    s.P_pred = s.P_pred
    s.y_pred = s.y_pred
    s.innovation = s.innovation
    s.innovation_cov = s.innovation_cov
    s.x = s.x
    s.P = s.P
    s.coefficients = s.coefficients
    s.order = s.order
    s.fell_back = s.fell_back
cdef void read_psi_rls_options(psi_rls_options *s) noexcept nogil:
    s.n_parameters = s.n_parameters
    s.forgetting = s.forgetting
    s.noise_variance = s.noise_variance
    s.theta0 = s.theta0
    s.prior = s.prior
    s.prior_rank = s.prior_rank
    s.drift = s.drift
    s.drift_rank = s.drift_rank
cdef void read_psi_arx_options(psi_arx_options *s) noexcept nogil:
    s.na = s.na
    s.nc = s.nc
    s.n_inputs = s.n_inputs
    s.nb = s.nb
    s.nk = s.nk
    s.offset = s.offset
    s.forgetting = s.forgetting
cdef void read_psi_coefficients_options(psi_coefficients_options *s) noexcept nogil:
    s.n_states = s.n_states
    s.n_inputs = s.n_inputs
    s.n_outputs = s.n_outputs
    s.feedthrough = s.feedthrough
    s.rows = s.rows
cdef void read_psi_transfer_options(psi_transfer_options *s) noexcept nogil:
    s.form = s.form
    s.n_poles = s.n_poles
    s.n_zeros = s.n_zeros
    s.dt = s.dt
    s.euler = s.euler
    s.adapts_noise = s.adapts_noise
    s.offset_at_input = s.offset_at_input
cdef psi_simd call_psi_simd_resolve(psi_simd wanted) noexcept nogil:
    return psi_simd_resolve(wanted=wanted)
cdef const char *call_psi_status_message(psi_status status) noexcept nogil:
    return psi_status_message(status=status)
cdef size_t call_psi_kalman_size(size_t n, size_t m, size_t p) noexcept nogil:
    return psi_kalman_size(n=n, m=m, p=p)
cdef psi_status call_psi_kalman_init(psi_kalman *f, size_t n, size_t m, size_t p, psi_kalman_form form, psi_simd simd) noexcept nogil:
    return psi_kalman_init(f=f, n=n, m=m, p=p, form=form, simd=simd)
cdef psi_status call_psi_kalman_set_dynamics(psi_kalman *f, const double *A, const double *B, const double *Q) noexcept nogil:
    return psi_kalman_set_dynamics(f=f, A=A, B=B, Q=Q)
cdef psi_status call_psi_kalman_set_sensor(psi_kalman *f, const double *C, const double *D, const double *R) noexcept nogil:
    return psi_kalman_set_sensor(f=f, C=C, D=D, R=R)
cdef psi_status call_psi_kalman_set_coupling(psi_kalman *f, const double *S, const double *input_cov) noexcept nogil:
    return psi_kalman_set_coupling(f=f, S=S, input_cov=input_cov)
cdef psi_status call_psi_kalman_set_operating_point(psi_kalman *f, const double *u0, const double *y0) noexcept nogil:
    return psi_kalman_set_operating_point(f=f, u0=u0, y0=y0)
cdef psi_status call_psi_kalman_set_interval(psi_kalman *f, double dt) noexcept nogil:
    return psi_kalman_set_interval(f=f, dt=dt)
cdef psi_status call_psi_kalman_set_gate(psi_kalman *f, double sigmas) noexcept nogil:
    return psi_kalman_set_gate(f=f, sigmas=sigmas)
cdef psi_status call_psi_kalman_set_prior(psi_kalman *f, const double *x0, const double *P0) noexcept nogil:
    return psi_kalman_set_prior(f=f, x0=x0, P0=P0)
cdef psi_status call_psi_kalman_correct(psi_kalman *f, const double *y, const double *u) noexcept nogil:
    return psi_kalman_correct(f=f, y=y, u=u)
cdef psi_status call_psi_kalman_predict(psi_kalman *f, const double *u) noexcept nogil:
    return psi_kalman_predict(f=f, u=u)
cdef psi_status call_psi_kalman_step(psi_kalman *f, const double *y, const double *u, double *x) noexcept nogil:
    return psi_kalman_step(f=f, y=y, u=u, x=x)
cdef psi_status call_psi_kalman_run(psi_kalman *f, size_t count, const double *y, const double *u, double *x, double *P, size_t *done) noexcept nogil:
    return psi_kalman_run(f=f, count=count, y=y, u=u, x=x, P=P, done=done)
cdef size_t call_psi_kalman_smooth_size(const psi_kalman *f, size_t count) noexcept nogil:
    return psi_kalman_smooth_size(f=f, count=count)
cdef psi_status call_psi_kalman_smooth(const psi_kalman *f, size_t count, const double *y, const double *u, double *x, double *P, void *work) noexcept nogil:
    return psi_kalman_smooth(f=f, count=count, y=y, u=u, x=x, P=P, work=work)
cdef void call_psi_kalman_estimate(const psi_kalman *f, double *x, double *P) noexcept nogil:
    psi_kalman_estimate(f=f, x=x, P=P)
cdef double call_psi_kalman_loglik(const psi_kalman *f) noexcept nogil:
    return psi_kalman_loglik(f=f)
cdef int call_psi_kalman_rejected(const psi_kalman *f, size_t i) noexcept nogil:
    return psi_kalman_rejected(f=f, i=i)
cdef psi_status call_psi_kalman_transfer(psi_kalman *to, const psi_kalman *source) noexcept nogil:
    return psi_kalman_transfer(to=to, source=source)
cdef psi_status call_psi_function_from_callback(psi_function *function, const psi_callback *callback, int order) noexcept nogil:
    return psi_function_from_callback(function=function, callback=callback, order=order)
cdef psi_status call_psi_function_from_flow(psi_function *function, const psi_flow *flow) noexcept nogil:
    return psi_function_from_flow(function=function, flow=flow)
cdef size_t call_psi_nonlinear_size(const psi_nonlinear_options *setup) noexcept nogil:
    return psi_nonlinear_size(setup=setup)
cdef psi_status call_psi_nonlinear_init(psi_nonlinear *filter, size_t bytes, const psi_nonlinear_options *setup, const double *x0, const double *P0, psi_simd simd) noexcept nogil:
    return psi_nonlinear_init(filter=filter, bytes=bytes, setup=setup, x0=x0, P0=P0, simd=simd)
cdef psi_status call_psi_nonlinear_correct(psi_nonlinear *filter, const double *y, const double *u) noexcept nogil:
    return psi_nonlinear_correct(filter=filter, y=y, u=u)
cdef psi_status call_psi_nonlinear_predict(psi_nonlinear *filter, const double *u) noexcept nogil:
    return psi_nonlinear_predict(filter=filter, u=u)
cdef psi_status call_psi_nonlinear_step(psi_nonlinear *filter, const double *y, const double *u, double *estimate) noexcept nogil:
    return psi_nonlinear_step(filter=filter, y=y, u=u, estimate=estimate)
cdef const char *call_psi_nonlinear_fault(const psi_nonlinear *filter) noexcept nogil:
    return psi_nonlinear_fault(filter=filter)
cdef void call_psi_nonlinear_estimate(const psi_nonlinear *filter, double *x, double *P, double *loglik) noexcept nogil:
    psi_nonlinear_estimate(filter=filter, x=x, P=P, loglik=loglik)
cdef void call_psi_nonlinear_factor(const psi_nonlinear *filter, double *factor) noexcept nogil:
    psi_nonlinear_factor(filter=filter, factor=factor)
cdef psi_status call_psi_nonlinear_restore(psi_nonlinear *filter, const double *x, const double *factor, double loglik) noexcept nogil:
    return psi_nonlinear_restore(filter=filter, x=x, factor=factor, loglik=loglik)
cdef psi_status call_psi_nonlinear_run(psi_nonlinear *filter, size_t steps, const double *y, const double *u, const psi_nonlinear_history *history, size_t *done) noexcept nogil:
    return psi_nonlinear_run(filter=filter, steps=steps, y=y, u=u, history=history, done=done)
cdef psi_status call_psi_nonlinear_smooth(psi_nonlinear *filter, size_t steps, const double *links, double *x, double *P, size_t *done) noexcept nogil:
    return psi_nonlinear_smooth(filter=filter, steps=steps, links=links, x=x, P=P, done=done)
cdef size_t call_PSI_NONLINEAR_LINK(size_t n) noexcept nogil:
    return PSI_NONLINEAR_LINK(n=n)
cdef size_t call_psi_hermite_terms(size_t dimension, int order) noexcept nogil:
    return psi_hermite_terms(dimension=dimension, order=order)
cdef int call_psi_hermite_automatic_order(size_t n_states) noexcept nogil:
    return psi_hermite_automatic_order(n_states=n_states)
cdef size_t call_psi_hermite_size(const psi_hermite_options *config) noexcept nogil:
    return psi_hermite_size(config=config)
cdef psi_status call_psi_hermite_init(psi_hermite *filter, size_t size, const psi_hermite_options *config, psi_simd simd) noexcept nogil:
    return psi_hermite_init(filter=filter, size=size, config=config, simd=simd)
cdef psi_status call_psi_hermite_correct(psi_hermite *filter, const double *y, const double *u) noexcept nogil:
    return psi_hermite_correct(filter=filter, y=y, u=u)
cdef psi_status call_psi_hermite_predict(psi_hermite *filter, const double *u) noexcept nogil:
    return psi_hermite_predict(filter=filter, u=u)
cdef psi_status call_psi_hermite_step(psi_hermite *filter, const double *y, const double *u, double *x) noexcept nogil:
    return psi_hermite_step(filter=filter, y=y, u=u, x=x)
cdef psi_status call_psi_hermite_run(psi_hermite *filter, size_t count, const double *y, const double *u, const psi_hermite_history *history, size_t *done) noexcept nogil:
    return psi_hermite_run(filter=filter, count=count, y=y, u=u, history=history, done=done)
cdef void call_psi_hermite_estimate(const psi_hermite *filter, double *x, double *P) noexcept nogil:
    psi_hermite_estimate(filter=filter, x=x, P=P)
cdef int call_psi_hermite_max_order(const psi_hermite *filter) noexcept nogil:
    return psi_hermite_max_order(filter=filter)
cdef psi_status call_psi_hermite_coefficients(psi_hermite *filter, double *coefficients) noexcept nogil:
    return psi_hermite_coefficients(filter=filter, coefficients=coefficients)
cdef void call_psi_hermite_get_state(const psi_hermite *filter, psi_hermite_state *state) noexcept nogil:
    psi_hermite_get_state(filter=filter, state=state)
cdef psi_status call_psi_hermite_set_state(psi_hermite *filter, const psi_hermite_state *state) noexcept nogil:
    return psi_hermite_set_state(filter=filter, state=state)
cdef size_t call_psi_rls_size(const psi_rls_options *options) noexcept nogil:
    return psi_rls_size(options=options)
cdef psi_status call_psi_rls_init(psi_rls *rls, const psi_rls_options *options) noexcept nogil:
    return psi_rls_init(rls=rls, options=options)
cdef psi_status call_psi_rls_step(psi_rls *rls, double y, const double *regressor, double *error) noexcept nogil:
    return psi_rls_step(rls=rls, y=y, regressor=regressor, error=error)
cdef const double *call_psi_rls_theta(const psi_rls *rls) noexcept nogil:
    return psi_rls_theta(rls=rls)
cdef void call_psi_rls_std(psi_rls *rls, double *std) noexcept nogil:
    psi_rls_std(rls=rls, std=std)
cdef double call_psi_rls_noise_variance(const psi_rls *rls) noexcept nogil:
    return psi_rls_noise_variance(rls=rls)
cdef size_t call_psi_rls_state_length(const psi_rls *rls) noexcept nogil:
    return psi_rls_state_length(rls=rls)
cdef void call_psi_rls_get_state(const psi_rls *rls, double *state) noexcept nogil:
    psi_rls_get_state(rls=rls, state=state)
cdef psi_status call_psi_rls_set_state(psi_rls *rls, const double *state) noexcept nogil:
    return psi_rls_set_state(rls=rls, state=state)
cdef size_t call_psi_arx_size(const psi_arx_options *options) noexcept nogil:
    return psi_arx_size(options=options)
cdef psi_status call_psi_arx_init(psi_arx *arx, const psi_arx_options *options) noexcept nogil:
    return psi_arx_init(arx=arx, options=options)
cdef psi_status call_psi_arx_step(psi_arx *arx, double y, const double *u, double *error) noexcept nogil:
    return psi_arx_step(arx=arx, y=y, u=u, error=error)
cdef psi_rls *call_psi_arx_regression(psi_arx *arx) noexcept nogil:
    return psi_arx_regression(arx=arx)
cdef size_t call_psi_arx_state_length(const psi_arx *arx) noexcept nogil:
    return psi_arx_state_length(arx=arx)
cdef void call_psi_arx_get_state(const psi_arx *arx, double *state) noexcept nogil:
    psi_arx_get_state(arx=arx, state=state)
cdef psi_status call_psi_arx_set_state(psi_arx *arx, const double *state) noexcept nogil:
    return psi_arx_set_state(arx=arx, state=state)
cdef size_t call_psi_coefficients_size(const psi_coefficients_options *options) noexcept nogil:
    return psi_coefficients_size(options=options)
cdef psi_status call_psi_coefficients_init(psi_coefficients *estimator, const psi_coefficients_options *options) noexcept nogil:
    return psi_coefficients_init(estimator=estimator, options=options)
cdef psi_status call_psi_coefficients_step(psi_coefficients *estimator, const double *measured, const double *u, double *error) noexcept nogil:
    return psi_coefficients_step(estimator=estimator, measured=measured, u=u, error=error)
cdef psi_rls *call_psi_coefficients_row(psi_coefficients *estimator, size_t i) noexcept nogil:
    return psi_coefficients_row(estimator=estimator, i=i)
cdef size_t call_psi_coefficients_state_length(const psi_coefficients *estimator) noexcept nogil:
    return psi_coefficients_state_length(estimator=estimator)
cdef void call_psi_coefficients_get_state(const psi_coefficients *estimator, double *state) noexcept nogil:
    psi_coefficients_get_state(estimator=estimator, state=state)
cdef psi_status call_psi_coefficients_set_state(psi_coefficients *estimator, const double *state) noexcept nogil:
    return psi_coefficients_set_state(estimator=estimator, state=state)
cdef size_t call_psi_transfer_size(const psi_transfer_options *options) noexcept nogil:
    return psi_transfer_size(options=options)
cdef psi_status call_psi_transfer_init(psi_transfer *f, const psi_transfer_options *options) noexcept nogil:
    return psi_transfer_init(f=f, options=options)
cdef psi_status call_psi_transfer_step(psi_transfer *f, double y, double u, double *error) noexcept nogil:
    return psi_transfer_step(f=f, y=y, u=u, error=error)
cdef size_t call_psi_transfer_n_parameters(const psi_transfer *f) noexcept nogil:
    return psi_transfer_n_parameters(f=f)
cdef const double *call_psi_transfer_theta(const psi_transfer *f) noexcept nogil:
    return psi_transfer_theta(f=f)
cdef void call_psi_transfer_std(const psi_transfer *f, double *std) noexcept nogil:
    psi_transfer_std(f=f, std=std)
cdef psi_status call_psi_transfer_system(psi_transfer *f, const double *theta, double *system) noexcept nogil:
    return psi_transfer_system(f=f, theta=theta, system=system)
cdef size_t call_psi_transfer_state_length(const psi_transfer *f) noexcept nogil:
    return psi_transfer_state_length(f=f)
cdef void call_psi_transfer_get_state(const psi_transfer *f, double *state) noexcept nogil:
    psi_transfer_get_state(f=f, state=state)
cdef psi_status call_psi_transfer_set_state(psi_transfer *f, const double *state) noexcept nogil:
    return psi_transfer_set_state(f=f, state=state)
cdef psi_status call_psi_simulate(size_t n, size_t m, size_t p, const double *A, const double *B, const double *C, const double *D, unsigned varying, const double *u0, const double *y0, size_t steps, const double *u, double *x, double *y, double *work, size_t *done) noexcept nogil:
    return psi_simulate(n=n, m=m, p=p, A=A, B=B, C=C, D=D, varying=varying, u0=u0, y0=y0, steps=steps, u=u, x=x, y=y, work=work, done=done)
cdef size_t call_psi_roesser_size(size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs) noexcept nogil:
    return psi_roesser_size(n_h=n_h, n_v=n_v, n_inputs=n_inputs, n_outputs=n_outputs)
cdef psi_status call_psi_roesser_init(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs, const double *system, psi_simd simd) noexcept nogil:
    return psi_roesser_init(model=model, n_h=n_h, n_v=n_v, n_inputs=n_inputs, n_outputs=n_outputs, system=system, simd=simd)
cdef psi_status call_psi_roesser_run(psi_roesser *model, size_t rows, size_t columns, const double *u, double *y, double *xh, double *xv) noexcept nogil:
    return psi_roesser_run(model=model, rows=rows, columns=columns, u=u, y=y, xh=xh, xv=xv)

# The C API for Cython: `from pysysid.capi cimport ...`. The headers document each call.
# Compile with pysysid.get_include() and pysysid.get_sources(); nothing here needs the GIL.

cdef extern from "pysysid/core.h" nogil:
    const char *PSI_VERSION
    enum: PSI_VERSION_MAJOR, PSI_VERSION_MINOR, PSI_VERSION_PATCH

    ctypedef enum psi_status:
        PSI_OK
        PSI_BAD_ARGUMENT
        PSI_BAD_INPUT
        PSI_INDEFINITE
        PSI_SINGULAR
        PSI_DIVERGED
        PSI_CALLBACK

    ctypedef enum psi_simd:
        PSI_SIMD_AUTO
        PSI_SIMD_BASELINE
        PSI_SIMD_AVX2
        PSI_SIMD_AVX512
        PSI_SIMD_NEON

    psi_simd psi_simd_resolve(psi_simd wanted)
    const char *psi_status_message(psi_status status)


cdef extern from "pysysid/kalman.h" nogil:
    ctypedef struct psi_kalman:
        pass

    ctypedef enum psi_kalman_form:
        PSI_FORM_AUTO
        PSI_FORM_COVARIANCE
        PSI_FORM_SQRT

    size_t psi_kalman_size(size_t n, size_t m, size_t p)
    psi_status psi_kalman_init(psi_kalman *f, size_t n, size_t m, size_t p, psi_kalman_form form,
                               psi_simd simd)
    psi_status psi_kalman_set_dynamics(psi_kalman *f, const double *A, const double *B,
                                       const double *Q)
    psi_status psi_kalman_set_sensor(psi_kalman *f, const double *C, const double *D,
                                     const double *R)
    psi_status psi_kalman_set_coupling(psi_kalman *f, const double *S, const double *input_cov)
    psi_status psi_kalman_set_operating_point(psi_kalman *f, const double *u0, const double *y0)
    psi_status psi_kalman_set_interval(psi_kalman *f, double dt)
    psi_status psi_kalman_set_gate(psi_kalman *f, double sigmas)
    psi_status psi_kalman_set_prior(psi_kalman *f, const double *x0, const double *P0)
    psi_status psi_kalman_correct(psi_kalman *f, const double *y, const double *u)
    psi_status psi_kalman_predict(psi_kalman *f, const double *u)
    psi_status psi_kalman_step(psi_kalman *f, const double *y, const double *u, double *x)
    psi_status psi_kalman_run(psi_kalman *f, size_t count, const double *y, const double *u,
                              double *x, double *P, size_t *done)
    size_t psi_kalman_smooth_size(const psi_kalman *f, size_t count)
    psi_status psi_kalman_smooth(const psi_kalman *f, size_t count, const double *y,
                                 const double *u, double *x, double *P, void *work)
    void psi_kalman_estimate(const psi_kalman *f, double *x, double *P)
    double psi_kalman_loglik(const psi_kalman *f)
    int psi_kalman_rejected(const psi_kalman *f, size_t i)
    size_t psi_kalman_state_length(const psi_kalman *f)
    void psi_kalman_get_state(const psi_kalman *f, double *state)
    psi_status psi_kalman_set_state(psi_kalman *f, const double *state)
    psi_status psi_kalman_transfer(psi_kalman *to, const psi_kalman *source)


cdef extern from "pysysid/function.h" nogil:
    enum:
        PSI_FUNCTION_MAX_SIZE

    ctypedef struct psi_function:
        size_t n_states, n_inputs, n_values
        int order
        int affine
        size_t n_hessian
        const int *hessian_index
        size_t work
        const void *context
        psi_status (*evaluate)(const psi_function *self, const double *x, const double *u,
                               const double *scale, double *value, double *jacobian,
                               double *hessian, double *work) noexcept nogil
        psi_status (*evaluate_many)(const psi_function *self, size_t count, const double *x,
                                    const double *u, double *values, double *work) noexcept nogil

    ctypedef struct psi_callback:
        size_t n_states, n_inputs, n_values
        int (*call)(const double *x, const double *u, double *value, void *data) noexcept nogil
        void *data
        const unsigned char *angles

    psi_status psi_function_from_callback(psi_function *function, const psi_callback *callback,
                                          int order)

    ctypedef struct psi_flow:
        const psi_function *rate
        double dt
        size_t substeps

    psi_status psi_function_from_flow(psi_function *function, const psi_flow *flow)


cdef extern from "pysysid/density.h" nogil:
    enum:
        PSI_DENSITY_MAX_ORDER
    const double PSI_DENSITY_MAX_DOF

    ctypedef struct psi_density:
        const double *mean
        const double *cov
        double dof
        int order
        const double *coefficients


cdef extern from "pysysid/sensor.h" nogil:
    ctypedef struct psi_sensor:
        const psi_function *h
        const double *R
        const psi_function *varying_R
        const unsigned char *angles


cdef extern from "pysysid/nonlinear.h" nogil:
    ctypedef struct psi_nonlinear:
        pass

    ctypedef enum psi_nonlinear_method:
        PSI_EXTENDED
        PSI_SECOND_ORDER
        PSI_UNSCENTED

    ctypedef struct psi_nonlinear_options:
        psi_nonlinear_method method
        const psi_function *f
        const psi_function *h
        const double *Q
        const double *R
        const unsigned char *angles
        double alpha, beta, kappa

    size_t psi_nonlinear_size(const psi_nonlinear_options *setup)
    psi_status psi_nonlinear_init(psi_nonlinear *filter, size_t bytes,
                                  const psi_nonlinear_options *setup, const double *x0,
                                  const double *P0, psi_simd simd)

    ctypedef struct psi_nonlinear_extras:
        double gate
        size_t iterations
        const psi_function *varying_Q
        const psi_function *varying_R
        const double *input_cov
        const psi_function *f_by_input
        const psi_function *h_by_input
        const double *bounds
        const psi_function *normalize
        const psi_sensor *sensors
        size_t n_sensors

    size_t psi_nonlinear_size_with(const psi_nonlinear_options *setup,
                                   const psi_nonlinear_extras *extras)
    psi_status psi_nonlinear_init_with(psi_nonlinear *filter, size_t bytes,
                                       const psi_nonlinear_options *setup,
                                       const psi_nonlinear_extras *extras, const double *x0,
                                       const double *P0, psi_simd simd)
    psi_status psi_nonlinear_correct(psi_nonlinear *filter, const double *y, const double *u)
    psi_status psi_nonlinear_predict(psi_nonlinear *filter, const double *u)
    psi_status psi_nonlinear_step(psi_nonlinear *filter, const double *y, const double *u,
                                  double *estimate)
    psi_status psi_nonlinear_correct_with(psi_nonlinear *filter, const psi_sensor *sensor,
                                          const double *y, const double *u, const double *R)
    psi_status psi_nonlinear_predict_with(psi_nonlinear *filter, const double *u, const double *Q)
    size_t psi_nonlinear_innovation(const psi_nonlinear *filter, double *innovation, double *cov,
                                    unsigned char *rejected)
    const char *psi_nonlinear_fault(const psi_nonlinear *filter)
    void psi_nonlinear_estimate(const psi_nonlinear *filter, double *x, double *P, double *loglik)
    psi_status psi_nonlinear_set_estimate(psi_nonlinear *filter, const double *x, const double *P)
    void psi_nonlinear_factor(const psi_nonlinear *filter, double *factor)
    psi_status psi_nonlinear_restore(psi_nonlinear *filter, const double *x, const double *factor,
                                     double loglik)

    ctypedef struct psi_nonlinear_history:
        double *x
        double *P
        double *x_pred
        double *P_pred
        double *y_pred
        double *innovation
        double *innovation_cov
        double *links

    psi_status psi_nonlinear_run(psi_nonlinear *filter, size_t steps, const double *y,
                                 const double *u, const psi_nonlinear_history *history,
                                 size_t *done)
    psi_status psi_nonlinear_smooth(psi_nonlinear *filter, size_t steps, const double *links,
                                    double *x, double *P, size_t *done)
    size_t PSI_NONLINEAR_LINK(size_t n)


cdef extern from "pysysid/hermite.h" nogil:
    enum:
        PSI_HERMITE_MAX_ORDER
        PSI_HERMITE_MAX_NODES
        PSI_HERMITE_MAX_GRID
        PSI_HERMITE_MAX_BYTES
        PSI_HERMITE_BAD_SHAPE
        PSI_HERMITE_FAR_OUT
        PSI_HERMITE_COLLAPSED
        PSI_HERMITE_FELL_BACK

    ctypedef struct psi_hermite:
        pass

    ctypedef enum psi_hermite_method:
        PSI_HERMITE_FUSED
        PSI_HERMITE_SERIES

    ctypedef struct psi_hermite_density:
        const double *mean
        const double *cov
        int order
        const double *coefficients

    ctypedef struct psi_hermite_options:
        const psi_function *f
        const psi_function *h
        const unsigned char *angles
        psi_hermite_density prior, process_noise, measurement_noise
        psi_hermite_method method
        int order
        int degree
        int nodes

    ctypedef struct psi_hermite_extras:
        int nonlinear_h
        const psi_function *varying_R
        double measurement_dof, process_dof
        const psi_function *varying_Q
        const psi_sensor *sensors
        size_t n_sensors

    ctypedef struct psi_hermite_state:
        const double *mean
        const double *factor
        const double *coefficients
        const double *input
        int order, predicted
        int fell_back
        size_t steps, fallbacks
        double loglik

    ctypedef struct psi_hermite_history:
        double *x_pred
        double *P_pred
        double *y_pred
        double *innovation
        double *innovation_cov
        double *x
        double *P
        double *coefficients
        int *order
        unsigned char *fell_back

    size_t psi_hermite_terms(size_t dimension, int order)
    int psi_hermite_automatic_order(size_t n_states)
    size_t psi_hermite_size(const psi_hermite_options *config)
    psi_status psi_hermite_init(psi_hermite *filter, size_t size, const psi_hermite_options *config,
                                psi_simd simd)
    size_t psi_hermite_size_with(const psi_hermite_options *config,
                                 const psi_hermite_extras *extras)
    psi_status psi_hermite_init_with(psi_hermite *filter, size_t size,
                                     const psi_hermite_options *config,
                                     const psi_hermite_extras *extras, psi_simd simd)
    psi_status psi_hermite_set_gate(psi_hermite *filter, double sigmas)
    psi_status psi_hermite_correct(psi_hermite *filter, const double *y, const double *u)
    psi_status psi_hermite_predict(psi_hermite *filter, const double *u)
    psi_status psi_hermite_step(psi_hermite *filter, const double *y, const double *u, double *x)
    psi_status psi_hermite_correct_with(psi_hermite *filter, const psi_sensor *sensor,
                                        const double *y, const double *u, const double *R)
    psi_status psi_hermite_predict_with(psi_hermite *filter, const double *u, const double *Q)
    psi_status psi_hermite_run(psi_hermite *filter, size_t count, const double *y, const double *u,
                               const psi_hermite_history *history, size_t *done)
    psi_status psi_hermite_run_with(psi_hermite *filter, size_t count, const double *y,
                                    const double *u, const psi_hermite_history *history,
                                    unsigned char *flags, unsigned char *rejected, size_t *done)
    psi_status psi_hermite_smooth(psi_hermite *filter, size_t count, const double *u, double *x,
                                  double *P, double *coefficients, size_t *done)
    void psi_hermite_estimate(const psi_hermite *filter, double *x, double *P)
    psi_status psi_hermite_set_estimate(psi_hermite *filter, const double *x, const double *P)
    size_t psi_hermite_innovation(const psi_hermite *filter, double *innovation, double *cov,
                                  unsigned char *rejected)
    unsigned psi_hermite_flags(const psi_hermite *filter)
    int psi_hermite_max_order(const psi_hermite *filter)
    psi_status psi_hermite_coefficients(psi_hermite *filter, double *coefficients)
    void psi_hermite_get_state(const psi_hermite *filter, psi_hermite_state *state)
    psi_status psi_hermite_set_state(psi_hermite *filter, const psi_hermite_state *state)


cdef extern from "pysysid/particle.h" nogil:
    enum:
        PSI_PARTICLE_MAX_COUNT
    size_t PSI_PARTICLE_WIDTH(size_t particles)
    size_t PSI_PARTICLE_LINK(size_t n, size_t particles)
    size_t PSI_PARTICLE_PATHS(size_t n, size_t particles)

    ctypedef struct psi_particle:
        pass

    ctypedef struct psi_particle_options:
        const psi_function *f
        const psi_function *h
        psi_density prior, process_noise, measurement_noise
        size_t particles
        unsigned long long seed
        const unsigned char *angles
        double gate
        const psi_function *varying_Q
        const psi_function *varying_R
        const double *input_cov
        const psi_function *f_by_input
        const psi_function *h_by_input
        const double *bounds
        const psi_function *normalize
        const unsigned char *circular
        const psi_sensor *sensors
        size_t n_sensors

    ctypedef struct psi_particle_state:
        const double *x
        const double *weights
        const double *log_weights
        const double *mean
        const double *noise
        const double *factors
        int gaussian
        double ess
        double variety
        double loglik
        unsigned long long draws

    ctypedef struct psi_particle_history:
        double *x
        double *P
        double *x_pred
        double *P_pred
        double *y_pred
        double *innovation
        double *innovation_cov
        double *ess
        unsigned char *rejected
        double *links

    size_t psi_particle_size(const psi_particle_options *options)
    psi_status psi_particle_init(psi_particle *filter, size_t bytes,
                                 const psi_particle_options *options, psi_simd simd)
    void psi_particle_set_stream(psi_particle *filter, unsigned long long stream)
    psi_status psi_particle_correct(psi_particle *filter, const double *y, const double *u)
    psi_status psi_particle_predict(psi_particle *filter, const double *u)
    psi_status psi_particle_step(psi_particle *filter, const double *y, const double *u,
                                 double *estimate)
    psi_status psi_particle_correct_with(psi_particle *filter, const psi_sensor *sensor,
                                         const double *y, const double *u, const double *R)
    psi_status psi_particle_predict_with(psi_particle *filter, const double *u, const double *Q)
    size_t psi_particle_innovation(const psi_particle *filter, double *innovation, double *cov,
                                   unsigned char *rejected)
    const char *psi_particle_fault(const psi_particle *filter)
    void psi_particle_estimate(const psi_particle *filter, double *x, double *P, double *loglik)
    psi_status psi_particle_set_estimate(psi_particle *filter, const double *x, const double *P)
    double psi_particle_ess(const psi_particle *filter)
    psi_status psi_particle_sample(psi_particle *filter, double *x, double *weights)
    void psi_particle_get_state(const psi_particle *filter, psi_particle_state *state)
    psi_status psi_particle_set_state(psi_particle *filter, const psi_particle_state *state)
    psi_status psi_particle_run(psi_particle *filter, size_t steps, const double *y,
                                const double *u, const psi_particle_history *history, size_t *done)
    psi_status psi_particle_smooth(psi_particle *filter, size_t steps, const double *links,
                                   double *paths, double *x, double *P, double *points)


cdef extern from "pysysid/least_squares.h" nogil:
    enum:
        PSI_RLS_MAX_PARAMETERS
        PSI_ARX_MAX_DELAY

    ctypedef struct psi_rls:
        pass

    ctypedef struct psi_rls_options:
        size_t n_parameters
        double forgetting
        double noise_variance
        const double *theta0
        const double *prior
        size_t prior_rank
        const double *drift
        size_t drift_rank

    size_t psi_rls_size(const psi_rls_options *options)
    psi_status psi_rls_init(psi_rls *rls, const psi_rls_options *options)
    psi_status psi_rls_step(psi_rls *rls, double y, const double *regressor, double *error)
    const double *psi_rls_theta(const psi_rls *rls)
    void psi_rls_std(psi_rls *rls, double *std)
    double psi_rls_noise_variance(const psi_rls *rls)
    size_t psi_rls_state_length(const psi_rls *rls)
    void psi_rls_get_state(const psi_rls *rls, double *state)
    psi_status psi_rls_set_state(psi_rls *rls, const double *state)

    ctypedef struct psi_arx:
        pass

    ctypedef struct psi_arx_options:
        size_t na, nc, n_inputs
        const size_t *nb
        const size_t *nk
        int offset
        double forgetting

    size_t psi_arx_size(const psi_arx_options *options)
    psi_status psi_arx_init(psi_arx *arx, const psi_arx_options *options)
    psi_status psi_arx_step(psi_arx *arx, double y, const double *u, double *error)
    psi_rls *psi_arx_regression(psi_arx *arx)
    size_t psi_arx_state_length(const psi_arx *arx)
    void psi_arx_get_state(const psi_arx *arx, double *state)
    psi_status psi_arx_set_state(psi_arx *arx, const double *state)

    ctypedef struct psi_coefficients:
        pass

    ctypedef struct psi_coefficients_options:
        size_t n_states, n_inputs, n_outputs
        int feedthrough
        const psi_rls_options *rows

    ctypedef struct psi_coefficients_extras:
        const double *noise
        const double *const *transitions

    size_t psi_coefficients_size(const psi_coefficients_options *options)
    psi_status psi_coefficients_init(psi_coefficients *estimator,
                                     const psi_coefficients_options *options)
    size_t psi_coefficients_size_with(const psi_coefficients_options *options,
                                      const psi_coefficients_extras *extras)
    psi_status psi_coefficients_init_with(psi_coefficients *estimator,
                                          const psi_coefficients_options *options,
                                          const psi_coefficients_extras *extras)
    psi_status psi_coefficients_step(psi_coefficients *estimator, const double *measured,
                                     const double *u, double *error)
    psi_rls *psi_coefficients_row(psi_coefficients *estimator, size_t i)
    void psi_coefficients_estimate(psi_coefficients *estimator, double *theta, double *std)
    size_t psi_coefficients_state_length(const psi_coefficients *estimator)
    void psi_coefficients_get_state(const psi_coefficients *estimator, double *state)
    psi_status psi_coefficients_set_state(psi_coefficients *estimator, const double *state)


cdef extern from "pysysid/transfer.h" nogil:
    enum:
        PSI_TRANSFER_MAX_POLES
        PSI_TRANSFER_MAX_DELAY

    ctypedef enum psi_transfer_form:
        PSI_TRANSFER_DIRECT
        PSI_TRANSFER_CASCADE
        PSI_TRANSFER_FACTORED

    ctypedef struct psi_transfer_options:
        psi_transfer_form form
        size_t n_poles, n_zeros
        double dt
        int euler
        int adapts_noise
        int offset_at_input

    ctypedef struct psi_transfer_extras:
        int monitors
        double delay
        const double *Q

    ctypedef enum psi_transfer_doubt:
        PSI_TRANSFER_MOVED
        PSI_TRANSFER_FOLLOWS_INPUT
        PSI_TRANSFER_CORRELATED
        PSI_TRANSFER_LARGE
        PSI_TRANSFER_MISLED

    ctypedef struct psi_transfer:
        pass

    size_t psi_transfer_size(const psi_transfer_options *options)
    psi_status psi_transfer_init(psi_transfer *f, const psi_transfer_options *options)
    size_t psi_transfer_size_with(const psi_transfer_options *options,
                                  const psi_transfer_extras *extras)
    psi_status psi_transfer_init_with(psi_transfer *f, const psi_transfer_options *options,
                                      const psi_transfer_extras *extras)
    psi_status psi_transfer_step(psi_transfer *f, double y, double u, double *error)
    int psi_transfer_doubts(const psi_transfer *f)
    void psi_transfer_restart(psi_transfer *f)
    size_t psi_transfer_n_parameters(const psi_transfer *f)
    const double *psi_transfer_theta(const psi_transfer *f)
    void psi_transfer_std(const psi_transfer *f, double *std)
    psi_status psi_transfer_system(psi_transfer *f, const double *theta, double *system)
    size_t psi_transfer_state_length(const psi_transfer *f)
    void psi_transfer_get_state(const psi_transfer *f, double *state)
    psi_status psi_transfer_set_state(psi_transfer *f, const double *state)


cdef extern from "pysysid/simulate.h" nogil:
    enum:
        PSI_SIMULATE_VARYING_A
        PSI_SIMULATE_VARYING_B
        PSI_SIMULATE_VARYING_C
        PSI_SIMULATE_VARYING_D

    psi_status psi_simulate(size_t n, size_t m, size_t p, const double *A, const double *B,
                            const double *C, const double *D, unsigned varying, const double *u0,
                            const double *y0, size_t steps, const double *u, double *x, double *y,
                            double *work, size_t *done)


cdef extern from "pysysid/roesser.h" nogil:
    ctypedef struct psi_roesser:
        pass

    size_t psi_roesser_size(size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs)
    psi_status psi_roesser_init(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs,
                                size_t n_outputs, const double *system, psi_simd simd)
    psi_status psi_roesser_run(psi_roesser *model, size_t rows, size_t columns, const double *u,
                               double *y, double *xh, double *xv)

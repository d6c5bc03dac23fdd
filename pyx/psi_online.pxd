from psi_core cimport psi_status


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
    void psi_rls_state(const psi_rls *rls, double *state)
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
    void psi_arx_state(const psi_arx *arx, double *state)
    psi_status psi_arx_set_state(psi_arx *arx, const double *state)

    ctypedef struct psi_coefficients:
        pass
    ctypedef struct psi_coefficients_options:
        size_t n_states, n_inputs, n_outputs
        int feedthrough
        const psi_rls_options *rows

    size_t psi_coefficients_size(const psi_coefficients_options *options)
    psi_status psi_coefficients_init(psi_coefficients *e, const psi_coefficients_options *options)
    psi_status psi_coefficients_step(psi_coefficients *e, const double *measured, const double *u,
                                     double *error)
    psi_rls *psi_coefficients_row(psi_coefficients *e, size_t i)
    size_t psi_coefficients_state_length(const psi_coefficients *e)
    void psi_coefficients_state(const psi_coefficients *e, double *state)
    psi_status psi_coefficients_set_state(psi_coefficients *e, const double *state)


cdef extern from "pysysid/transfer.h" nogil:
    enum:
        PSI_TRANSFER_MAX_POLES

    ctypedef enum psi_transfer_form:
        pass
    ctypedef struct psi_transfer:
        pass
    ctypedef struct psi_transfer_options:
        psi_transfer_form form
        size_t n_poles, n_zeros
        double dt
        int euler, adapts_noise, offset_at_input

    size_t psi_transfer_size(const psi_transfer_options *options)
    psi_status psi_transfer_init(psi_transfer *f, const psi_transfer_options *options)
    psi_status psi_transfer_step(psi_transfer *f, double y, double u, double *error)
    size_t psi_transfer_n_parameters(const psi_transfer *f)
    const double *psi_transfer_theta(const psi_transfer *f)
    void psi_transfer_std(const psi_transfer *f, double *std)
    psi_status psi_transfer_system(psi_transfer *f, const double *theta, double *system)
    size_t psi_transfer_state_length(const psi_transfer *f)
    void psi_transfer_state(const psi_transfer *f, double *state)
    psi_status psi_transfer_set_state(psi_transfer *f, const double *state)

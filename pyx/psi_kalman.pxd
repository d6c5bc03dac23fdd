from pysysid.capi cimport psi_simd, psi_status


cdef extern from "kalman/kalman_internal.h" nogil:
    enum:
        KALMAN_A
        KALMAN_B
        KALMAN_C
        KALMAN_D
        KALMAN_Q
        KALMAN_R
        KALMAN_S
        KALMAN_INPUT_COV
        KALMAN_MATRICES
        KALMAN_STEP

    ctypedef enum psi_kalman_form:
        pass

    ctypedef struct psi_dgemm:
        pass

    ctypedef struct psi_kalman:
        size_t n, m, p, step
        psi_simd simd
        psi_kalman_form form
        double gate, interval, deviance, determinant
        psi_dgemm *dgemm

    ctypedef struct psi_kalman_job:
        size_t count, n_varying, done
        int halves, records
        const double *y
        const double *u
        const double *intervals
        const double *varying[8]
        double *x
        double *P
        double *x_pred
        double *P_pred
        double *y_pred
        double *innovation
        double *innovation_cov
        double *tape
        unsigned char *rejected

    ctypedef struct kalman_layout:
        size_t total

    kalman_layout kalman_lay_out(size_t n, size_t m, size_t p, size_t lanes)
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
    void psi_kalman_estimate(const psi_kalman *f, double *x, double *P)
    double psi_kalman_loglik(const psi_kalman *f)
    bint psi_kalman_rejected(const psi_kalman *f, size_t i)
    psi_status psi_kalman_transfer(psi_kalman *to, const psi_kalman *source)

    psi_status psi_kalman_work(psi_kalman *f, psi_kalman_job *job)
    psi_status psi_kalman_work_back(psi_kalman *f, psi_kalman_job *job, double *carry)
    void psi_kalman_schedule(psi_kalman *f, const psi_kalman_job *job, size_t row)
    void psi_kalman_give(psi_kalman *f, int which, const double *matrix)
    void psi_kalman_use_blas(psi_kalman *f, psi_dgemm *dgemm)
    size_t psi_kalman_carry_length(const psi_kalman *f)
    size_t psi_kalman_tape_length(const psi_kalman *f)
    size_t psi_kalman_state_length(const psi_kalman *f)
    void psi_kalman_get_state(const psi_kalman *f, double *state)
    psi_status psi_kalman_set_state(psi_kalman *f, const double *state)

# What the public API leaves out; part of kalman.pyx.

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

    ctypedef struct psi_dgemm:
        pass

    ctypedef struct kalman_fields "psi_kalman":
        size_t n, m, p, degree, step, factored_rows
        psi_simd simd
        psi_kalman_form form
        double gate, deviance, determinant

    ctypedef struct psi_kalman_job:
        size_t count, n_varying, step, done
        int halves, records
        const double *y
        const double *u
        const double *intervals
        const void *table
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
    psi_status psi_kalman_work(psi_kalman *f, psi_kalman_job *job)
    psi_status psi_kalman_work_back(psi_kalman *f, psi_kalman_job *job, double *carry)
    void psi_kalman_schedule(psi_kalman *f, const psi_kalman_job *job, size_t row)
    void psi_kalman_give(psi_kalman *f, int which, const double *matrix)
    void psi_kalman_use_blas(psi_kalman *f, psi_dgemm *dgemm)
    size_t psi_kalman_carry_length(const psi_kalman *f)
    size_t psi_kalman_tape_length(const psi_kalman *f)


cdef extern from "kalman/kalman_access.h" nogil:
    void psi_kalman_innovation(const psi_kalman *f, double *innovation, double *cov,
                               unsigned char *rejected)
    psi_status psi_kalman_set_estimate(psi_kalman *f, const double *x, const double *P)


cdef extern from "kalman/kalman_delay.h" nogil:
    double *psi_delayed_line(const psi_kalman *f)
    void psi_delayed_read(const psi_kalman *f, size_t count, const double *u, double *late)
    void psi_delayed_push(psi_kalman *f, size_t count, const double *u)
    const double *psi_delayed_input(psi_kalman *f, const double *u)
    psi_status psi_delayed_predict(psi_kalman *f, const double *u)
    psi_status psi_delayed_step(psi_kalman *f, const double *y, const double *u, double *x)


cdef inline kalman_fields *fields(psi_kalman *f) noexcept nogil:
    return <kalman_fields *>f

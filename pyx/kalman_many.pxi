# Many series at once, in the lanes of vectors; part of kalman.pyx.

from libc.stdint cimport uint64_t


cdef extern from "many/many.h" nogil:
    ctypedef struct psi_many:
        size_t first, count

    void psi_many_keys(const double *y, size_t count, size_t length, uint64_t *keys)
    size_t psi_many_size(const psi_kalman *source)
    void psi_many_init(psi_many *b, const psi_kalman *source, const psi_kalman_job *job,
                       size_t count, const size_t *order, const uint64_t *keys, double *loglik)
    psi_status psi_many_run(psi_many *b, size_t budget)


cdef class ManySeries:
    """Checked series (N, T, any) on their way through copies of a fork that has no dead time."""

    cdef Block block
    cdef KalmanCore source
    cdef tuple arrays  # that the block points to

    def __init__(self, KalmanCore source not None, cnp.ndarray y not None, u, dict history,
                 cnp.ndarray loglik not None):
        cdef double *rows[base.N_ARRAYS]
        cdef psi_kalman_job job = source.new_job(source.find_rows(y, u, history, 0, rows, NULL),
                                                 rows)
        source._require_steps(job.count, False)
        cdef size_t count = len(y), length = job.count * source.block.p
        cdef cnp.ndarray keys = np.empty(count, np.uint64)
        with nogil:
            psi_many_keys(job.y, count, length, <uint64_t *>cnp.PyArray_DATA(keys))
        cdef cnp.ndarray order = keys.argsort(kind="stable")
        self.source, self.arrays = source, (y, u, history, loglik, keys, order)
        self.block = Block.__new__(Block, psi_many_size(source.f))
        psi_many_init(<psi_many *>self.block.data, source.f, &job, count,
                      <size_t *>cnp.PyArray_DATA(order), <uint64_t *>cnp.PyArray_DATA(keys),
                      doubles(loglik))

    def run(self, size_t rows):
        """Go on for about so many rows. Returns whether any are left."""
        cdef psi_many *batch = <psi_many *>self.block.data
        with nogil:
            status = psi_many_run(batch, rows)
        self.source.check(status, 0)
        return batch.first < batch.count

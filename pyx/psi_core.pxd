cdef extern from "pysysid/core.h" nogil:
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

    psi_simd psi_simd_resolve(psi_simd wanted)
    const char *psi_status_message(psi_status status)

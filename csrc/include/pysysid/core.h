/* What every part of the pysysid core shares: its version, status codes and instruction paths.
 *
 * The caller owns all memory. Ask psi_X_size() how many bytes an object needs, pass a block
 * of that size, aligned for a double, to psi_X_init(), then run. No call allocates, prints,
 * exits or touches a mutable global. Matrices are row-major arrays of double.
 */
#ifndef PYSYSID_CORE_H
#define PYSYSID_CORE_H

#include <stddef.h>

/* The version of these headers, which is that of the Python package. */
#define PSI_VERSION "0.1.0"
#define PSI_VERSION_MAJOR 0
#define PSI_VERSION_MINOR 1
#define PSI_VERSION_PATCH 0

/* A build that includes the sources into one file defines PSI_SINGLE_FILE. The core then has
 * internal linkage, so that several such files link into one program. */
#if defined(PSI_SINGLE_FILE) && defined(__GNUC__)
#define PSI_API static __attribute__((unused))
#elif defined(PSI_SINGLE_FILE)
#define PSI_API static
#elif defined(__cplusplus)
#define PSI_API extern "C"
#else
#define PSI_API
#endif

/* A call that does not return PSI_OK leaves its object as it was. */
typedef enum {
    PSI_OK = 0,
    PSI_BAD_ARGUMENT = 1, /* a size, option or pointer is out of range */
    PSI_BAD_INPUT = 2,    /* infinity in the data, or NaN where it cannot mean "missing" */
    PSI_INDEFINITE = 3,   /* a covariance is not positive semidefinite */
    PSI_SINGULAR = 4,     /* the data contradict an exact model, or do not determine a result */
    PSI_DIVERGED = 5,     /* the estimate or its covariance is no longer finite */
    PSI_CALLBACK = 6      /* a function supplied by the caller reported failure */
} psi_status;

typedef enum {
    PSI_SIMD_AUTO = 0,     /* the fastest path that this processor runs */
    PSI_SIMD_BASELINE = 1, /* plain C99 */
    PSI_SIMD_AVX2 = 2,     /* AVX2 with fused multiply-add */
    PSI_SIMD_AVX512 = 3,   /* AVX-512 in the kernels where it pays, and AVX2 in the rest */
    PSI_SIMD_NEON = 4      /* the vectors of 64-bit ARM */
} psi_simd;

/* The path that a request leads to here: never PSI_SIMD_AUTO, never one the processor lacks. */
PSI_API psi_simd psi_simd_resolve(psi_simd wanted);

/* A short English description of a status, in static storage. */
PSI_API const char *psi_status_message(psi_status status);

#endif

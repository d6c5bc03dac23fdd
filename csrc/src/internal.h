/* Private to the core: which instruction paths are built, and workspace layout. */
#ifndef PSI_INTERNAL_H
#define PSI_INTERNAL_H

#include <float.h>
#include <math.h>
#include <string.h>

#include "pysysid/core.h"

/* The library carries both paths on x86-64 and picks one at run time. A single-file build
 * carries just the one that its compiler flags allow. */
#if defined(PSI_SINGLE_FILE) && defined(__AVX2__) && defined(__FMA__)
#define PSI_HAVE_BASELINE 0
#define PSI_HAVE_AVX2 1
#define PSI_PICK(simd, baseline, avx2) ((void)(simd), (avx2))
#elif !defined(PSI_SINGLE_FILE) && defined(__x86_64__) && defined(__GNUC__)
#define PSI_HAVE_BASELINE 1
#define PSI_HAVE_AVX2 1
#define PSI_PICK(simd, baseline, avx2) ((simd) == PSI_SIMD_AVX2 ? (avx2) : (baseline))
#else
#define PSI_HAVE_BASELINE 1
#define PSI_HAVE_AVX2 0
#define PSI_PICK(simd, baseline, avx2) ((void)(simd), (baseline))
#endif

/* Marks a function that files of the core share but users do not call. */
#define PSI_PRIVATE PSI_API

#define PSI_LOG_2PI 1.8378770664093454836

/* Objects hold offsets into their own block, never addresses, so memcpy() copies or moves
 * one. A layout function claims each array in turn, and `used` ends as the block's length. */
static inline size_t psi_claim(size_t *used, size_t doubles)
{
    const size_t offset = *used;
    *used += doubles;
    return offset;
}

/* How many doubles hold `bytes` bytes. */
#define PSI_DOUBLES(bytes) (((bytes) + sizeof(double) - 1) / sizeof(double))

static inline int psi_all_finite(const double *values, size_t count)
{
    double probe = 0.0; /* 0 * v is NaN for NaN and infinity alike */
    for (size_t i = 0; i < count; i++) probe += 0.0 * values[i];
    return probe == 0.0;
}

#endif

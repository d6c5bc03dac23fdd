/* The instruction paths: which a build carries, and how a call reaches the one in use.
 *
 * A unit's kernels are written once, in UNIT_kernels.h. UNIT_baseline.c compiles them as plain C,
 * and UNIT_vector.c for the architecture's usual vectors. A unit that gains from wider ones has a
 * UNIT_wide.c too, and uses the macros with WIDE in their names. The other macros take a request
 * for the wide path as one for the usual.
 */
#ifndef PSI_PATHS_H
#define PSI_PATHS_H

#include "compiler.h"

/* Every path, fastest first: its name, public code, doubles in a vector, and whether it is built.
 * Each has a header that simd.h includes. */
#define PSI_PATHS(X, a, b)                         \
    X(avx2, PSI_SIMD_AVX2, 4, PSI_HAVE_AVX2, a, b) \
    X(neon, PSI_SIMD_NEON, 2, PSI_HAVE_NEON, a, b) \
    X(baseline, PSI_SIMD_BASELINE, PSI_BASELINE_LANES, PSI_HAVE_BASELINE, a, b)
#define PSI_WIDE_PATHS(X, a, b) \
    X(avx512, PSI_SIMD_AVX512, 8, PSI_HAVE_WIDE, a, b) PSI_PATHS(X, a, b)
#define PSI_NARROW(simd) ((simd) == PSI_SIMD_AVX512 ? PSI_SIMD_AVX2 : (simd))

/* The path for a square matrix with rows of n. Short rows would be mostly padding in wide vectors,
 * which also take longer to pass through memory. */
#define PSI_PATH_FOR_ROWS(simd, n) ((n) > 12 ? (simd) : PSI_NARROW(simd))

/* The library carries all the paths of its architecture, and picks one at run time. A single
 * file carries just the usual vectors, if its compiler flags allow them, or else the baseline. */
#if defined(PSI_SINGLE_FILE) ? defined(__AVX2__) && defined(__FMA__) \
                             : defined(__x86_64__) && defined(__GNUC__)
#define PSI_HAVE_AVX2 1
#else
#define PSI_HAVE_AVX2 0
#endif

#if defined(__aarch64__) && defined(__ARM_NEON)
#define PSI_HAVE_NEON 1
#else
#define PSI_HAVE_NEON 0
#endif

#define PSI_HAVE_VECTOR (PSI_HAVE_AVX2 || PSI_HAVE_NEON)

/* GCC does not align the Windows stack for wide vectors that it spills. */
#if PSI_HAVE_AVX2 && !defined(PSI_SINGLE_FILE) && !defined(_WIN32)
#define PSI_HAVE_WIDE 1
#else
#define PSI_HAVE_WIDE 0
#endif

#if defined(PSI_SINGLE_FILE) && PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#define PSI_HAVE_BASELINE 0
#else
#define PSI_HAVE_BASELINE 1
#endif

/* A build for one Kalman filter cannot turn to AVX2 at run time, so its baseline is SSE2. */
#if defined(PSI_KALMAN_N) && defined(__GNUC__) && defined(__x86_64__) && defined(__SSE2__)
#define PSI_BASELINE_LANES 2
#else
#define PSI_BASELINE_LANES 1
#endif

/* All that follows is derived from the lists. */

#define PSI_IF(built, ...) PSI_IF_##built(__VA_ARGS__)
#define PSI_IF_0(...)
#define PSI_IF_1(...) __VA_ARGS__

/* PSI_DECLARE(int, name(size_t n)) declares psi_PATH_name for each path that is built. */
#define PSI_DECLARE(type, function) PSI_PATHS(PSI_ROW_DECLARE, type, function)
#define PSI_DECLARE_WIDE(type, function) PSI_WIDE_PATHS(PSI_ROW_DECLARE, type, function)
#define PSI_ROW_DECLARE(path, code, lanes, built, type, function) \
    PSI_IF(built, PSI_PRIVATE type psi_##path##_##function;)

/* PSI_PICK(simd, name(n)) calls the one for a resolved psi_simd. */
#define PSI_PICK(simd, call) PSI_PICK_FROM(PSI_PATHS, PSI_NARROW(simd), call)
#define PSI_PICK_WIDE(simd, call) PSI_PICK_FROM(PSI_WIDE_PATHS, simd, call)
#ifdef PSI_SINGLE_FILE
#define PSI_PICK_FROM(PATHS, simd, call) ((void)(simd), PATHS(PSI_ROW_PICK, simd, call))
#define PSI_ROW_PICK(path, code, lanes, built, simd, call) PSI_IF(built, psi_##path##_##call)
#else
#define PSI_PICK_FROM(PATHS, simd, call) (PATHS(PSI_ROW_PICK, simd, call) psi_baseline_##call)
#define PSI_ROW_PICK(path, code, lanes, built, simd, call) \
    PSI_IF(built, (simd) == code ? psi_##path##_##call :)
#endif

/* The doubles in a vector: of one path, of the widest that is built, and of the widest of all. */
#define PSI_LANES_OF(simd) PSI_WIDE_LANES_OF(PSI_NARROW(simd))
#define PSI_BUILT_LANES (PSI_PATHS(PSI_ROW_WIDEST, 0, ) 1)
#define PSI_MOST_LANES (PSI_PATHS(PSI_ROW_WIDEST, 1, ) 1)
#define PSI_WIDE_LANES_OF(simd) (PSI_WIDE_PATHS(PSI_ROW_LANES_OF, simd, ) 1)
#define PSI_WIDE_BUILT_LANES (PSI_WIDE_PATHS(PSI_ROW_WIDEST, 0, ) 1)
#define PSI_ROW_LANES_OF(path, code, lanes, built, simd, b) (simd) == code ? lanes :
#define PSI_ROW_WIDEST(path, code, lanes, built, any, b) built + any > 0 ? lanes :

#define PSI_IS_PATH(simd) (PSI_WIDE_PATHS(PSI_ROW_IS, simd, ) 0)
#define PSI_ROW_IS(path, code, lanes, built, simd, b) (simd) == code ||

#endif

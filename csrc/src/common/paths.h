/* The instruction paths: which a build carries, and how a call reaches the one in use.
 *
 * A unit's kernels are written once, in UNIT_kernels.h, and UNIT_PATH.c compiles them for a path.
 */
#ifndef PSI_PATHS_H
#define PSI_PATHS_H

#include "compiler.h"

/* Every path, fastest first: its name, public code, doubles in a vector, and whether it is built.
 * Each has a block in simd.h. */
#define PSI_PATHS(X, a, b)                         \
    X(avx2, PSI_SIMD_AVX2, 4, PSI_HAVE_AVX2, a, b) \
    X(baseline, PSI_SIMD_BASELINE, PSI_BASELINE_LANES, PSI_HAVE_BASELINE, a, b)

/* The library carries all the paths of its architecture, and picks one at run time. A single
 * file carries just the fastest that its compiler flags allow. */
#if defined(PSI_SINGLE_FILE) && defined(__AVX2__) && defined(__FMA__)
#define PSI_HAVE_AVX2 1
#define PSI_KERNEL_AVX2
#elif !defined(PSI_SINGLE_FILE) && defined(__x86_64__) && defined(__GNUC__)
#define PSI_HAVE_AVX2 1
#else
#define PSI_HAVE_AVX2 0
#endif

#if defined(PSI_SINGLE_FILE) && PSI_HAVE_AVX2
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

/* All that follows is derived from the list. */

#define PSI_IF(built, ...) PSI_IF_##built(__VA_ARGS__)
#define PSI_IF_0(...)
#define PSI_IF_1(...) __VA_ARGS__

/* PSI_DECLARE(int, name(size_t n)) declares psi_PATH_name for each path that is built. */
#define PSI_DECLARE(type, function) PSI_PATHS(PSI_ROW_DECLARE, type, function)
#define PSI_ROW_DECLARE(path, code, lanes, built, type, function) \
    PSI_IF(built, PSI_PRIVATE type psi_##path##_##function;)

/* PSI_PICK(simd, name(n)) calls the one for a resolved psi_simd. */
#ifdef PSI_SINGLE_FILE
#define PSI_PICK(simd, call) ((void)(simd), PSI_PATHS(PSI_ROW_PICK, simd, call))
#define PSI_ROW_PICK(path, code, lanes, built, simd, call) PSI_IF(built, psi_##path##_##call)
#else
#define PSI_PICK(simd, call) (PSI_PATHS(PSI_ROW_PICK, simd, call) psi_baseline_##call)
#define PSI_ROW_PICK(path, code, lanes, built, simd, call) \
    PSI_IF(built, (simd) == code ? psi_##path##_##call :)
#endif

/* The doubles in a vector: of one path, of the widest that is built, and of the widest of all. */
#define PSI_LANES_OF(simd) (PSI_PATHS(PSI_ROW_LANES_OF, simd, ) 1)
#define PSI_BUILT_LANES (PSI_PATHS(PSI_ROW_WIDEST, 0, ) 1)
#define PSI_MOST_LANES (PSI_PATHS(PSI_ROW_WIDEST, 1, ) 1)
#define PSI_ROW_LANES_OF(path, code, lanes, built, simd, b) (simd) == code ? lanes :
#define PSI_ROW_WIDEST(path, code, lanes, built, any, b) built + any > 0 ? lanes :

#define PSI_IS_PATH(simd) (PSI_PATHS(PSI_ROW_IS, simd, ) 0)
#define PSI_ROW_IS(path, code, lanes, built, simd, b) (simd) == code ||

#endif

/* The sizes for which each path has kernels of their own. */
#ifndef PSI_KALMAN_SIZES_H
#define PSI_KALMAN_SIZES_H

/* X(n, p), where 0 is any size. The first match wins. The smallest sizes also get a kernel for
 * a single step, where entering a loop would be much of the cost. */
#if !PSI_FOR_SPEED
#define KALMAN_STEPS(X)
#define KALMAN_LIKELIHOODS(X)
#define KALMAN_SWEEPS(X) X(0, 0)
#define KALMAN_ADJOINTS(X) X(0, 0)
#elif defined(PSI_KERNEL_WIDE)
#define KALMAN_STEPS(X)
#define KALMAN_LIKELIHOODS(X)
#define KALMAN_SWEEPS(X) X(16, 0) X(32, 0) X(0, 0)
#define KALMAN_ADJOINTS(X) X(32, 0) X(0, 0)
#elif !defined(PSI_SCALAR)
#define KALMAN_STEPS(X) X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(4, 2)
#define KALMAN_LIKELIHOODS(X) X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(4, 1) X(4, 2) X(6, 3) X(12, 6)
#define KALMAN_SWEEPS(X)                                                                    \
    X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(3, 2) X(3, 3) X(4, 1) X(4, 2) X(5, 1) X(5, 2) X(6, 1) \
    X(6, 2) X(6, 3) X(12, 6) X(4, 0) X(5, 0) X(6, 0) X(7, 0) X(8, 0) X(9, 0) X(10, 0)        \
    X(11, 0) X(12, 0) X(16, 0) X(32, 0) X(0, 0)
#define KALMAN_ADJOINTS(X) X(1, 1) X(2, 1) X(3, 0) X(4, 2) X(6, 3) X(12, 0) X(32, 0) X(0, 0)
#else
#define KALMAN_STEPS(X)
#define KALMAN_LIKELIHOODS(X)
#define KALMAN_SWEEPS(X) X(1, 1) X(2, 1) X(3, 1) X(4, 2) X(0, 0)
#define KALMAN_ADJOINTS(X) X(0, 0)
#endif

/* X(n, ...), for the factored form. */
#if PSI_FOR_SPEED && !defined(PSI_SCALAR) && !defined(PSI_KERNEL_WIDE) && !defined(PSI_KALMAN_N)
#define KALMAN_FACTORS(X, ...) \
    X(2, __VA_ARGS__) X(3, __VA_ARGS__) X(4, __VA_ARGS__) X(6, __VA_ARGS__) X(12, __VA_ARGS__)
#else
#define KALMAN_FACTORS(X, ...)
#endif

#endif

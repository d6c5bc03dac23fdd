/* Hints to the compiler. They are given only where it optimises for speed and knows them. */
#ifndef PSI_COMPILER_H
#define PSI_COMPILER_H

#include "pysysid/core.h"

/* Marks a function that files of the core share but users do not call. */
#define PSI_PRIVATE PSI_API

#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define PSI_FOR_SPEED 1
#define PSI_FORCE_INLINE static inline __attribute__((always_inline))
#define PSI_NO_INLINE static __attribute__((noinline))
#define PSI_IS_CONSTANT(value) __builtin_constant_p(value)
#define PSI_RARELY(condition) __builtin_expect(!!(condition), 0)
#define PSI_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#else
#define PSI_FOR_SPEED 0
#define PSI_FORCE_INLINE static inline
#define PSI_NO_INLINE static
#define PSI_IS_CONSTANT(value) 0
#define PSI_RARELY(condition) (condition)
#define PSI_PREFETCH(address) ((void)(address))
#endif

#if PSI_FOR_SPEED && (__GNUC__ >= 8 || defined(__clang__))
#define PSI_PRAGMA(text) _Pragma(#text)
#define PSI_UNROLL(times) PSI_PRAGMA(GCC unroll times)
#else
#define PSI_UNROLL(times)
#endif

#endif

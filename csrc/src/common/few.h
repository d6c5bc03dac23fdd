/* Loops over a few entries, where entering the loop would be most of the cost. */
#ifndef PSI_FEW_H
#define PSI_FEW_H

#include "compiler.h"

/* Calls an inlined function(..., count), with a constant for a count of 1, 2 or 3. */
#if PSI_FOR_SPEED
#define PSI_WITH_FEW(count, function, ...)     \
    ((count) == 1   ? function(__VA_ARGS__, 1) \
     : (count) == 2 ? function(__VA_ARGS__, 2) \
     : (count) == 3 ? function(__VA_ARGS__, 3) \
                    : function(__VA_ARGS__, count))
#else
#define PSI_WITH_FEW(count, function, ...) function(__VA_ARGS__, count)
#endif

/* A loop of i over [first, end) that is unrolled if, once inlined, its ends are constants. */
#define PSI_UNROLLED(i, first, end, ...)                                                \
    do {                                                                                \
        if (PSI_IS_CONSTANT(end)) {                                                     \
            PSI_UNROLL(12) for (size_t i = (first); i < (end); i++) __VA_ARGS__         \
        } else {                                                                        \
            for (size_t i = (first); i < (end); i++) __VA_ARGS__                        \
        }                                                                               \
    } while (0)

#endif

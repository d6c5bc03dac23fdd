/* Laying out an object in the caller's block.
 *
 * Objects hold offsets into their own block, never addresses, so memcpy() copies or moves one.
 * A layout function claims each array in turn, and `used` ends as the block's length in doubles.
 */
#ifndef PSI_LAYOUT_H
#define PSI_LAYOUT_H

#include <stddef.h>

#define PSI_LINE 8 /* doubles in a cache line */
#define PSI_ROUND_UP(count, multiple) (((count) + (multiple) - 1) / (multiple) * (multiple))

/* How many doubles hold `bytes` bytes. */
#define PSI_DOUBLES(bytes) (((bytes) + sizeof(double) - 1) / sizeof(double))

/* The array at an offset, and the one whose offset is a member of the object. */
#define PSI_ARRAY(object, offset) ((double *)(object) + (offset))
#define PSI_AT(object, member) PSI_ARRAY(object, (object)->member)

static inline size_t psi_claim(size_t *used, size_t doubles)
{
    const size_t offset = *used;
    *used += doubles;
    return offset;
}

#endif

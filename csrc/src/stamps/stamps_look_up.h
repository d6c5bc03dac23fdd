/* Reading a table of motions. */
#ifndef PSI_STAMPS_LOOK_UP_H
#define PSI_STAMPS_LOOK_UP_H

#include "../common/simd.h"
#include "stamps.h"

PSI_INLINE void stamps_horner(double *out, const double *top, size_t terms, size_t length, vec x,
                              size_t vectors)
{
    vec sum[4];
    PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++) sum[v] = vec_load(top + v * PSI_LANES);
    while (--terms) {
        top -= length;
        PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++)
            sum[v] = vec_madd(sum[v], x, vec_load(top + v * PSI_LANES));
    }
    PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++) vec_store(out + v * PSI_LANES, sum[v]);
}

/* The motion over `h`, in the table or in `out`; NULL if the table does not have it. */
PSI_INLINE const double *stamps_look_up(const psi_stamps *table, double h, double *out)
{
    const double *base = (const double *)table, *lows = base + table->lows;
    if (!table->count || h < lows[0]) return NULL;
    size_t index = 0;
    for (size_t left = table->count; left > 1; left -= left / 2)
        index += lows[index + left / 2] <= h ? left / 2 : 0;
    const stamps_piece *piece = (const stamps_piece *)(base + table->pieces) + index;
    if (h > piece->high) return NULL;

    const size_t length = table->length, terms = piece->terms;
    const double *top = base + piece->coefficients + (terms - 1) * length;
    if (terms == 1) return top;
    const vec x = vec_all((h - piece->centre) * piece->scale);
    size_t j = 0;
    for (; j + 4 * PSI_LANES <= length; j += 4 * PSI_LANES)
        stamps_horner(out + j, top + j, terms, length, x, 4);
    const size_t rest = (length - j) / PSI_LANES;
    if (rest == 1) stamps_horner(out + j, top + j, terms, length, x, 1);
    if (rest == 2) stamps_horner(out + j, top + j, terms, length, x, 2);
    if (rest == 3) stamps_horner(out + j, top + j, terms, length, x, 3);
    return out;
}

#endif

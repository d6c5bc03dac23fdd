/* Private to the core: the look-up tables of a traced function, on a tape and in generated C. */
#ifndef PSI_FUNCTION_TABLE_H
#define PSI_FUNCTION_TABLE_H

#include "../common/real.h"

typedef struct {
    int length; /* at least 1 */
    const psi_real *values;
} psi_table;

/* The last place in an ascending table whose value is at most x; 0 if there is none, and NaN for
 * NaN. An evenly spaced table needs no search, and any other takes a bisection. */
static inline psi_real psi_table_search(const psi_table *table, psi_real x)
{
    const psi_real *const values = table->values, *low = values;
    const int last = table->length - 1;
    if (x >= values[last]) return (psi_real)last;
    if (!(x >= values[0])) return isnan(x) ? x : 0;

    const psi_real share = (x - values[0]) / (values[last] - values[0]);
    const int guess = share < 1 ? (int)(share * last) : 0;
    if (values[guess] <= x && x < values[guess + 1]) return (psi_real)guess;

    for (int count = last; count > 1; count -= count / 2)
        low = low[count / 2] <= x ? low + count / 2 : low;
    return (psi_real)(low - values);
}

/* The value at a place, or NaN if the table has no such place. */
static inline psi_real psi_table_entry(const psi_table *table, psi_real place)
{
    return place >= 0 && place < table->length ? table->values[(int)place] : NAN;
}

#endif

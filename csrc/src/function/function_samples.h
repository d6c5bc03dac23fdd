/* Private to the core: which samples of a run are worth integrating again. */
#ifndef PSI_FUNCTION_SAMPLES_H
#define PSI_FUNCTION_SAMPLES_H

#include <stddef.h>

enum { SAMPLES_MOST_SPREAD = 8, SAMPLES_APART = 25 };

/* Adds a row to an ascending list, unless it is there, and returns the list's length. */
static inline size_t samples_insert(size_t *rows, size_t count, size_t row)
{
    for (size_t k = 0; k < count; k++)
        if (rows[k] == row) return count;
    size_t place = count;
    for (; place && rows[place - 1] > row; place--) rows[place] = rows[place - 1];
    rows[place] = row;
    return count + 1;
}

/* Of the states x (steps + 1, n), lists some steps spread evenly, and those where each state is
 * highest, lowest, and rises or falls most. It returns how many: SAMPLES_MOST_SPREAD + 4 n at most.
 * `steps` is at least 1. */
static inline size_t psi_telling_rows(const double *x, size_t steps, size_t n, size_t *rows)
{
    size_t count = 0, spread = 1 + (steps + SAMPLES_APART - 1) / SAMPLES_APART;
    if (spread > SAMPLES_MOST_SPREAD) spread = SAMPLES_MOST_SPREAD;
    for (size_t k = 0; k < spread; k++)
        count = samples_insert(rows, count, k * (steps - 1) / (spread - 1));

    for (size_t i = 0; i < n; i++) {
        double most[4] = {x[i], -x[i], x[n + i] - x[i], x[i] - x[n + i]};
        size_t where[4] = {0};
        for (size_t k = 1; k < steps; k++) {
            const double value = x[k * n + i], move = x[(k + 1) * n + i] - value;
            const double each[4] = {value, -value, move, -move};
            for (int j = 0; j < 4; j++)
                if (each[j] > most[j]) most[j] = each[j], where[j] = k;
        }
        for (int j = 0; j < 4; j++) count = samples_insert(rows, count, where[j]);
    }
    return count;
}

#endif

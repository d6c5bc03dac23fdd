/* The compact unit: filters and estimators for a microcontroller, in either precision.
 *
 * A constant description says what to run, a flat array of numbers is all that lasts from call to
 * call, and scratch is on the stack. Whatever depends on the model is a function in the
 * description, so its zeros and ones are never stored or multiplied.
 *
 * An export defines PSI_COMPACT_KNOWN as the name of its one description, and the capacities below
 * as its exact sizes, so the compiler drops each feature that it lacks. The library compiles the
 * same code once for any description, whose functions are tapes: see compact_tape.h.
 */
#ifndef PSI_COMPACT_BASE_H
#define PSI_COMPACT_BASE_H

#include <string.h>

#include "../common/compiler.h"
#include "../common/real.h"

#ifdef PSI_COMPACT_KNOWN
typedef void (*psi_compact_function)(const psi_real *x, const psi_real *u, psi_real *out);
#define COMPACT_CALL(function, x, u, out) (function)(x, u, out)
#define COMPACT_KNOW(description) ((void)description, description = &PSI_COMPACT_KNOWN)
#define COMPACT_INLINE PSI_FORCE_INLINE
#else
#include "compact_tape.h"
typedef const psi_compact_tape *psi_compact_function;
#define COMPACT_CALL(function, x, u, out) psi_compact_run_tape(function, x, u, out)
#define COMPACT_KNOW(description) ((void)0)
#define COMPACT_INLINE static inline

/* Capacities. */
#define PSI_COMPACT_MOST 64
#define PSI_COMPACT_N PSI_COMPACT_MOST /* states or parameters */
#define PSI_COMPACT_P PSI_COMPACT_MOST /* outputs of any sensor */
#define PSI_COMPACT_M PSI_COMPACT_MOST /* inputs, and at least 1 */
#define PSI_COMPACT_RESULTS (PSI_COMPACT_MOST * (2 * PSI_COMPACT_MOST + 1)) /* of any `evaluate` */
#define PSI_COMPACT_ROWS (4 * PSI_COMPACT_MOST + 1) /* that an integrator carries */
#endif

/* A loop from `first` to below `end`. With few states, a loop costs more than its arithmetic. */
#if defined(PSI_COMPACT_KNOWN) && PSI_COMPACT_N <= 6 && PSI_COMPACT_P <= 4
#define COMPACT_FOR(i, first, end) PSI_UNROLL(6) for (size_t i = first; i < (end); i++)
#else
#define COMPACT_FOR(i, first, end) for (size_t i = first; i < (end); i++)
#endif

COMPACT_INLINE void compact_copy(psi_real *to, const psi_real *from, size_t count)
{
    COMPACT_FOR(i, 0, count) to[i] = from[i];
}

COMPACT_INLINE void compact_clear(psi_real *to, size_t count)
{
    COMPACT_FOR(i, 0, count) to[i] = 0;
}

/* Zero if `count` values, at least one, are all finite; else NaN. It costs a product for each. */
COMPACT_INLINE psi_real compact_probe(const psi_real *values, size_t count)
{
    psi_real probe = values[0] - values[0];
    COMPACT_FOR(i, 1, count) probe *= values[i];
    return probe;
}

COMPACT_INLINE int compact_is_finite(const psi_real *values, size_t count)
{
    return !count || !isnan(compact_probe(values, count));
}

COMPACT_INLINE psi_status compact_check_inputs(const psi_real *u, size_t count)
{
    return count && !u ? PSI_BAD_ARGUMENT : compact_is_finite(u, count) ? PSI_OK : PSI_BAD_INPUT;
}

/* Adds to *sum, and keeps in *lost what rounding took, for the next time (Kahan's summation). */
COMPACT_INLINE void compact_accumulate(psi_real *sum, psi_real *lost, psi_real term)
{
    const psi_real owed = term + *lost, total = *sum + owed;
    *lost = owed - (total - *sum);
    *sum = total;
}

/* Fills a state of `length` with `count` numbers, and then zeros. */
static inline psi_status psi_compact_start(psi_real *state, size_t length, const psi_real *numbers,
                                           size_t count)
{
    for (size_t i = 0; i < length; i++) state[i] = i < count ? numbers[i] : 0;
    return PSI_OK;
}

/* ---- Dead time. For each input, a line holds the place of its oldest sample, then a ring. ---- */

/* The inputs that arrive in this step: u itself, or `late`. */
COMPACT_INLINE const psi_real *compact_arrivals(const size_t *lags, size_t count,
                                                const psi_real *line, const psi_real *u,
                                                psi_real *late)
{
    if (!lags) return u;
    for (size_t j = 0; j < count; line += 1 + lags[j++])
        late[j] = lags[j] ? line[1 + (size_t)line[0]] : u[j];
    return late;
}

COMPACT_INLINE void compact_push(const size_t *lags, size_t count, psi_real *line,
                                 const psi_real *u)
{
    for (size_t j = 0; lags && j < count; line += 1 + lags[j++]) {
        const size_t at = (size_t)line[0];
        if (lags[j]) line[1 + at] = u[j];
        line[0] = at + 1 < lags[j] ? line[0] + 1 : 0;
    }
}

#endif

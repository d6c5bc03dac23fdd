/* Private to the core: what the makers and the users of a psi_function share. */
#ifndef PSI_FUNCTION_INTERNAL_H
#define PSI_FUNCTION_INTERNAL_H

#include "../common/common.h"
#include "pysysid/function.h"

/* No count of doubles may pass this, so that a few of them add up to bytes without overflow. */
#define PSI_FUNCTION_MAX_WORK ((size_t)-1 / 256)

static inline size_t psi_triangle(size_t n) { return n * (n + 1) / 2; }

static inline int psi_function_sizes_valid(size_t n_states, size_t n_inputs, size_t n_values)
{
    return n_states >= 1 && n_states <= PSI_FUNCTION_MAX_SIZE && n_values >= 1 &&
           n_values <= PSI_FUNCTION_MAX_SIZE && n_inputs <= PSI_FUNCTION_MAX_SIZE;
}

/* Walks a function's Hessian entries: start from PSI_BEFORE_ENTRIES and call for e = 0, 1, ... */
typedef struct {
    int i, j, k;
} psi_entry;

#define PSI_BEFORE_ENTRIES {0, 0, -1}

static inline void psi_next_entry(const psi_function *g, size_t e, psi_entry *at)
{
    if (g->hessian_index) {
        const int *row = g->hessian_index + 3 * e;
        at->i = row[0], at->j = row[1], at->k = row[2];
    } else if (++at->k > at->j) {
        at->k = 0;
        if (++at->j == (int)g->n_states) at->j = 0, at->i++;
    }
}

static inline int psi_function_valid(const psi_function *g)
{
    if (!g || !g->evaluate || !g->evaluate_many || g->order < 0 || g->order > 2) return 0;
    if (!psi_function_sizes_valid(g->n_states, g->n_inputs, g->n_values)) return 0;
    const size_t dense = g->n_values * psi_triangle(g->n_states);
    if (g->work > PSI_FUNCTION_MAX_WORK || g->n_hessian > PSI_FUNCTION_MAX_WORK) return 0;
    if (!g->hessian_index) return g->n_hessian == 0 || g->n_hessian == dense;

    psi_entry at = PSI_BEFORE_ENTRIES;
    for (size_t e = 0; e < g->n_hessian; e++) {
        const int previous = at.i;
        psi_next_entry(g, e, &at);
        if (at.i < previous || at.i >= (int)g->n_values) return 0;
        if (at.k < 0 || at.k > at.j || at.j >= (int)g->n_states) return 0;
    }
    return 1;
}

#endif

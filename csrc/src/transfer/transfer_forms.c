/* The three realizations, as tables of terms. */
#include "transfer_internal.h"

#define FORMS_BIT(parameter) (1UL << (parameter))

typedef struct {
    transfer_term *terms; /* NULL only counts */
    size_t count;
    int p;
    unsigned long used;
} forms_table;

static void forms_put(forms_table *table, int row, int column, int sign, unsigned long factors,
                      int a, int b)
{
    if (table->terms) {
        table->terms[table->count] = (transfer_term){
            0.0,           factors,        (signed char)sign, (signed char)row, (signed char)column,
            (signed char)a, (signed char)b};
    }
    table->count++;
}

static void forms_add(forms_table *table, int row, int column, int sign, unsigned long factors)
{
    table->used |= factors;
    forms_put(table, row, column, sign, factors, TRANSFER_NONE, TRANSFER_NONE);
    for (int a = 0; a < table->p; a++) {
        const unsigned long rest = factors & ~FORMS_BIT(a);
        if (rest == factors) continue;
        forms_put(table, row, column, sign, rest, a, TRANSFER_NONE);
        for (int b = 0; b < a; b++) {
            if (!(rest & FORMS_BIT(b))) continue;
            forms_put(table, row, column, sign, rest & ~FORMS_BIT(b), a, b);
        }
    }
}

/* Controllable canonical form. Row n is the output and column n the input. */
static void forms_direct(forms_table *table, int n, int m, int row)
{
    if (row == 0) {
        for (int j = 0; j < n; j++) forms_add(table, 0, j, -1, FORMS_BIT(j));
        forms_add(table, 0, n, 1, 0);
    } else if (row < n) {
        forms_add(table, row, row - 1, 1, 0);
    } else {
        for (int j = m == n; j <= m; j++) forms_add(table, n, n - 1 - m + j, 1, FORMS_BIT(n + j));
        if (m < n) return;
        for (int j = 0; j < n; j++) forms_add(table, n, j, -1, FORMS_BIT(n) | FORMS_BIT(j));
        forms_add(table, n, n, 1, FORMS_BIT(n));
    }
}

/* In the series forms the input enters the last section, and section 0 gives the output. Each
 * section is driven by the next, whose own input reaches it too if that section has a zero. */
static void forms_cascade(forms_table *table, int n, int m, int row)
{
    unsigned long through = 0;
    int j = row == n ? 0 : row + 1;
    if (row < n) forms_add(table, row, row, -1, FORMS_BIT(row));
    for (; j < m; j++) { /* (b s + c) / (s + a) = b + (c - a b) / (s + a) */
        forms_add(table, row, j, 1, through | FORMS_BIT(n + m + j));
        through |= FORMS_BIT(n + j);
        forms_add(table, row, j, -1, through | FORMS_BIT(j));
    }
    forms_add(table, row, j, 1, through | (j < n - 1 ? FORMS_BIT(n + m + j) : 0));
}

static void forms_factored(forms_table *table, int n, int m, int row)
{
    int j = row == n ? 0 : row + 1;
    if (row < n) forms_add(table, row, row, 1, FORMS_BIT(1 + m + row));
    for (; j < m; j++) { /* (s - z) / (s - p) = 1 + (p - z) / (s - p) */
        forms_add(table, row, j, 1, FORMS_BIT(1 + m + j));
        forms_add(table, row, j, -1, FORMS_BIT(1 + j));
    }
    forms_add(table, row, j, 1, j == n ? FORMS_BIT(0) : 0);
}

PSI_PRIVATE void psi_transfer_realize(psi_transfer *f, transfer_term *terms)
{
    const psi_transfer_form form = f->options.form;
    const int n = (int)f->options.n_poles, m = (int)f->options.n_zeros;
    forms_table table = {terms, 0, form == PSI_TRANSFER_CASCADE ? 2 * n + m - 1 : n + m + 1, 0};
    unsigned long dynamic = 0;
    for (int row = 0; row <= n; row++) {
        f->n_state_terms = table.count;
        dynamic = table.used;
        if (form == PSI_TRANSFER_DIRECT) forms_direct(&table, n, m, row);
        else if (form == PSI_TRANSFER_CASCADE) forms_cascade(&table, n, m, row);
        else forms_factored(&table, n, m, row);
    }
    f->n = (size_t)n;
    f->p = (size_t)table.p;
    f->size = f->n + 1 + f->p;
    f->n_terms = table.count;
    f->q = 0;
    for (int a = 0; a < table.p; a++) {
        f->rank[a] = (signed char)f->q;
        if (dynamic & FORMS_BIT(a)) f->dynamic[f->q++] = (signed char)a;
    }
}

PSI_PRIVATE void psi_transfer_evaluate(psi_transfer *f, const double *theta, size_t first,
                                       size_t end)
{
    for (transfer_term *term = TRANSFER_TERMS(f) + first; first < end; first++, term++) {
        double value = term->sign;
        const double *factor = theta;
        for (unsigned long left = term->factors; left; left >>= 1, factor++) {
            if (left & 1) value *= *factor;
        }
        term->value = value;
    }
}

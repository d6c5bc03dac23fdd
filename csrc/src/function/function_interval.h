/* Private to the core: what explicit and implicit steps share while they cross an interval. */
#ifndef PSI_FUNCTION_INTERVAL_H
#define PSI_FUNCTION_INTERVAL_H

#include "function_rows.h"
#include "function_timed.h"

typedef struct {
    flow_run rows;
    const double *Q, *coefficients;
    size_t degree;
    double dt;
    double *noise, *input;
    double *origin, *moved; /* rows: where the interval began, and the furthest from there since */
    double *start, *first, *middle; /* rows: the state before a pair, and its first two rates */
    double *rounding;               /* (n): how much of each rate is rounding error */
    double *probe;                  /* (5, n) */
    double *assumed;  /* rows: for implicit steps, a least move of each state that starts at zero */
    double *implicit; /* rows: the defect and each stage's increment; then a stage_solver */
} timed_run;

PSI_FORCE_INLINE const psi_timed *timed_settings(const timed_run *run)
{
    return (const psi_timed *)run->rows.flow;
}

/* The input when the share `at` of the interval has passed. */
PSI_FORCE_INLINE void timed_set_input(const timed_run *run, double at)
{
    const size_t m = run->degree ? run->rows.flow->rate->n_inputs : 0;
    for (size_t i = 0; i < m; i++) {
        double sum = 0.0;
        for (size_t j = run->degree + 1; j-- > 0;) sum = sum * at + run->coefficients[j * m + i];
        run->input[i] = sum;
    }
}

PSI_FORCE_INLINE psi_status timed_rate(const timed_run *run, const double *rows, size_t n,
                                       size_t width)
{
    const psi_status status = flow_rate(&run->rows, rows, n, width);
    if (!run->Q) return status;
    double *C = run->rows.rate + width - n;
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++)
            C[i * width + j] = C[j * width + i] =
                C[i * width + j] + C[j * width + i] + run->Q[i * n + j];
    return status;
}

#endif

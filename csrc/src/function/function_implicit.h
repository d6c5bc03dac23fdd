/* Private to the core: the implicit steps of function_timed.c, for stiff rates. */
#ifndef PSI_FUNCTION_IMPLICIT_H
#define PSI_FUNCTION_IMPLICIT_H

#include "function_interval.h"
#include "function_stage.h"

enum { TIMED_STAGES = 5 };

/* Solves the linear part of a stage, in place, for the entries of `rows` from `first` on. */
static int timed_divide(const timed_run *run, const stage_solver *solver, double *rows,
                        size_t first)
{
    const size_t n = solver->n, width = run->rows.width, end = flow_width(n, run->rows.order);
    if (end > first) stage_divide(solver, rows + first, width, end - first);
    return !run->Q || stage_divide_noise(solver, rows + end, width);
}

/* The rows Y = Z + g F(Y), from a guess of their values. */
static psi_status timed_stage(const timed_run *run, const stage_solver *solver, double g,
                              const double *Z, double *Y)
{
    const size_t n = solver->n, width = run->rows.width;
    psi_status status = stage_find_values(solver, &run->rows, g, Z, Y);
    if (status || !run->rows.order) return status;
    for (size_t i = 0; i < n; i++)
        for (size_t e = 1; e < width; e++) Y[i * width + e] = e <= n ? Z[i * width + e] : 0.0;
    stage_divide(solver, Y + 1, width, n);
    if (width == 1 + n) return PSI_OK;

    /* While the Hessians and the noise are zero, their rates are what drives them. */
    if ((status = timed_rate(run, Y, n, width))) return status;
    for (size_t i = 0; i < n; i++)
        for (size_t e = i * width + 1 + n; e < (i + 1) * width; e++)
            Y[e] = Z[e] + g * run->rows.rate[e];
    return timed_divide(run, solver, Y, 1 + n) ? PSI_OK : PSI_DIVERGED;
}

/* One step of the L-stable, singly diagonally implicit method of order 4 in Hairer and Wanner,
 * Solving Ordinary Differential Equations II, table IV.6.5, for the point in column `lane`. Its
 * error joins the defect, and the sum is damped as the step damps the state. */
static psi_status timed_implicit_step(const timed_run *run, const stage_solver *solver, size_t lane,
                                      double at, double step)
{
    /* The weights are over the diagonal of 1/4, as they multiply increments and not rates. */
    static const double times[TIMED_STAGES] = {0.25, 0.75, 0.55, 0.5, 1.0};
    static const double weights[TIMED_STAGES][TIMED_STAGES - 1] = {
        {0.0},
        {2.0},
        {34.0 / 25, -4.0 / 25},
        {371.0 / 340, -137.0 / 680, 15.0 / 136},
        {25.0 / 6, -49.0 / 12, 125.0 / 4, -85.0 / 3},
    };
    static const double errors[TIMED_STAGES] = {-0.75, -3.375, 3.125, 0.0, 1.0};
    const size_t size = solver->n * run->rows.width, apart = run->rows.order ? 1 : run->rows.width;
    double *state = run->rows.state, *Y = run->rows.stage, *Z = run->rows.sum;
    double *defect = run->implicit, *increments = defect + size;

    for (size_t e = lane; e < size; e += apart) Y[e] = state[e];
    for (size_t s = 0; s < TIMED_STAGES; s++) {
        for (size_t e = lane; e < size; e += apart) {
            double sum = 0.0;
            for (size_t j = 0; j < s; j++) sum += weights[s][j] * increments[j * size + e];
            Z[e] = state[e] + sum;
        }
        timed_set_input(run, at + step * times[s]);
        const psi_status status = timed_stage(run, solver, step * run->dt / 4, Z + lane, Y + lane);
        if (status) return status;
        for (size_t e = lane; e < size; e += apart)
            defect[e] += errors[s] * (increments[s * size + e] = Y[e] - Z[e]);
    }
    for (size_t e = lane; e < size; e += apart) state[e] = Y[e];
    return timed_divide(run, solver, defect + lane, 0) ? PSI_OK : PSI_DIVERGED;
}

static stage_solver timed_solver(const timed_run *run)
{
    const size_t n = run->rows.flow->rate->n_states;
    return stage_lay_out(n, run->implicit + (1 + TIMED_STAGES) * n * run->rows.width);
}

/* Two steps, each the share `step` of the interval, from the share `at`. Their defect is left at
 * the start of run->implicit, and is infinite if they cannot be solved. */
static psi_status timed_implicit_pair(const timed_run *run, double at, double step)
{
    const size_t n = run->rows.flow->rate->n_states, width = run->rows.width, size = n * width;
    const stage_solver solver = timed_solver(run);
    psi_interrupted *const interrupted = timed_settings(run)->interrupted;
    double *defect = run->implicit;
    psi_copy(run->start, run->rows.state, size);
    psi_clear(defect, size);
    for (size_t lane = 0; lane < (run->rows.order ? 1 : width); lane++) {
        psi_clear(solver.unsolved, n);
        psi_status status = PSI_OK;
        for (int k = 0; k < 2 && !status; k++) {
            if (interrupted && interrupted()) return PSI_CALLBACK;
            status = timed_implicit_step(run, &solver, lane, at + k * step, step);
        }
        if (status == PSI_DIVERGED) defect[0] = HUGE_VAL;
        if (status) return status == PSI_DIVERGED ? PSI_OK : status;
        for (size_t i = 0, e = lane; i < n; i++, e += width) {
            defect[e] = fabs(defect[e]) + solver.unsolved[i] - solver.rounding[i];
            if (defect[e] < 0.0) defect[e] = 0.0;
        }
    }
    return PSI_OK;
}

/* The Jacobian and the noise start every fast mode afresh in each interval. Following those would
 * take most of the steps, so their defects are cut to what the rate's last Jacobian leaves of them
 * after `time`. An exponential, unlike a step, does not mistake an oscillation for a decay. Values
 * get no such relief: after a wrong pair they might settle in the wrong place. */
static void timed_let_defect_fade(const timed_run *run, double time)
{
    const stage_solver solver = timed_solver(run);
    const size_t n = solver.n, width = run->rows.width;
    if (!stage_exponential(&solver, run->rows.jacobian, time)) return;
    for (size_t first = 1; first < width; first += n) {
        double *defect = run->implicit + first, *left = solver.M;
        psi_copy_rows(solver.C, n, defect, width, n, n);
        if (first == 1)
            stage_multiply(n, solver.E, solver.C, left, 0);
        else
            stage_sandwich(&solver, solver.E, left);
        for (size_t i = 0; i < n; i++)
            if (fabs(left[i * n + i]) < fabs(defect[i * width + i]))
                defect[i * width + i] = left[i * n + i];
    }
}

#endif

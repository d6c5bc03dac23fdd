/* Private to the core: quadrature nodes that follow a posterior.
 *
 * The prior is nearly standard normal in z. Nodes sit at z = frame_mean + frame_factor point, for
 * the points of a Gauss-Hermite rule. The rule is exact when z, given the new measurement, is
 * standard normal in that frame. If its precision is higher by lambda or its mean is off by mu,
 * K nodes err by about ratio^K, where
 *
 *     ratio = hypot(lambda / (2 + lambda), e mu^2 / (4 K)).
 *
 * Both are measured at the nodes, and a high error ratio moves them or calls on the finer rule.
 */
#ifndef PSI_HERMITE_GRID_H
#define PSI_HERMITE_GRID_H

#include "hermite_filter.h"

/* The probability of the nodes, at most, where f or h may be undefined. */
#define GRID_MAX_LOST 1e-3

/* The weights' magnitudes over their sum, at most: beyond it the series is too negative here. */
#define GRID_MAX_NORM 1.5

/* A frame has settled when it moves by less than this, in its own units. */
#define GRID_SETTLED 0.05

/* A power of the likelihood that leaves any prior as it is. */
#define GRID_LEAST_POWER 1e-40

typedef struct hermite_grid hermite_grid;

/* The integrand over N(z; 0, I) is  weights exp(logs),  which the two functions provide. */
struct hermite_grid {
    psi_hermite *filter;
    const hermite_estimate *from;
    const hermite_rule *rule;
    int cap, moved;
    psi_status (*evaluate)(hermite_grid *grid); /* PSI_SINGULAR if these nodes will not do */
    void (*add_logs)(const hermite_grid *grid, double power, double *logs);
    const double *weights;
    double top, total, norm; /* the filter's `posterior` was divided by total exp(top) */
};

static inline const double *grid_z(const hermite_grid *grid)
{
    return PSI_ARRAY(grid->filter, grid->moved ? grid->filter->z : grid->rule->points);
}

/* Weigh the nodes by the likelihood to the power `power`, and return the error ratio. */
PSI_PRIVATE double psi_grid_weigh(hermite_grid *grid, double power);

/* Place, evaluate and weigh the nodes. */
PSI_PRIVATE psi_status psi_grid_look(hermite_grid *grid, double *ratio);

PSI_PRIVATE void psi_grid_reset_frame(hermite_grid *grid);

/* Take up a new frame, unless it is degenerate or `least` close to the old. */
PSI_PRIVATE int psi_grid_move(hermite_grid *grid, const double *mean, const double *factor,
                              double least);

/* The highest power of the likelihood, from `power` up to one, at which the nodes are usable. They
 * are left weighed for it. */
PSI_PRIVATE double psi_grid_raise_power(hermite_grid *grid, double power);

/* After a look that gave `ratio`: temper the likelihood from `power` up, and fit the frame to each
 * posterior on the way. This keeps every mode in view. A rule that reaches beyond `reach` standard
 * deviations is drawn in, to resolve more. It ends weighed for the whole likelihood, when the
 * ratio is down to `aim` or the frame has settled. */
PSI_PRIVATE psi_status psi_grid_temper(hermite_grid *grid, double reach, double power, double aim,
                                       double *ratio);

/* Change to a finer rule, drawn in to `reach` as psi_grid_temper() would. */
PSI_PRIVATE void psi_grid_refine(hermite_grid *grid, const hermite_rule *rule, double reach);

/* The logarithm of the frame's determinant. */
PSI_PRIVATE double psi_grid_log_volume(const hermite_grid *grid);

#endif

/* A sensor y = h(x, u) + v with p outputs, where u is the sensor's own, such as a landmark. */
#ifndef PYSYSID_SENSOR_H
#define PYSYSID_SENSOR_H

#include "function.h"

/* Wherever a covariance (k, k) is a function of x and u, it has 1 value (times the identity),
 * k values (the diagonal) or k k (the matrix), and needs no derivatives. */
typedef struct {
    const psi_function *h;
    const double *R;               /* (p, p): the covariance of v */
    const psi_function *varying_R; /* in place of R; or NULL */
    const unsigned char *angles;   /* (p), nonzero for an output in radians; or NULL */
} psi_sensor;

#endif

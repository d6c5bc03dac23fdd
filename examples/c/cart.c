/* A simulated cart, steered to a target by feedback from a Kalman filter's estimate. Only its
 * position is measured, and the sensor drops out for a second. Prints the run as CSV.
 *
 *     cc -O2 $(pysysid config --cflags --sources) cart.c -lm -o cart
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include <pysysid/pysysid.h>

enum { STATES = 2, INPUTS = 1, OUTPUTS = 1, STEPS = 100 };

/* The state is position and speed, the input is acceleration, and a step lasts 0.1 s. */
static const double A[] = {1.0, 0.1,
                           0.0, 1.0};
static const double B[] = {0.005, 0.1};
static const double C[] = {1.0, 0.0};
static const double Q[] = {0.0, 0.0,
                           0.0, 1e-4};
static const double R[] = {4e-4};
static const double P0[] = {1.0, 0.0,
                            0.0, 1.0};
static const double TARGET = 1.0;

/* Uniform noise of zero mean. */
static double noise(double variance)
{
    return sqrt(12.0 * variance) * (rand() / (double)RAND_MAX - 0.5);
}

static void check(psi_status status)
{
    if (status == PSI_OK) return;
    fprintf(stderr, "cart: %s\n", psi_status_message(status));
    exit(EXIT_FAILURE);
}

int main(void)
{
    psi_kalman *filter = malloc(psi_kalman_size(STATES, INPUTS, OUTPUTS));
    if (!filter) return EXIT_FAILURE;
    check(psi_kalman_init(filter, STATES, INPUTS, OUTPUTS, PSI_FORM_AUTO, PSI_SIMD_AUTO));
    check(psi_kalman_set_dynamics(filter, A, B, Q));
    check(psi_kalman_set_sensor(filter, C, NULL, R));
    check(psi_kalman_set_prior(filter, NULL, P0));

    double position = 0.0, speed = 0.0, u = 0.0, x[STATES];
    puts("y,u,estimated_position,estimated_speed,position,speed");
    for (int k = 0; k < STEPS; k++) {
        const double y = k >= 30 && k < 40 ? NAN : position + noise(R[0]);

        /* The input depends on the corrected state, so the two half steps stay apart. With D
         * zero, the correction makes no use of u. */
        check(psi_kalman_correct(filter, &y, &u));
        psi_kalman_estimate(filter, x, NULL);
        u = 2.0 * (TARGET - x[0]) - 2.5 * x[1];
        check(psi_kalman_predict(filter, &u));

        printf("%.12g,%.12g,%.12g,%.12g,%.12g,%.12g\n", y, u, x[0], x[1], position, speed);
        position += A[1] * speed + B[0] * u;
        speed += B[1] * u + noise(Q[3]);
    }
    free(filter);
    return EXIT_SUCCESS;
}

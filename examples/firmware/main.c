/* Finds the rate of a swinging pendulum from noisy readings of its angle, and reports the cost. */
#include <math.h>

#include "board.h"
#include "pendulum.h"

#define STEPS 1000

static float readings[STEPS], torques[STEPS];

/* Stands in for the hardware. Returns the true rate at the last reading. */
static float swing(void)
{
    float angle = 0.5f, rate = 0.0f, last = 0.0f;
    uint32_t seed = 1;
    for (int k = 0; k < STEPS; k++) {
        seed = seed * 1664525u + 1013904223u;
        const float noise = 0.07f * ((float)(seed >> 8) / 0x1p24f - 0.5f);
        readings[k] = k % 50 == 25 ? NAN : angle + noise; /* some are lost */
        torques[k] = 2.0f * sinf(2.5f * pendulum_DT * (float)k);
        last = rate;
        rate += pendulum_DT * (torques[k] - 9.81f * sinf(angle) - 0.3f * rate);
        angle += pendulum_DT * rate;
    }
    return last;
}

int main(void)
{
    static pendulum_t filter;
    float x[pendulum_N_ESTIMATE];
    const float true_rate = swing();
    int status = pendulum_init(&filter);

    board_mark_stack();
    board_start_count();
    for (int k = 0; k < STEPS && !status; k++)
        status = pendulum_step(&filter, &readings[k], &torques[k], x);
    const uint32_t instructions = board_count(), stack = board_stack_used();
    if (status) {
        board_print(pendulum_message(status));
        return status;
    }

    board_report("true rate", (int32_t)(1000 * true_rate), 3);
    board_report("estimated rate", (int32_t)(1000 * x[1]), 3);
    board_report("instructions a step (an emulated count, not a time)", instructions / STEPS, 0);
    board_report("bytes of state", sizeof filter, 0);
    board_report("bytes of stack", stack, 0);
    return 0;
}

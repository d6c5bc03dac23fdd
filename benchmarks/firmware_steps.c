/* Counts the steps of one filter on the emulated board. subject.h defines the type filter_t, the
 * calls filter_init() and filter_step(), the sizes, and `rows` of y and u. */
#include "board.h"
#include "subject.h"

int main(void)
{
    static filter_t filter;
    static real x[N_ESTIMATE];
    int status = filter_init(&filter);
    board_mark_stack();
    board_start_count();
    for (const real *row = rows; row < rows + STEPS * (N_Y + N_U); row += N_Y + N_U)
        status |= filter_step(&filter, row, row + N_Y, x);
    const uint32_t instructions = board_count(), stack = board_stack_used();
    board_report("instructions", instructions / STEPS, 0);
    board_report("state", sizeof filter, 0);
    board_report("stack", stack, 0);
    for (int i = 0; i < N_ESTIMATE; i++) board_report("x", (int32_t)(1000000 * x[i]), 6);
    return status;
}

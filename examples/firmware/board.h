/* What a program needs of the emulated board: a console, a way out, and two measurements. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

void board_print(const char *text);
/* Prints a line: the label, then value / 10^decimals. */
void board_report(const char *label, int32_t value, int decimals);
void board_exit(int status);

/* The instructions since board_start_count(), to the nearest 40, for up to 600 million. They are a
 * count only under QEMU's -icount shift=0, and never a time: it does not model cycles. */
void board_start_count(void);
uint32_t board_count(void);

/* The most bytes of stack that calls from this function have used since board_mark_stack(). */
void board_mark_stack(void);
uint32_t board_stack_used(void);

#endif

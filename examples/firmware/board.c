#include "board.h"

#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014)
#define SYSTICK_VALUE (*(volatile uint32_t *)0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu

/* With -icount shift=0 an instruction advances the clock by 1 ns, and SysTick runs at 25 MHz. */
#define INSTRUCTIONS_PER_TICK 40

#define UNTOUCHED 0xC0FFEE11u

extern uint32_t bss_end[];
static uint32_t *marked_from;

/* A request to the debugger, which here is QEMU. */
static void semihost(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

void board_print(const char *text) { semihost(0x04, (uintptr_t)text); }

void board_exit(int status) { semihost(0x18, status ? 0x20023 : 0x20026); }

void board_report(const char *label, int32_t value, int decimals)
{
    char text[32], *digit = text + sizeof text;
    uint32_t rest = value < 0 ? -(uint32_t)value : (uint32_t)value;
    *--digit = '\0', *--digit = '\n';
    for (int place = 0; rest || place <= decimals; place++, rest /= 10) {
        if (place && place == decimals) *--digit = '.';
        *--digit = (char)('0' + rest % 10);
    }
    if (value < 0) *--digit = '-';
    board_print(label), board_print(": "), board_print(digit);
}

void board_start_count(void)
{
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* on, from the processor's clock */
    SYSTICK_VALUE = 0;
}

uint32_t board_count(void) { return (-SYSTICK_VALUE & SYSTICK_MASK) * INSTRUCTIONS_PER_TICK; }

void board_mark_stack(void)
{
    __asm__ volatile("mov %0, sp" : "=r"(marked_from));
    for (volatile uint32_t *word = bss_end; word < marked_from; word++) *word = UNTOUCHED;
}

uint32_t board_stack_used(void)
{
    const volatile uint32_t *word = bss_end;
    while (word < marked_from && *word == UNTOUCHED) word++;
    return (uint32_t)(marked_from - word) * sizeof *word;
}

/* A traced function in single precision, as the library runs it in place of an export's C. */
#ifndef PSI_COMPACT_TAPE_H
#define PSI_COMPACT_TAPE_H

#include "../function/tape.h"

/* As psi_tape, for values alone. */
typedef struct {
    size_t n_states, n_inputs, n_constants, length, n_values;
    const int *instructions, *results;
    const psi_table *tables;
    psi_real *registers; /* with the constants in their places */
} psi_compact_tape;

#define COMPACT_CODE(name, operands, formula) COMPACT_TAPE_##name,
enum { PSI_OPERATIONS(COMPACT_CODE) COMPACT_TAPE_CODES };

/* Rounding a double result gives the very float that +, -, *, / or a square root would. */
#define COMPACT_CASE(name, operands, formula) \
    case COMPACT_TAPE_##name: *next++ = (psi_real)(formula); break;

static void psi_compact_run_tape(const psi_compact_tape *tape, const psi_real *x, const psi_real *u,
                                 psi_real *out)
{
    const psi_table *tables = tape->tables;
    psi_real *registers = tape->registers, *next = registers;
    for (size_t j = 0; j < tape->n_states; j++) *next++ = x[j];
    for (size_t j = 0; j < tape->n_inputs; j++) *next++ = u[j];
    next += tape->n_constants;
    for (size_t i = 0; i < tape->length; i++) {
        const int *row = tape->instructions + 4 * i;
        const double a = registers[row[1]], b = registers[row[2]], c = registers[row[3]];
        switch (row[0]) { PSI_OPERATIONS(COMPACT_CASE) }
    }
    for (size_t i = 0; i < tape->n_values; i++) out[i] = registers[tape->results[i]];
}

#endif

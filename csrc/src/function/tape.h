/* Private to the core: a traced function as a list of instructions, and its evaluator. */
#ifndef PSI_TAPE_H
#define PSI_TAPE_H

#include "../common/common.h"
#include "function_table.h"
#include "pysysid/function.h"

/* Every operation: its name, how many operands it takes, and its value from a, b and c. The
 * evaluator and the generator of C source both read this table, so they round alike. NaN passes
 * through minimum, maximum and sign as in NumPy. In `chain`, zero times anything is zero: a
 * branch that is switched off must not spoil a derivative with its own infinite slope.
 * The costly operations stand together, from power to hypot. The last two read the table whose
 * number is b, a constant. */
#define PSI_OPERATIONS(X)                                        \
    X(add, 2, a + b)                                             \
    X(subtract, 2, a - b)                                        \
    X(multiply, 2, a * b)                                        \
    X(divide, 2, a / b)                                          \
    X(chain, 2, a == 0.0 || b == 0.0 ? 0.0 : a * b)              \
    X(negative, 1, -a)                                           \
    X(power, 2, pow(a, b))                                       \
    X(sqrt, 1, sqrt(a))                                          \
    X(cbrt, 1, cbrt(a))                                          \
    X(exp, 1, exp(a))                                            \
    X(expm1, 1, expm1(a))                                        \
    X(log, 1, log(a))                                            \
    X(log1p, 1, log1p(a))                                        \
    X(sin, 1, sin(a))                                            \
    X(cos, 1, cos(a))                                            \
    X(tan, 1, tan(a))                                            \
    X(arcsin, 1, asin(a))                                        \
    X(arccos, 1, acos(a))                                        \
    X(arctan, 1, atan(a))                                        \
    X(sinh, 1, sinh(a))                                          \
    X(cosh, 1, cosh(a))                                          \
    X(tanh, 1, tanh(a))                                          \
    X(arcsinh, 1, asinh(a))                                      \
    X(arccosh, 1, acosh(a))                                      \
    X(arctanh, 1, atanh(a))                                      \
    X(erf, 1, erf(a))                                            \
    X(arctan2, 2, atan2(a, b))                                   \
    X(hypot, 2, hypot(a, b))                                     \
    X(absolute, 1, fabs(a))                                      \
    X(sign, 1, a > 0.0 ? 1.0 : a < 0.0 ? -1.0 : a)               \
    X(copysign, 2, copysign(a, b))                               \
    X(floor, 1, floor(a))                                        \
    X(rint, 1, rint(a))                                          \
    X(fmod, 2, fmod(a, b))                                       \
    X(minimum, 2, a < b || isnan(a) ? a : b)                     \
    X(maximum, 2, a > b || isnan(a) ? a : b)                     \
    X(less, 2, a < b ? 1.0 : 0.0)                                \
    X(less_equal, 2, a <= b ? 1.0 : 0.0)                         \
    X(equal, 2, a == b ? 1.0 : 0.0)                              \
    X(where, 3, a != 0.0 ? b : c)                                \
    X(search, 2, psi_table_search(tables + (int)b, a))           \
    X(entry, 2, psi_table_entry(tables + (int)b, a))

typedef struct {
    const char *name;
    int operands;
    const char *formula;
} psi_operation;

/* The table's row for an operation code, or NULL past its end. */
PSI_PRIVATE const psi_operation *psi_tape_operation(size_t code);

/* The result of one operation; NaN for one that reads a table. */
PSI_PRIVATE double psi_tape_apply(int code, double a, double b, double c);

/* Registers hold x, u, the constants, and then the result of each instruction in turn. */
typedef struct {
    size_t n_states, n_inputs, n_values, n_constants, n_hessian, n_tables;
    int order, affine;
    size_t length[3];         /* how many instructions each order of derivative needs in all */
    const double *constants;  /* (n_constants) */
    const int *instructions;  /* (length[order], 4): a code, and the registers of a, b and c */
    const int *results;       /* registers of the values, the Jacobian, then the Hessian entries */
    const int *hessian_index; /* (n_hessian, 3) */
    const psi_table *tables;  /* (n_tables) */
} psi_tape;

/* Refuses a tape that could read or write outside its registers, tables or results. */
PSI_PRIVATE psi_status psi_function_from_tape(psi_function *function, const psi_tape *tape);

#endif

#include "tape.h"

#include "function_internal.h"

/* Points that one pass over the tape carries, to share the cost of decoding it. */
#define TAPE_LANES ((size_t)16)

#define TAPE_CODE(name, operands, formula) TAPE_##name,
enum { PSI_OPERATIONS(TAPE_CODE) TAPE_CODES };

PSI_PRIVATE const psi_operation *psi_tape_operation(size_t code)
{
#define TAPE_ROW(name, operands, formula) {#name, operands, #formula},
    static const psi_operation table[] = {PSI_OPERATIONS(TAPE_ROW)};
    return code < TAPE_CODES ? table + code : NULL;
}

/* Compilers drop the loads of operands and tables that a formula does not use. */
#define TAPE_ASSIGN(target, formula, first, second, third) \
    {                                                      \
        const double a = first, b = second, c = third;     \
        const psi_table *const tables = tape->tables;      \
        (void)b, (void)c, (void)tables;                    \
        target = formula;                                  \
    }

PSI_FORCE_INLINE void tape_run(const psi_tape *tape, size_t length, const double *r, double *result)
{
    const int *op = tape->instructions;
#define TAPE_ONE(name, operands, formula) \
    case TAPE_##name: TAPE_ASSIGN(*result, formula, r[op[1]], r[op[2]], r[op[3]]) break;

    for (const double *end = result + length; result < end; result++, op += 4)
        switch (op[0]) { PSI_OPERATIONS(TAPE_ONE) }
}

#define TAPE_COSTLY(code) ((code >= TAPE_power && code <= TAPE_hypot) || code >= TAPE_search)

static inline int tape_same(const double *lane) { return !memcmp(lane, lane - 1, sizeof *lane); }

/* Register i of lane k is r[i * TAPE_LANES + k]. Arithmetic takes two lanes at a time, so `lanes`
 * is even. A costly operation is not repeated on the operands of the lane before: among
 * sigma points and on grids, many lanes repeat. */
static void tape_run_lanes(const psi_tape *tape, size_t lanes, const double *r, double *result)
{
    const int *op = tape->instructions, *const end = op + 4 * tape->length[0];
#define TAPE_MANY(name, operands, formula)                                          \
    case TAPE_##name:                                                               \
        if (TAPE_COSTLY(TAPE_##name)) {                                             \
            for (size_t k = 0; k < lanes; k++) {                                    \
                if (!k || !tape_same(A + k) || (operands > 1 && !tape_same(B + k))) \
                    TAPE_ASSIGN(one, formula, A[k], B[k], C[k])                     \
                result[k] = one;                                                    \
            }                                                                       \
        } else if (lanes == TAPE_LANES && TAPE_##name <= TAPE_divide) {             \
            double all[TAPE_LANES]; /* apart from A and B, so it vectorises */      \
            for (size_t k = 0; k < TAPE_LANES; k++)                                 \
                TAPE_ASSIGN(all[k], formula, A[k], B[k], C[k])                      \
            psi_copy(result, all, TAPE_LANES);                                      \
        } else {                                                                    \
            for (size_t k = 0; k < lanes; k += 2) {                                 \
                TAPE_ASSIGN(one, formula, A[k], B[k], C[k])                         \
                TAPE_ASSIGN(other, formula, A[k + 1], B[k + 1], C[k + 1])           \
                result[k] = one, result[k + 1] = other;                             \
            }                                                                       \
        }                                                                           \
        break;

    for (; op < end; result += TAPE_LANES, op += 4) {
        const double *A = r + op[1] * TAPE_LANES, *B = r + op[2] * TAPE_LANES;
        const double *C = r + op[3] * TAPE_LANES;
        double one = 0.0, other;
        switch (op[0]) { PSI_OPERATIONS(TAPE_MANY) }
    }
}

PSI_PRIVATE double psi_tape_apply(int code, double a, double b, double c)
{
    const int instruction[4] = {code, 0, 1, 2};
    const psi_tape tape = {.instructions = instruction};
    double registers[4] = {a, b, c, NAN};
    if (code < TAPE_search) tape_run(&tape, 1, registers, registers + 3);
    return registers[3];
}

static const int *tape_gather(const int *from, const double *registers, double *to, size_t count)
{
    for (size_t i = 0; i < count; i++) to[i] = registers[from[i]];
    return from + count;
}

static psi_status tape_evaluate(const psi_function *self, const double *x, const double *u,
                                const double *scale, double *value, double *jacobian,
                                double *hessian, double *work)
{
    const psi_tape *tape = self->context;
    const int order = hessian ? 2 : jacobian ? 1 : 0;
    double *next = work;
    (void)scale;
    if (order > tape->order) return PSI_BAD_ARGUMENT;

    for (size_t i = 0; i < tape->n_states; i++) *next++ = x[i];
    for (size_t i = 0; i < tape->n_inputs; i++) *next++ = u[i];
    for (size_t i = 0; i < tape->n_constants; i++) *next++ = tape->constants[i];
    tape_run(tape, tape->length[order], work, next);

    const int *from = tape_gather(tape->results, work, value, tape->n_values);
    if (jacobian) from = tape_gather(from, work, jacobian, tape->n_values * tape->n_states);
    if (hessian) tape_gather(from, work, hessian, tape->n_hessian);
    return PSI_OK;
}

static double *tape_spread(const double *values, size_t count, size_t lanes, double *to)
{
    for (size_t i = 0; i < count; i++, to += TAPE_LANES) {
        const double value = values[i];
        for (size_t k = 0; k < lanes; k += 2) to[k] = to[k + 1] = value;
    }
    return to;
}

static int tape_all_below(const int *indices, size_t count, size_t limit)
{
    for (size_t i = 0; i < count; i++)
        if (indices[i] < 0 || (size_t)indices[i] >= limit) return 0;
    return 1;
}

static psi_status tape_evaluate_many(const psi_function *self, size_t count, const double *x,
                                     const double *u, double *values, double *work)
{
    const psi_tape *tape = self->context;
    if (count > TAPE_LANES && tape_all_below(tape->results, tape->n_values, tape->n_states)) {
        for (size_t i = 0; i < tape->n_values; i++) /* each value is a state */
            psi_copy(values + i * count, x + tape->results[i] * count, count);
        return PSI_OK;
    }
    const size_t widest = count < TAPE_LANES ? count : TAPE_LANES;
    double *next = tape_spread(u, tape->n_inputs, widest, work + tape->n_states * TAPE_LANES);
    next = tape_spread(tape->constants, tape->n_constants, widest, next);

    for (size_t first = 0; first < count; first += TAPE_LANES) {
        const size_t lanes = count - first < TAPE_LANES ? count - first : TAPE_LANES;
        for (size_t i = 0; i < tape->n_states; i++) {
            const double *from = x + i * count + first;
            double *to = work + i * TAPE_LANES;
            if (lanes == TAPE_LANES) psi_copy(to, from, TAPE_LANES);
            else for (size_t k = 0; k < lanes; k += 2) { /* an odd last point fills two lanes */
                const double one = from[k], other = from[k + (k + 1 < lanes)];
                to[k] = one, to[k + 1] = other;
            }
        }
        tape_run_lanes(tape, lanes + lanes % 2, work, next);
        for (size_t i = 0; i < tape->n_values; i++) {
            const double *from = work + tape->results[i] * TAPE_LANES;
            double *to = values + i * count + first;
            if (lanes == TAPE_LANES) psi_copy(to, from, TAPE_LANES);
            else for (size_t k = 0; k < lanes; k++) to[k] = from[k];
        }
    }
    return PSI_OK;
}

static int tape_names_table(const psi_tape *tape, int place)
{
    const size_t constant = (size_t)place - tape->n_states - tape->n_inputs;
    if (constant >= tape->n_constants) return 0;
    const double number = tape->constants[constant];
    return number >= 0.0 && number < (double)tape->n_tables && tape->tables[(int)number].length > 0;
}

static int tape_valid(const psi_tape *tape)
{
    const size_t longest = PSI_FUNCTION_MAX_WORK / TAPE_LANES;
    if (!psi_function_sizes_valid(tape->n_states, tape->n_inputs, tape->n_values)) return 0;
    if (tape->order < 0 || tape->order > 2 || tape->n_constants > longest) return 0;
    if (tape->n_hessian && (tape->order < 2 || !tape->hessian_index)) return 0;

    const size_t leaves = tape->n_states + tape->n_inputs + tape->n_constants;
    const size_t counts[3] = {tape->n_values, tape->n_values * tape->n_states, tape->n_hessian};
    const int *results = tape->results;
    size_t i = 0;
    for (int order = 0; order <= tape->order; results += counts[order++]) {
        if (tape->length[order] < i || tape->length[order] > longest) return 0;
        for (; i < tape->length[order]; i++) {
            const int *op = tape->instructions + 4 * i;
            if (!tape_all_below(op, 1, TAPE_CODES) || !tape_all_below(op + 1, 3, leaves + i))
                return 0;
            if (op[0] >= TAPE_search && !tape_names_table(tape, op[2])) return 0;
        }
        if (!tape_all_below(results, counts[order], leaves + i)) return 0;
    }
    return 1;
}

PSI_PRIVATE psi_status psi_function_from_tape(psi_function *function, const psi_tape *tape)
{
    if (!function || !tape || !tape_valid(tape)) return PSI_BAD_ARGUMENT;
    const size_t leaves = tape->n_states + tape->n_inputs + tape->n_constants;
    const size_t one = leaves + tape->length[tape->order];
    const size_t many = (leaves + tape->length[0]) * TAPE_LANES;
    const psi_function made = {
        .n_states = tape->n_states, .n_inputs = tape->n_inputs, .n_values = tape->n_values,
        .order = tape->order, .affine = tape->affine,
        .n_hessian = tape->n_hessian, .hessian_index = tape->hessian_index,
        .work = one > many ? one : many, .context = tape,
        .evaluate = tape_evaluate, .evaluate_many = tape_evaluate_many,
    };
    if (!psi_function_valid(&made)) return PSI_BAD_ARGUMENT;
    *function = made;
    return PSI_OK;
}

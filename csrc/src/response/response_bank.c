/* The exact response on any clock, with no matrix exponential for each interval.
 *
 * An interval is a whole number of ticks and a short remainder. A Taylor series covers the
 * remainder, at O(n) a term. Each digit of the whole number is one product with a transition
 * matrix, which is made when it is first needed.
 */
#include "response.h"

enum { BANK_BITS = 6, BANK_RADIX = 1 << BANK_BITS, BANK_DIGITS = 9, BANK_TERMS = 7 };

typedef struct {
    const psi_bank *bank;
    double tick;
    double slight;            /* a time for which one term is exact */
    double *transitions;      /* (BANK_DIGITS, BANK_RADIX) matrices, transposed */
    double *scratch;          /* a row of signals, for making them */
    unsigned char made[BANK_DIGITS * BANK_RADIX];
} bank_table;

static size_t bank_size(const psi_bank *bank) { return 2 * bank->n + bank->degree + 1; }

PSI_PRIVATE size_t psi_bank_work(const psi_bank *bank)
{
    return (BANK_DIGITS * BANK_RADIX * bank_size(bank) + 4) * bank_size(bank);
}

/* w = exp(M time) v. It overwrites v with its derivatives, whose recursion waits for no sum. */
PSI_FORCE_INLINE void bank_taylor(size_t n, size_t size, const double *restrict a, double time,
                                  size_t terms, double *restrict v, double *restrict w)
{
    double weight = 1.0;
    PSI_UNROLL(16)
    for (size_t i = 0; i < size; i++) w[i] = v[i];
    for (int m = 1; m <= (int)terms; m++) {
        double first = v[2 * n], second = v[0];
        weight *= time / m;
        PSI_UNROLL(4)
        for (size_t i = 0; i < n; i++) first -= a[i] * v[i], second -= a[i] * v[n + i];
        PSI_UNROLL(16)
        for (size_t i = 0; i + 1 < size; i++) v[i] = v[i + 1];
        v[n - 1] = first, v[2 * n - 1] = second, v[size - 1] = 0.0;
        PSI_UNROLL(16)
        for (size_t i = 0; i < size; i++) w[i] += weight * v[i];
    }
}

/* The transition over `digit` times BANK_RADIX^place ticks. */
static const double *bank_transition(bank_table *table, size_t place, size_t digit)
{
    const size_t size = bank_size(table->bank), index = place * BANK_RADIX + digit;
    double *E = table->transitions + index * size * size;
    if (table->made[index]) return E;
    if (digit > 1) {
        const double *half = bank_transition(table, place, digit / 2);
        psi_multiply(size, size, size, half, bank_transition(table, place, digit - digit / 2), E);
    } else if (place) {
        const double *half = bank_transition(table, place - 1, BANK_RADIX / 2);
        psi_multiply(size, size, size, half, half, E);
    } else {
        for (size_t j = 0; j < size; j++) {
            for (size_t i = 0; i < size; i++) table->scratch[i] = i == j;
            bank_taylor(table->bank->n, size, table->bank->a, table->tick, size + BANK_TERMS,
                        table->scratch, E + j * size);
        }
    }
    for (size_t i = 0; i < size * size; i++) E[i] = fabs(E[i]) < PSI_FADED ? 0.0 : E[i];
    table->made[index] = 1;
    return E;
}

/* Takes the signals v ahead by `time`, into w. It overwrites v. */
PSI_FORCE_INLINE void bank_advance(bank_table *table, size_t n, size_t size, double time,
                                   double *restrict v, double *restrict w)
{
    const double most = (double)(1LL << (BANK_BITS * BANK_DIGITS - 1));
    const double count = time / table->tick + 0.5;
    long long ticks = (long long)(count > 0.0 ? (count < most ? count : most) : 0.0);
    const double rest = time - (double)ticks * table->tick;
    const size_t terms = (fabs(rest) > table->slight ? BANK_TERMS : 1) + size - 2 * n - 1;
    bank_taylor(n, size, table->bank->a, rest, rest != 0.0 ? terms : 0, v, w);

    for (size_t place = 0; ticks; place++, ticks >>= BANK_BITS) {
        const size_t digit = (size_t)(ticks % BANK_RADIX), index = place * BANK_RADIX + digit;
        if (!digit) continue;
        const double *restrict E = table->made[index] ? table->transitions + index * size * size
                                                      : bank_transition(table, place, digit);
        PSI_UNROLL(16)
        for (size_t i = 0; i < size; i++) v[i] = w[i], w[i] = 0.0;
        PSI_UNROLL(16)
        for (size_t j = 0; j < size; j++) psi_axpy(w, v[j], E + j * size, size);
    }
}

PSI_FORCE_INLINE void bank_walk(bank_table *table, size_t n, size_t degree, const double *start,
                                size_t count, const double *at, const ptrdiff_t *from,
                                double *restrict signals, double *restrict rows)
{
    const size_t size = 2 * n + degree + 1;
    const double *knot = table->bank->knots, *input = table->bank->derivatives;
    double *state = rows, *v = rows + size, *w = rows + 2 * size;
    ptrdiff_t passed = 0;
    for (size_t i = 0; i < 2 * n; i++) state[i] = start[i];
    for (size_t k = 0; k < count;) {
        const int arrived = passed >= from[k];
        for (size_t i = 0; i < size; i++) w[i] = v[i] = i < 2 * n ? state[i] : input[i - 2 * n];
        const double time = (arrived ? at[k] : knot[1]) - knot[0];
        if (time > 0.0) bank_advance(table, n, size, time, v, w);
        if (arrived) {
            for (size_t i = 0; i < size; i++) signals[i * count + k] = w[i];
            k++;
        } else {
            for (size_t i = 0; i < 2 * n; i++) state[i] = fabs(w[i]) < PSI_FADED ? 0.0 : w[i];
            passed++, knot++, input += degree + 1;
        }
    }
}

PSI_PRIVATE void psi_bank_response(const psi_bank *bank, const double *start, size_t count,
                                   const double *at, const ptrdiff_t *from, double *signals,
                                   double *work)
{
    const size_t size = bank_size(bank);
    bank_table table = {.bank = bank, .scratch = work + 3 * size, .transitions = work + 4 * size};
    double factorial = 1.0;
    for (int m = 2; m <= BANK_TERMS + 1; m++) factorial *= m;
    const double reach = pow(PSI_EPSILON * factorial, 1.0 / BANK_TERMS) / bank->rate;
    table.slight = sqrt(PSI_EPSILON) / bank->rate;
    /* A power of two, so that whole intervals leave no remainder. */
    int exponent;
    frexp(fmin(2.0 * reach, 1.0), &exponent);
    table.tick = ldexp(0.5, exponent);

#define BANK_FIXED(order, power)                                                \
    if (bank->n == order && bank->degree == power) {                            \
        double rows[3 * (2 * order + power + 1)];                               \
        bank_walk(&table, order, power, start, count, at, from, signals, rows); \
        return;                                                                 \
    }
    BANK_FIXED(1, 0) BANK_FIXED(2, 0) BANK_FIXED(3, 0) BANK_FIXED(4, 0)
    BANK_FIXED(1, 1) BANK_FIXED(2, 1) BANK_FIXED(3, 1) BANK_FIXED(1, 7) BANK_FIXED(2, 7)
#undef BANK_FIXED
    bank_walk(&table, bank->n, bank->degree, start, count, at, from, signals, work);
}

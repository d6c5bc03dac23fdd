/* The table's memory and entry points. */
#include "stamps.h"

enum { STAMPS_MOST_DOUBLES = 1 << 21, STAMPS_LEAST_ROOM = 4 * STAMPS_NODES };

static psi_stamps stamps_lay_out(size_t n, size_t m, size_t degree, int noisy, size_t intervals,
                                 psi_simd simd)
{
    psi_stamps at = {.simd = psi_simd_resolve(simd)};
    const size_t lanes = PSI_WIDE_LANES_OF(PSI_PATH_FOR_ROWS(at.simd, n)); /* as in the filter */
    const motion_shape shape = {n, PSI_ROUND_UP(n, lanes), m, degree, noisy};
    const size_t length = motion_rows(&shape) * shape.w;
    const size_t most = STAMPS_LEAST_ROOM + STAMPS_MOST_DOUBLES / (length + PSI_LINE);
    size_t used = PSI_ROUND_UP(PSI_DOUBLES(sizeof at), PSI_LINE);
    at.shape = shape, at.length = length;
    at.room = intervals < most ? intervals : most, at.effort = 4 * most;
    at.model = psi_claim(&used, length), at.work = psi_claim(&used, 4 * length);
    at.row = psi_claim(&used, shape.w), at.peak = psi_claim(&used, length);
    at.values = psi_claim(&used, STAMPS_NODES * length);
    at.series = psi_claim(&used, STAMPS_NODES * length);
    at.motions = psi_claim(&used, at.room * length), at.lows = psi_claim(&used, at.room);
    at.pieces = psi_claim(&used, PSI_DOUBLES(at.room * sizeof(stamps_piece)));
    at.total = used;
    return at;
}

PSI_PRIVATE size_t psi_stamps_size(size_t n, size_t m, size_t degree, int noisy, size_t intervals,
                                   psi_simd simd)
{
    return stamps_lay_out(n, m, degree, noisy, intervals, simd).total * sizeof(double);
}

PSI_PRIVATE void psi_stamps_init(psi_stamps *table, size_t n, size_t m, size_t degree,
                                 const double *A, const double *B, const double *Q, size_t count,
                                 const double *intervals, psi_simd simd)
{
    *table = stamps_lay_out(n, m, degree, Q != NULL, count, simd);
    const size_t w = table->shape.w;
    double *model = PSI_AT(table, model), *Bt = model + motion_drive(&table->shape);
    psi_clear(model, table->length);
    psi_transpose(model, w, A, n, n, n);
    if (Q) psi_copy_rows(model + n * w, w, Q, n, n, n);
    for (size_t j = 0; j <= degree; j++) psi_transpose(Bt + j * m * w, w, B, m, n, m);
    PSI_PICK(table->simd, stamps_cover(table, intervals, count));
}

PSI_PRIVATE size_t psi_stamps_move(psi_stamps *table, size_t count, const double *intervals,
                                   const double *u, const double *from, double *to)
{
    return PSI_PICK(table->simd, stamps_move(table, count, intervals, u, from, to));
}

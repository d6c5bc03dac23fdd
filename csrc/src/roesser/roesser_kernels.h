/* Roesser simulation. Along a row each pixel waits for the one before, but the pixels of an
 * antidiagonal are independent. So a strip of ROESSER_FRONT rows advances as a slanted front,
 * one row to a vector lane, and each step is a small matrix product. The triangles at the ends
 * of a strip, and rows left over, go pixel by pixel. */
#include <stdint.h>

#include "../common/dense.h"
#include "roesser_internal.h"

PSI_INLINE double *roesser_scratch(psi_roesser *model)
{
    double *start = PSI_AT(model, scratch);
    return start + (0 - (uintptr_t)start / sizeof(double)) % PSI_LINE;
}

PSI_KERNEL int roesser_finite(const double *values, size_t count)
{
    return dense_finite_array(values, count);
}

/* Add `count` columns of a chunk, times `values`, to `sum`; return the next column. */
PSI_INLINE const double *roesser_add_columns(vec *sum, const double *weights, const double *values,
                                             size_t count)
{
    PSI_UNROLL(4)
    for (size_t k = 0; k < count; k++, weights += ROESSER_CHUNK) {
        const vec value = vec_all(values[k]);
        PSI_UNROLL(12)
        for (int v = 0; v < ROESSER_CHUNK / PSI_LANES; v++)
            sum[v] = vec_madd(vec_load(weights + v * PSI_LANES), value, sum[v]);
    }
    return weights;
}

PSI_INLINE void roesser_pixels_sized(psi_roesser *model, const roesser_block *block, size_t row,
                                     size_t first, size_t end, size_t n_h, size_t n_v, size_t q,
                                     size_t p)
{
    const size_t results = n_h + n_v + p, pixel = row * block->columns + first;
    const double *const all_weights = PSI_AT(model, weights), *u = block->u + pixel * q;
    double *y = block->y + pixel * p, *xh = block->xh + first * n_h, *xv = block->xv + row * n_v;
    double *before = roesser_scratch(model), *after = before + model->chunks * ROESSER_CHUNK;

    psi_copy(before + n_h, xv, n_v);
    for (size_t j = first; j < end; j++, u += q, y += p, xh += n_h) {
        const double *weights = all_weights;
        for (size_t start = 0; start < results; start += ROESSER_CHUNK) {
            vec sum[ROESSER_CHUNK / PSI_LANES];
            PSI_UNROLL(12)
            for (int v = 0; v < ROESSER_CHUNK / PSI_LANES; v++) sum[v] = vec_all(0.0);
            weights = roesser_add_columns(sum, weights, xh, n_h);
            weights = roesser_add_columns(sum, weights, u, q);
            weights = roesser_add_columns(sum, weights, before + n_h, n_v);
            PSI_UNROLL(12)
            for (size_t k = 0; k < ROESSER_CHUNK; k += PSI_LANES)
                if (start + k < results) vec_store(after + start + k, sum[k / PSI_LANES]);
        }
        PSI_UNROLL(4)
        for (size_t k = 0; k < n_h; k++) xh[k] = after[k];
        for (size_t k = 0; k < p; k++) y[k] = after[n_h + n_v + k];
        double *const spare = before;
        before = after;
        after = spare;
    }
    psi_copy(xv, before + n_h, n_v);
}

/* Columns `first` to `end` - 1 of one row, pixel by pixel. Returns whether their outputs are
 * finite: no zero weight is skipped here, so they also betray an input that is not. */
PSI_KERNEL int roesser_pixels(psi_roesser *model, const roesser_block *block, size_t row,
                              size_t first, size_t end)
{
    const size_t n_h = model->n_h, n_v = model->n_v, q = model->n_inputs, p = model->n_outputs;
    switch (q == 1 && p == 1 && n_h == n_v ? n_h : 0) { /* the usual image filters */
    case 1: roesser_pixels_sized(model, block, row, first, end, 1, 1, 1, 1); break;
    case 2: roesser_pixels_sized(model, block, row, first, end, 2, 2, 1, 1); break;
    case 3: roesser_pixels_sized(model, block, row, first, end, 3, 3, 1, 1); break;
    case 4: roesser_pixels_sized(model, block, row, first, end, 4, 4, 1, 1); break;
    default: roesser_pixels_sized(model, block, row, first, end, n_h, n_v, q, p);
    }
    return roesser_finite(block->y + (row * block->columns + first) * p, (end - first) * p);
}

/* One group's rows of the system times a panel, for ROESSER_VECTORS vectors of the front. */
PSI_INLINE void roesser_multiply_group(const roesser_term *list, const double *panel, double *out)
{
    vec sum[ROESSER_GROUP][ROESSER_VECTORS];
    PSI_UNROLL(12)
    for (int i = 0; i < ROESSER_GROUP * ROESSER_VECTORS; i++)
        sum[i / ROESSER_VECTORS][i % ROESSER_VECTORS] = vec_all(0.0);

    for (const roesser_term *term = list + 1; term <= list + list->at; term++) {
        const double *source = panel + term->at;
        PSI_UNROLL(12)
        for (int v = 0; v < ROESSER_VECTORS; v++) {
            const vec value = vec_load(source + v * PSI_LANES);
            PSI_UNROLL(12)
            for (int g = 0; g < ROESSER_GROUP; g++)
                sum[g][v] = vec_madd(vec_all(term->weight[g]), value, sum[g][v]);
        }
    }
    PSI_UNROLL(12)
    for (int i = 0; i < ROESSER_GROUP * ROESSER_VECTORS; i++) {
        const int g = i / ROESSER_VECTORS, v = i % ROESSER_VECTORS;
        vec_store(out + g * ROESSER_PITCH + v * PSI_LANES, sum[g][v]);
    }
}

PSI_INLINE void roesser_multiply(const psi_roesser *model, const double *panel, double *out)
{
    const roesser_term *list = (const roesser_term *)PSI_AT(model, terms);
    for (size_t group = 0; group < model->groups; group++) {
        for (int lane = 0; lane < ROESSER_FRONT; lane += ROESSER_VECTORS * PSI_LANES)
            roesser_multiply_group(list, panel + lane, out + lane);
        list += 1 + model->sources;
        out += ROESSER_GROUP * ROESSER_PITCH;
    }
}

PSI_INLINE void roesser_copy_fronts(double *to, size_t to_pitch, const double *from,
                                    size_t from_pitch, size_t count)
{
    for (size_t k = 0; k < count; k++, to += to_pitch, from += from_pitch) {
        PSI_UNROLL(12)
        for (int lane = 0; lane < ROESSER_FRONT; lane += PSI_LANES)
            vec_store(to + lane, vec_load(from + lane));
    }
}

/* The middle of the strip that starts at row `top`. At step t, lane r is at column t + r of
 * the r-th row from the bottom. Returns whether its inputs and outputs were all finite.
 *
 * Pixels pass through tiles, a stretch of each row at a time: rows whose distance is a power
 * of two would evict each other from the cache if every step visited them all. */
PSI_KERNEL int roesser_front(psi_roesser *model, const roesser_block *block, size_t top)
{
    const size_t n_h = model->n_h, n_v = model->n_v, q = model->n_inputs, p = model->n_outputs;
    const size_t bottom = top + ROESSER_FRONT - 1, steps = block->columns - ROESSER_FRONT + 1;
    const size_t at_y = (n_h + n_v) * ROESSER_PITCH;
    const size_t at_u = model->groups * ROESSER_GROUP * ROESSER_PITCH;
    double *before = roesser_scratch(model), *after = before + roesser_panel_size(model);
    double *const u_tile = after + roesser_panel_size(model);
    double *const y_tile = u_tile + q * ROESSER_TILE * ROESSER_FRONT;
    double *const xh = block->xh, *const xv = block->xv;
    int finite = 1;

    for (size_t r = 0; r < ROESSER_FRONT; r++) {
        for (size_t k = 0; k < n_h; k++) before[k * ROESSER_PITCH + 1 + r] = xh[r * n_h + k];
        for (size_t k = 0; k < n_v; k++)
            before[(n_h + k) * ROESSER_PITCH + r] = xv[(bottom - r) * n_v + k];
    }
    for (size_t start = 0; start < steps; start += ROESSER_TILE) {
        const size_t count = steps - start < ROESSER_TILE ? steps - start : ROESSER_TILE;
        for (size_t r = 0; r < ROESSER_FRONT; r++) {
            const double *u = block->u + ((bottom - r) * block->columns + start + r) * q;
            PSI_UNROLL(4)
            for (size_t k = 0; k < count * q; k++) u_tile[k * ROESSER_FRONT + r] = u[k];
        }
        for (size_t s = 0, t = start; s < count; s++, t++) {
            /* The top row's next xh goes in early, to have left the store buffer when read. */
            if (t + 1 < steps)
                for (size_t k = 0; k < n_h; k++)
                    after[k * ROESSER_PITCH + ROESSER_FRONT] = xh[(t + ROESSER_FRONT) * n_h + k];
            roesser_copy_fronts(before + at_u, ROESSER_PITCH, u_tile + s * q * ROESSER_FRONT,
                                ROESSER_FRONT, q);
            roesser_multiply(model, before, after);
            roesser_copy_fronts(y_tile + s * p * ROESSER_FRONT, ROESSER_FRONT, after + at_y,
                                ROESSER_PITCH, p);
            for (size_t k = 0; k < n_h; k++) xh[t * n_h + k] = after[k * ROESSER_PITCH];
            double *const spare = before;
            before = after;
            after = spare;
        }
        for (size_t r = 0; r < ROESSER_FRONT; r++) {
            double *y = block->y + ((bottom - r) * block->columns + start + r) * p;
            PSI_UNROLL(4)
            for (size_t k = 0; k < count * p; k++) y[k] = y_tile[k * ROESSER_FRONT + r];
        }
        finite &= roesser_finite(u_tile, count * q * ROESSER_FRONT);
        finite &= roesser_finite(y_tile, count * p * ROESSER_FRONT);
    }
    for (size_t r = 0; r < ROESSER_FRONT; r++) {
        for (size_t k = 0; k < n_h; k++)
            xh[(steps - 1 + r) * n_h + k] = before[k * ROESSER_PITCH + r];
        for (size_t k = 0; k < n_v; k++)
            xv[(bottom - r) * n_v + k] = before[(n_h + k) * ROESSER_PITCH + r];
    }
    return finite;
}

PSI_INLINE int roesser_edges_finite(const psi_roesser *model, const roesser_block *block)
{
    return roesser_finite(block->xh, block->columns * model->n_h) &&
           roesser_finite(block->xv, block->rows * model->n_v);
}

PSI_ENTRY psi_status PSI_PATH(roesser_run)(psi_roesser *model, const roesser_block *block)
{
    const size_t rows = block->rows, columns = block->columns;
    size_t row = 0;
    int finite = 1;

    if (!roesser_edges_finite(model, block)) return PSI_BAD_INPUT;
    for (; columns >= ROESSER_FRONT && row + ROESSER_FRONT <= rows; row += ROESSER_FRONT) {
        for (size_t i = 0; i < ROESSER_FRONT; i++)
            finite &= roesser_pixels(model, block, row + i, 0, ROESSER_FRONT - 1 - i);
        finite &= roesser_front(model, block, row);
        for (size_t i = 0; i < ROESSER_FRONT; i++)
            finite &= roesser_pixels(model, block, row + i, columns - i, columns);
    }
    for (; row < rows; row++) finite &= roesser_pixels(model, block, row, 0, columns);

    if (finite && roesser_edges_finite(model, block)) return PSI_OK;
    return roesser_finite(block->u, rows * columns * model->n_inputs) ? PSI_DIVERGED
                                                                      : PSI_BAD_INPUT;
}

#include "../common/simd.h"
#include "roesser_internal.h"

/* Fill in the sizes and offsets; return the length in doubles, or 0 if it is too large. */
static size_t roesser_layout(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs,
                             size_t n_outputs)
{
    /* The length is below 32 (total + 64)^2 bytes. */
    const double total = (double)n_h + (double)n_v + (double)n_inputs + (double)n_outputs;
    if (64.0 * (total + 64.0) * (total + 64.0) > (double)(size_t)-1) return 0;

    const size_t results = n_h + n_v + n_outputs;
    size_t used = PSI_DOUBLES(sizeof *model);
    model->n_h = n_h;
    model->n_v = n_v;
    model->n_inputs = n_inputs;
    model->n_outputs = n_outputs;
    model->sources = n_h + n_inputs + n_v;
    model->groups = (results + ROESSER_GROUP - 1) / ROESSER_GROUP;
    model->chunks = (results + ROESSER_CHUNK - 1) / ROESSER_CHUNK;
    model->terms =
        psi_claim(&used, PSI_DOUBLES(model->groups * (1 + model->sources) * sizeof(roesser_term)));
    model->weights = psi_claim(&used, model->chunks * model->sources * ROESSER_CHUNK);
    /* Two panels and two tiles. A single pixel's two rows of results fit in the panels. */
    model->scratch = psi_claim(&used, PSI_LINE + 2 * roesser_panel_size(model) +
                                          (n_inputs + n_outputs) * ROESSER_TILE * ROESSER_FRONT);
    return used;
}

PSI_API size_t psi_roesser_size(size_t n_h, size_t n_v, size_t n_inputs, size_t n_outputs)
{
    psi_roesser model;
    return roesser_layout(&model, n_h, n_v, n_inputs, n_outputs) * sizeof(double);
}

/* Store one column of the system as source number `source`, which a panel holds at `at`. */
static void roesser_store_column(psi_roesser *model, const double *column, size_t source, size_t at)
{
    const size_t results = model->n_h + model->n_v + model->n_outputs, sources = model->sources;
    double *weights = PSI_AT(model, weights);
    roesser_term *terms = (roesser_term *)PSI_AT(model, terms);

    for (size_t row = 0; row < results; row++) {
        const double weight = column[row * sources];
        roesser_term *list = terms + row / ROESSER_GROUP * (1 + sources);
        if (weight == 0.0) continue;
        weights[(row / ROESSER_CHUNK * sources + source) * ROESSER_CHUNK + row % ROESSER_CHUNK] =
            weight;
        if (list->at == 0 || list[list->at].at != at) list[++list->at].at = at;
        list[list->at].weight[row % ROESSER_GROUP] = weight;
    }
}

PSI_API psi_status psi_roesser_init(psi_roesser *model, size_t n_h, size_t n_v, size_t n_inputs,
                                    size_t n_outputs, const double *system, psi_simd simd)
{
    psi_roesser layout;
    const size_t length = roesser_layout(&layout, n_h, n_v, n_inputs, n_outputs);
    if (!model || !system || !length || !n_outputs || (simd && !PSI_IS_PATH(simd)))
        return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(system, (n_h + n_v + n_outputs) * layout.sources)) return PSI_BAD_INPUT;

    layout.simd = psi_simd_resolve(simd);
    memset(model, 0, length * sizeof(double));
    *model = layout;

    /* xh is read one place to the right of where it was written: it moves down a row. */
    size_t source = 0;
    for (size_t k = 0; k < n_h; k++)
        roesser_store_column(model, system + k, source++, k * ROESSER_PITCH + 1);
    for (size_t k = 0; k < n_inputs; k++)
        roesser_store_column(model, system + n_h + n_v + k, source++,
                             (layout.groups * ROESSER_GROUP + k) * ROESSER_PITCH);
    for (size_t k = n_h; k < n_h + n_v; k++)
        roesser_store_column(model, system + k, source++, k * ROESSER_PITCH);
    return PSI_OK;
}

PSI_API psi_status psi_roesser_run(psi_roesser *model, size_t rows, size_t columns,
                                   const double *u, double *y, double *xh, double *xv)
{
    if (!model) return PSI_BAD_ARGUMENT;
    if (!rows || !columns) return PSI_OK;
    if (!y || (!u && model->n_inputs) || (!xh && model->n_h) || (!xv && model->n_v))
        return PSI_BAD_ARGUMENT;

    /* y stands in for an empty array, so that the kernels never add to a null pointer. */
    const roesser_block block = {rows, columns, u ? u : y, y, xh ? xh : y, xv ? xv : y};
    /* Over a black region the states decay into subnormal numbers and stay there. */
    const unsigned caller_mode = psi_flush_denormals();
    const psi_status status = PSI_PICK(model->simd, roesser_run(model, &block));
    psi_restore_denormals(caller_mode);
    return status;
}

#include "covariance.h"

PSI_PRIVATE psi_status psi_covariance_within(const double *M, size_t size, double tolerance,
                                             double *work)
{
    double *deviation = work + size * size;
    if (!psi_all_finite(M, size * size)) return PSI_BAD_INPUT;
    for (size_t i = 0; i < size; i++) {
        if (M[i * size + i] < 0.0) return PSI_INDEFINITE;
        deviation[i] = sqrt(M[i * size + i]);
    }

    /* The correlation matrix, lifted by the tolerance, must have a Cholesky factor. */
    for (size_t i = 0; i < size; i++) {
        double *row = work + i * size, pivot = 1.0 + tolerance * (double)(size + 1);
        for (size_t j = 0; j < i; j++) {
            const double entry = M[i * size + j], bound = deviation[i] * deviation[j];
            if (fabs(entry - M[j * size + i]) > tolerance * bound) return PSI_INDEFINITE;
            if (bound == 0.0 && entry != 0.0) return PSI_INDEFINITE;
            double rest = bound > 0.0 ? entry / bound : 0.0;
            for (size_t k = 0; k < j; k++) rest -= row[k] * work[j * size + k];
            row[j] = rest / work[j * size + j];
            pivot -= row[j] * row[j];
        }
        if (!(pivot > 0.0)) return PSI_INDEFINITE;
        row[i] = sqrt(pivot);
    }
    return PSI_OK;
}

PSI_PRIVATE size_t psi_covariance_factor(double *M, const double *scale, size_t size,
                                         size_t stride, double *rows, double *weights)
{
    const double rounding = PSI_ROUNDING(size);
    size_t rank = 0;
    for (; rank < size; rank++) {
        size_t pivot = size;
        double share = rounding;
        for (size_t j = 0; j < size; j++) {
            if (scale[j] > 0.0 && M[j * stride + j] > share * scale[j]) {
                share = M[j * stride + j] / scale[j];
                pivot = j;
            }
        }
        if (pivot == size) break;

        double *row = rows + rank * stride;
        const double weight = weights[rank] = M[pivot * stride + pivot];
        psi_clear(row, stride);
        for (size_t j = 0; j < size; j++) {
            if (j == pivot) continue;
            const double room = M[j * stride + j] + rounding * scale[j];
            row[j] = psi_covariance_clip(M[pivot * stride + j], weight, room) / weight;
        }
        for (size_t i = 0; i < size; i++) {
            const double factor = weight * row[i];
            if (factor == 0.0) continue;
            for (size_t j = 0; j < size; j++) M[i * stride + j] -= factor * row[j];
        }
        for (size_t j = 0; j < size; j++) M[j * stride + pivot] = M[pivot * stride + j] = 0.0;
        row[pivot] = 1.0;
    }
    return rank;
}

/* Operations on triangular factors that only this filter needs. */
#include "hermite_filter.h"

PSI_PRIVATE void psi_hermite_rotate(double *A, int rows, int columns, int row, int pivot)
{
    double *top = A + row * columns;
    for (int j = pivot + 1; j < columns; j++) {
        if (top[j] == 0.0) continue;
        const double length = sqrt(top[pivot] * top[pivot] + top[j] * top[j]);
        if (length > 0.0) {
            const double c = top[pivot] / length, s = top[j] / length;
            for (double *below = top + columns; below < A + rows * columns; below += columns) {
                const double kept = c * below[pivot] + s * below[j];
                below[j] = c * below[j] - s * below[pivot];
                below[pivot] = kept;
            }
        }
        top[pivot] = length;
        top[j] = 0.0;
    }
    if (top[pivot] < 0.0)
        for (int i = row; i < rows; i++) A[i * columns + pivot] = -A[i * columns + pivot];
}

PSI_PRIVATE void psi_hermite_invert(int n, const double *L, double *inverse)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            double sum = i == j;
            for (int k = j; k < i; k++) sum -= L[i * n + k] * inverse[k * n + j];
            inverse[i * n + j] = sum / L[i * n + i];
        }
}

PSI_PRIVATE void psi_hermite_solve(int n, const double *L, double *B, int columns)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < columns; j++) {
            double sum = B[i * columns + j];
            for (int k = 0; k < i; k++) sum -= L[i * n + k] * B[k * columns + j];
            B[i * columns + j] = L[i * n + i] > 0.0 ? sum / L[i * n + i] : 0.0;
        }
}

PSI_PRIVATE double psi_hermite_distance(psi_hermite *filter, const hermite_density *density,
                                        const double *x)
{
    const int n = filter->n;
    double *z = hermite_vector(filter, 0);
    for (int i = 0; i < n; i++) z[i] = x[i] - PSI_ARRAY(filter, density->mean)[i];
    psi_hermite_solve(n, PSI_ARRAY(filter, density->factor), z, 1);
    return psi_dot(z, z, n);
}

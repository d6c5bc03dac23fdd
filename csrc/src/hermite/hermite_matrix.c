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

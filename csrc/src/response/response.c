#include "response.h"

PSI_PRIVATE void psi_response(size_t n, const double *E, size_t length, double *signals)
{
    for (size_t k = 0; k + 1 < length; k++) {
        const double *now = signals + k;
        for (size_t i = 0; i < n; i++) {
            const double *row = E + i * (n + 1);
            double sum = row[n] * now[n * length];
            for (size_t j = 0; j < n; j++) sum += row[j] * now[j * length];
            signals[i * length + k + 1] = fabs(sum) < PSI_FADED ? 0.0 : sum;
        }
    }
}

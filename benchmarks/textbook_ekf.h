/* The baseline for firmware: a textbook dense extended Kalman filter in float, with no checks.
 *
 * Whoever includes this defines N and P, the matrices Q and R, and the functions dynamics() and
 * sensor() of x and u, each of which writes its value and then its Jacobian. */
#include <math.h>

typedef struct {
    float x[N], covariance[N * N];
} textbook_t;

/* C (rows, columns) = A B, where B is (inner, columns), or its transpose if `flipped`. */
static inline void multiply(const float *A, const float *B, float *C, int rows, int inner,
                            int columns, int flipped)
{
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < columns; j++) {
            float sum = 0;
            for (int k = 0; k < inner; k++)
                sum += A[i * inner + k] * (flipped ? B[j * inner + k] : B[k * columns + j]);
            C[i * columns + j] = sum;
        }
    }
}

/* Gauss-Jordan elimination in place, which a positive definite matrix allows without pivots. */
static inline void invert(float *S)
{
    for (int k = 0; k < P; k++) {
        const float inverse = 1 / S[k * P + k];
        S[k * P + k] = 1;
        for (int j = 0; j < P; j++) S[k * P + j] *= inverse;
        for (int i = 0; i < P; i++) {
            if (i == k) continue;
            const float share = S[i * P + k];
            S[i * P + k] = 0;
            for (int j = 0; j < P; j++) S[i * P + j] -= share * S[k * P + j];
        }
    }
}

int textbook_init(textbook_t *f)
{
    for (int i = 0; i < N; i++) f->x[i] = 0;
    for (int i = 0; i < N * N; i++) f->covariance[i] = i % (N + 1) == 0;
    return 0;
}

int textbook_step(textbook_t *f, const float *y, const float *u, float *estimate)
{
    float h[P + P * N], *H = h + P, next[N + N * N], *F = next + N;
    float cross[N * P], S[P * P], K[N * P], error[P], move[N], A[N * N], B[N * N];

    sensor(f->x, u, h); /* K = P H' (H P H' + R)^-1 */
    multiply(f->covariance, H, cross, N, N, P, 1);
    multiply(H, cross, S, P, N, P, 0);
    for (int i = 0; i < P * P; i++) S[i] += R[i];
    invert(S);
    multiply(cross, S, K, N, P, P, 0);

    for (int i = 0; i < P; i++) error[i] = y[i] - h[i]; /* x += K (y - h), P = (I - K H) P */
    multiply(K, error, move, N, P, 1, 0);
    for (int i = 0; i < N; i++) estimate[i] = f->x[i] + move[i];
    multiply(K, H, A, N, P, N, 0);
    for (int i = 0; i < N * N; i++) A[i] = -A[i];
    for (int i = 0; i < N; i++) A[i * N + i] += 1;
    multiply(A, f->covariance, B, N, N, N, 0);

    dynamics(estimate, u, next); /* x = f(x, u), P = F P F' + Q */
    for (int i = 0; i < N; i++) f->x[i] = next[i];
    multiply(F, B, A, N, N, N, 0);
    multiply(A, F, f->covariance, N, N, N, 1);
    for (int i = 0; i < N * N; i++) f->covariance[i] += Q[i];
    return 0;
}

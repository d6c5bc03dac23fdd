// A textbook fixed-size Eigen loop, from x0 = 0 and P0 = I. A row of y is whole or missing.
#include <Eigen/Dense>
#include <cmath>

struct Problem {
    const double *A, *C, *Q, *R, *y;
    size_t n, p, steps;
};

template <int Rows, int Columns>
static Eigen::Matrix<double, Rows, Columns> load(const double *rows)
{
    return Eigen::Map<const Eigen::Matrix<double, Columns, Rows>>(rows).transpose();
}

template <int N, int P>
static void eigen_loop(const Problem &problem, double *last)
{
    const auto A = load<N, N>(problem.A), Q = load<N, N>(problem.Q);
    const auto C = load<P, N>(problem.C);
    const auto R = load<P, P>(problem.R);
    Eigen::Matrix<double, N, 1> x = Eigen::Matrix<double, N, 1>::Zero();
    Eigen::Matrix<double, N, N> cov = Eigen::Matrix<double, N, N>::Identity();
    for (size_t k = 0; k < problem.steps; k++) {
        const Eigen::Map<const Eigen::Matrix<double, P, 1>> y(problem.y + k * P);
        if (!std::isnan(y[0])) {
            const Eigen::Matrix<double, P, N> CP = C * cov;
            Eigen::Matrix<double, P, P> F = CP * C.transpose() + R;
            F = (0.5 * (F + F.transpose())).eval(); // without this, asymmetry grows until overflow
            const Eigen::Matrix<double, N, P> K = CP.transpose() * F.inverse();
            x += K * (y - C * x);
            cov -= K * CP;
        }
        x = A * x;
        cov = A * cov * A.transpose() + Q;
    }
    for (int i = 0; i < N; i++) last[i] = x[i];
}

// The core's C step beside a textbook fixed-size Eigen loop, for bench_kalman.py.
#include <chrono>
#include <cstdlib>

#include "kalman_eigen.hpp"
#include "pysysid/kalman.h"

extern "C" void run_eigen(const Problem *problem, double *last)
{
    switch (problem->n) {
    case 2: return eigen_loop<2, 1>(*problem, last);
    case 4: return eigen_loop<4, 2>(*problem, last);
    case 6: return eigen_loop<6, 3>(*problem, last);
    case 12: return eigen_loop<12, 6>(*problem, last);
    case 32: return eigen_loop<32, 8>(*problem, last);
    }
}

// One psi_kalman_step() call a sample. With `latency`, each is timed, in nanoseconds.
extern "C" void run_core(const Problem *problem, const double *P0, double *last, double *latency)
{
    using clock = std::chrono::steady_clock;
    const size_t n = problem->n, p = problem->p;
    auto *f = static_cast<psi_kalman *>(std::aligned_alloc(64, psi_kalman_size(n, 0, p)));
    psi_kalman_init(f, n, 0, p, PSI_FORM_AUTO, PSI_SIMD_AUTO);
    psi_kalman_set_dynamics(f, problem->A, nullptr, problem->Q);
    psi_kalman_set_sensor(f, problem->C, nullptr, problem->R);
    psi_kalman_set_prior(f, nullptr, P0);
    for (size_t k = 0; k < problem->steps; k++) {
        const auto start = latency ? clock::now() : clock::time_point();
        psi_kalman_step(f, problem->y + k * p, nullptr, last);
        if (latency)
            latency[k] = std::chrono::duration<double, std::nano>(clock::now() - start).count();
    }
    psi_kalman_estimate(f, last, nullptr);
    std::free(f);
}

// An export named "exported" beside the Eigen loop of the same size, for bench_export.py.
#include "exported.h"
#include "kalman_eigen.hpp"

extern "C" void run_eigen(const Problem *problem, double *last)
{
    eigen_loop<exported_N_ESTIMATE, exported_N_Y>(*problem, last);
}

extern "C" void run_export(const Problem *problem, double *last)
{
    static exported_t f;
    exported_init(&f);
    for (size_t k = 0; k < problem->steps; k++)
        exported_step(&f, problem->y + k * exported_N_Y, nullptr, last);
    exported_estimate(&f, last, nullptr, nullptr);
}

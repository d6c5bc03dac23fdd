/* sources: core.c */
/* The vector functions beside the C library's, in long double. */
#include "../../csrc/src/common/paths.h"
#if PSI_HAVE_VECTOR
#define PSI_KERNEL_VECTOR
#endif
#include "../../csrc/src/common/elementary.h"
#include "check.h"

static PSI_TARGET vec sine(vec turns)
{
    vec s, c;
    return vec_sincos_turns(turns, &s, &c), s;
}

static PSI_TARGET vec cosine(vec turns)
{
    vec s, c;
    return vec_sincos_turns(turns, &s, &c), c;
}

static PSI_TARGET double at(vec (*function)(vec), double x)
{
    double lanes[PSI_LANES];
    vec_store(lanes, function(vec_all(x)));
    return lanes[PSI_LANES - 1];
}

#define CHECK_NEAR(value, truth) CHECK(fabsl((value) - (truth)) <= 4 * PSI_EPSILON * fabsl(truth))

static PSI_TARGET void check_all(void)
{
    for (int k = -20000; k <= 20000; k++) {
        const double x = 0.0353 * k, wide = exp(x), near_one = 1 + 4.9e-5 * k;
        const long double angle = 8 * atanl(1) * (x - rint(x));
        CHECK_NEAR(at(vec_exp, x), expl(x));
        CHECK_NEAR(at(vec_tanh, x / 30), tanhl(x / 30));
        CHECK_NEAR(at(vec_tanh, -wide), tanhl(-wide));
        CHECK_NEAR(at(vec_log, wide), logl(wide));
        CHECK_NEAR(at(vec_log, near_one), logl(near_one));
        CHECK(fabsl(at(sine, x) - sinl(angle)) <= 2 * PSI_EPSILON);
        CHECK(fabsl(at(cosine, x) - cosl(angle)) <= 2 * PSI_EPSILON);
    }
    CHECK(at(vec_exp, -INFINITY) == 0 && at(vec_exp, -800) == 0 && at(vec_exp, 800) == INFINITY);
    CHECK(at(vec_tanh, INFINITY) == 1 && at(vec_tanh, -INFINITY) == -1);
    CHECK(at(vec_log, 0) == -INFINITY && at(vec_log, INFINITY) == INFINITY);
    CHECK(isnan(at(vec_log, -1)) && isnan(at(vec_log, NAN)));
    CHECK(isnan(at(vec_exp, NAN)) && isnan(at(vec_tanh, NAN)) && isnan(at(sine, NAN)));
}

int main(void)
{
    if (!PSI_HAVE_VECTOR || psi_simd_resolve(PSI_SIMD_AUTO) != PSI_SIMD_BASELINE) check_all();
    return 0;
}

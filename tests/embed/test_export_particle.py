"""An exported particle filter draws the same numbers as the Python one."""

import numpy as np
import pytest
from support.c_exports import (
    AVX2,
    HAS_AVX2,
    Case,
    assert_agrees,
    build,
    needs_compiler,
    run,
    write_runner,
)
from support.saved_samples import U, Y, after, machine, pendulum, sensor, skewed

import pysysid as ps

pytestmark = needs_compiler

TIMED = """
#include <stdio.h>
#include "timed.h"
int main(void)
{
    static timed_t f;
    double y[] = {4.5, 0.7}, at[] = {3, 4}, u = 1, Q[] = {1, 0, 0, 2}, out[4];
    double x[2 * timed_N_PARTICLES], weights[timed_N_PARTICLES];
    if (timed_init(&f) || timed_correct_radar(&f, y, at, NULL) || timed_predict(&f, &u, 0.3) ||
        timed_step(&f, y + 1, &u, 0, NULL) || timed_predict_with(&f, &u, 0.1, Q) ||
        timed_estimate(&f, out, NULL, out + 2) || timed_ess(&f, out + 3) ||
        timed_particles(&f, x, weights) || timed_predict(&f, &u, -1) != 2)
        return 1;
    fwrite(out, sizeof out, 1, stdout);
    return !fwrite(x, sizeof *x, 60, stdout);
}
"""


def test_a_model_with_everything_continues_in_c(tmp_path):
    f = ps.ParticleFilter(
        machine(), [0, 0], 0.1, particles=100, seed=2**63, gate=5, measurement_noise=skewed()
    )
    cases = {"particle": Case(after(3, f), Y[3:12, None], U[3:12, None])}
    ps.export_c(f, tmp_path, name="particle")
    write_runner(tmp_path, cases)
    assert_agrees(build(tmp_path, "-O0", *AVX2 * HAS_AVX2), "particle", cases["particle"])


def test_a_continuous_model_with_a_sensor(tmp_path):
    f = ps.ParticleFilter(pendulum(dt=0, input_cov=0.1), [0, 0], 1, particles=60)
    ps.export_c(f, tmp_path, name="timed", sensors={"radar": sensor()})
    (tmp_path / "main.c").write_text(TIMED)
    found = np.frombuffer(run(build(tmp_path, "-O0")))
    f.correct([4.5, 0.7], [3, 4], sensor=sensor())
    f.predict(1.0, dt=0.3)
    f.step(0.7, 1.0, dt=0)
    f.predict(1.0, dt=0.1, Q=[1, 2])
    assert found == pytest.approx([*f.x, f.loglik, f.ess, *f.particles()[0][:, 0]], rel=1e-7)

"""Exports, compiled and run beside Python."""

import re
import shutil

import numpy as np
import pytest
from support.c_exports import (
    AVX2,
    CASES,
    CC,
    HAS_AVX2,
    assert_agrees,
    build,
    linear,
    needs_compiler,
    run,
    write_runner,
)

import pysysid as ps

pytestmark = needs_compiler
needs_avx2 = pytest.mark.skipif(not HAS_AVX2, reason="this processor has no AVX2")

ONE_OF_EACH = ["kalman", "second", "hermite", "arx", "transfer"]


def assert_self_contained(folder, names):
    """An export defines only its own calls, writes to no global, and calls no allocator."""
    if not shutil.which("objdump"):
        return
    for name in names:
        table = run("objdump", "-t", folder / f"{name}.o").decode()
        for flags, section, symbol in re.findall(r"^\w+ (.{7}) (\S+)\t\w+ (\S+)$", table, re.M):
            assert not re.search("alloc|free|print|exit|abort", symbol)
            assert "g" not in flags or symbol.startswith(f"{name}_")
            assert "O" not in flags or section.startswith((".rodata", ".data.rel.ro"))
        assert f" {name}_step\n" in table


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        pytest.param(["-O0"], list(CASES), id="O0"),
        pytest.param(["-Os", *AVX2], ONE_OF_EACH, id="Os-avx2", marks=needs_avx2),
        pytest.param(["-O2"], ["kalman", "unscented", "rls"], id="O2"),
        pytest.param(["-O2", *AVX2], ["stand_in"], id="O2-avx2", marks=needs_avx2),
        pytest.param(["-O0", "-U__SSE2__"], ["kalman", "gated"], id="plain-C"),
    ],
)
@pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")  # across the long gap
def test_exports_share_a_program_and_continue_as_python_would(tmp_path, flags, names):
    cases = {name: CASES[name]() for name in names}
    for name, case in cases.items():
        ps.export_c(case.source, tmp_path, name=name)
    write_runner(tmp_path, cases)
    program = build(tmp_path, *flags)
    assert_self_contained(tmp_path, names)
    for name, case in cases.items():
        assert_agrees(program, name, case)


CALLS = """
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "one/walk.h"
#include "two/exact.h"
#include "two/bent.h"
#include "two/line.h"

int main(void)
{
    static walk_t walk;
    static exact_t exact;
    static bent_t bent;
    static line_t line;
    const double y[] = {2, 50}, u = 10, bad[] = {INFINITY, 0}, none[] = {NAN, NAN};
    double x[exact_N_ESTIMATE], P, loglik, c[bent_N_COEFFICIENTS];
    int flags[walk_N_Y];

    assert(walk_step(&walk, y, &u, x) == 1 && walk_init(NULL) == 1 && walk_DT == 0.25);
    assert(!walk_init(&walk) && !walk_correct(&walk, y, &u));
    assert(!walk_rejected(&walk, flags) && !flags[0] && flags[1]);
    assert(walk_step(&walk, bad, &u, x) == 2 && walk_step(&walk, y, none, x) == 2);
    assert(walk_step(&walk, NULL, &u, x) == 1 && walk_step(&walk, y, NULL, x) == 1);
    assert(!walk_estimate(&walk, x, &P, &loglik) && x[0] == 1 && P == 0.5);
    assert(fabs(loglik + 2.265512) < 1e-6);
    assert(!walk_predict(&walk, &u) && !walk_estimate(&walk, x, &P, NULL));
    assert(x[0] == 11 && P == 1.5);
    assert(!walk_init(&walk) && !walk_step(&walk, none, &u, NULL));
    assert(!walk_estimate(&walk, x, NULL, NULL) && x[0] == 10);
    assert(strstr(walk_message(2), "not finite"));

    assert(!line_init(&line) && line_step(&line, y, NULL, x) == 1);
    assert(line_step(&line, bad, &u, x) == 2 && !line_estimate(&line, NULL, &P) && isinf(P));
    assert(!line_step(&line, y, &u, x) && fabs(x[0] - 0.2) < 1e-15);

    assert(!exact_init(&exact) && exact_step(&exact, y, NULL, x) == 4);
    assert(!exact_estimate(&exact, x, NULL, NULL));
    fwrite(x, sizeof x, 1, stdout);

    assert(!bent_init(&bent) && !bent_predict(&bent, NULL) && !bent_correct(&bent, y, NULL));
    assert(!bent_coefficients(&bent, c));
    return !fwrite(c, sizeof c, 1, stdout);
}
"""


def test_the_other_calls_from_two_directories(tmp_path):
    walk = ps.StateSpace(1.0, 1.0, [[1.0], [1.0]], dt=0.25, Q=1, R=1)
    awkward = np.array([np.nextafter(1, 2), -0.0, 0.1, 5e-324, -1e150, np.pi])
    exact = ps.StateSpace(np.eye(6), C=np.eye(1, 6), dt=1, Q=0, R=0)
    model = ps.NonlinearModel(lambda x, u: np.sin(x), lambda x, u: x, n_states=1, dt=1, Q=1, R=1)
    bent = ps.HermiteFilter(model, [1.0], 1.0)
    ps.export_c(ps.KalmanFilter(walk, P0=1, gate=4), tmp_path / "one", name="walk")
    ps.export_c(ps.KalmanFilter(exact, awkward, 0), tmp_path / "two", name="exact")
    ps.export_c(bent, tmp_path / "two", name="bent")
    ps.export_c(ps.RecursiveLeastSquares(1), tmp_path / "two", name="line")
    (tmp_path / "main.c").write_text(CALLS)

    run(*CC, *tmp_path.rglob("*.c"), "-lm", cwd=tmp_path)
    written = np.frombuffer(run(tmp_path / "a.out"))
    assert written[:6].tobytes() == awkward.tobytes()
    bent.predict()
    bent.correct([2.0])
    series = bent.density.coefficients
    np.testing.assert_allclose(written[6:], [1, 0, 0, series[3,], series[4,]], rtol=1e-9)


def test_fast_math_is_refused_and_the_header_suits_cpp(tmp_path):
    header, source, _ = ps.export_c(ps.KalmanFilter(linear(2, 0, 1)), tmp_path, name="kf")
    with pytest.raises(AssertionError, match="-fno-fast-math"):
        run(*CC, "-ffast-math", "-E", source)
    if shutil.which("c++"):
        run("c++", "-Wall", "-Werror", "-pedantic", "-fsyntax-only", "-x", "c++", header)

"""The Kalman filter beside its peers. The Eigen loop needs g++ and Eigen (libeigen3-dev)."""

import time
from functools import partial

from harness import ROOT, WRITE, Table, race, report

# isort: split
import kalman_problems as peers
import numpy as np
from kalman_problems import agree, problem

from pysysid import _config
from pysysid._native import core

SIZES = [(2, 1), (4, 2), (6, 3), (12, 6), (32, 8)]
WIDE = _config.simd == _config.SIMD_CODES["avx512"]
TARGETS = {
    "loglik": [45, 35, 25, 14, 5 if WIDE else 3.5],
    "filter": [15, 12, 10, 5, 4.5 if WIDE else 3],
    "smooth": [12, 10, 8, 4, 4 if WIDE else 2.8],
}
CALLS = {"loglik": '`filter(keep="loglik")`', "filter": "`filter`", "smooth": "`smooth`"}
NAN = float("nan")


def per_step(contenders: dict[str, peers.Run], steps: int, rounds: int = 5) -> dict[str, float]:
    return {name: 1e9 * seconds / steps for name, seconds in race(contenders, rounds).items()}


def time_records(task: peers.Problem) -> dict[str, float]:
    kf, y = task.filter(), task.y
    statsmodels = peers.statsmodels_smoother(task, y)
    agree(statsmodels.loglike(), kf.filter(y, keep="loglik").loglik)
    agree(statsmodels.filter().filtered_state_cov.T, kf.filter(y).P)
    agree(statsmodels.smooth().smoothed_state.T, kf.smooth(y).x)
    others = {"dynamax": peers.dynamax_run(task), "kalman-py": peers.kalman_py_run(task)}
    if task.model.n_states <= 8:
        others["fast-kalman"] = peers.fast_kalman_run(task)
    for run in others.values():
        agree(run(), kf.filter(task.whole).x[-1])
    native = {name: peers.native_run(task, name) for name in ("eigen", "core")}
    agree(native["eigen"](), native["core"]())
    contenders = {
        "loglik": lambda: kf.filter(y, keep="loglik"),
        "statsmodels loglik": statsmodels.loglike,
        "filter": lambda: kf.filter(y),
        "statsmodels filter": statsmodels.filter,
        "smooth": lambda: kf.smooth(y),
        "statsmodels smooth": statsmodels.smooth,
        "sqrt": partial(task.filter(form="sqrt").filter, y),
    }
    # A short run is the likeliest to be disturbed throughout, and the cheapest to repeat.
    short = {name: contenders.pop(name) for name in ("loglik", "statsmodels loglik")}
    groups = ((contenders | others, 8), (short, 30), (native, 2000 // task.model.n_states**2 + 15))
    return {k: ns for runs, rounds in groups for k, ns in per_step(runs, len(y), rounds).items()}


def records() -> Table:
    tasks = [problem(n, p) for n, p in SIZES]
    times = [time_records(task) for task in tasks]
    table = Table("kalman-records", ["ns a step; states, outputs", *(t.label for t in tasks)])

    def add(label: str, key: str) -> None:
        table.add(label, *(column.get(key, "") for column in times))

    for key, targets in TARGETS.items():
        add(f"**pysysid** {CALLS[key]}", key)
        add("statsmodels", f"statsmodels {key}")
        ratios = [column[f"statsmodels {key}"] / column[key] for column in times]
        table.add("speed-up", *map(table.ratio, ratios, targets))
    add('**pysysid** `filter`, `form="sqrt"`', "sqrt")
    table.add("over the default", *(table.at_most(t["sqrt"] / t["filter"], 2.5) for t in times))
    rivals = {"dynamax": "jitted", "kalman-py": "on JAX", "fast-kalman": "last state only"}
    for name, how in rivals.items():
        add(f"{name}, {how}", name)
    leads = [min(t[name] for name in rivals if name in t) / t["filter"] for t in times]
    table.add("`filter` over the fastest of those", *(table.ratio(lead, 1) for lead in leads))
    add("**pysysid** `psi_kalman_step` in C", "core")
    add("fixed-size Eigen loop", "eigen")
    table.add("speed-up", *(table.ratio(t["eigen"] / t["core"], 1) for t in times))
    if WRITE:
        draw(tasks, times)
    return table


def draw(tasks: list[peers.Problem], times: list[dict[str, float]]) -> None:
    from pysysid.plotting.style import new_figure

    figure, axes = new_figure(size=(8.0, 4.2))
    ax = axes[0, 0]
    bars = {"pysysid": "filter", "statsmodels": "statsmodels filter"}
    bars |= {name: name for name in ("dynamax", "kalman-py", "fast-kalman")}
    for i, (label, key) in enumerate(bars.items()):
        heights = [column.get(key, NAN) for column in times]
        ax.bar(np.arange(len(tasks)) + 0.16 * (i - 2), heights, 0.15, label=label)
    ax.set_xticks(range(len(tasks)), [task.label for task in tasks])
    ax.set(yscale="log", xlabel="states, outputs", ylabel="ns a step (lower is better)")
    ax.set(title="Filtering a record", ylim=(10, None))
    ax.legend(frameon=False, ncols=2, loc="upper left")
    figure.savefig(ROOT / "docs" / "images" / "kalman-speed.png", dpi=100)


def sizes() -> Table:
    """Sizes without a kernel of their own, and large ones."""
    table = Table("kalman-sizes", ["states, outputs", "`filter`, ns a step", "over statsmodels"])
    small = [(n, n // 2) for n in (3, 5, 7, 8, 9, 10, 11, 13, 16, 17, 24)]
    for n, p in [*small, (64, 8), (128, 16), (256, 32)]:
        task = problem(n, p, min(4000, max(20, 40_000_000 // n**3)))
        kf, statsmodels = task.filter(), peers.statsmodels_smoother(task, task.y)
        agree(statsmodels.filter().filtered_state.T, kf.filter(task.y).x)
        ns = per_step(
            {"ours": partial(kf.filter, task.y), "peer": statsmodels.filter}, len(task.y), 15
        )
        table.add(task.label, ns["ours"], table.ratio(ns["peer"] / ns["ours"], 1))
    return table


def time_steps(task: peers.Problem) -> dict[str, float]:
    rows, kf = list(task.y), task.filter()
    whole = task.whole.tolist()  # the form that fast-kalman takes fastest
    fast, slow = peers.fast_kalman_filter(task), peers.filterpy_filter(task)

    def loop(step: peers.Run, samples: list) -> None:
        for sample in samples:
            step(sample)

    def filterpy_step(y: list[float]) -> None:
        slow.predict()
        slow.update(y)

    # Gaps keep our covariance moving, so that no steady-state shortcut applies.
    ours = {"ours": partial(loop, kf.step, rows), "fast": partial(loop, fast.update, whole)}
    ns = per_step(ours, len(rows), 9)
    ns |= per_step({"filterpy": partial(loop, filterpy_step, whole[-1000:])}, 1000)
    for peer in (fast, slow):
        agree(peer.x, kf.filter(task.whole).x[-1])
    return ns


def other_work() -> Table:
    import simdkalman

    table = Table("kalman-other", ["work", "pysysid, ns a step", "peer", "its ns", "speed-up"])

    def add(work: str, ours: float, peer: str, theirs: float, target: float) -> None:
        table.add(work, ours, peer, theirs, table.ratio(theirs / ours, target))

    for task in (problem(2, 1), problem(4, 2)):
        ns = time_steps(task)
        add(f"`step` from Python ({task.label})", ns["ours"], "fast-kalman", ns["fast"], 4)
        add("the same", ns["ours"], "filterpy", ns["filterpy"], 4)

    kf, statsmodels = task.filter(), peers.statsmodels_smoother(task, task.whole)
    likelihood = partial(kf.filter, task.whole, keep="loglik")
    agree(statsmodels.loglike(), likelihood().loglik)
    ns = per_step({"ours": likelihood, "peer": statsmodels.loglike}, len(task.whole))
    add("likelihood, complete data (4, 2)", ns["ours"], "statsmodels", ns["peer"], 30)

    model, Y = task.model, problem(4, 2, 100_000).y.reshape(1000, 100, 2)
    simd = simdkalman.KalmanFilter(model.A, model.Q, model.C, model.R)
    wanted = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    runs = {count: partial(kf.filter_many, Y, workers=count) for count in (1, 2)}
    peer = partial(simd.compute, Y, 0, np.zeros(4), np.eye(4), **wanted)
    agree(peer().filtered.states.mean, runs[2]().x)
    ns = per_step({"one": runs[1], "peer": peer}, 100_000, 9)
    add("`filter_many`, 1,000 series of 100 (4, 2)", ns["one"], "simdkalman", ns["peer"], 100)
    same_gaps = partial(kf.filter_many, np.nan_to_num(Y) + 0 * Y[0], workers=1)
    ns = per_step({"same": same_gaps, "own": runs[1]}, 100_000, 30)
    add("the same gaps in every series", ns["same"], "gaps of their own", ns["own"], 1)
    Y = np.tile(Y, (10, 1, 1))  # or starting a thread would be a good part of the time
    runs = {count: partial(kf.filter_many, Y, workers=count) for count in (1, 2)}
    ns = per_step({"one": runs[1], "two": runs[2]}, 1_000_000, 50)
    add("10,000 series on two threads", ns["two"], "one thread", ns["one"], 1.7)
    return table


def multiply_adds(n: int, p: int) -> float:
    """In a step's products, with no padding, half of each symmetric result, and 10% gaps."""
    return 1.5 * n**3 + 0.9 * (1.5 * p * n**2 + p**2 * n)


def paths() -> Table:
    """Each instruction path, and its share of the rate at which BLAS multiplies large matrices."""
    table = Table("kalman-paths", ["path", "states, outputs", *CALLS.values(), "of BLAS's rate"])
    big, chosen = np.ones((480, 480)), _config.simd
    for name, code in _config.SIMD_CODES.items():
        if name == "auto" or core.resolve_simd(code) != code:
            continue
        for task in (problem(12, 6, 4000), problem(32, 8, 1000))[name == "avx512" :]:
            _config.simd = code
            kf, _config.simd = task.filter(), chosen
            runs = {
                "loglik": partial(kf.filter, task.y, keep="loglik"),
                "filter": partial(kf.filter, task.y),
                "smooth": partial(kf.smooth, task.y),
                "peak": partial(np.matmul, big, big),
            }
            ns, size = per_step(runs, len(task.y), 30), (kf.model.n_states, kf.model.n_outputs)
            share = multiply_adds(*size) / ns["loglik"] / (len(big) ** 3 / len(task.y) / ns["peak"])
            table.add(name, task.label, *(ns[key] for key in CALLS), f"{share:.0%}")
    return table


def latency() -> Table:
    columns = [f"{side}, {share}" for side in ("C", "Python") for share in ("median", "99.9%")]
    table = Table("kalman-latency", ["ns; states, outputs", *columns])
    for n, p in SIZES:
        task = problem(n, p, 50_000)
        in_c, in_python = np.empty(len(task.y)), []
        peers.native_run(task, "core", in_c)()
        step, clock = task.filter().step, time.perf_counter_ns
        for row in list(task.y):
            start = clock()
            step(row)
            in_python.append(clock() - start)
        table.add(task.label, *np.percentile([in_c, in_python], [50, 99.9], axis=1).T.ravel())
    return table


if __name__ == "__main__":
    report(records(), paths(), sizes(), other_work(), latency())

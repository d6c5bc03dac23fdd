"""Accuracy of estimated frequency responses and of fits to them, on seeded and measured data."""

import warnings

from harness import DATA, Table, report
from measured_responses import aircraft, lithium_cell, mirror, mirror_errors

# isort: split
import numpy as np
import scipy.signal

import pysysid as ps

RADIUS = np.sqrt(-np.log(0.05))


def resonant(rng: np.random.Generator, damping: float) -> ps.TransferFunction:
    """Two resonances, of which the lower has that damping."""
    low, high = rng.uniform(0.5, 1.2), rng.uniform(1.6, 2.5)
    den = np.polymul([1, 2 * damping * low, low**2], [1, 0.1 * high, high**2])
    return ps.TransferFunction([1, 0.1, low * high], den, dt=0)


def noisy_record(
    plant: ps.TransferFunction, u: np.ndarray, keep: int, noise: np.ndarray
) -> ps.Record:
    """The last samples, so that the plant is not at rest. `noise` is relative to the output."""
    y = plant.simulate(u, dt=1)[-keep:, 0]
    return ps.Record(y + y.std() * noise, u[-keep:], dt=1)


def welch_error(record: ps.Record, truth: ps.TransferFunction, peak: float) -> float:
    errors = []
    for length in len(record) // np.array([2, 4, 8]):
        cycles, cross = scipy.signal.csd(record.u[:, 0], record.y[:, 0], nperseg=length)
        H = cross / scipy.signal.welch(record.u[:, 0], nperseg=length)[1]
        near = abs(2 * np.pi * cycles / peak - 1) < 0.05
        error = H[near] - truth.frequency_response(2 * np.pi * cycles[near])[:, 0, 0]
        errors.append(np.sqrt(np.mean(abs(error) ** 2)))
    return min(errors)


def estimates() -> Table:
    header = ["Damping", "Noise", "Error over Welch's: mean", "worst", "Coverage", "near the peak"]
    table = Table("frequency-estimates", header)
    for damping, level, colour in [
        (0.002, 0.01, 0),
        (0.002, 0.3, 0),
        (0.01, 0.1, 0),
        (0.01, 0.1, 0.9),
    ]:
        rows = []
        for rng in map(np.random.default_rng, range(20)):
            plant = resonant(rng, damping)
            noise = scipy.signal.lfilter([1], [1, -colour], rng.standard_normal(4096))
            record = noisy_record(
                plant, rng.standard_normal(8192), 4096, level * noise / noise.std()
            )
            response, truth = ps.estimate_frequency_response(record), plant.discretize(1)
            errors = abs(response.H - truth.frequency_response(response.omega))
            near = abs(response.omega / (peak := abs(plant.poles).min()) - 1) < 0.05
            ratio = np.sqrt(np.mean(errors[near] ** 2)) / welch_error(record, truth, peak)
            inside = errors < RADIUS * response.std
            rows.append([ratio, inside.mean(), inside[near].mean()])
        (ratio, overall, close), worst = np.mean(rows, axis=0), np.max(rows, axis=0)[0]
        table.add(
            f"{damping:.1%}",
            f"{level:.0%}, {'coloured' if colour else 'white'}",
            table.verdict(f"{ratio:.2g}", ratio <= 0.5),
            f"{worst:.2g}",
            table.verdict(f"{overall:.1%}", 0.9 <= overall <= 0.98),
            f"{close:.0%}",
        )
    return table


def measured_directly(
    plant: ps.TransferFunction, rng: np.random.Generator, stated: bool
) -> ps.FrequencyResponse:
    omega = np.geomspace(0.1, 10, 150)
    H = plant.frequency_response(omega)[:, 0, 0]
    std = np.hypot(0.03 * abs(H), 0.01)
    noise = std * (rng.standard_normal((150, 2)) @ [1, 1j]) / np.sqrt(2)
    return ps.FrequencyResponse(omega, H + noise, std=std if stated else None)


def estimated(
    plant: ps.TransferFunction, rng: np.random.Generator, period: int
) -> ps.FrequencyResponse:
    u = np.resize(rng.standard_normal(period), 4096)
    record = noisy_record(plant, u, 2048, 0.1 * rng.standard_normal(2048))
    return ps.estimate_frequency_response(record)


def fits() -> Table:
    table = Table("frequency-fits", ["Response", "Right order", "Coverage", "With findings"])
    for name, measure, option in [
        ("Measured, with std", measured_directly, True),
        ("Measured, without", measured_directly, False),
        ("Estimated from noise", estimated, 4096),
        ("Estimated from four periods", estimated, 512),
    ]:
        inside, right, doubted = [], 0, 0
        for rng in map(np.random.default_rng, range(30)):
            plant = resonant(rng, 0.02)
            fit = ps.fit_state_space(measure(plant, rng, option))
            doubted += bool(fit.findings)
            if len(modes := fit.modes()) == 2 and fit.order == 4:
                right, true = right + 1, plant.modes()
                inside += list(abs(modes.frequency - true.frequency) < 2 * modes.frequency_std)
                inside += list(abs(modes.damping - true.damping) < 2 * modes.damping_std)
        share = np.mean(inside)
        table.add(name, right, table.verdict(f"{share:.0%}", 0.9 <= share <= 0.99), doubted)
    return table


def listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def measured() -> Table:
    table = Table("frequency-measured", ["Data", "Figure", "pysysid", "Reference"])
    cell = lithium_cell()
    error = 1e3 * ps.compare(ps.fit_transfer_function(cell, 6).model, cell).rmse[0]
    cells = table.verdict(f"{error:.3f}", error <= 0.26), "0.26, scikit-rf"
    table.add("Lithium cell, 6 poles", "RMS error, milliohm", *cells)

    response, reference = ps.estimate_frequency_response(mirror("train")), [3.89, 5.87, 4.21]
    errors = mirror_errors(ps.fit_state_space(response, 28).model)
    cells = table.verdict(listed(errors), all(errors <= reference)), listed(reference)
    table.add(
        "Steering mirror, order 28",
        "Error of each output, %",
        cells[0],
        f"{cells[1]}, freq-statespace",
    )

    record, reference = aircraft(), np.array([5.19, 6.62, 7.32, 9.17])
    fit = ps.fit_state_space(ps.estimate_frequency_response(record[8192 : 3 * 8192]))
    found = fit.modes().frequency
    found = found[abs(found - reference[:, None]).argmin(axis=1)]
    cells = table.verdict(listed(found), all(abs(found / reference - 1) < 0.01)), listed(reference)
    table.add(f"F-16, order {fit.order} chosen", "Modes, Hz", cells[0], f"{cells[1]}, SIPPY")
    score = ps.compare(fit.model, record[8 * 8192 :]).fit.mean()
    table.add(
        "", "Fit on a later period, %", table.verdict(f"{score:.1f}", score >= 89.8), "89.8, SIPPY"
    )
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    report(estimates(), fits(), *([measured()] if DATA.exists() else []))

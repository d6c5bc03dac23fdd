"""The steering mirror at order 28: from its frequency response, and from its records."""

import warnings

from harness import DATA, Table, race, report
from measured_responses import mirror, mirror_errors

import pysysid as ps

# `fit_state_space` on the records took this many seconds in the first release.
RELEASED = 99.0


def steering_mirror() -> Table:
    table = Table("frequency-speed", ["Work", "Seconds", "Mean test error, %", "Speed-up"])
    records, fits = mirror("train"), []

    def identify() -> None:
        fits.append(ps.fit_state_space(ps.estimate_frequency_response(records), 28))

    (seconds,) = race({"ours": identify}, rounds=3).values()
    error = float(mirror_errors(fits[-1].model).mean())
    table.add("Estimate and fit", seconds, error, table.ratio(RELEASED / seconds, 10))
    return table


if __name__ == "__main__" and DATA.exists():
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    report(steering_mirror())

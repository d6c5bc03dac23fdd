"""Judges a fitted model on the part of its record that was held back."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..identify.validation.compare import compare
from ..records.record import Record
from .negative_fit import explain_negative_fits

DEFAULT_HOLDOUT = 1 / 3


@dataclass(frozen=True)
class Split:
    """A record whose samples from `at` on are held back; None holds back nothing."""

    record: Record
    at: int | None

    @classmethod
    def of(cls, record: Record, holdout: float = DEFAULT_HOLDOUT) -> "Split":
        at = len(record) - int(np.ceil(holdout * len(record)))
        if holdout and (at < 2 or len(record) - at < 2):
            raise ValueError(
                f"too few samples: {len(record)} cannot be split into a part to fit and a part to "
                "hold back; change --holdout"
            )
        if holdout and np.isnan(record.y[at:]).all():
            raise ValueError("no output was measured in the held-back part; change --holdout")
        return cls(record, at if holdout else None)

    @property
    def training(self) -> Record:
        return self.record[: self.at]

    def describe(self) -> str:
        record = self.record
        clock = f"dt = {record.dt:.6g}" if record.is_even else "at their own stamps"
        return f"{len(record)} samples, {clock}"

    def scores(self, model: Any, horizon: int | None) -> str:
        """A table of each output's fit and error on each part, for a model of the first."""
        parts = {"training": self.training}
        if self.at is not None:
            parts["held-back"] = self.record[self.at :]
        columns = [["output", *self.record.output_names]]
        results = [compare(model, part, horizon=horizon) for part in parts.values()]
        for name, result in zip(parts, results, strict=True):
            columns += [
                [
                    f"{name} fit",
                    *(f"{fit:.1f}%" if np.isfinite(fit) else "-" for fit in result.fit),
                ],
                ["RMS error", *(f"{error:.4g}" for error in result.rmse)],
            ]
        widths = [max(map(len, column)) for column in columns]
        kind = "simulated from the inputs" if horizon is None else "predicted one step ahead"
        lines = [
            "No samples were held back"
            if self.at is None
            else f"Check: fitted to the first {self.at} samples alone, with the last "
            f"{len(self.record) - self.at} held back",
            f"  Outputs are {kind}. 100% is perfect; 0% is no better than the mean.",
        ]
        for name, *cells in zip(*columns, strict=True):
            padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            lines.append("  " + "   ".join([name.ljust(widths[0]), *padded]))
        if (
            self.at is not None
            and horizon is None
            and not np.ptp(self.record.u[self.at :], 0).any()
        ):
            lines.append("  The inputs do not move in the held-back part: go by its RMS error.")
        for text in explain_negative_fits(*results) if self.at is not None else ():
            lines += textwrap.wrap(
                text, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def plot(self, model: Any, horizon: int | None, title: str) -> Any:
        return compare(model, self.record, horizon=horizon).plot(split=self.at, title=title)

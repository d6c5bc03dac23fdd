"""Why a model does worse than the mean on held-back samples, and what to do about it."""

import numpy as np

from ..identify.validation.compare import Comparison

# An error up to this many times that in training has not grown.
SAME_ERROR = 1.5
# Below this training fit, in percent, the model never described the output.
POOR_FIT = 20.0
# An input is in new territory if it leaves its training range by this share of that range.
BEYOND = 0.25


def explain_negative_fits(training: Comparison, held: Comparison) -> list[str]:
    """A paragraph for each likely cause, which names the outputs that it applies to."""
    causes: dict[str, list[str]] = {}
    for i in np.flatnonzero(held.fit < 0):
        causes.setdefault(_cause(training, held, int(i)), []).append(held.record.output_names[i])
    return [
        f"{', '.join(names)}: below 0%, the model does worse than a constant at the held-back "
        f"part's own mean. {cause}"
        for cause, names in causes.items()
    ]


def _cause(training: Comparison, held: Comparison, i: int) -> str:
    if not training.fit[i] >= POOR_FIT:
        return (
            "It explains little of the training part either: check that --input names what drives "
            "this output, and that the inputs move it by more than its noise."
        )
    if held.rmse[i] <= SAME_ERROR * training.rmse[i]:
        return (
            "But the error is about as small as in training: the output hardly moves there, so go "
            "by the RMS error, or hold back a livelier part with a larger --holdout."
        )
    low, high = training.record.u.min(axis=0), training.record.u.max(axis=0)
    excess = np.maximum(low - held.record.u.min(axis=0), held.record.u.max(axis=0) - high)
    if names := ", ".join(np.compress(excess > BEYOND * (high - low), held.record.input_names)):
        return (
            f"There, {names} left the range seen in training, and the plant may not be linear that "
            "far: trust the model within that range only, or fit each range by itself."
        )
    errors = held.record.y[:, i] - held.y[:, i]
    if np.nanstd(errors) < np.nanstd(held.record.y[:, i]) and np.nanstd(errors) < abs(
        offset := np.nanmean(errors)
    ):
        return (
            f"It follows the changes but is off by {offset:.3g} on average, so the level drifted: "
            "add what moves it (ambient temperature, load) as an --input, or use the model with "
            "`pysysid filter`, which corrects it by the measurements."
        )
    return (
        "The model has fitted noise, or the plant changed during the log: try a lower --order or "
        "a longer log, and see with --plot where the two part."
    )

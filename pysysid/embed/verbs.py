"""The calls that the export of every filter has."""

from inspect import cleandoc
from typing import Any

from .recipe import Call, Vector


def signals(model: Any) -> dict[str, Any]:
    """The members of a recipe that follow from the model's sizes."""
    return {
        "y": Vector(model.n_outputs, "the measured outputs; NaN for any that was not measured"),
        "u": Vector(model.n_inputs, "the inputs, applied from this sample to the next"),
        "estimate": Vector(model.n_states, "the state at this sample, corrected with y"),
        "dt": model.dt,
    }


def stepping(core: str, *, timed: bool = False) -> list[Call]:
    """CORE_step() and its halves. If `timed`, those that predict take dt after u."""
    dt, parameter = (", dt", ", double dt") if timed else ("", "")
    when = ", which comes a time dt later," if timed else ""
    return [
        Call(
            "step",
            f"const double *y, const double *u{parameter}, double *estimate",
            "One sample: corrects with y and u, writes the estimate unless that is NULL, then "
            f"predicts the next sample{when} with u.",
            f"return {core}_step(core, y, u{dt}, estimate);",
        ),
        Call(
            "correct",
            "const double *y, const double *u",
            "The first half of a step. Unless u reaches y within the same sample, any finite u "
            "will do here, so a controller can choose u from the corrected state.",
            f"return {core}_correct(core, y, u);",
        ),
        Call(
            "predict",
            f"const double *u{parameter}",
            "The second half.",
            f"return {core}_predict(core, u{dt});",
        ),
    ]


def with_noise(correct: str, predict: str, *, timed: bool) -> list[Call]:
    """The halves with a noise for one call, from their bodies."""
    return [
        Call(
            "correct_with",
            "const double *y, const double *u, const double *R",
            "NAME_correct() with the covariance R (NAME_N_Y squared) in place of the model's.",
            correct,
        ),
        Call(
            "predict_with",
            f"const double *u{', double dt' * timed}, const double *Q",
            f"NAME_predict() with the {'spectral density' if timed else 'covariance'} Q "
            "(NAME_N_ESTIMATE squared) in place of the model's.",
            predict,
        ),
    ]


def access(core: str, read: str, most: int, remark: str = "") -> list[Call]:
    """Reading and setting. `read` fills x, P and loglik; a y has at `most` so many entries."""
    return [
        Call(
            "estimate",
            "double *x, double *P, double *loglik",
            "The current state x (NAME_N_ESTIMATE), its covariance P (that many squared), and the "
            "log-likelihood of the measurements so far. Any may be NULL. After NAME_step() or "
            f"NAME_predict(), x and P are the prediction for the next sample.{remark}",
            f"{cleandoc(read)}\nreturn PSI_OK;",
            changes=False,
        ),
        Call(
            "set",
            "const double *x, const double *P",
            "Replaces the current state, its covariance or both, as to start from a first fix. "
            "What is NULL stays as it is.",
            f"return {core}_set_estimate(core, x, P);",
        ),
        Call(
            "innovation",
            "double *innovation, double *cov",
            "Straight after a correction or a step that succeeded: its y less the prediction, and "
            "the covariance of that (as many entries, squared).",
            f"""
            unsigned char rejected[{most}];
            if (!innovation || !cov) return PSI_BAD_ARGUMENT;
            {core}_innovation(core, innovation, cov, rejected);
            return PSI_OK;
            """,
            changes=False,
        ),
    ]


def gating(gate: float | None, most: int, read: str) -> list[Call]:
    """`read` fills `rejected`, and sets `p` to how many entries it has."""
    comment = (
        "Sets a flag for each entry of the last y: 1 if it was ignored, being more than "
        f"{gate or 0:g} standard deviations from its prediction, and otherwise 0."
    )
    body = [
        f"unsigned char rejected[{most}];",
        f"size_t p = {most};",
        "if (!flags) return PSI_BAD_ARGUMENT;",
        read,
        "for (size_t i = 0; i < p; i++) flags[i] = rejected[i];",
        "return PSI_OK;",
    ]
    return [Call("rejected", "int *flags", comment, "\n".join(body), changes=False)] if gate else []

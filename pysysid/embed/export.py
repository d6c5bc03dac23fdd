"""`export_c`: a filter or an estimator as C that needs no Python."""

from __future__ import annotations

import contextlib
import errno
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _checks
from .._blueprint import Blueprint
from .._files import FilePath, file_name, write_atomically
from ..filters.base import Filter
from ..filters.hermite import HermiteFilter
from ..filters.kalman import KalmanFilter
from ..filters.nonlinear import ExtendedKalmanFilter, SecondOrderFilter, UnscentedKalmanFilter
from ..filters.particle import ParticleFilter
from ..models.linear import LinearModel
from ..models.nonlinear import NonlinearModel
from ..models.sensor import Sensor, checked_sensor
from ..models.state_space import StateSpace
from ..online.arx import RecursiveARX
from ..online.coefficients import CoefficientEstimator
from ..online.least_squares import RecursiveLeastSquares
from ..online.transfer.estimator import TransferFunctionEstimator
from . import estimators, filters
from .hermite import hermite_recipe
from .names import checked_name
from .nonlinear import nonlinear_recipe
from .particle import particle_recipe
from .recipe import Recipe
from .render import render, stamp

C_TYPES = {"float64": "double", "float32": "float"}
RECIPES: dict[type, Callable[[Blueprint], Recipe]] = {
    KalmanFilter: filters.kalman_recipe,
    ExtendedKalmanFilter: nonlinear_recipe,
    SecondOrderFilter: nonlinear_recipe,
    UnscentedKalmanFilter: nonlinear_recipe,
    HermiteFilter: hermite_recipe,
    ParticleFilter: particle_recipe,
    RecursiveLeastSquares: estimators.least_squares_recipe,
    RecursiveARX: estimators.arx_recipe,
    CoefficientEstimator: estimators.coefficients_recipe,
    TransferFunctionEstimator: estimators.transfer_recipe,
}


def export_c(
    filter_or_estimator: Any,
    directory: FilePath,
    *,
    name: str,
    dtype: DTypeLike = "float64",
    sensors: Mapping[str, Sensor] | None = None,
    steady: bool = False,
) -> list[Path]:
    """Write a filter or an estimator as C99 with fixed sizes, no heap and no global state.

    The C object continues from the current state of the Python one, which does not change.
    ``cc -I. *.c -lm`` builds it with your program. NAME.h describes its calls, among them::

        int NAME_init(NAME_t *f);
        int NAME_step(NAME_t *f, const double *y, const double *u, double *estimate);

    For a filter, y is (n_outputs,), u is (n_inputs,) and estimate is the corrected state
    (n_states,). For an estimator, y is what it measures, u is the inputs or the regressor, and
    estimate is theta (n_parameters,).

    Parameters
    ----------
    filter_or_estimator
        A Kalman, extended, second-order, unscented, Hermite or particle filter on a constant model,
        traced if it is nonlinear; or an online estimator, of which a `TransferFunctionEstimator`
        must be `ready`. For a continuous model, the calls that predict take dt after u.
    directory : path
        Made if need be. An earlier export of this name is replaced; no other file ever is.
    name : str
        A C identifier, which names the files and starts every name in the header. Exports with
        different names can share a directory and a program.
    dtype : {"float64", "float32"}
        "float32" is for a microcontroller: the same calls take floats, and no arithmetic is in
        double. It serves the Kalman, extended and unscented filters, least squares and ARX. The
        export is first tried against float64, and warns if the model is too ill-conditioned.
    sensors : dict of Sensor, optional
        For any filter but the Kalman filter. Each key, such as "gps", gives a call
        ``NAME_correct_gps(f, y, u, R)``.
    steady : bool
        For a Kalman filter on a discrete model: use the constant gains of its `steady_state`,
        and keep no covariance. A missing output corrects nothing, and the others keep their gains.

    Returns
    -------
    list of Path
        The files NAME.h, NAME.c and NAME.core.h.

    Examples
    --------
    >>> import tempfile
    >>> kf = ps.KalmanFilter(ps.StateSpace([[1.0]], dt=0.1, Q=1e-3, R=0.1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in ps.export_c(kf, folder, name="level", dtype="float32")]
    ['level.h', 'level.c', 'level.core.h']
    """
    name, place = checked_name(name), file_name(directory, "directory")
    if not place:
        raise ValueError("directory must not be empty; pass '.' for the current one")
    folder = Path(place)
    real, steady = _c_type(dtype), _checks.flag(steady, "steady")
    texts = render(_recipe_for(filter_or_estimator, sensors, real, steady), name)
    contents = {folder / file: text.encode() for file, text in texts.items()}
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "expected a directory, not a file", str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    _write_together(contents)
    return list(contents)


def _c_type(dtype: Any) -> str:
    """Of the strings, only the two names count: NumPy's "float" is not C's."""
    if isinstance(dtype, (type, np.dtype)):
        dtype = np.dtype(dtype).name
    return C_TYPES[_checks.choice(dtype, "dtype", list(C_TYPES))]


def _recipe_for(source: Any, sensors: Any, real: str, steady: bool) -> Recipe:
    sensors = {} if sensors is None else _checked_sensors(sensors, source)
    if not isinstance(source, tuple(RECIPES)):
        is_model = isinstance(source, (LinearModel, NonlinearModel))
        raise TypeError(
            f"filter_or_estimator must be one of {', '.join(kind.__name__ for kind in RECIPES)}; "
            f"got {type(source).__name__}" + ". Make a filter from the model first" * is_model
        )
    if steady and sensors:
        raise ValueError("steady=True takes no sensors: its gains are for the model's own outputs")
    worker = _worker(source, sensors)
    blueprint = worker._blueprint()
    if sensors:
        blueprint.options["sensors"] = sensors
    usual = next(RECIPES[kind] for kind in blueprint.kind.__mro__ if kind in RECIPES)
    if real == "double" and not steady:
        return usual(blueprint)
    from .compact.recipes import compact_recipe  # which float64 has no need to load

    model = source.model if isinstance(source, Filter) else None
    u0 = model.u0 if isinstance(model, StateSpace) else None
    return compact_recipe(lambda: usual(blueprint), worker, sensors, u0, real, steady)


def _worker(source: Any, sensors: dict[str, Sensor]) -> Any:
    """The object that does the work of `source`, with these sensors."""
    if sensors:
        return source._with_room_for(sensors.values())
    return getattr(source, "_implementation", source)


def _checked_sensors(sensors: Any, source: Any) -> dict[str, Sensor]:
    if not isinstance(sensors, Mapping):
        raise TypeError(f"sensors must be a dict of Sensor by name; got {type(sensors).__name__}")
    kinds = (
        ExtendedKalmanFilter,
        SecondOrderFilter,
        UnscentedKalmanFilter,
        HermiteFilter,
        ParticleFilter,
    )
    if sensors and not isinstance(source, kinds):
        raise ValueError(
            "sensors need an extended, second-order or unscented filter, or a Hermite or "
            f"particle filter, which also take a StateSpace; got {type(source).__name__}"
        )
    for label, sensor in sensors.items():
        if not (isinstance(label, str) and re.fullmatch(r"(?!with$)\w+", label, re.ASCII)):
            raise ValueError(
                "a sensor's name must be ASCII letters, digits and underscores, and not 'with'; "
                f"got {label!r}"
            )
        if not checked_sensor(sensor, source.model.n_states, f"sensors[{label!r}]").traced:
            raise ValueError(f"only a traced sensor can be exported; {label!r} calls back")
    return dict(sensors)


def _write_together(contents: dict[Path, bytes]) -> None:
    """Write all the files or none. One that is up to date keeps its time, for `make`."""
    earlier = {path: _earlier_export(path) for path in contents}
    written: list[Path] = []
    try:
        for path, content in contents.items():
            if content != earlier[path]:
                write_atomically(path, content)
                written.append(path)
    except BaseException:
        for path in written:
            with contextlib.suppress(OSError):
                if (content_before := earlier[path]) is None:
                    path.unlink()
                else:
                    write_atomically(path, content_before)
        raise


def _earlier_export(path: Path) -> bytes | None:
    """What an earlier export left at `path`. A file of the user's own is an error."""
    if not path.exists():
        return None
    if path.is_file() and (content := path.read_bytes()).startswith(stamp(path.name).encode()):
        return content
    raise FileExistsError(
        errno.EEXIST,
        "exists, and is not from an earlier export; remove it, or choose another name",
        str(path),
    )

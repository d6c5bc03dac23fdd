"""Pictures of two-dimensional responses. i runs to the right and j upwards."""

from typing import Any

import numpy as np

from .._checks import Array
from ..twod.base import Model
from ..twod.reduction import Reduction
from .style import COLORS, MEASURED, new_figure

_DECIBEL_RANGE = 80.0


def plot_impulse(model: Model, shape: tuple[int, int]) -> Any:
    response = model.impulse(shape)
    response = response.reshape(*response.shape[:2], model.n_outputs, model.n_inputs)
    figure, axes = _panels(model.n_outputs, model.n_inputs)
    for (row, column), ax in np.ndenumerate(axes):
        title = _channel_title("Impulse response", model, row, column)
        _draw_image(ax, response[:, :, row, column], title)
    return figure


def plot_response(u: Array, y: Array) -> Any:
    images = {}
    for name, values in (("input", np.atleast_3d(u)), ("output", np.atleast_3d(y))):
        for channel in range(values.shape[2]):
            images[f"{name} {channel}" if values.shape[2] > 1 else name] = values[:, :, channel]
    columns = 2 if len(images) in (2, 4) else 3
    figure, axes = _panels(-(-len(images) // columns), columns)
    for ax, (title, image) in zip(axes.flat, images.items(), strict=False):
        _draw_image(ax, image, title.capitalize())
    for ax in axes.flat[len(images) :]:
        ax.remove()
    return figure


def plot_frequency_response(model: Model, points: int) -> Any:
    # Cell centres, an even number of them, miss the poles of integrators at 0 and pi.
    points += points % 2
    w = np.pi * ((2 * np.arange(points) + 1) / points - 1)
    gain = abs(model.frequency_response(w, w)).reshape(points, points, model.n_outputs, -1)
    decibels = 20 * np.log10(np.maximum(gain, np.finfo(float).tiny))
    figure, axes = _panels(model.n_outputs, model.n_inputs)
    for (row, column), ax in np.ndenumerate(axes):
        values = decibels[:, :, row, column]
        low = max(values.min(), values.max() - _DECIBEL_RANGE)
        shown = ax.imshow(values.T, origin="lower", extent=(-np.pi, np.pi) * 2, vmin=low)
        figure.colorbar(shown, ax=ax, label="gain (dB)")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks([-np.pi, 0, np.pi], [r"$-\pi$", "0", r"$\pi$"])
        title = _channel_title("Frequency response", model, row, column)
        ax.set(title=title, xlabel=r"$\omega_1$ (rad/sample)", ylabel=r"$\omega_2$ (rad/sample)")
    return figure


def plot_reduction(reduction: Reduction) -> Any:
    figure, axes = new_figure(size=(7.0, 4.0))
    ax, model = axes[0, 0], reduction.model
    directions = (
        ("horizontal", reduction.sigma_h, model.n_h, "o", COLORS[0]),
        ("vertical", reduction.sigma_v, model.n_v, "^", COLORS[1]),
    )
    for name, sigma, order, marker, color in directions:
        shown = sigma[sigma > 0][: max(30, 3 * order)]
        index = np.arange(1, len(shown) + 1)
        ax.plot(index[:order], shown[:order], marker, color=color, label=f"{name}: {order} kept")
        ax.plot(index[order:], shown[order:], marker, color=color, mfc="none")
    if reduction.error:
        ax.axhline(reduction.error, color=MEASURED, linestyle="--", linewidth=1, label="peak error")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="index", ylabel="singular value", yscale="log", title="Balanced truncation")
    ax.legend(frameon=False)
    return figure


def _panels(rows: int, columns: int) -> tuple[Any, Any]:
    figure, axes = new_figure(rows, columns, size=(4.6 * columns, 3.8 * rows))
    for ax in axes.flat:
        ax.grid(False)
    return figure, axes


def _channel_title(title: str, model: Model, row: int, column: int) -> str:
    return title if model.n_inputs == model.n_outputs == 1 else f"Input {column} to output {row}"


def _draw_image(ax: Any, image: Array, title: str) -> None:
    """Signed data get a scale that is white at zero."""
    if image.size == 0:
        raise ValueError(f"there is nothing to draw in an image of shape {image.shape}")
    top = abs(image).max()
    signed = image.min() < -0.02 * top
    colors = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {}
    shown = ax.imshow(image.T, origin="lower", aspect="auto", **colors)
    ax.figure.colorbar(shown, ax=ax)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_major_locator().set_params(integer=True)
    ax.set(title=title, xlabel="i", ylabel="j")

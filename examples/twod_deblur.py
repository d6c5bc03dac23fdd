"""Blur an image with a low-order recursive filter, then restore it with the filter's inverse.

python examples/twod_deblur.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

from pysysid import twod


def star_chart(size: int = 256) -> NDArray[np.float64]:
    """A star whose spokes narrow towards the centre, on a gradient."""
    i, j = np.indices((size, size)) / size - 0.5
    spokes = np.sin(18 * np.arctan2(j, i)) > 0
    return np.where(np.hypot(i, j) < 0.42, spokes, 0.5 + 0.4 * i)


# A smear that trails off to one side. It is no product of a row and a column.
i, j = np.indices((48, 48))
kernel = np.exp(-np.sqrt(i**2 + 0.8 * i * j + j**2) / 4)
kernel /= kernel.sum()

fit = twod.realize_kernel(kernel, 3, 3)
print(f"{kernel.size} taps become {fit.model}, with a peak error of {fit.error:.2%}")

image = star_chart()
blurred = fit.model.simulate(image)

inverse = twod.invert(fit.model)
restored, valid = inverse.apply(blurred)
error = abs(restored - image)[valid].max()
print(f"inverse: delay {inverse.delay}, shear {inverse.shear}, stable: {inverse.is_stable()}")
print(f"largest error in the restored image: {error:.1e}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
pictures = {"Original": image, "Blurred with 3 + 3 states": blurred, "Restored": restored}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.T, origin="lower", cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "twod_deblur.png")

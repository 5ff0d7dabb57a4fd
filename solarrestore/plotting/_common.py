"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import solarrestore
from solarrestore._containers import Burst, Nesting, unpack
from solarrestore._kernels.frames import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(figure: "Figure | None", width: float, height: float) -> "Figure":
    """Return the figure that was given, or a new one from pyplot."""
    if figure is not None:
        return figure
    from matplotlib import pyplot  # slow to import

    return pyplot.figure(figsize=(width, height), layout="constrained")


def pixels_of(image: Any, name: str) -> Array:
    """Return one image as floats, NaN where missing."""
    samples = unpack(image)
    if samples.nesting is not Nesting.IMAGE:
        raise ValueError(
            f"{name} must be one image, but is {samples.nesting.value}. Pass one of them."
        )
    return samples.bursts[0].frame(0)


def one_burst(value: Any) -> Burst:
    """Return an image or a burst as a source of frames."""
    samples = unpack(value)
    if samples.nesting is Nesting.BURSTS:
        raise ValueError("Got several bursts to draw. Pass one of them.")
    return samples.bursts[0]


def check_kind(name: str, value: Any, kind: str, source: str) -> None:
    """Raise an error unless a value is of the public class that ``source`` returns."""
    if not isinstance(value, getattr(solarrestore, kind)):
        raise TypeError(f"{name} must be a {kind}, from {source}, not {type(value).__name__}.")

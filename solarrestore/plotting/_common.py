"""What the pictures share."""

from typing import TYPE_CHECKING, Any

from solarrestore._containers import Nesting, unpack
from solarrestore._kernels.frames import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RATED = 1000
"""The best frame is sought among so many, spread over the burst, to bound a long video's cost."""


def new_figure(figure: "Figure | None", width: float, height: float) -> "Figure":
    """Return the figure that was given, or a new one from pyplot."""
    if figure is not None:
        return figure
    from matplotlib import pyplot  # slow to import

    return pyplot.figure(figsize=(width, height), layout="constrained")


def pixels_of(image: Any, name: str) -> Array:
    """Return one image as floats, NaN where missing."""
    return unpack(image).only(name, Nesting.IMAGE).frame(0)


def upsampling(frame_shape: tuple[int, ...], result_shape: tuple[int, ...]) -> int:
    """Return how many of a result's pixels lie across one of a frame's."""
    return max(round(min(result_shape[0] / frame_shape[0], result_shape[1] / frame_shape[1])), 1)


def check_kind(name: str, value: Any, kind: str, source: str) -> None:
    """Raise an error unless a value is of the public class that ``source`` returns."""
    if set(kind.split(" or ")).isdisjoint(base.__name__ for base in type(value).__mro__):
        raise TypeError(f"{name} must be a {kind}, from {source}, not {type(value).__name__}.")


def draw_row(figure: "Figure | None", panels: dict[str, tuple[Array, Any, Any]]) -> "Figure":
    """Draw images side by side. ``panels`` maps a title to an image, its black and its white."""
    figure = new_figure(figure, 5 * len(panels), 5.3)
    row = figure.subplots(1, len(panels), sharex=True, sharey=True)
    for axes, (title, (image, black, white)) in zip(row, panels.items(), strict=True):
        axes.imshow(image, origin="lower", cmap="gray", vmin=black, vmax=white)
        axes.set(title=title, xticks=[], yticks=[])
    return figure

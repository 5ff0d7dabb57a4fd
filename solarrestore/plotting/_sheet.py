"""Lays out a preview's panels on whole screen pixels, so that none of them is resampled."""

from typing import TYPE_CHECKING

import numpy as np

from solarrestore._kernels.frames import Array, Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL = 512
"""The most screen pixels along a panel's side. Three panels then fit a screen 1920 wide."""
# In screen pixels: between panels, above one for its title, and below one for its scale bar.
_GAP, _ABOVE, _BELOW = 16, 36, 36
_LETTERS, _LINE = 15, 2  # screen pixels
_PAPER, _INK, _OUTLINE = "#202020", "#e8e8e8", "#ffc000"


class Sheet:
    """A figure as a grid of panels. ``pixel_scale`` is in arcseconds, or None if it is unknown."""

    def __init__(
        self, figure: "Figure", rows: int, columns: int, height: int, pixel_scale: float | None
    ) -> None:
        self._figure, self._height, self._pixel_scale = figure, height, pixel_scale
        self._pitch = np.array([PANEL + _GAP, _ABOVE + height + _BELOW])
        self._size = self._pitch * (columns, rows) + (_GAP, 0)
        self._points = 72 / figure.dpi  # in a screen pixel
        figure.set_layout_engine("none")
        figure.set_size_inches(*self._size / figure.dpi)
        figure.set_facecolor(_PAPER)

    def panel(
        self,
        place: tuple[int, int],
        title: str,
        colors: Array,
        window: Window,
        zoom: float,
        binning: int = 1,
    ) -> "Axes":
        """Draw a window of an image, with ``zoom`` screen pixels for each of the image's.

        Each pixel of ``colors`` spans ``binning`` of the image's. The axes count the image's.
        """
        (rows, columns), (row, column) = window, place
        spans = np.array([columns.stop - columns.start, rows.stop - rows.start])
        size = np.maximum(np.rint(zoom * spans), 1)
        left = _GAP + column * self._pitch[0] + (PANEL - size[0]) // 2
        bottom = self._size[1] - (row + 1) * self._pitch[1] + _BELOW + (self._height - size[1]) // 2
        # matplotlib 3.9 rounds a panel's size up, so a rounding error must not enlarge it.
        axes = self._figure.add_axes((*(left, bottom) / self._size, *(size - 1e-9) / self._size))
        x, y = columns.start - 0.5, rows.start - 0.5
        axes.imshow(
            colors,
            origin="lower",
            aspect="auto",
            extent=(x, x + binning * colors.shape[1], y, y + binning * colors.shape[0]),
            interpolation="nearest" if zoom >= 1 else "hanning",
        )
        axes.set(xlim=(x, x + spans[0]), ylim=(y, y + spans[1]))
        axes.set_axis_off()
        axes.set_title(
            title, color=_INK, size=_LETTERS * self._points, y=1, pad=_LETTERS / 2 * self._points
        )
        return axes

    def outline(self, axes: "Axes", window: Window) -> None:
        """Mark a window on a panel."""
        from matplotlib.patches import Rectangle

        rows, columns = window
        box = Rectangle(
            (columns.start - 0.5, rows.start - 0.5),
            columns.stop - columns.start,
            rows.stop - rows.start,
            fill=False,
            edgecolor=_OUTLINE,
            linewidth=_LINE * self._points,
            clip_on=False,
        )
        axes.add_patch(box)

    def scale_bar(self, axes: "Axes") -> None:
        """Draw a bar of a round length under a panel, where it hides nothing."""
        left, right = axes.get_xlim()
        step = self._pixel_scale or 1
        length = _round_below(max((right - left) / 3, 1) * step)
        unit = "arcsec" if self._pixel_scale else "pixel" if length == 1 else "pixels"
        end, below = left + length / step, -_BELOW / 2 / axes.bbox.height
        axes.plot(
            [left, end],
            [below, below],
            color=_INK,
            linewidth=2 * _LINE * self._points,
            solid_capstyle="butt",
            transform=axes.get_xaxis_transform(),
            clip_on=False,
        )
        axes.text(
            end,
            below,
            f"  {length:g} {unit}",
            color=_INK,
            size=_LETTERS * self._points,
            verticalalignment="center",
            transform=axes.get_xaxis_transform(),
        )


def _round_below(value: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most the value."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= value))

"""What kernels know about a burst: frames that are read a window at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Window = tuple[slice, slice]


class Frames(Protocol):
    """Equally shaped frames, read on demand."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of one frame."""

    def __len__(self) -> int: ...

    def read(self, index: int, window: Window, /) -> Array:
        """Return a window inside the frame as a new float array, NaN where missing."""


@dataclass(frozen=True)
class FrameView:
    """The `Frames` that a function reads."""

    shape: tuple[int, int]
    count: int
    read: Callable[[int, Window], Array]

    def __len__(self) -> int:
        return self.count


def whole(shape: tuple[int, ...]) -> Window:
    """Return the window that covers a frame."""
    return slice(0, shape[0]), slice(0, shape[1])


def window_shape(window: Window) -> tuple[int, int]:
    """Return a window's rows and columns."""
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def moved(window: Window, rows: int, columns: int) -> Window:
    """Return a window moved by whole pixels."""
    return (
        slice(window[0].start + rows, window[0].stop + rows),
        slice(window[1].start + columns, window[1].stop + columns),
    )


def grown(window: Window, margin: int) -> Window:
    """Return a window with a margin on every side."""
    return (
        slice(window[0].start - margin, window[0].stop + margin),
        slice(window[1].start - margin, window[1].stop + margin),
    )


def opposite(window: Window, shape: tuple[int, ...]) -> Window:
    """Return where a window lies once its frame is turned by half a circle."""
    rows, columns = (
        slice(size - part.stop, size - part.start) for part, size in zip(window, shape, strict=True)
    )
    return rows, columns


def binned(window: Window, binning: int) -> Window:
    """Return a window in pixels that are so many times larger."""
    rows, columns = (slice(part.start // binning, -(-part.stop // binning)) for part in window)
    return rows, columns


def magnified(window: Window, upsample: int) -> Window:
    """Return a window in pixels that are so many times smaller."""
    rows, columns = (slice(part.start * upsample, part.stop * upsample) for part in window)
    return rows, columns


def clipped(window: Window, shape: tuple[int, ...]) -> Window:
    """Return the part of a window that lies inside a frame, which may be empty."""
    rows, columns = (
        slice(min(max(part.start, 0), size), min(max(part.stop, 0), size))
        for part, size in zip(window, shape, strict=True)
    )
    return rows, columns


def enclosing(windows: Sequence[Window]) -> Window:
    """Return the smallest window that holds several."""
    rows, columns = (
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*windows, strict=True)
    )
    return rows, columns


def around(window: Window, side: int, limits: Window) -> Window:
    """Return the square of some side that lies most nearly around a window, within some limits."""

    def along(part: slice, limit: slice) -> slice:
        length = min(side, limit.stop - limit.start)
        start = min(max((part.start + part.stop - length) // 2, limit.start), limit.stop - length)
        return slice(start, start + length)

    rows, columns = map(along, window, limits)
    return rows, columns


def relative(inner: Window, outer: Window) -> Window:
    """Return where ``inner`` lies in an array that holds ``outer``."""
    return moved(inner, -outer[0].start, -outer[1].start)


def read_beyond(frames: Frames, index: int, window: Window) -> Array:
    """Read a window that may reach beyond the frame, where it is NaN."""
    inside = clipped(window, frames.shape)
    if inside == window:
        return frames.read(index, window)
    if 0 in window_shape(inside):
        return np.full(window_shape(window), np.nan, np.float32)
    part = frames.read(index, inside)
    pixels, (rows, columns) = np.empty(window_shape(window), part.dtype), relative(inside, window)
    pixels[rows, columns] = part
    pixels[: rows.start] = pixels[rows.stop :] = np.nan
    pixels[:, : columns.start] = pixels[:, columns.stop :] = np.nan
    return pixels


def read_at(frames: Frames, index: int, places: Array) -> Array:
    """Read the pixels at an image of rows and one of columns, which may lie beyond the frame."""
    (top, left), (bottom, right) = places.min(axis=(1, 2)), places.max(axis=(1, 2))
    pixels = read_beyond(frames, index, (slice(top, bottom + 1), slice(left, right + 1)))
    return pixels.take((places[0] - top) * pixels.shape[1] + places[1] - left)


def cut_out(image: Array, window: Window) -> Array:
    """Return a copy of a window that may reach beyond the image, where it is NaN."""
    return read_beyond(FrameView(image.shape, 1, lambda _, part: image[part].copy()), 0, window)


def spread_sample(total: int, at_most: int) -> list[int]:
    """Return up to ``at_most`` indices spread evenly over ``range(total)``."""
    return [int(i) for i in np.linspace(0, total - 1, min(total, at_most)).round()]

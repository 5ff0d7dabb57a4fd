"""Bursts of colour images. Read as frames, they give their luminance."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.classes import is_a
from solarrestore._containers.kinds import Container, is_container, wrap
from solarrestore._containers.layouts import CubeBurst, ListBurst
from solarrestore._containers.nesting import Nesting, Samples, unpack
from solarrestore._kernels.frames import Array, Window, whole, window_shape
from solarrestore._parameters import check_integer

LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)
"""The shares of red, green and blue in a grey image."""


class ColorBurst(Burst):
    """``axis`` is where the colours lie among the three axes of one image."""

    axis: int

    only: int | None = None

    def of_color(self, color: int) -> Burst:
        """Return the grey burst of one colour."""
        wcs = getattr(self.container(0).wcs, "low_level_wcs", self.container(0).wcs)
        if wcs is not None and wcs.pixel_n_dim == self.container(0).data.ndim:
            raise ValueError("The WCS has an axis for the colours. Pass one for the others alone.")
        grey = copy(self)
        grey.only = color
        return grey

    def _color(self, index: int, window: Window, color: int) -> Array:
        where = *window[: self.axis], color, *window[self.axis :]
        frame = (index,) if self.is_cube else ()
        return self.container(index).pixels(frame + where, self.unit_factor(index))

    def frame_shape(self, index: int) -> tuple[int, int]:
        shape = list(self.container(index).data.shape[-3:])
        if (count := shape.pop(self.axis)) not in (3, 4):
            raise ValueError(
                f"A colour image has 3 channels, or 4 with alpha, but {self.name(index)} has "
                f"{count} along channel_axis. Check the axis; a grey image has no colours."
            )
        return shape[0], shape[1]

    def planes(self, index: int) -> Array:
        colors = self._colors(index, whole(self.frame_shape(index)))
        return colors if self.only is None else colors[self.only][None]

    def _colors(self, index: int, window: Window) -> Array:
        colors = np.empty((3, *window_shape(window)), self._float_type(np.array([index])))
        for color, plane in enumerate(colors):
            plane[...] = self._color(index, window, color)
        missing = np.isnan(colors[0]) | np.isnan(colors[1]) | np.isnan(colors[2])
        if self.container(index).data.shape[self.axis - 3] == 4:
            missing |= ~(self._color(index, window, 3) > 0)
        if missing.any():
            colors[:, missing] = np.nan
        return colors

    def read(self, index: int, window: Window) -> Array:
        if self.only is not None:
            return self._colors(index, window)[self.only]
        return np.tensordot(LUMINANCE, self._colors(index, window), 1)

    def is_native(self, index: int) -> bool:
        return False

    def native(self, index: int, window: Window, may_flip: bool = False) -> Array:
        return self.read(index, window)


class _ColorList(ColorBurst, ListBurst):
    def __init__(self, frames: Sequence[Container], collect: Any, axis: int) -> None:
        ListBurst.__init__(self, frames, collect)
        self.axis = axis


class _ColorCube(ColorBurst, CubeBurst):
    def __init__(self, cube: Container, axis: int) -> None:
        CubeBurst.__init__(self, cube)
        self.axis = axis


def unpack_colors(value: Any, channel_axis: int | None) -> Samples:
    """Do what `unpack` does, to colour images if there is an axis of colours."""
    if channel_axis is None:
        return unpack(value)
    if isinstance(value, list | tuple) and value:
        return _unpack_list(value, channel_axis)
    if not is_container(value):
        # This raises the right error for anything but a MapSequence.
        unpack(value)
    container = None if is_a(value, "sunpy.map", "MapSequence") else wrap(value)
    if container is None or container.data.ndim < 3:
        raise ValueError(
            "Expected a colour image, but got a grey one, which has no channels. Pass red, green "
            "and blue along channel_axis, as solarrestore.io.read(path, channel='rgb') gives them."
        )
    ndim = container.data.ndim
    axis = check_integer("channel_axis", channel_axis, -ndim, ndim - 1) % ndim
    if ndim == 3:
        return Samples(Nesting.IMAGE, [_ColorList([container], list, axis)])
    if ndim == 4 and axis:
        return Samples(Nesting.BURST, [_ColorCube(container, axis - 1)])
    raise ValueError(
        f"Data of shape {container.data.shape} with channel_axis={channel_axis} are no colour "
        "image, nor a burst of them along the first axis. Move the axes, or pass a list."
    )


def _unpack_list(items: list[Any] | tuple[Any, ...], channel_axis: int) -> Samples:
    collect = tuple if isinstance(items, tuple) else list
    parts = [unpack_colors(item, channel_axis) for item in items]
    bursts, nestings = [part.bursts[0] for part in parts], {part.nesting for part in parts}
    if nestings == {Nesting.BURST}:
        return Samples(Nesting.BURSTS, bursts, collect)
    if nestings != {Nesting.IMAGE}:
        raise ValueError("A list must hold only colour images, or only bursts of them.")
    frames = [burst.container(0) for burst in bursts]
    return Samples(Nesting.BURST, [_ColorList(frames, collect, channel_axis % 3)])

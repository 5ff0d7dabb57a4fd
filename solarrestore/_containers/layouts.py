"""The two layouts of a burst: a list of containers, and one cube."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import coordinates, times
from solarrestore._containers.burst import Burst
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, Step
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.computed import ComputedWindows
from solarrestore._containers.kinds import Container, Parts
from solarrestore._containers.parts import copy_uncertainty, in_place_of, new_meta, new_parts
from solarrestore._containers.states import State, mixture_warning
from solarrestore._containers.stored import StoredArray, copied
from solarrestore._containers.times import start_time
from solarrestore._kernels.frames import Array, Frames, Window, whole
from solarrestore._warn import warn

POINTING = [f"{card}{axis}" for card in ("CRPIX", "CRVAL", "CDELT", "CROTA") for axis in (1, 2)]
POINTING += [f"{card}{i}_{j}" for card in ("PC", "CD") for i in (1, 2) for j in (1, 2)]
POINTING += ["CROTA"]


class ListBurst(Burst):
    """Frames that each have a container. ``collect`` puts new ones in a list like theirs."""

    def __init__(self, frames: Sequence[Container], collect: Callable[[list[Any]], Any]) -> None:
        self._frames, self._collect = frames, collect
        self._factors = [self._conversion(index) for index in range(len(frames))]

    def __len__(self) -> int:
        return len(self._frames)

    def container(self, index: int) -> Container:
        return self._frames[index]

    def name(self, index: int) -> str:
        file = self._frames[index].cards.get("SR_FILE")
        return super().name(index) + (f" ({file})" if file else "")

    def _each(self, items: Iterable[Any], rebuild: Callable[[Container, Any], Any]) -> Any:
        return self._collect([rebuild(*pair) for pair in zip(self._frames, items, strict=True)])

    def collected(self, images: list[Any]) -> Any:
        """Return some images in a list like this one."""
        return self._collect(images)

    def frame_times(self) -> Array | None:
        starts = [start_time(_dated(frame)) for frame in self._frames]
        return None if any(start is None for start in starts) else np.array(starts)

    def _conversion(self, index: int) -> float:
        unit = self._frames[index].unit
        if unit is self.unit or (unit is not None and unit == self.unit):
            return 1.0
        if unit is not None and self.unit is not None and unit.is_equivalent(self.unit):
            return float(unit.to(self.unit))
        its_unit, first_unit = (
            f"the unit '{x}'" if x is not None else "no unit" for x in (unit, self.unit)
        )
        raise u.UnitConversionError(
            f"The burst mixes units: {self.name(index)} has {its_unit}, but {self.name(0)} has "
            f"{first_unit}. Give all frames the same unit, or convertible ones."
        )

    def unit_factor(self, index: int) -> float:
        return self._factors[index]

    def read(self, index: int, window: Window) -> Array:
        return self._frames[index].pixels(window, self._factors[index])

    def frame_wcs(self, index: int) -> Any:
        return coordinates.frame_wcs(self._frames[index].wcs, 0)

    def shares_pointing(self, indices: Array) -> bool:
        frames = [self._frames[index] for index in indices]
        same_cards = len({tuple(map(frame.cards.get, POINTING)) for frame in frames}) == 1
        if all(frame.wcs_in_header for frame in frames):  # spares building a WCS for each
            return same_cards
        without_wcs = any(frame.wcs is None for frame in frames)
        if without_wcs and not same_cards:
            warn(
                "The frames differ in pointing, but have no complete WCS, so the first one's cards "
                "are kept. Give them CTYPE and CUNIT to get the mean coordinates."
            )
        return without_wcs

    def _describe_span(self, cards: Cards, indices: Array) -> None:
        frames = [self._frames[index] for index in indices]
        times.summarise_frames(cards, [_dated(frame) for frame in frames])
        cards.drop_file_name()
        if mixed := mixture_warning([State.of(frame.cards) for frame in frames]):
            warn(mixed)

    def selection(self, indices: Array, step: Step) -> Any:
        def copy(frame: Container) -> Any:
            data = copied(frame.data)
            parts = Parts(data, deepcopy(frame.mask), new_meta(frame, data, step, None, True))
            parts.uncertainty = copy_uncertainty(frame.uncertainty, ...)
            return in_place_of(frame, parts)

        return self._collect([copy(self._frames[index]) for index in indices])

    def realigned(
        self, data: list[Array], indices: Array, shifts: Array, warps: Array | None, step: Step
    ) -> Any:
        step = self._without_uncertainty(indices, step)
        moved = zip(data, indices, self.pointings(indices, shifts, warps), strict=True)
        return self._collect([self._with_data(i, pixels, step, to) for pixels, i, to in moved])


def _dated(frame: Container) -> Cards:
    """Return a frame's cards, or those of its WCS if only that has the date."""
    if frame.cards.get("DATE-OBS") or frame.wcs_in_header or not is_fits_wcs(frame.wcs):
        return frame.cards
    return Cards({**frame.meta, "DATE-OBS": frame.wcs.wcs.dateobs})


class CubeBurst(Burst):
    """Frames along the first axis of one container."""

    is_cube = True

    def __init__(self, cube: Container) -> None:
        self._cube = cube

    def __len__(self) -> int:
        return len(self._cube.data)

    def container(self, index: int) -> Container:
        return self._cube

    def read(self, index: int, window: Window) -> Array:
        return self._cube.pixels((index, *window))

    def frame_wcs(self, index: int) -> Any:
        return coordinates.frame_wcs(self._cube.wcs, int(index))

    def shares_pointing(self, indices: Array) -> bool:
        return self._cube.wcs is None

    def _describe_span(self, cards: Cards, indices: Array) -> None:
        starts = self._cube.frame_times(indices)
        if starts is not None:
            times.summarise_cube(cards, starts)

    def _each(self, items: Iterable[Any], rebuild: Callable[[Container, Any], Any]) -> Any:
        return rebuild(self._cube, *items)

    def frame_times(self) -> Array | None:
        return self._cube.frame_times(np.arange(len(self)))

    def _cube_from(self, parts: Parts, indices: Array) -> Any:
        cube = self._cube
        parts.wcs = coordinates.selected(cube.wcs, indices, cube.needs_fits_wcs)
        if len(indices) < len(self) and cube.has_header:
            self._describe_span(Cards(parts.meta), indices)
            Cards(parts.meta).drop_third_axis()
        return cube.rebuild(parts)

    def selection(self, indices: Array, step: Step) -> Any:
        cube = self._cube
        data = copied(cube.data, indices)
        mask = None if cube.mask is None else np.broadcast_to(cube.mask, cube.data.shape)[indices]
        parts = Parts(data, mask, new_meta(cube, data, step, indices, True), frames=indices)
        parts.uncertainty = copy_uncertainty(cube.uncertainty, indices)
        return self._cube_from(parts, indices)

    def realigned(
        self, data: list[Array], indices: Array, shifts: Array, warps: Array | None, step: Step
    ) -> Any:
        parts = new_parts(self._cube, data[0], self._without_uncertainty(indices, step), indices)
        offsets = np.array([to.offset for to in self.pointings(indices, shifts, None)])
        return self.steadied(parts, indices, offsets)

    def steadied(self, parts: Parts, indices: Array, offsets: Array) -> Any:
        """Return a cube of some frames, whose coordinates move by their offsets."""
        if not offsets.any():
            return self._cube_from(parts, indices)
        # The pointing drifted along the cube, and now no longer does.
        parts.wcs = coordinates.steadied(
            self._cube.wcs, indices, offsets, self._cube.needs_fits_wcs
        )
        Cards(parts.meta).drop_third_axis()
        return self._cube.rebuild(parts)


def as_burst(frames: Frames) -> Burst:
    """Return a view of frames as a burst, for measuring them. They are still read on demand."""
    if isinstance(frames, Burst):
        return frames

    def read(index: int, window: Window) -> Array:
        return frames.read(index, window)

    store = ComputedWindows(read, frames.shape, read(0, whole((1, 1))).dtype, FrameCache())
    return CubeBurst(Container(StoredArray(store, np.arange(len(frames)))))

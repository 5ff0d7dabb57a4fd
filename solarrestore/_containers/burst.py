"""A burst in any container, as a source of frames and a way back to its kind."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from solarrestore._containers import coordinates, times
from solarrestore._containers.cards import Cards, Step
from solarrestore._containers.kinds import Container, Parts
from solarrestore._kernels.frames import Array, Window, whole
from solarrestore._warn import warn

_NO_OFFSET = np.zeros(2)
_POINTING = [f"{card}{axis}" for card in ("CRPIX", "CRVAL", "CDELT", "CROTA") for axis in (1, 2)]
_POINTING += [f"{card}{i}_{j}" for card in ("PC", "CD") for i in (1, 2) for j in (1, 2)]


class Burst(ABC):
    """Frames that are converted only as they are read, a window at a time."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def container(self, index: int) -> Container:
        """Return the container that holds a frame."""

    @abstractmethod
    def read(self, index: int, window: Window) -> Array:
        """Return a window of a frame as new floats in the burst's unit, NaN where missing."""

    @abstractmethod
    def frame_wcs(self, index: int) -> Any:
        """Return one frame's world coordinates, or None."""

    @abstractmethod
    def selection(self, indices: Array, step: Step) -> Any:
        """Return a burst of this kind that holds some of the frames, unaltered."""

    @abstractmethod
    def realigned(self, frames: Iterable[Array], indices: Array, shifts: Array, step: Step) -> Any:
        """Return a burst of this kind that holds frames moved onto their mean geometry."""

    @abstractmethod
    def _describe_span(self, cards: Cards, indices: Array) -> None:
        """Set the time and exposure cards of an image made from these frames."""

    @abstractmethod
    def _shares_pointing(self, indices: Array) -> bool:
        """Tell whether the frames surely have the same coordinates, or none."""

    @property
    def unit(self) -> Any:
        """The first frame's unit, in which all are read."""
        return self.container(0).unit

    def conversion_to(self, other: "Burst") -> float:
        """Return the factor to another burst's unit. Bare numbers are taken to be in either."""
        if self.unit is None or other.unit is None or self.unit == other.unit:
            return 1.0
        if not self.unit.is_equivalent(other.unit):
            raise u.UnitConversionError(
                f"The images are in '{self.unit}' and '{other.unit}'. Give them convertible units."
            )
        return float(self.unit.to(other.unit))

    def frame_shape(self, index: int) -> tuple[int, int]:
        """Return one frame's rows and columns."""
        rows, columns = self.container(index).data.shape[-2:]
        return rows, columns

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The rows and columns that all frames must share."""
        first = self.frame_shape(0)
        for index in range(len(self)):
            if self.frame_shape(index) != first:
                raise ValueError(
                    f"The frames differ in shape: {self.name(index)} is {self.frame_shape(index)}, "
                    f"but {self.name(0)} is {first}. Crop a burst's frames to one shape."
                )
        return first

    def frame(self, index: int) -> Array:
        """Return all of a frame, as `read` does."""
        return self.read(index, whole(self.frame_shape(index)))

    def name(self, index: int) -> str:
        """Return what a message calls a frame."""
        return f"frame {index}"

    def unit_factor(self, index: int) -> float:
        """Return the factor from a frame's own unit to the burst's."""
        return 1.0

    def _float_type(self, indices: Array) -> np.dtype[Any]:
        return np.result_type(np.float32, *{self.container(i).data.dtype for i in indices})

    def _offsets(self, indices: Array, shifts: Array) -> Array:
        if self._shares_pointing(indices):
            return np.zeros((len(indices), 2))
        try:
            wcses = [self.frame_wcs(index) for index in indices]
            return coordinates.offsets_to_mean(wcses, shifts, self.shape)
        except ValueError as error:
            reason = str(error).strip().splitlines()[-1]
            raise ValueError(
                f"The frames' coordinates are invalid ({reason}) Mend their headers."
            ) from error

    def _without_uncertainty(self, indices: Array, step: Step) -> Step:
        if all(self.container(index).uncertainty is None for index in indices):
            return step
        warn(
            f"{step.name} dropped the uncertainty: it correlates the noise of neighbouring "
            "pixels, which one number for each pixel cannot describe."
        )
        return replace(step, notes=(*step.notes, "The uncertainty was dropped."))

    def with_pixels(self, index: int, pixels: Array, step: Step, offset: Array = _NO_OFFSET) -> Any:
        """Return a frame that has its own container, with new values in the burst's unit."""
        frame = self.container(index)
        data = (pixels / self.unit_factor(index)).astype(self._float_type(np.array([index])))
        parts = _new_parts(frame, data, step)
        _point(parts, frame, self.frame_wcs, index, offset)
        return frame.rebuild(parts)

    def image(self, pixels: Array, indices: Array, shifts: Array, step: Step) -> Any:
        """Return one image of this kind, made from some frames on their mean geometry."""
        first = int(indices[0])
        container = self.container(first)
        data = (pixels / self.unit_factor(first)).astype(self._float_type(indices))
        frames = indices if container.data.ndim == 3 else None
        masked = any(self.container(index).mask is not None for index in indices)
        parts = _new_parts(
            container, data, self._without_uncertainty(indices, step), frames, masked
        )
        if container.has_header:
            cards = Cards(parts.meta)
            self._describe_span(cards, indices)
            cards.set("NCOMBINE", len(indices), "frames used")
            _point(parts, container, self.frame_wcs, first, self._offsets(indices, shifts)[0])
            if isinstance(parts.wcs, WCS):
                times.stamp_wcs(parts.wcs, cards)
        return container.rebuild(parts)


def _new_parts(
    container: Container, data: Array, step: Step, frames: Array | None = None, masked: bool = False
) -> Parts:
    """Return the parts of a container that holds new values, NaN where missing."""
    missing = np.isnan(data)
    mask = missing if masked or container.mask is not None or missing.any() else None
    return Parts(data, mask, _new_meta(container, data, step, frames, False), frames=frames)


def _new_meta(
    container: Container, data: Array, step: Step, frames: Array | None, same_values: bool
) -> Any:
    meta = container.copy_meta(frames, data.ndim)
    if container.has_header:
        Cards(meta).describe(data, same_values)
        Cards(meta).record(step)
    return meta


def _point(
    parts: Parts, container: Container, wcs_of: Callable[[int], Any], index: int, offset: Array
) -> None:
    """Give new parts a frame's coordinates, moved by an offset."""
    if not container.wcs_in_header:
        parts.wcs = coordinates.shifted(wcs_of(index), offset)
    cards = Cards(parts.meta)
    for card, pixels, length in zip(("CRPIX2", "CRPIX1"), offset, parts.data.shape, strict=True):
        old = cards.number(card)
        if pixels and (old is not None or container.wcs_in_header):
            cards.set(card, float(((length + 1) / 2 if old is None else old) - pixels))
            if cards.get(f"CRVAL{card[-1]}") is not None:  # these only repeat the old pointing
                cards.drop(re.compile("[XY]CEN"))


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

    def _conversion(self, index: int) -> float:
        unit = self._frames[index].unit
        if unit is self.unit:
            return 1.0
        if (
            unit is not None
            and self.unit is not None
            and (unit == self.unit or unit.is_equivalent(self.unit))
        ):
            return 1.0 if unit == self.unit else float(unit.to(self.unit))
        ours, theirs = (
            f"the unit '{x}'" if x is not None else "no unit" for x in (unit, self.unit)
        )
        raise u.UnitConversionError(
            f"The burst mixes units: {self.name(index)} has {ours}, but {self.name(0)} has "
            f"{theirs}. Give all frames the same unit, or convertible ones."
        )

    def unit_factor(self, index: int) -> float:
        return self._factors[index]

    def read(self, index: int, window: Window) -> Array:
        return self._frames[index].pixels(window, self._factors[index])

    def frame_wcs(self, index: int) -> Any:
        return coordinates.frame_wcs(self._frames[index].wcs, 0)

    def _shares_pointing(self, indices: Array) -> bool:
        frames = [self._frames[index] for index in indices]
        same_cards = len({tuple(map(frame.cards.get, _POINTING)) for frame in frames}) == 1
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
        wavelengths = [frame.cards.number("WAVELNTH") or 0 for frame in frames]
        if min(wavelengths) > 0 and max(wavelengths) > 1.01 * min(wavelengths):
            warn(
                f"The burst mixes wavelengths from {min(wavelengths):g} to {max(wavelengths):g}, "
                "and "
                "the result has the first one's header. Restore each channel on its own."
            )

    def selection(self, indices: Array, step: Step) -> Any:
        def copy(frame: Container) -> Any:
            data = np.array(frame.data)
            parts = Parts(data, deepcopy(frame.mask), _new_meta(frame, data, step, None, True))
            parts.wcs = None if frame.wcs_in_header else deepcopy(frame.wcs)
            parts.uncertainty = _copy_uncertainty(frame.uncertainty, ...)
            return frame.rebuild(parts)

        return self._collect([copy(self._frames[index]) for index in indices])

    def realigned(self, frames: Iterable[Array], indices: Array, shifts: Array, step: Step) -> Any:
        step = self._without_uncertainty(indices, step)
        moved = zip(frames, indices, self._offsets(indices, shifts), strict=True)
        return self._collect(
            [self.with_pixels(i, pixels, step, offset) for pixels, i, offset in moved]
        )


def _dated(frame: Container) -> Cards:
    """Return a frame's cards, or those of its WCS if only that has the date."""
    if frame.cards.get("DATE-OBS") or frame.wcs_in_header or not isinstance(frame.wcs, WCS):
        return frame.cards
    return Cards({**frame.meta, "DATE-OBS": frame.wcs.wcs.dateobs})


class CubeBurst(Burst):
    """Frames along the first axis of one container."""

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

    def _shares_pointing(self, indices: Array) -> bool:
        return self._cube.wcs is None

    def _describe_span(self, cards: Cards, indices: Array) -> None:
        starts = self._cube.frame_times(indices)
        if starts is not None:
            times.summarise_cube(cards, starts)

    def _cube_from(self, parts: Parts, indices: Array) -> Any:
        cube = self._cube
        parts.wcs = coordinates.selected(cube.wcs, indices, cube.needs_fits_wcs)
        if len(indices) < len(self) and cube.has_header:
            self._describe_span(Cards(parts.meta), indices)
            Cards(parts.meta).drop_third_axis()
        return cube.rebuild(parts)

    def selection(self, indices: Array, step: Step) -> Any:
        cube = self._cube
        data = np.array([np.asarray(cube.data[index]) for index in indices], cube.data.dtype)
        mask = None if cube.mask is None else np.broadcast_to(cube.mask, cube.data.shape)[indices]
        parts = Parts(data, mask, _new_meta(cube, data, step, indices, True), frames=indices)
        parts.uncertainty = _copy_uncertainty(cube.uncertainty, indices)
        return self._cube_from(parts, indices)

    def realigned(self, frames: Iterable[Array], indices: Array, shifts: Array, step: Step) -> Any:
        data = np.empty((len(indices), *self.shape), self._float_type(indices))
        for target, pixels in zip(data, frames, strict=True):
            target[...] = pixels
        parts = _new_parts(self._cube, data, self._without_uncertainty(indices, step), indices)
        offsets = self._offsets(indices, shifts)
        if not offsets.any():
            return self._cube_from(parts, indices)
        # The pointing drifted along the cube, and now no longer does.
        parts.wcs = coordinates.steadied(
            self._cube.wcs, indices, offsets, self._cube.needs_fits_wcs
        )
        Cards(parts.meta).drop_third_axis()
        return self._cube.rebuild(parts)


def _copy_uncertainty(uncertainty: Any, frames: Any) -> Any:
    if uncertainty is None:
        return None
    array = np.asarray(uncertainty.array)
    return type(uncertainty)(
        np.array(array[frames] if array.ndim == 3 else array), unit=uncertainty.unit
    )

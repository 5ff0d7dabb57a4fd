"""A burst in any container, as a source of frames and a way back to its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import pointing, provenance, replacement, times
from solarrestore._containers.cache import FrameCache, Spool
from solarrestore._containers.cards import MOSAIC, UNCERTAIN, Cards, Step, mark_result
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.computed import ComputedFrames, ComputedWindows
from solarrestore._containers.finer import upsampling_card
from solarrestore._containers.kinds import Container, Parts
from solarrestore._containers.parts import in_place_of, new_meta, new_parts, point, regrid
from solarrestore._containers.pointing import UNMOVED, Pointing
from solarrestore._containers.replacement import Replacement
from solarrestore._containers.stored import StoredArray
from solarrestore._kernels.frames import Array, Window, whole
from solarrestore._kernels.threads import Workers
from solarrestore._warn import is_judged, warn

Compute = Callable[..., Array]


class Burst(ABC):
    """Frames that are converted only as they are read, a window at a time."""

    is_cube = False
    turned_back: frozenset[int] = frozenset()
    """The frames that an estimator reads turned by half a circle, as their variances and their
    coordinates must then be. `read` itself never turns them."""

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
    def frame_times(self) -> Array | None:
        """Return when each frame began, if that is known of all."""

    @abstractmethod
    def selection(self, indices: Array, step: Step) -> Any:
        """Return a burst of this kind that holds some of the frames, unaltered."""

    @abstractmethod
    def realigned(
        self, data: list[Array], indices: Array, shifts: Array, warps: Array | None, step: Step
    ) -> Any:
        """Return a burst of this kind from `new_data` of frames on their mean geometry.

        ``warps`` holds the linear part of each frame's flow, if the frames have flows.
        """

    @abstractmethod
    def _each(self, items: Iterable[Any], rebuild: Callable[[Container, Any], Any]) -> Any:
        """Return a burst of this kind, from one item for each container and a way to rebuild it."""

    @abstractmethod
    def _describe_span(self, cards: Cards, indices: Array) -> None:
        """Set the time and exposure cards of an image made from these frames."""

    @abstractmethod
    def shares_pointing(self, indices: Array) -> bool:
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

    def planes(self, index: int) -> Array:
        """Return a frame's red, green and blue, or its one grey plane, along a first axis."""
        return self.frame(index)[None]

    def is_native(self, index: int) -> bool:
        """Tell whether `native` can give a whole frame without copying anything in memory."""
        return self.unit_factor(index) == 1 and self.container(index).is_native

    def native(self, index: int, window: Window, may_flip: bool = False) -> Array:
        """Return a window without converting it, if that can be done; otherwise as `read` does.

        It must not be written to, and its floats may be infinite. With ``may_flip``, integers come
        upside down if that spares a copy.
        """
        container = self.container(index)
        where = (index, *window) if self.is_cube else window
        raw = container.native(where, may_flip) if self.unit_factor(index) == 1 else None
        return self.read(index, window) if raw is None else raw

    def name(self, index: int) -> str:
        """Return what a message calls a frame."""
        return f"frame {index}"

    def listed(self, reasons: dict[int, str]) -> str:
        """Return some frames' names, each with what is said of it."""
        return "; ".join(f"{self.name(index)} {why}" for index, why in sorted(reasons.items()))

    def unit_factor(self, index: int) -> float:
        """Return the factor from a frame's own unit to the burst's."""
        return 1.0

    def _float_type(self, indices: Iterable[int]) -> np.dtype[Any]:
        return np.result_type(np.float32, *{self.container(i).data.dtype for i in indices})

    def _sign(self, index: int) -> int:
        """Return -1 for a frame that was turned back and whose header knows of its turn, else 1."""
        if index not in self.turned_back:
            return 1
        upright = next((i for i in range(len(self)) if i not in self.turned_back), index)
        wcses = self.frame_wcs(index), self.frame_wcs(upright)
        return -1 if pointing.is_upside_down(*wcses, self.shape) else 1

    def pointings(
        self, indices: Array, shifts: Array, warps: Array | None, are_combined: bool = False
    ) -> list[Pointing]:
        """Return the coordinates of some frames once they are on their mean geometry."""
        if self.shares_pointing(indices):
            return [self._own_pointing(int(indices[0]))] * len(indices)
        try:
            wcses = [self.frame_wcs(index) for index in indices]
            signs = np.array([self._sign(int(index)) for index in indices])
            return pointing.to_mean(wcses, shifts, self.shape, signs, warps, are_combined)
        except ValueError as error:
            reason = str(error).strip().splitlines()[-1]
            raise ValueError(
                f"The frames' coordinates are invalid ({reason}) Mend their headers."
            ) from error

    def _own_pointing(self, index: int) -> Pointing:
        """Return the coordinates of a frame that was at most turned back."""
        return UNMOVED if self._sign(index) > 0 else Pointing(np.zeros(2), -np.eye(2))

    def _without_uncertainty(self, indices: Array, step: Step) -> Step:
        if all(self.container(index).uncertainty is None for index in indices):
            return step
        if not is_judged.get():
            warn(
                f"{step.name} dropped the uncertainty: it correlates the noise of neighbouring "
                "pixels, which one number for each pixel cannot describe."
            )
        return replace(_unmarked(step), notes=(*step.notes, "The uncertainty was dropped."))

    def warn_if_unscalable(self, gain: Any, step: Step) -> None:
        """Say so if an uncertainty cannot follow its pixels' gain, and so becomes NaN."""
        stated = (self.container(index).uncertainty for index in range(len(self)))
        kinds = {errors.uncertainty_type for errors in stated if errors is not None}
        if "unknown" in kinds and np.any(gain != 1):
            warn(
                f"{step.name} cannot scale an uncertainty of unknown kind, and made it NaN. Give "
                "a StdDevUncertainty or a VarianceUncertainty."
            )

    def held(self, index: int, where: Array) -> Replacement:
        """Return what some pixels of a frame hold now."""
        container = self.container(index)
        return replacement.held(container, index if self.is_cube else ..., where)

    def replacement(
        self, index: int, where: Array, values: Array, errors: Array | None = None
    ) -> Replacement:
        """Return some pixels' new values and standard errors, given in the burst's unit."""
        container, factor = self.container(index), self.unit_factor(index)
        frame = index if self.is_cube else ...
        errors = None if errors is None else errors / factor
        return replacement.encoded(container, frame, where, values / factor, errors)

    @cached_property
    def is_stored(self) -> bool:
        """Whether the frames were left in their files, so that new ones should stay unmade."""
        return all(self.container(index).is_stored for index in range(len(self)))

    def new_data(
        self, compute: Compute, indices: Array, workers: Workers, label: str | None = None
    ) -> list[Array]:
        """Return floats for some frames: one array for a cube, else one for each frame.

        ``compute`` takes a position in ``indices``, and gives a frame in the burst's unit. For a
        stored burst it is called only when pixels are read, so it must be picklable.
        """
        floats = partial(_divided, compute, [self.unit_factor(index) for index in indices])
        dtypes = [self._float_type([index]) for index in indices]
        return self._data(floats, indices, dtypes, workers, label)

    def _data(
        self,
        compute: Compute,
        indices: Array,
        dtypes: list[Any],
        workers: Workers,
        label: Any,
        store: type[ComputedFrames] = ComputedFrames,
    ) -> list[Any]:
        shape, count = self.frame_shape(0), len(indices)
        if self.is_stored:
            cache = FrameCache()
            if self.is_cube:
                return [StoredArray(store(compute, shape, dtypes[0], cache), np.arange(count))]
            return [
                StoredArray(store(compute, self.frame_shape(i), dtypes[n], cache, n), None)
                for n, i in enumerate(indices)
            ]
        if store is ComputedWindows:
            compute = partial(compute, window=whole(shape))
        frames = workers.map(compute, range(count), label)
        if self.is_cube:
            return [np.fromiter(frames, np.dtype((dtypes[0], shape)), count)]
        return [
            frame.astype(dtype, copy=False) for frame, dtype in zip(frames, dtypes, strict=True)
        ]

    def kept(self, changes: Iterable[Replacement]) -> list[Replacement]:
        """Return each frame's replacement; for a stored burst they go to disk."""
        spool = Spool()
        return [change.spooled(spool) if self.is_stored else change for change in changes]

    def replaced(self, changes: list[Replacement], step: Step, certain: bool = True) -> Any:
        """Return the burst with some pixels replaced, and its uncertainty only if ``certain``."""
        every = np.arange(len(self))
        step = step if certain else self._without_uncertainty(every, step)
        dtypes = [self.container(index).data.dtype for index in range(len(self))]
        data = self._data(partial(self._replaced, changes), every, dtypes, Workers(), None)

        def rebuild(container: Container, item: tuple[Array, list[Replacement]]) -> Any:
            (data, of_frames), stored = item, replacement.stored_uncertainty(container)
            meta = new_meta(container, data, step, None, False)
            parts = Parts(data, deepcopy(container.mask), meta)
            if certain and stored is not None:
                errors = np.array(stored, np.result_type(stored.dtype, np.float32), order="C")
                for frame, change in zip(
                    errors.reshape(len(of_frames), -1), of_frames, strict=True
                ):
                    frame[change.at[:]] = change.uncertainties
                parts.uncertainty = type(container.uncertainty)(
                    errors, unit=container.uncertainty.unit
                )
            return in_place_of(container, parts)

        groups = [changes] if self.is_cube else [[change] for change in changes]
        return self._each(zip(data, groups, strict=True), rebuild)

    def _replaced(self, changes: list[Replacement], index: int) -> Array:
        container = self.container(index)
        frame = np.array(container.data[index if self.is_cube else slice(None)], order="C")
        if frame.dtype.kind == "f" and container.blank is not None:
            # The result will have no BLANK card, so NaN must mark these pixels.
            frame[frame == container.blank] = np.nan
        frame.put(changes[index].at[:], changes[index].values[:])
        return frame

    def rewritten(self, compute: Compute, step: Step, deviations: Compute | None = None) -> Any:
        """Return the burst with `new_data` in all pixels of each frame.

        ``deviations`` gives a frame's new standard deviations. Without it, there is no uncertainty.
        """
        every = np.arange(len(self))
        data = self.new_data(compute, every, Workers())
        errors: list[Any] = [None] * len(data)
        if deviations is None:
            step = self._without_uncertainty(every, step)
        else:
            data = list(map(np.asarray, data))
            errors = list(map(_standard_deviation, self.new_data(deviations, every, Workers())))

        def rebuild(container: Container, pair: tuple[Array, Any]) -> Any:
            parts = new_parts(container, pair[0], step)
            return in_place_of(container, replace(parts, uncertainty=pair[1]))

        return self._each(zip(data, errors, strict=True), rebuild)

    def rescaled(self, compute: Compute, gain: Any, step: Step) -> Any:
        """Return the burst as ``compute(index, window=)`` gives it, which mixes no pixels.

        So any uncertainty is kept, times each pixel's ``gain``.
        """
        self.warn_if_unscalable(gain, step)
        every = np.arange(len(self))
        floats = partial(_divided, compute, [self.unit_factor(index) for index in range(len(self))])
        dtypes = [self._float_type([index]) for index in range(len(self))]

        def rebuild(container: Container, data: Array) -> Any:
            parts = new_parts(container, data, step)
            parts.uncertainty = replacement.scaled_uncertainty(container, gain)
            return in_place_of(container, parts)

        return self._each(
            self._data(floats, every, dtypes, Workers(), None, ComputedWindows), rebuild
        )

    def measured(self, frames: Iterable[Array], step: Step, keeps_unit: bool = False) -> Any:
        """Return a burst of this kind that maps another quantity over each frame."""
        scaled = [f / self.unit_factor(i) if keeps_unit else f for i, f in enumerate(frames)]
        return self._each(
            [scaled] if self.is_cube else scaled,
            lambda container, maps: container.measured(
                np.array(maps, np.float32), step, keeps_unit
            ),
        )

    @property
    def is_interpolated(self) -> bool:
        """Whether the reader has made the frames of a mosaic, by mixing neighbouring pixels."""
        return "mosaic, interpolated" in str(self.container(0).cards.get("HISTORY"))

    def with_pixels(self, index: int, pixels: Array, step: Step) -> Any:
        """Return a frame that has its own container, with new values in the burst's unit."""
        data = (pixels / self.unit_factor(index)).astype(self._float_type([index]))
        return self._with_data(index, data, step, UNMOVED)

    def _with_data(self, index: int, data: Array, step: Step, to: Pointing) -> Any:
        frame = self.container(index)
        parts = new_parts(frame, data, step)
        point(parts, frame, self.frame_wcs, index, to)
        return frame.rebuild(parts)

    def image(
        self,
        pixels: Array,
        indices: Array,
        shifts: Array,
        step: Step,
        anchor: int | None = None,
        uncertainty: Array | None = None,
        grid: tuple[Container, Array] | None = None,
        warps: Array | None = None,
        upsample: int = 1,
    ) -> Any:
        """Return one image made from some frames, on the geometry of ``anchor`` or their mean.

        ``uncertainty`` holds standard deviations in the burst's unit. It takes the place of the
        frames' own, in any container that has room for one. ``grid`` is for pixels that lie on
        another camera's: its image, and the affine matrix from there to these frames. ``warps``
        holds the linear part of each frame's flow, which should match the headers' rotations. The
        image has ``upsample`` pixels along each of the first camera's.
        """
        first = int(indices[0]) if anchor is None else anchor
        container = self.container(first)
        data = (pixels / self.unit_factor(first)).astype(self._float_type(indices))
        frames = indices if self.is_cube else None
        masked = any(self.container(index).mask is not None for index in indices)
        step = self._without_uncertainty(indices, step) if uncertainty is None else _unmarked(step)
        parts = new_parts(container, data, step, frames, masked)
        if uncertainty is not None:
            deviations = np.where(np.isnan(data), np.nan, uncertainty / self.unit_factor(first))
            parts.uncertainty = _standard_deviation(deviations.astype(data.dtype))
        if container.has_header:
            cards = Cards(parts.meta)
            self._describe_span(cards, indices)
            cards.drop(MOSAIC)
            cards.set_findings(upsampling_card(upsample))
            cards.set("NCOMBINE", len(indices), "frames used")
            mark_result(cards)
            provenance.leave_first_file(cards)
            if grid is not None:
                regrid(parts, container, self.frame_wcs(first), *grid)
            elif anchor is not None:
                point(parts, container, self.frame_wcs, first, self._own_pointing(first))
            else:
                mean = self.pointings(indices, shifts, warps, are_combined=True)[0]
                point(parts, container, self.frame_wcs, first, mean, upsample)
            if is_fits_wcs(parts.wcs):
                times.stamp_wcs(parts.wcs, cards)
        return container.rebuild(parts)


def _standard_deviation(values: Array) -> Any:
    from astropy.nddata import StdDevUncertainty  # slow to load

    return StdDevUncertainty(np.asarray(values))


def _unmarked(step: Step) -> Step:
    """Return a step that removes an earlier deconvolution's mark on the uncertainty."""
    return replace(step, cards={UNCERTAIN: (None, ""), **step.cards})


def _divided(compute: Compute, factors: list[float], position: int, **window: Window) -> Array:
    pixels = compute(position, **window)
    return pixels if factors[position] == 1 else pixels / factors[position]

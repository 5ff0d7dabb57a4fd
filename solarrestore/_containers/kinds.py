"""Takes each kind of container apart, and builds another like it."""

import re
import sys
from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import coordinates
from solarrestore._containers.cards import FRAME_CARDS, FRAME_TIMES, Cards, Step
from solarrestore._containers.classes import is_a, is_time, loaded
from solarrestore._containers.computed import marks_only_gaps
from solarrestore._containers.listed_times import times_listed_in, warn_of_unread_times
from solarrestore._containers.stored import StoredArray
from solarrestore._containers.times import start_time
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly, warn

_NATIVE = "bBhHfd"


@dataclass
class Parts:
    """What a new container is made of.

    ``frames`` are those of a cube that it draws on, and it has ``upsample`` pixels along one of
    theirs.
    """

    data: Array
    mask: Any
    meta: Any
    wcs: Any = None
    uncertainty: Any = None
    frames: Array | None = None
    upsample: int = 1


class Container:
    """An array, a masked array or a Quantity; and the base of the richer kinds."""

    has_header = False
    wcs_in_header = False
    needs_fits_wcs = False

    def __init__(self, original: Any) -> None:
        self.original = original
        if is_a(original, "dask.array", "Array"):  # reading it as an array would drop its mask
            self.original = original = original.compute()
        self.data, self.mask, self.unit = _bare(original)
        self.meta: Any = {}
        self.uncertainty: Any = None

    @property
    def wcs(self) -> Any:
        """The world coordinates, or None."""
        return None

    @property
    def cards(self) -> Cards:
        """The metadata, for reading."""
        return Cards(self.meta)

    @cached_property
    def blank(self) -> float | None:
        """The value that the header gives to missing pixels."""
        return self.cards.blank(self.data.dtype)

    def pixels(self, where: Any, factor: float = 1.0) -> Array:
        """Return part of the data as a new float array, NaN where missing."""
        raw = np.asarray(self.data[where])
        values = raw.astype(np.float32 if np.can_cast(raw.dtype, np.float32) else float, order="C")
        if self.mask is not None:
            values[np.broadcast_to(self.mask, self.data.shape)[where].astype(bool)] = np.nan
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        if raw.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        if factor != 1:
            values *= factor
        return values

    @property
    def is_stored(self) -> bool:
        """Whether all that it holds for each pixel lies outside the memory."""
        unread = isinstance(self.data, StoredArray) and self.data.is_unread
        return unread and self.mask is None and self.uncertainty is None

    @property
    def is_native(self) -> bool:
        """Whether the frames lie ready for a kernel in memory, or else in a file."""
        data = self.data
        if data.dtype.char not in _NATIVE or self.mask is not None or self.blank is not None:
            return False
        if isinstance(data, np.ndarray):
            return data.dtype.isnative and data[(0,) * (data.ndim - 2)].flags.c_contiguous
        return isinstance(data, StoredArray)

    def native(self, where: Any, may_flip: bool) -> Array | None:
        """Return part of the data in its own type, uncopied if it can be; None if any is masked.

        Floats may still hold NaN or infinity.
        """
        raw = np.asarray(self.data[where])
        if (
            raw.dtype.char not in _NATIVE
            or (self.mask is not None and np.broadcast_to(self.mask, self.data.shape)[where].any())
            or (self.blank is not None and (raw == self.blank).any())
        ):
            return None
        if may_flip and raw.strides[0] < 0 and raw.dtype.kind != "f":
            raw = raw[::-1]
        view = np.ascontiguousarray(raw, raw.dtype.newbyteorder("=")).view()
        view.flags.writeable = False  # so that one compiled kernel serves every input
        return view

    def measured(self, data: Array, step: Step, keeps_unit: bool) -> Any:
        """Return a container of this kind, on the same coordinates, for another quantity."""
        like, meta = copy(self), deepcopy(self.meta)
        if self.unit is not None and not keeps_unit:
            like.unit = u.one
        if self.has_header:
            Cards(meta).describe(data, same_values=False)
            Cards(meta).drop(re.compile("BUNIT"))
            Cards(meta).record(step)
        missing = np.isnan(data)
        mask = missing if self.mask is not None or missing.any() else None
        return like.rebuild(Parts(data, mask, meta, deepcopy(self.wcs)))

    def copy_meta(self, frames: Array | None, ndim: int) -> Any:
        """Return metadata for a new container that draws on these frames."""
        meta = deepcopy(self.meta)
        if frames is not None:
            self._keep_listed(Cards(meta), frames, ndim)
        return meta

    def _keep_listed(self, new: Cards, frames: Array, ndim: int) -> None:
        """Cut what the metadata list for each frame down to some frames, or to none in an image."""
        if (times := self.cards.get(FRAME_TIMES)) is None:
            return
        new.drop(re.compile("|".join([FRAME_TIMES, *FRAME_CARDS.values()])))
        if self.listed_times is None:
            warn_of_unread_times(self.data.shape)
        if ndim != self.data.ndim:
            return
        if self.listed_times is not None:
            new.set(FRAME_TIMES, _of_frames(times, frames))
        for key in FRAME_CARDS.values():
            if np.shape(values := self.cards.get(key)) == self.data.shape[:1]:
                new.set(key, np.asarray(values)[frames])

    @cached_property
    def listed_times(self) -> Array | None:
        """The times of a cube's frames, if its metadata list one for each."""
        return times_listed_in(self.cards, self.data.shape)

    def frame_times(self, indices: Array) -> Array | None:
        """Return the times of a cube's frames, if they are known."""
        if self.listed_times is not None:
            return self.listed_times[indices]
        return coordinates.frame_times(self.wcs, indices, start_time(self.cards))

    def rebuild(self, parts: Parts) -> Any:
        """Return a container of the same class."""
        values = parts.data if self.unit is None else u.Quantity(parts.data, self.unit, dtype=None)
        mask = False if parts.mask is None else parts.mask
        if isinstance(self.original, masked := loaded("astropy.utils.masked", "Masked")):
            return masked(values, mask=mask)
        if isinstance(self.original, np.ma.MaskedArray):
            return np.ma.MaskedArray(values, mask=mask)
        return values


def _of_frames(values: Any, frames: Array) -> Any:
    """Return some frames' entries in a list or an array."""
    if isinstance(values, list | tuple):
        return deepcopy([values[index] for index in frames])
    return values[frames]


def _bare(array: Any) -> tuple[Any, Any, Any]:
    """Split an array into its plain data, its mask and its unit."""
    mask = None
    if is_a(array, "astropy.utils.masked", "Masked"):
        array, mask = array.unmasked, array.mask
    elif isinstance(array, np.ma.MaskedArray):
        array, mask = array.data, None if array.mask is np.ma.nomask else array.mask
    if isinstance(array, u.Quantity):
        return array.value, mask, array.unit
    if isinstance(array, StoredArray) and array.is_unread:
        array = array.subset()  # a lazy result must not follow later changes to its input
    return array, mask, None


class _NDData(Container):
    has_header = True

    def __init__(self, original: Any) -> None:
        super().__init__(original.data)
        self.original, self.meta, self.uncertainty = original, original.meta, original.uncertainty
        self.needs_fits_wcs = is_a(original, "astropy.nddata", "CCDData")
        with quietly():
            self.unit = original.unit
        if original.mask is not None and not marks_only_gaps(original.mask, self.data):
            self.mask = original.mask if self.mask is None else self.mask | original.mask

    @property
    def wcs(self) -> Any:
        return self.original.wcs

    def rebuild(self, parts: Parts) -> Any:
        planes = {"mask": parts.mask, "uncertainty": parts.uncertainty}
        return type(self.original)(
            parts.data, meta=parts.meta, wcs=parts.wcs, unit=self.unit, **planes
        )


class _Map(_NDData):
    """Its coordinates live in its header, and sunpy derives the WCS from there."""

    wcs_in_header = True

    def __init__(self, original: Any) -> None:
        if 0 < sum(f"cd{i}_{j}" in original.meta for i in "12" for j in "12") < 4:
            original = copy(original)
            original.meta = deepcopy(original.meta)
            Cards(original.meta).fill_cd_matrix()
        super().__init__(original)

    @property
    def wcs(self) -> Any:
        with quietly():
            return self.original.wcs

    def rebuild(self, parts: Parts) -> Any:
        with quietly():
            made = type(self.original)(
                parts.data, parts.meta, mask=parts.mask, uncertainty=parts.uncertainty
            )
            # Subclasses overwrite whatever the constructor is given.
            made.plot_settings.update(deepcopy(self.original.plot_settings))
        return made

    def measured(self, data: Array, step: Step, keeps_unit: bool) -> Any:
        """Return a generic Map: an instrument's own class would impose its unit and colours."""
        with quietly():
            header = self.wcs.to_header()
            if keeps_unit and self.unit is not None:
                header["BUNIT"] = str(self.unit)
            Cards(header).record(step)
            missing = np.isnan(data)
            return sys.modules["sunpy.map"].GenericMap(
                data,
                dict(header) | {"HISTORY": str(header["HISTORY"])},
                mask=missing if missing.any() else None,
            )


class _NDCube(_NDData):
    """It adds lookup tables of coordinates, and metadata that may run along an axis."""

    def _tables(self) -> Iterator[tuple[str, tuple[int, ...], Any, Any]]:
        """Yield each extra coordinate's name, array axes, values and physical types."""
        cube = self.original
        for name in cube.extra_coords.keys():  # noqa: SIM118  (not a dict)
            table = cube.extra_coords[name]
            axes = tuple(self.data.ndim - 1 - int(axis) for axis in table.mapping)
            kinds = table.wcs.world_axis_physical_types
            if name == table.keys()[0]:  # a SkyCoord has two names
                names = table.keys() if len(kinds) > 1 else name
                values = cube.axis_world_coords(wcs=table)[0]
                yield names, axes, values, kinds if len(kinds) > 1 else kinds[0]

    def frame_times(self, indices: Array) -> Array | None:
        for _, axes, values, _ in self._tables():
            if axes == (0,) and is_time(values):
                return coordinates.clock_readings(values[indices])
        return super().frame_times(indices)

    def copy_meta(self, frames: Array | None, ndim: int) -> Any:
        axes = getattr(self.meta, "axes", None)
        if frames is None or axes is None:
            return super().copy_meta(frames, ndim)
        values, new_axes = deepcopy(dict(self.meta)), {}
        for key, along in axes.items():
            along = list(along)
            if along == [0] and np.shape(values[key])[:1] == self.data.shape[:1]:
                values[key] = _of_frames(values[key], frames)
            elif 0 in along and np.ndim(values[key]) == len(along):
                values[key] = np.take(values[key], frames, along.index(0))
            if ndim == 3 or 0 not in along:
                new_axes[key] = [axis - (3 - ndim) for axis in along]
        self._keep_listed(Cards(values), frames, ndim)
        new_axes = {key: along for key, along in new_axes.items() if key in values}
        shape = (len(frames), *self.data.shape[1:])[-ndim:]
        return type(self.meta)(values, deepcopy(self.meta.key_comments), new_axes, shape)

    def rebuild(self, parts: Parts) -> Any:
        if parts.upsample > 1 and hasattr(parts.meta, "axes"):
            parts.meta = _on_finer_pixels(parts.meta, parts.upsample)
        made = super().rebuild(parts)
        copy_global_coords(self.original, made)
        dropped = self.data.ndim - parts.data.ndim
        for name, axes, values, kind in self._tables():
            if parts.frames is not None and 0 in axes:
                values = values[parts.frames]
            if parts.upsample > 1 and max(axes) >= self.data.ndim - 2:
                if is_a(values, "astropy.coordinates", "SkyCoord") or len(axes) > 1:
                    warn(f"upsample leaves out the extra coordinate {name}. Use the WCS instead.")
                    continue
                values = _subdivided(values, parts.upsample)
            if not (dropped and 0 in axes):
                moved = tuple(axis - dropped for axis in axes)
                made.extra_coords.add(
                    name, moved if len(moved) > 1 else moved[0], deepcopy(values), kind
                )
            elif is_time(values) or isinstance(values, u.Quantity):
                made.global_coords.add(name, kind, values.mean())
        return made


def copy_global_coords(old: Any, new: Any) -> None:
    """Give a new NDCube those global coordinates of an old one that it lacks."""
    known = old.global_coords
    for name in set(known) - set(new.global_coords):
        if isinstance(kind := known.physical_types[name], str):
            new.global_coords.add(name, kind, deepcopy(known[name]))


def _on_finer_pixels(meta: Any, upsample: int) -> Any:
    """Return an image's NDMeta, in which finer pixels repeat the value of the pixel they divide."""
    values = dict(meta)
    for key, along in meta.axes.items():
        if np.shape(values[key]) == tuple(meta.data_shape[axis] for axis in along):
            for axis in range(len(along)):
                values[key] = np.repeat(values[key], upsample, axis)
    shape = upsample * np.asarray(meta.data_shape)
    return type(meta)(values, meta.key_comments, meta.axes, shape)


def _subdivided(values: Any, upsample: int) -> Any:
    """Return a table's values at the centres of finer pixels, extrapolated at its two ends."""
    places = (np.arange(upsample * len(values)) + 0.5) / upsample - 0.5
    before = np.clip(places.astype(int), 0, len(values) - 2)
    return values[before] + (values[before + 1] - values[before]) * (places - before)


def is_container(value: Any) -> bool:
    """Tell whether `wrap` takes a value."""
    if isinstance(value, Container) or is_a(value, "astropy.nddata", "NDData"):
        return True
    return all(hasattr(value, name) for name in ("shape", "dtype", "ndim", "__getitem__"))


def wrap(value: Any) -> Container:
    """Take a container apart, without reading its pixels."""
    if is_a(value, "sunpy.map", "GenericMap"):
        container: Container = _Map(value)
    elif is_a(value, "ndcube", "NDCube"):
        container = _NDCube(value)
    elif is_a(value, "astropy.nddata", "NDData"):
        container = _NDData(value)
    else:
        container = value if isinstance(value, Container) else Container(value)
    if np.dtype(container.data.dtype).kind not in "iuf":
        raise TypeError(
            f"Pixels must be real numbers, but these are {container.data.dtype}. "
            "Convert them to integers or floats first."
        )
    if 0 in container.data.shape:
        raise ValueError(
            f"The data are empty, with shape {container.data.shape}. Check the slicing."
        )
    return container

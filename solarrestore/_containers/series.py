"""A time series: the images of one channel or of several, and new ones that share a grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from solarrestore._containers import pointing
from solarrestore._containers.axes import check_exposures
from solarrestore._containers.burst import Burst
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, Step
from solarrestore._containers.computed import ComputedWindows
from solarrestore._containers.kinds import Container, Parts, wrap
from solarrestore._containers.layouts import CubeBurst, ListBurst
from solarrestore._containers.nesting import Nesting, unpack
from solarrestore._containers.parts import copy_uncertainty, new_parts, point, regrid
from solarrestore._containers.replacement import scaled_uncertainty
from solarrestore._containers.stored import StoredArray
from solarrestore._containers.times import middle_time, summarise_cube
from solarrestore._kernels.frames import Array

Name = str | None
_SAME_GRID = np.eye(2, 3)


def is_dict_series(value: Any) -> bool:
    """Tell whether a value is a list of dicts, as the deconvolver makes of a list of Channels."""
    is_list = isinstance(value, list | tuple) and bool(value)
    return is_list and all(isinstance(item, dict) for item in value)


def by_channel(series: Any) -> dict[Name, Any]:
    """Return each channel's images. A plain series is one channel, which has no name."""
    if not is_dict_series(series):
        return {None: series}
    names = list(series[0])
    for index, images in enumerate(series):
        if not names or set(images) != set(names):
            raise ValueError(
                f"Item {index} has the channels {list(images)}, and item 0 has {names}. Give every "
                "item the same ones, and at least one."
            )
    return {name: [images[name] for images in series] for name in names}


def as_series(channels: Mapping[Name, Any]) -> Any:
    """Undo `by_channel`."""
    if None in channels:
        return channels[None]
    items = zip(*channels.values(), strict=True)
    return [dict(zip(channels, images, strict=True)) for images in items]


def images_in_cube(cube: Any) -> list[Any]:
    """Return a cube's planes as images with their own times and coordinates, still unread."""
    from astropy.nddata import NDData  # slow to load

    burst, cache = unpack(cube).only("A series", Nesting.BURST), FrameCache()
    check_exposures(burst, "A series")
    container, times, images = burst.container(0), burst.frame_times(), []
    dtype = np.result_type(np.float32, container.data.dtype)
    for index in range(len(burst)):
        data = StoredArray(ComputedWindows(burst.read, burst.shape, dtype, cache, index), None)
        cards = Cards(container.copy_meta(np.array([index]), 2))
        cards.describe(data, same_values=False)
        if times is not None:
            summarise_cube(cards, times[[index]])
        errors, wcs = copy_uncertainty(container.uncertainty, index), burst.frame_wcs(index)
        images.append(NDData(data, errors, None, wcs, cards.meta, container.unit))
    return images


def image_times(series: Burst) -> Array | None:
    """Return the middle of each image's exposures, if that is known of all."""
    if series.is_cube:
        return series.frame_times()
    times = [middle_time(series.container(index).cards) for index in range(len(series))]
    return series.frame_times() if any(time is None for time in times) else np.array(times)


def stated_angles(series: Burst) -> Array:
    """Return the radians by which each image's coordinates say that it is turned from the first."""
    every = np.arange(len(series))
    if series.is_cube or series.shares_pointing(every):
        return np.zeros(len(series))
    wcses = [series.frame_wcs(index) for index in range(len(series))]
    try:
        maps = np.array([pointing.linear_map(wcses[0], wcs, series.shape) for wcs in wcses])
    except ValueError:  # the user gets this error later, when the result is built
        return np.zeros(len(series))
    angles = np.arctan2(maps[:, 0, 1] - maps[:, 1, 0], maps[:, 0, 0] + maps[:, 1, 1])
    return np.unwrap(np.nan_to_num(angles))


def on_one_grid(
    series: Burst,
    data: list[Array],
    steps: Sequence[Step],
    shifts: Array,
    warps: Array,
    move: Callable[[int, Array], Array],
    factors: Array,
) -> Any:
    """Return a series of `Burst.new_data`, with the mean of its images' coordinates.

    ``steps`` has one for each container. ``move`` takes an image's index and one of its planes to
    the new pixels, and ``factors`` are what each image's errors are multiplied by.
    """
    every = np.arange(len(series))

    def moved_uncertainty(container: Container, indices: Array) -> Any:
        factor = factors[indices, None, None] if series.is_cube else factors[indices[0]]
        if (scaled := scaled_uncertainty(container, factor)) is None:
            return None
        planes = zip(indices.tolist(), scaled.array.reshape(-1, *series.shape), strict=True)
        array = np.array([move(*plane) for plane in planes], data[indices[0]].dtype)
        return type(scaled)(array.reshape(container.data.shape), unit=scaled.unit)

    def parts_of(index: int) -> Parts:
        container, indices = series.container(index), every if series.is_cube else every[[index]]
        parts = new_parts(container, data[index], steps[index], every if series.is_cube else None)
        parts.uncertainty = moved_uncertainty(container, indices)
        return parts

    mean = series.pointings(every, shifts, warps, are_combined=True)
    if isinstance(series, CubeBurst):
        return series.steadied(parts_of(0), every, np.array([to.offset for to in mean]))
    point(parts := parts_of(0), series.container(0), series.frame_wcs, 0, mean[0])
    images = [series.container(0).rebuild(parts)]
    first = wrap(images[0])
    for index in every[1:].tolist():
        container, parts = series.container(index), parts_of(index)
        if container.has_header:
            own = None if container.wcs_in_header else series.frame_wcs(index)
            regrid(parts, container, own, first, _SAME_GRID)
            keep_dates(parts.wcs, own)
        images.append(container.rebuild(parts))
    return cast(ListBurst, series).collected(images)


def keep_dates(wcs: Any, own: Any) -> None:
    """Give a FITS WCS that was copied from another image the dates of this one's."""
    if pointing.can_turn(wcs) and pointing.can_turn(own):
        for kind in ("obs", "beg", "avg", "end"):
            for name in f"date{kind}", f"mjd{kind}":
                setattr(wcs.wcs, name, getattr(own.wcs, name))

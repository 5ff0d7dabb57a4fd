"""Gives a lazy result for dask arrays. The work itself is done on arrays in memory."""

import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from solarrestore._containers.classes import is_a
from solarrestore._containers.color import unpack_colors
from solarrestore._containers.nesting import Nesting

Function = TypeVar("Function", bound=Callable[..., Any])
_UNKNOWN_LENGTH = 2  # stands in for the length of a selection that is yet to be made


class Yield(enum.Enum):
    """What a function makes of one burst."""

    SCORES = "a number for each frame"
    MAPS = "one plane for each frame"
    FRAMES = "each frame"
    SOME_FRAMES = "an unknown number of frames"
    IMAGE = "one image"


def is_lazy(value: Any) -> bool:
    """Tell whether a value is a dask array, or a list that holds nothing else."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_lazy, value))
    return is_a(value, "dask.array", "Array")


def stand_in(value: Any) -> Any:
    """Return a value in which each dask array is a blank of its shape, fit for checking."""
    if isinstance(value, list | tuple) and is_lazy(value):
        return [stand_in(item) for item in value]
    if not is_lazy(value):
        return value
    if np.isnan(value.shape[1:]).any() or (value.ndim < 3 and np.isnan(value.shape).any()):
        raise ValueError("The images' shape is unknown. Call compute_chunk_sizes on the array.")
    shape = [_UNKNOWN_LENGTH if np.isnan(length) else length for length in value.shape]
    return np.broadcast_to(np.zeros((), value.dtype), shape)


def defer(
    function: Callable[..., Any],
    value: Any,
    kind: Yield,
    dtype: Callable[[Any], Any],
    *,
    by_frame: bool = False,
    channel_axis: int | None = None,
    upsample: int = 1,
    first: tuple[Any, ...] = (),
) -> Any:
    """Return ``function(*first, value)`` as dask arrays. ``dtype`` maps the input's type to theirs.

    If the function treats frames ``by_frame``, each task takes a few. Otherwise it takes a burst,
    and its image may have ``upsample`` pixels along each of the frames'.
    """
    import dask
    import dask.array as da

    samples = unpack_colors(stand_in(value), channel_axis)
    is_list, is_bursts = isinstance(value, list | tuple), samples.nesting is Nesting.BURSTS
    by_frame = by_frame and all(hasattr(truth, "__len__") for truth in first)
    if is_bursts or (is_list and by_frame):
        # Each item has its own truth, unless a single image is the truth of all.
        shared = [unpack_colors(stand_in(x), channel_axis).nesting is Nesting.IMAGE for x in first]
        pairs = list(zip(first, shared, strict=True))
        if any(not is_shared and len(x) != len(value) for x, is_shared in pairs):
            raise ValueError("Pass one truth for all the images, or one for each.")
        options: dict[str, Any] = {"by_frame": by_frame, "channel_axis": channel_axis}
        options["upsample"] = upsample
        firsts = [
            tuple(x if is_shared else x[i] for x, is_shared in pairs) for i in range(len(value))
        ]
        parts = [
            defer(function, x, kind, dtype, first=firsts[i], **options) for i, x in enumerate(value)
        ]
        stacks = not is_bursts if kind is Yield.SCORES else not is_list and kind in _FRAMEWISE
        return da.stack(parts) if stacks else parts

    burst, arrays = samples.bursts[0], value if is_list else [value]
    count = () if samples.nesting is Nesting.IMAGE else (len(value) if is_list else value.shape[0],)
    frame = arrays[0].shape[-2 if channel_axis is None else -3 :]
    shape = {
        Yield.SCORES: lambda: count,
        Yield.MAPS: lambda: (*count, *burst.shape),
        Yield.FRAMES: lambda: (*count, *frame),
        Yield.SOME_FRAMES: lambda: (np.nan, *frame),
        Yield.IMAGE: lambda: tuple(
            length if axis == getattr(burst, "axis", None) else upsample * length
            for axis, length in enumerate(frame)
        ),
    }[kind]()
    meta = np.empty((0,) * len(shape), dtype(np.result_type(*(array.dtype for array in arrays))))
    if kind is not Yield.SCORES and np.ma.isMA(arrays[0]._meta):
        meta = np.ma.MaskedArray(meta)

    if by_frame and count and not first and not np.isnan(count[0]):
        blocks = value.rechunk({0: "auto"} | dict.fromkeys(range(1, value.ndim), -1))
        tasks = blocks.to_delayed().ravel()
        return da.concatenate(
            [
                da.from_delayed(dask.delayed(_array)(function, task), (n, *shape[1:]), meta=meta)
                for task, n in zip(tasks, blocks.chunks[0], strict=True)
            ]
        )
    whole = da.from_delayed(dask.delayed(_array)(function, *first, value), shape, meta=meta)
    return list(whole) if is_list and kind in _FRAMEWISE else whole


_FRAMEWISE = (Yield.MAPS, Yield.FRAMES)


def _array(function: Callable[..., Any], *arguments: Any) -> Any:
    result = function(*arguments)
    if isinstance(result, list | tuple):
        return (np.ma.stack if np.ma.isMA(result[0]) else np.stack)(result)
    return np.asanyarray(result)


def lazy_metric(kind: Yield = Yield.SCORES, n_images: int = 1) -> Callable[[Function], Function]:
    """Make a function of images, the last of which is the one judged, lazy for dask arrays."""

    def decorate(metric: Function) -> Function:
        signature = inspect.signature(metric)

        @functools.wraps(metric)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            if not any(map(is_lazy, (*arguments, *options.values()))):
                return metric(*arguments, **options)
            bound = signature.bind(*arguments, **options)
            bound.apply_defaults()
            *first, image = (bound.arguments.pop(name) for name in list(bound.arguments)[:n_images])
            if not is_lazy(image):
                return metric(*arguments, **options)
            return defer(
                functools.partial(wrapper, **bound.arguments),
                image,
                kind,
                lambda _: np.float64 if kind is Yield.SCORES else np.float32,
                by_frame=True,
                channel_axis=bound.arguments.get("channel_axis"),
                first=tuple(first),
            )

        return cast(Function, wrapper)

    return decorate

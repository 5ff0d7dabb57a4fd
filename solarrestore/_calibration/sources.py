"""Reads the parameters that give darks, flats and levels, in each of their forms."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import Burst, unpack
from solarrestore.io import read

_LEAST_SIDE = 5


def is_level(value: Any) -> bool:
    """Tell whether a parameter is one number, with or without a unit."""
    return isinstance(value, numbers.Number) or (isinstance(value, np.ndarray) and not value.ndim)


def check_level(name: str, value: Any) -> None:
    """Raise an error unless a parameter is a finite level."""
    message = f"{name} must be a finite number, with or without a unit, not {value!r}."
    if not is_level(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(message)
    if not np.isfinite(value):
        raise ValueError(message)


def level_for(name: str, value: Any, burst: Burst) -> float:
    """Return a level in a burst's unit. As with images, bare numbers are taken to be in either."""
    if not isinstance(value, u.Quantity) or burst.unit is None:
        return float(getattr(value, "value", value))
    if not value.unit.is_equivalent(burst.unit):
        raise u.UnitConversionError(
            f"{name} is in '{value.unit}', but the frames are in '{burst.unit}'. Give them "
            "convertible units."
        )
    return float(value.to_value(burst.unit))


def for_channel(name: str, value: Any, channel: str) -> Any:
    """Return a channel's own dark or flat. Only a level or "self" can serve every camera.

    The states of a scan, such as ``nb.b0.t03.s1``, also take that of ``nb.b0`` or of ``nb``.
    """
    while isinstance(value, Mapping) and channel:
        if channel in value:
            return value[channel]
        channel = channel.rpartition(".")[0]
    if value is None or is_level(value) or (isinstance(value, str) and value == "self"):
        return value
    raise ValueError(
        f"each camera has its own {name}. Pass a dict with an entry for every channel, which is "
        "None where none is needed."
    )


def is_mosaic(burst: Burst) -> bool:
    """Tell whether frames are a colour camera's own pixels."""
    return burst.container(0).cards.get("SR_BAYER") is not None


def opened(name: str, value: Any, as_mosaic: bool) -> Burst | None:
    """Return the frames that a parameter is or names, unless it is a level.

    With ``as_mosaic``, the files of a colour camera give its own pixels, as the frames do.
    """
    if value is None or is_level(value):
        return None
    paths = value if isinstance(value, list | tuple) else [value]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        value = read(paths, lazy=True)
        if as_mosaic and unpack(value).bursts[0].is_interpolated:
            value = read(paths, channel="mosaic", lazy=True)
    try:
        samples = unpack(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be images or their files. {error}") from None
    if len(samples.bursts) > 1:
        raise ValueError(f"{name} must be one burst, but is several. Pass one of them.")
    check_size(samples.bursts[0], name)
    return samples.bursts[0]


def check_size(burst: Burst, name: str) -> None:
    """Raise an error if frames are so small that their last axis must hold colours."""
    if min(burst.shape) < _LEAST_SIDE:
        raise ValueError(
            f"DarkFlatCorrector needs {name} of at least {_LEAST_SIDE} pixels a side, not "
            f"{burst.shape}. Pass one colour, with the frames along the first axis."
        )


def described(burst: Burst | None) -> str | None:
    """Return what a header's history says of some darks or flats."""
    if burst is None:
        return None
    file = burst.container(0).cards.get("SR_FILE")
    return f"{len(burst)} frame(s)" + (f" from {file}" if file else "")

"""New values for some pixels of a frame, which leave all others bit for bit as they are."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from solarrestore._containers.cache import Spool
from solarrestore._containers.kinds import Container
from solarrestore._kernels.frames import Array

_POWERS = {"std": 1, "var": 2, "ivar": -2}


@dataclass(frozen=True)
class Replacement:
    """The values and any uncertainties, as their frame stores them, at some flat indices."""

    at: Any
    values: Any
    uncertainties: Array | None = None

    def mask(self, shape: tuple[int, int]) -> Array:
        """Return which pixels of a frame are replaced."""
        where = np.zeros(shape, bool)
        where.put(self.at[:], True)
        return where

    def spooled(self, spool: Spool) -> Self:
        """Return the same with its arrays on disk, if there is room."""
        at, values = (spool.put(array) or array for array in (self.at[:], self.values[:]))
        return replace(self, at=at, values=values)


def _indices(where: Array) -> Array:
    return np.flatnonzero(where).astype(np.min_scalar_type(where.size))


def stored_uncertainty(container: Container) -> Array | None:
    """Return a container's uncertainty with the shape of its data."""
    if container.uncertainty is None:
        return None
    return np.broadcast_to(container.uncertainty.array, container.data.shape)


def scaled_uncertainty(container: Container, gain: Any) -> Any:
    """Return a container's uncertainty once its pixels are multiplied by a gain."""
    if (stored := stored_uncertainty(container)) is None:
        return None
    old = container.uncertainty
    return type(old)(stored * gain ** _POWERS.get(old.uncertainty_type, np.nan), unit=old.unit)


def held(container: Container, frame: Any, where: Array) -> Replacement:
    """Return what some pixels hold now. ``frame`` indexes the container's data."""
    stored = stored_uncertainty(container)
    values = np.asarray(container.data[frame])[where]
    return Replacement(_indices(where), values, None if stored is None else stored[frame][where])


def encoded(
    container: Container, frame: Any, where: Array, values: Array, errors: Array | None
) -> Replacement:
    """Return a replacement from floats and their standard errors, both in the container's unit."""
    dtype = container.data.dtype
    if dtype.kind == "f":
        values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    else:
        values = whole_numbers(values, dtype, container.blank)
    stored = stored_uncertainty(container)
    if stored is None or errors is None:
        return Replacement(_indices(where), values)
    return Replacement(
        _indices(where), values, _uncertainties(container, stored[frame], where, errors)
    )


def whole_numbers(values: Array, dtype: np.dtype[Any], blank: float | None) -> Array:
    """Return the nearest integers of a type, other than the one that marks a missing pixel."""
    limits = np.iinfo(dtype)
    highest = np.nextafter(float(limits.max + 1), 0)
    values = np.clip(np.rint(values.astype(float)), limits.min, highest).astype(dtype)
    if blank is not None and limits.min <= blank <= limits.max:
        values[values == blank] = blank + (1 if blank < limits.max else -1)
    return values


def _stored_form(container: Container) -> tuple[float, float]:
    """Return the power of a standard deviation that is stored, or NaN, and its unit's factor."""
    power, unit = _POWERS.get(container.uncertainty.uncertainty_type), container.uncertainty.unit
    if power is None:
        return np.nan, np.nan
    return power, 1.0 if unit is None or container.unit is None else (container.unit**power).to(
        unit
    )


def deviations(container: Container, stored: Array) -> Array:
    """Return some of a container's uncertainty as standard deviations in its unit."""
    power, factor = _stored_form(container)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (stored.astype(float) / factor) ** (1 / power)


def _uncertainties(container: Container, stored: Array, where: Array, errors: Array) -> Array:
    """Return errors in the stored form, and never below the least stated nearby."""
    from scipy import ndimage  # slow to load

    (power, factor), stated = _stored_form(container), deviations(container, stored)
    nearby = ndimage.minimum_filter(np.where(np.isnan(stated), np.inf, stated), 5)[where]
    with np.errstate(divide="ignore"):
        return np.maximum(errors, np.where(np.isinf(nearby), 0, nearby)) ** power * factor

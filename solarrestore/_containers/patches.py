"""New values for some pixels of a frame, which leave all others bit for bit as they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from solarrestore._containers.kinds import Container
from solarrestore._kernels.frames import Array

_POWERS = {"std": 1, "var": 2, "ivar": -2}


@dataclass(frozen=True)
class Patch:
    """The values and any uncertainties of the pixels ``where``, as their frame stores them."""

    where: Array
    values: Array
    uncertainties: Array | None = None


def stored_uncertainty(container: Container) -> Array | None:
    """Return a container's uncertainty with the shape of its data."""
    if container.uncertainty is None:
        return None
    return np.broadcast_to(container.uncertainty.array, container.data.shape)


def held(container: Container, frame: Any, where: Array) -> Patch:
    """Return what some pixels hold now. ``frame`` indexes the container's data."""
    stored = stored_uncertainty(container)
    values = np.asarray(container.data[frame])[where]
    return Patch(where, values, None if stored is None else stored[frame][where])


def encoded(
    container: Container, frame: Any, where: Array, values: Array, errors: Array | None
) -> Patch:
    """Return a patch from floats and their standard errors, both in the container's unit."""
    dtype = container.data.dtype
    if dtype.kind == "f":
        values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    else:
        limits = np.iinfo(dtype)
        highest = np.nextafter(float(limits.max + 1), 0)
        values = np.clip(np.rint(values.astype(float)), limits.min, highest).astype(dtype)
        if container.blank is not None:
            values[values == container.blank] = container.blank + (
                1 if container.blank < limits.max else -1
            )
    stored = stored_uncertainty(container)
    if stored is None or errors is None:
        return Patch(where, values)
    return Patch(where, values, _uncertainties(container, stored[frame], where, errors))


def _uncertainties(container: Container, stored: Array, where: Array, errors: Array) -> Array:
    """Return errors in the stored form, and never below the least stated nearby."""
    power = _POWERS.get(container.uncertainty.uncertainty_type)
    if power is None:
        return np.full(len(errors), np.nan)
    unit = container.uncertainty.unit
    factor = 1.0 if unit is None or container.unit is None else (container.unit**power).to(unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        stated = (stored.astype(float) / factor) ** (1 / power)
        nearby = ndimage.minimum_filter(np.where(np.isnan(stated), np.inf, stated), 5)[where]
        return np.maximum(errors, np.where(np.isinf(nearby), 0, nearby)) ** power * factor

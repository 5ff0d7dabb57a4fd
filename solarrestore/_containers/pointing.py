"""The coordinates of frames that were moved onto their mean geometry.

The point q of that geometry, counted from the centre, lay in frame j at

    B_j (shift_j + (1 + G_j) q)

where G_j is the linear part of the frame's flow, such as the field's rotation. B_j is -1 for a
frame that was turned back after a meridian flip that its header knows of, and otherwise 1. The
point gets the mean of the coordinates that it had in the frames. Vectors are (row, column).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.coordinates import low_level
from solarrestore._kernels.frames import Array
from solarrestore._warn import warn

# Headers whose rotations and scales differ by fewer pixels in a corner count as alike. The user is
# told if they differ by more than the second number, and the alignment did not find the same.
_ALIKE, _MOST_APART = 0.02, 0.5
# The alignment may miss this share of the headers' difference, since the seeing turns a frame too.
_FOLLOWED = 0.5


@dataclass(frozen=True)
class Pointing:
    """New pixels, where q from the centre has the coordinates of a frame's ``offset + matrix @ q``.

    Without a matrix, they are only moved.
    """

    offset: Array
    matrix: Array | None = None


UNMOVED = Pointing(np.zeros(2))


def can_turn(wcs: Any) -> bool:
    """Tell whether a WCS can be given another rotation and scale."""
    return bool(is_fits_wcs(wcs) and not wcs.has_distortion)


def is_upside_down(wcs: Any, upright: Any, shape: tuple[int, int]) -> bool:
    """Tell whether a WCS is turned by about half a circle against another."""
    if not (can_turn(wcs) and can_turn(upright)):
        return False
    return bool((np.diag(linear_map(wcs, upright, shape)) < 0).all())


def to_mean(
    wcses: Sequence[Any],
    shifts: Array,
    shape: tuple[int, int],
    signs: Array,
    warps: Array | None,
    are_combined: bool,
) -> list[Pointing]:
    """Return each frame's pointing on the mean geometry, given its B in ``signs`` and its G.

    Frames that the alignment did not turn as their headers do keep their own coordinates,
    unless they ``are_combined`` into one image.
    """
    center, first = (np.array(shape) - 1) / 2, wcses[0]
    places = zip(wcses, center + signs[:, None] * shifts, strict=True)
    mean = np.mean([_carry(place, wcs, first) for wcs, place in places], axis=0)
    offsets = np.array([_carry(mean, first, wcs) for wcs in wcses]) - center
    offsets = np.where(np.abs(offsets) > 1e-4, offsets, 0)

    to_first = np.array([linear_map(wcs, first, shape) for wcs in wcses])
    matrices, is_free = signs[:, None, None] * np.eye(2), all(map(can_turn, wcses))
    apart, is_followed = _spread(to_first @ matrices, center), False
    if is_free and apart > _ALIKE:
        matrices = matrices if warps is None else matrices @ (np.eye(2) + warps)
        is_followed = _spread(to_first @ matrices, center) < _FOLLOWED * apart
        if is_followed or are_combined:
            matrices = np.linalg.inv(to_first) @ np.mean(to_first @ matrices, axis=0)
    if apart > _MOST_APART and not is_followed:
        if is_free and not are_combined:
            offsets = signs[:, None] * shifts
        warn(
            f"The frames' coordinates differ in scale or rotation, by {apart:.1f} pixels in a "
            "corner, and the alignment did not follow that. Check the headers, or reproject the "
            "frames first."
        )
    return [
        Pointing(offset, None if np.array_equal(matrix, np.eye(2)) else matrix)
        for offset, matrix in zip(offsets, matrices, strict=True)
    ]


def _carry(point: Array, source: Any, target: Any) -> Array:
    """Return the pixel of one WCS that has the coordinates of a pixel of another."""
    source, target = low_level(source), low_level(target)
    world = source.pixel_to_world_values(*point[::-1])
    units = zip(world, source.world_axis_units, target.world_axis_units, strict=True)
    values = [u.Unit(old).to(new, value) if old != new else value for value, old, new in units]
    return np.array(target.world_to_pixel_values(*values), float)[::-1]


def linear_map(source: Any, target: Any, shape: tuple[int, int]) -> Array:
    """Return the matrix that takes a step in one WCS's pixels to that in another's."""
    half = np.array(shape) / 2
    points = _carry(half[:, None] + np.c_[np.zeros(2), np.diag(half)], source, target)
    return (points[:, 1:] - points[:, :1]) / half


def _spread(matrices: Array, corner: Array) -> float:
    """Return the most pixels by which some matrices move a corner from where the first puts it."""
    return float((np.abs(matrices - matrices[0]) @ corner).max())

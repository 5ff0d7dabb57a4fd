"""Checks the modulation that a user gives, and carries it from a camera's pixels to an image's."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._polarimetry.inversion import STOKES, unseen
from solarrestore._polarimetry.matrix_files import read_matrix
from solarrestore._warn import warn

Beams = list[Array]
"""A matrix for each beam, as (states, 4) or (states, 4, rows, columns)."""
# No state can respond more to polarised light than to all light. This allows for a rough
# calibration, and is well below the 1.7 of a balanced matrix that was transposed or inverted.
_MOST_RESPONSE = 1.25
# Image motion brings the Sun from this many pixels beyond the camera's edge into an image.
_MARGIN = 16
_TYPICAL_STEP = 8  # every so many pixels suffice to find a field's typical matrix


def checked(modulation: Any) -> Beams | dict[str, Beams] | None:
    """Return the beams' matrices, for all bands or for each by its name."""
    if isinstance(modulation, Mapping):
        return {band: _beams(given) for band, given in modulation.items() if given is not None}
    return None if modulation is None else _beams(modulation)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _depth(value: Any) -> int:
    """Return the axes of an array or of nested lists. A file counts as a matrix."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return 2 if _is_path(value) else np.ndim(value)


def _beams(given: Any) -> Beams:
    lists_beams = isinstance(given, list | tuple) and _depth(given) in (3, 5)
    return [_matrix(beam) for beam in (given if lists_beams else [given])]


def _matrix(given: Any) -> Array:
    subject = f"The modulation in '{given}'" if _is_path(given) else "The modulation"
    values = read_matrix(Path(given)) if _is_path(given) else given
    try:
        matrix: Array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{subject} is no array of numbers. Give a matrix with a row for each state and a "
            "column for each of I, Q, U and V, or its file."
        ) from error
    if matrix.ndim not in (2, 4) or matrix.shape[1] != len(STOKES) or not matrix.size:
        raise ValueError(
            f"{subject} has the shape {matrix.shape}. Give (states, 4), with a column for each of "
            "I, Q, U and V, or (states, 4, rows, columns); and for two beams a list of two."
        )
    typical = _typical(matrix)
    if not np.isfinite(typical).all():
        raise ValueError(f"{subject} has elements that are NaN or infinite. Give each a value.")
    if lost := unseen(typical):
        apart = "" if len(lost) == 1 else " apart from each other"
        raise ValueError(
            f"{subject} cannot be inverted: it cannot see Stokes {' and '.join(lost)}{apart}. "
            "Check that it has a row for each state, at least four of which differ, and a column "
            "for each of I, Q, U and V."
        )
    if (np.linalg.norm(typical[:, 1:], axis=1) > _MOST_RESPONSE * typical[:, 0]).any():
        warn(
            f"{subject} has a state that responds more to Q, U and V than to I, which no "
            "polarimeter does. Check that it is not transposed, and not the demodulation matrix."
        )
    return matrix


def _typical(matrix: Array) -> Array:
    """Return a matrix, or the median of a field's where they are calibrated."""
    if matrix.ndim == 2:
        return matrix
    field = matrix.reshape(*matrix.shape[:2], -1)
    calibrated = np.flatnonzero(np.isfinite(field).all(axis=(0, 1)) & field.any(axis=(0, 1)))
    if not len(calibrated):
        return field[..., 0]
    return np.median(field[..., calibrated[::_TYPICAL_STEP]], axis=2)


def row_at(row: Array, placement: Array | None, pixels: Array) -> Array:
    """Return a state's row of a matrix at an image's (2, count) pixels, as (count or 1, 4).

    ``placement`` takes those pixels to the camera's. Well beyond its edge the row is NaN.
    """
    if row.ndim == 1:
        return row[None]
    if placement is None:
        return row[:, pixels[0], pixels[1]].T
    places = placement[:, :2] @ pixels + placement[:, 2:]
    values = np.array([ndimage.map_coordinates(e, places, order=1, mode="nearest") for e in row])
    last = np.array(row.shape[1:])[:, None] - 1
    values[:, ((places < -_MARGIN) | (places > last + _MARGIN)).any(axis=0)] = np.nan
    return values.T

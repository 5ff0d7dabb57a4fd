"""Zernike polynomials in Noll's order and normalisation, and their place among a pupil's modes.

The angle runs from the image's columns (x) toward its rows (y). A wavefront ``w`` in waves gives
the PSF ``abs(fft2(pupil * exp(2j * pi * w))) ** 2``.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from solarrestore._kernels.frames import Array
from solarrestore._optics.pupil import Pupil

DEFOCUS = 3  # its place, counted from the piston's 0
PEAK_TO_VALLEY = 2 * np.sqrt(3)  # of a unit of defocus
_MOST_ZERNIKES = 120  # a pupil's grid holds no more


def noll_orders(count: int) -> list[tuple[int, int]]:
    """Return the first polynomials' radial and azimuthal orders; a negative one is a sine."""
    pairs = [
        (n, m)
        for n in range(int(np.sqrt(2 * count)) + 1)
        for m in sorted(abs(m) for m in range(-n, n + 1, 2))
    ]
    return [(n, -m if index % 2 else m) for index, (n, m) in enumerate(pairs[:count], 1)]


def zernikes(count: int, y: Array, x: Array) -> Array:
    """Return the first polynomials at some points of the unit disc."""
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    return np.array(
        [
            np.sqrt((n + 1) * (2 if m else 1))
            * special.eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
            * radius ** abs(m)
            * (np.sin if m < 0 else np.cos)(abs(m) * angle)
            for n, m in noll_orders(count)
        ]
    )


@lru_cache(maxsize=8)
def as_modes(pupil: Pupil, count: int) -> Array:
    """Return a wave of each polynomial as the radians in each (parity, mode) of a pupil."""
    inside, (y, x) = np.flatnonzero(pupil.amplitude), pupil.positions
    coefficients = np.zeros((count, *pupil.variances.shape))
    for modes, values, (_, m) in zip(
        coefficients, zernikes(count, y, x), noll_orders(count), strict=True
    ):
        parity = 2 * (m < 0) + (m + (m < 0)) % 2
        modes[parity] = 2 * np.pi * pupil.modes[parity][:, inside] @ values / len(inside)
    return coefficients


def from_modes(pupil: Pupil, modes: Array, count: int) -> Array:
    """Return the polynomials, in waves, that fit a wavefront best. Piston and tilts are zero."""
    fitted = np.linalg.lstsq(as_modes(pupil, count)[1:].reshape(count - 1, -1).T, modes.ravel())[0]
    return np.r_[0, 0, 0, fitted[2:]]


def check_zernikes(value: Any, most: float) -> tuple[float, ...]:
    """Return the parameter ``static_zernikes``, which may amount to so many waves rms."""
    if value is None:
        return ()
    has_unit, values = getattr(value, "unit", "") != "", np.asarray(value)
    is_list = values.ndim == 1 and values.dtype.kind in "iuf" and np.isfinite(values).all()
    if has_unit or not is_list or not DEFOCUS < len(values) <= _MOST_ZERNIKES:
        raise ValueError(
            f"static_zernikes must be a list of {DEFOCUS + 1} to {_MOST_ZERNIKES} plain numbers: "
            "Noll's coefficients in waves, beginning with the piston and the two tilts."
        )
    if (rms := np.linalg.norm(values[DEFOCUS:])) > most:
        raise ValueError(
            f"static_zernikes amount to {rms:.3g} waves rms, and the most is {most}. "
            "Give them in waves, not in radians or nanometres."
        )
    return tuple(map(float, values))

"""Fourier transforms of frames in `lanes`, as small real matrix products.

A real image splits into four parities: parity ``p`` is odd along the rows if ``p & 2`` and along
the columns if ``p & 1``. Each is a quadrant, and takes one cosine or sine transform along each
axis. Only the frequencies that are wanted are computed, so this is faster than an FFT.

A spectrum is held "folded": its four parts are the real and imaginary ones at (+ky, kx) and then at
(-ky, kx), for ky, kx >= 0. In lanes its shape is (group, 4, frequency, lane).
"""

from typing import Any

import numpy as np
from numba import types

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import by_address, subroutine
from solarrestore._simd.lanes import LANES, empty, load, store
from solarrestore._simd.products import product
from solarrestore._simd.rows import from_lanes, to_lanes


@subroutine
def mixed(parts: Any) -> Any:
    """Turn four parities into four quadrants, or quadrants into four times the parities."""
    a, b, c, d = parts[0] + parts[1], parts[0] - parts[1], parts[2] + parts[3], parts[2] - parts[3]
    return a + c, b + d, a - c, b - d


@subroutine
def folded(parities: Any) -> Any:
    """Turn the transforms of four parities into a spectrum."""
    a, b, c, d = parities
    return a - d, 0 - b - c, a + d, c - b


@subroutine
def unfolded(spectrum: Any) -> Any:
    """Return twice what `folded` was given."""
    a, b, c, d = spectrum
    return a + c, 0 - b - d, d - b, c - a


@subroutine
def load_four(array: Array, first: int, apart: int) -> Any:
    """Return four vectors that lie evenly apart."""
    a, b = load(array, first), load(array, first + apart)
    return a, b, load(array, first + 2 * apart), load(array, first + 3 * apart)


@subroutine
def store_four(array: Array, first: int, apart: int, parts: Any) -> None:
    """Replace four vectors that lie evenly apart."""
    store(array, first, parts[0])
    store(array, first + apart, parts[1])
    store(array, first + 2 * apart, parts[2])
    store(array, first + 3 * apart, parts[3])


@kernel
def _transform(down: Array, across: Array, parts: Array, out: Array, halfway: Array) -> None:
    """Take each parity's (row, column, plane) to (plane, row, column).

    ``down`` and ``across`` each stack the matrices for even and for odd parts, shaped (old, new).
    """
    planes = parts.shape[1] // (down.shape[1] * across.shape[1] * LANES)
    for parity in range(4):
        product(down[parity >> 1], parts[parity], halfway, across.shape[1] * planes)
        product(across[parity & 1], halfway, out[parity], planes * down.shape[2])


_MATRICES, _PARTS = types.float32[:, :, ::1], types.float32[:, ::1]
transform = by_address(_transform, _MATRICES, _MATRICES, _PARTS, _PARTS, types.float32[::1])


@kernel
def unfold_squares(spectra: Array, out: Array) -> None:
    """Write folded spectra as squares of frequencies with zero in the middle.

    ``out`` is (frame, row, column) for a real quantity, which has two parts instead of four. For a
    complex one, each row holds pairs of real and imaginary parts.
    """
    parts, size, side = spectra.shape[1] // 2, spectra.shape[2], out.shape[1]
    middle = side // 2
    row = empty(side * parts * LANES)
    for group in range(len(spectra)):
        for y in range(side):
            # The left half of a row is the conjugate of the right half of the opposite row.
            right, left = (0, 1) if y >= middle else (1, 0)
            for part in range(parts):
                start = (2 * group * parts + part) * size + abs(y - middle) * (middle + 1)
                for k in range(middle + 1):
                    opposite = load(spectra, start + left * parts * size + k)
                    store(row, (middle - k) * parts + part, opposite * (1 - 2 * part))
                    value = load(spectra, start + right * parts * size + k)
                    store(row, (middle + k) * parts + part, value)
            from_lanes(row, 0, out, group * LANES, y)


@kernel
def fold_squares(squares: Array, factors: Array) -> Array:
    """Undo `unfold_squares` for the Hermitian part of complex squares, times some factors."""
    side, size = squares.shape[1], len(factors)
    middle = side // 2
    spectra = np.empty((-(-len(squares) // LANES), 4, size, LANES), np.float32)
    rows = empty(4 * side * LANES)
    for group in range(len(spectra)):
        for y in range(middle + 1):
            to_lanes(squares, group * LANES, middle + y, rows, 0)
            to_lanes(squares, group * LANES, middle - y, rows, 2 * side)
            for half in range(2):
                for k in range(middle + 1):
                    here = 2 * (half * side + middle + k)
                    opposite = 2 * ((1 - half) * side + middle - k)
                    frequency = y * (middle + 1) + k
                    at, factor = (4 * group + 2 * half) * size + frequency, factors[frequency] / 2
                    store(spectra, at, (load(rows, here) + load(rows, opposite)) * factor)
                    imaginary = load(rows, here + 1) - load(rows, opposite + 1)
                    store(spectra, at + size, imaginary * factor)
    return spectra

"""The compiled `~solarrestore._speckle.spectrum.strip_spectra`.

An image's even part needs only the cosines and its odd part only the sines, which halves the work.
The whole strip is transformed downward first, with neighbouring columns in `lanes`, so patches that
overlap share that step. Then each patch is transformed across, with eight images in the lanes.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import subroutine
from solarrestore._simd.lanes import LANES, empty, load, store, zeros
from solarrestore._simd.products import product
from solarrestore._simd.rows import from_lanes, to_lanes


def strip_spectra(images: Array, top: int, lefts: Array, waves: Array, border: int) -> Array:
    """Return the spectra of a row of patches, as (patch, image, frequency)."""
    (count, rows, columns), (size, cycles) = images.shape, waves.shape
    if min(top, lefts.min()) < 0 or top + size > rows or lefts.max() + size > columns:
        raise ValueError("the patches must lie within the images")
    if not 0 <= border < cycles:
        raise ValueError("the border must lie within the waves' frequencies")
    half = waves[: (size + 1) // 2]
    halves = np.array([half.real, half.imag], np.float32)
    if size % 2:  # a pixel in the very middle is its own mirror image, so folding counts it twice
        halves[:, -1] /= 2
    spectra = np.empty((len(lefts), count, 2 * cycles - 1, border + cycles), np.complex64)
    images = np.ascontiguousarray(images, np.float32)
    _transform(images, top, lefts, size, halves, spectra.view(np.float32))
    return spectra.reshape(len(lefts), count, -1)


@kernel
def _transform(images: Array, top: int, lefts: Array, size: int, waves: Array, out: Array) -> None:
    """``waves`` is (real or imaginary, pixel of the first half, frequency)."""
    _, half, cycles = waves.shape
    # An odd number of vectors keeps the rows from competing for the same places in the cache.
    groups = -(-images.shape[2] // LANES) | 1
    folded = zeros((2, half * groups * LANES))
    # The strip after the first step is (image, parity, group of columns, frequency, column).
    halfway = zeros((LANES, 2, groups * cycles * LANES))
    in_lanes = empty((2, groups * cycles * LANES * LANES))
    parts = empty((2, half * 2 * cycles * LANES))
    sums = empty((2, 2 * cycles * cycles * LANES))
    line = empty(out.shape[3] * LANES)
    for first in range(0, len(images), LANES):
        for lane in range(min(LANES, len(images) - first)):
            _fold_down(images[first + lane], top, size, groups * LANES, folded)
            for parity in range(2):
                product(waves[parity], folded[parity], halfway[lane, parity], groups)
        for parity in range(2):
            to_lanes(halfway, 0, parity, in_lanes[parity], 0)
        for patch in range(len(lefts)):
            _fold_across(in_lanes, lefts[patch], size, cycles, parts)
            for parity in range(2):
                product(waves[parity], parts[parity], sums[parity], 2 * cycles)
            for row in range(1 - cycles, cycles):
                _join(sums, row, cycles, line)
                from_lanes(line, 0, out[patch], first, cycles - 1 + row)


@subroutine
def _fold_down(image: Array, top: int, size: int, stride: int, folded: Array) -> None:
    """Set the even and the odd part of ``size`` rows, which come to lie ``stride`` apart."""
    for y in range((size + 1) // 2):
        here, opposite = image[top + y], image[top + size - 1 - y]
        even, odd = folded[0, y * stride :], folded[1, y * stride :]
        for x in range(len(here)):
            even[x], odd[x] = here[x] + opposite[x], here[x] - opposite[x]


@subroutine
def _fold_across(strip: Array, left: int, size: int, cycles: int, parts: Array) -> None:
    """Set the even and the odd part of ``size`` columns, as (column, parity down, frequency)."""
    half, plane = (size + 1) // 2, strip.shape[1] // LANES
    for x in range(half):
        here, opposite = _start(left + x, cycles), _start(left + size - 1 - x, cycles)
        for parity in range(2):
            for k in range(cycles):
                step, at = parity * plane + k * LANES, (2 * x + parity) * cycles + k
                a, b = load(strip, here + step), load(strip, opposite + step)
                store(parts, at, a + b)
                store(parts, 2 * half * cycles + at, a - b)


@subroutine
def _start(column: int, cycles: int) -> int:
    """Return the vector that holds a column's lowest frequency."""
    return column // LANES * cycles * LANES + column % LANES


@subroutine
def _join(sums: Array, row: int, cycles: int, line: Array) -> None:
    """Set one row of the spectra from sums by (parity across, parity down, row, column).

    A negative frequency has the conjugate wave, so its odd part changes sign.
    """
    plane, width = cycles * cycles, len(line) // (2 * LANES)
    sign_down = -1 if row < 0 else 1
    for place in range(width):
        column = place + cycles - width
        at, sign_across = abs(row) * cycles + abs(column), -1 if column < 0 else 1
        even, odd = load(sums, at), load(sums, 3 * plane + at) * (sign_down * sign_across)
        down, across = load(sums, plane + at), load(sums, 2 * plane + at)
        store(line, 2 * place, even - odd)
        store(line, 2 * place + 1, down * sign_down + across * sign_across)

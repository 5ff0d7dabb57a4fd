"""The compiled `~solarrestore._imaging.grid.in_reach_spectra` and ``band_images``.

Eight frames at a time are brought into `lanes` row by row, are transformed by `parity` about the
grid's first pixel, and are written back as ordinary arrays.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from solarrestore._kernels.frames import Array, Window, window_shape
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import subroutine
from solarrestore._simd.lanes import LANES, empty, load, store, zeros
from solarrestore._simd.parity import folded, load_four, mixed, store_four, transform, unfolded
from solarrestore._simd.rows import from_lanes, to_lanes

if TYPE_CHECKING:
    from solarrestore._imaging.grid import Band

Pair = tuple[int, int]


def band_spectra(images: Array, band: "Band", window: Window) -> Array:
    """Return the spectra of images that fill a window of the band's field."""
    margins, (down, across), _ = _transforms(band, window)
    pixels = np.ascontiguousarray(images, np.float32).reshape(len(images), *window_shape(window))
    spectra = np.empty((len(images), *band.radius.shape), np.complex64)
    corner = int(window[0].start), int(window[1].start)
    _to_spectra(pixels, band.shape, corner, margins, down, across, spectra.view(np.float32))
    return spectra


def band_images(spectra: Array, band: "Band", window: Window) -> Array:
    """Return a window of the images that have some spectra."""
    margins, _, (down, across) = _transforms(band, window)
    parts = np.ascontiguousarray(spectra, np.complex64).reshape(len(spectra), *band.radius.shape)
    images = np.empty((len(spectra), *window_shape(window)), np.float32)
    corner = int(window[0].start), int(window[1].start)
    _to_images(parts.view(np.float32), band.shape, corner, margins, down, across, images)
    return images


def _transforms(band: "Band", window: Window) -> tuple[Pair, list[Array], list[Array]]:
    """Return the pixels that a quadrant can skip, and its matrices to spectra and to images."""
    top, left = (
        int(min(part.start, length + 1 - part.stop))
        for part, length in zip(window, band.shape, strict=True)
    )
    down = _along_axis(band.shape[0], len(band.down) // 2 + 1, top)
    across = _along_axis(band.shape[1], len(band.across), left)
    return (top, left), [down[0], across[0]], [down[1], across[1]]


@lru_cache(maxsize=64)
def _along_axis(length: int, n_frequencies: int, margin: int) -> tuple[Array, Array]:
    """Return the cosine and sine transforms of half an axis, and their inverses."""
    pixels, cycles = np.arange(margin, length // 2 + 1), np.arange(n_frequencies)
    angles = 2 * np.pi * np.outer(pixels, cycles) / length
    waves = np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(length)

    def copies(indices: Array) -> Array:
        """Return 2 for an index that has a mirror image, and 1 for one that is its own."""
        return np.where(2 * indices % length, 2, 1)

    forward = waves * copies(pixels)[:, None] / 2
    backward = (waves * copies(cycles) / np.sqrt(2)).swapaxes(1, 2)
    return np.ascontiguousarray(forward, np.float32), np.ascontiguousarray(backward, np.float32)


@subroutine
def _mirror(index: int, length: int) -> int:
    return length - index if index else 0


@kernel
def _to_spectra(
    images: Array, shape: Pair, corner: Pair, margins: Pair, down: Array, across: Array, out: Array
) -> None:
    (n_rows, n_down), (n_columns, n_across) = down.shape[1:], across.shape[1:]
    quadrant, size = n_rows * n_columns, n_down * n_across
    parts = empty((4, quadrant * LANES))
    halfway = empty(n_columns * n_down * LANES)
    parities = empty((4, size * LANES))
    rows = zeros(2 * shape[1] * LANES)
    waves = empty(4 * n_across * LANES)
    for first in range(0, len(images), LANES):
        for i in range(n_rows):
            for side, y in enumerate((margins[0] + i, _mirror(margins[0] + i, shape[0]))):
                if 0 <= y - corner[0] < images.shape[1]:
                    to_lanes(images, first, y - corner[0], rows, side * shape[1] + corner[1])
                else:
                    for x in range(shape[1]):
                        store(rows, side * shape[1] + x, 0)
            for j in range(n_columns):
                x, mirror = margins[1] + j, _mirror(margins[1] + j, shape[1])
                a, b = load(rows, x), load(rows, mirror)
                c, d = load(rows, shape[1] + x), load(rows, shape[1] + mirror)
                store_four(parts, i * n_columns + j, quadrant, mixed((a, b, c, d)))
        transform(down, across, parts, parities, halfway)
        for i in range(n_down):
            for k in range(n_across):
                a, b, c, d = folded(load_four(parities, i * n_across + k, size))
                store(waves, 2 * k, a)
                store(waves, 2 * k + 1, b)
                store(waves, 2 * (n_across + k), c)
                store(waves, 2 * (n_across + k) + 1, d)
            from_lanes(waves, 0, out, first, i)
            from_lanes(waves, 2 * n_across, out, first, _mirror(i, out.shape[1]))


@kernel
def _to_images(
    spectra: Array, shape: Pair, corner: Pair, margins: Pair, down: Array, across: Array, out: Array
) -> None:
    (n_down, n_rows), (n_across, n_columns) = down.shape[1:], across.shape[1:]
    quadrant, size = n_rows * n_columns, n_down * n_across
    parities = empty((4, size * LANES))
    halfway = empty(n_across * n_rows * LANES)
    parts = empty((4, quadrant * LANES))
    rows = empty(2 * shape[1] * LANES)
    waves = empty(4 * n_across * LANES)
    for first in range(0, len(spectra), LANES):
        for i in range(n_down):
            to_lanes(spectra, first, i, waves, 0)
            to_lanes(spectra, first, _mirror(i, spectra.shape[1]), waves, 2 * n_across)
            for k in range(n_across):
                a, b = load(waves, 2 * k), load(waves, 2 * k + 1)
                c, d = load(waves, 2 * (n_across + k)), load(waves, 2 * (n_across + k) + 1)
                store_four(parities, i * n_across + k, size, unfolded((a, b, c, d)))
        transform(down, across, parities, parts, halfway)
        for i in range(n_rows):
            for j in range(n_columns):
                x, mirror = margins[1] + j, _mirror(margins[1] + j, shape[1])
                a, b, c, d = mixed(load_four(parts, i * n_columns + j, quadrant))
                store(rows, x, a)
                store(rows, mirror, b)
                store(rows, shape[1] + x, c)
                store(rows, shape[1] + mirror, d)
            for side, y in enumerate((margins[0] + i, _mirror(margins[0] + i, shape[0]))):
                if 0 <= y - corner[0] < out.shape[1]:
                    from_lanes(rows, side * shape[1] + corner[1], out, first, y - corner[0])

"""Work on a whole field, shared among the threads in strips that fit the processor's cache.

A filter of gain g acts on an image I that is mirrored at its edges, as

    filtered = C^-1 (g(f) C I),

where C is the cosine transform and f the size of the frequency, in cycles a pixel. The strips
depend on the shape alone, so the rounding does not depend on the number of threads.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers

_PIXELS = 1 << 18  # in a strip, which is then a megabyte
_MULTIPLE = 16  # of lines in a strip: whole vectors, and whole cells of the coarser grids
Gain = Callable[[Array], Array]


def strips_of(shape: Sequence[int], multiple: int = _MULTIPLE) -> list[slice]:
    """Return the runs of rows of a field. All but the last hold a ``multiple`` of some rows."""
    rows, columns = shape
    step = multiple * max(_PIXELS // (multiple * max(columns, 1)), 1)
    return [slice(top, min(top + step, rows)) for top in range(0, max(rows, 1), step)]


def for_strips(work: Callable[[slice], None], shape: Sequence[int], workers: Workers) -> None:
    """Call a function with each run of rows of a field."""
    list(workers.map(work, strips_of(shape)))


def cosine_modes(images: Sequence[Array], workers: Workers) -> Array:
    """Return C I for some images of one shape, in single precision."""
    modes = np.empty((len(images), *images[0].shape), np.float32)

    def across(rows: slice) -> None:
        for image, out in zip(images, modes, strict=True):
            out[rows] = fft.dct(image[rows].astype(np.float32), overwrite_x=True)

    def down(columns: slice) -> None:
        for out in modes:
            out[:, columns] = fft.dct(out[:, columns].copy(), axis=0, overwrite_x=True)

    for_strips(across, modes.shape[1:], workers)
    for_strips(down, modes.shape[:0:-1], workers)
    return modes


def from_modes(modes: Array, gain: Gain, workers: Workers) -> Array:
    """Return the images that have some `cosine_modes`, under a gain."""
    images = np.empty_like(modes)
    vertical, horizontal = ((np.arange(n, dtype=np.float32) / (2 * n)) ** 2 for n in modes[0].shape)

    def down(columns: slice) -> None:
        gains = gain(np.sqrt(vertical[:, None] + horizontal[columns])).astype(np.float32)
        for source, image in zip(modes, images, strict=True):
            image[:, columns] = fft.idct(source[:, columns] * gains, axis=0, overwrite_x=True)

    def across(rows: slice) -> None:
        for image in images:
            image[rows] = fft.idct(image[rows])

    for_strips(down, modes.shape[:0:-1], workers)
    for_strips(across, modes.shape[1:], workers)
    return images


def cosine_filtered(images: Sequence[Array], gain: Gain, workers: Workers) -> Array:
    """Return some images of one shape under a gain."""
    return from_modes(cosine_modes(images, workers), gain, workers)

"""The one place that cuts a field into overlapping patches and blends them again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import ceil
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array, Window, moved, whole
from solarrestore._kernels.gaps import ratio
from solarrestore._kernels.jit import kernel

_OVERLAP = 48  # pixels: several seeing discs, over which two patches' PSFs blend unseen
_STRETCH = 1.15  # patches grow by this much before a further row of them is added


def taper(length: int, ramp: float) -> Array:
    """Return a flat window whose ends fall smoothly to almost zero over ``ramp`` samples."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * np.minimum(from_end / max(ramp, 0.5), 1)) ** 2).astype(np.float32)


def taper_2d(shape: tuple[int, ...], ramp: float) -> Array:
    """Return `taper` along both axes."""
    return np.outer(*(taper(length, min(ramp, length / 2)) for length in shape))


def _among_cells(part: slice, cell: float, nodes: int) -> Array:
    return np.clip((np.arange(part.start, part.stop) + 0.5) / cell - 0.5, 0, nodes - 1)


def interpolated(fields: Array, cell: float, window: Window) -> Array:
    """Interpolate fields linearly from the middles of cells to each pixel of a window."""
    rows, columns = map(_among_cells, window, (cell, cell), fields.shape[1:])
    first, lefts = int(rows[0]), columns.astype(np.uint64)
    nodes = np.ascontiguousarray(fields[:, first : int(rows[-1]) + 2], np.float32)
    lines = np.empty((nodes.shape[1], len(columns)), np.float32)
    out = np.empty((len(fields), len(rows), len(columns)), np.float32)
    _bilinear(nodes, rows - first, lefts, (columns - lefts).astype(np.float32), lines, out)
    return out


@kernel
def _bilinear(
    nodes: Array, rows: Array, lefts: Array, shares: Array, lines: Array, out: Array
) -> None:
    """Interpolate each row of nodes into ``lines``, and then between those.

    A column lies one of the ``shares`` of the way from one of the ``lefts`` to the next node.
    """
    last = np.uint64(nodes.shape[2] - 1)
    for plane in range(len(nodes)):
        for i in range(len(lines)):
            known, line = nodes[plane, i], lines[i]
            for j in range(len(line)):
                a, b = known[lefts[j]], known[min(lefts[j] + np.uint64(1), last)]
                line[j] = a + (b - a) * shares[j]
        for i in range(len(rows)):
            top = int(rows[i])
            above, below = lines[top], lines[min(top + 1, len(lines) - 1)]
            share, line = np.float32(rows[i] - top), out[plane, i]
            for j in range(len(line)):
                line[j] = above[j] + (below[j] - above[j]) * share


def interpolation_weights(part: slice, cell: int, nodes: int) -> tuple[slice, Array]:
    """Return the cells near a run of pixels, and their weights in linear interpolation."""
    position = _among_cells(part, cell, nodes)
    near = slice(int(position[0]), min(int(position[-1]) + 2, nodes))
    distance = np.abs(position[:, None] - np.arange(near.start, near.stop))
    return near, np.maximum(1 - distance, 0).astype(np.float32)


@dataclass(frozen=True)
class Tiling:
    """Equal patches that just cover a field, and share at least ``overlap`` pixels."""

    patch_shape: tuple[int, int]
    overlap: int
    tops: tuple[int, ...]
    lefts: tuple[int, ...]

    @classmethod
    def covering(cls, shape: tuple[int, ...], size: int, parts: int = 2) -> Self:
        """Return patches of about ``size`` pixels a side, sharing at most one in ``parts``."""
        overlap = min(size // parts, _OVERLAP)

        def along(length: int) -> tuple[int, tuple[int, ...]]:
            count = max(ceil((length - overlap) / (_STRETCH * size - overlap)), 1)
            side = ceil((length + (count - 1) * overlap) / count)
            return side, tuple(np.linspace(0, length - side, count).round().astype(int).tolist())

        (rows, tops), (columns, lefts) = map(along, shape)
        return cls((rows, columns), overlap, tops, lefts)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the field."""
        return self.tops[-1] + self.patch_shape[0], self.lefts[-1] + self.patch_shape[1]

    @cached_property
    def windows(self) -> list[Window]:
        """The patches, row by row."""
        return [moved(whole(self.patch_shape), *at) for at in product(self.tops, self.lefts)]

    @cached_property
    def centers(self) -> Array:
        """Each patch's central (row, column), by row and column of patches."""
        corners = np.stack(np.meshgrid(self.tops, self.lefts, indexing="ij"), axis=-1)
        return corners + (np.array(self.patch_shape) - 1) / 2

    def magnified(self, upsample: int) -> Self:
        """Return the same patches in pixels that are so many times smaller."""
        (rows, columns), n = self.patch_shape, upsample
        tops, lefts = (tuple(n * start for start in axis) for axis in (self.tops, self.lefts))
        return type(self)((n * rows, n * columns), n * self.overlap, tops, lefts)

    def nearest(self, window: Window) -> list[int]:
        """Return the patches in the order of their distance from a window."""
        middle = [(part.start + part.stop - 1) / 2 for part in window]
        distances = np.linalg.norm(self.centers.reshape(-1, 2) - middle, axis=1)
        return list(np.argsort(distances, kind="stable").tolist())


def blocks(shape: tuple[int, ...], size: int) -> list[Window]:
    """Return nearly equal windows of at most ``size`` pixels a side that cover a field once."""
    edges = (np.linspace(0, n, ceil(n / size) + 1).astype(int).tolist() for n in shape)
    rows, columns = ([slice(*ends) for ends in pairwise(along)] for along in edges)
    return list(product(rows, columns))


class Mosaic:
    """Blends the patches of some images, with weights that fall smoothly to zero at their edges.

    So no seam forms. An image is NaN where no patch was added.
    """

    def __init__(self, tiling: Tiling, count: int = 1) -> None:
        self._blend = taper_2d(tiling.patch_shape, tiling.overlap)
        self._weight, *self._totals = (np.zeros(tiling.shape, np.float32) for _ in range(count + 1))

    def add(self, window: Window, patches: Sequence[Array]) -> None:
        """Add a patch of each image."""
        self._weight[window] += self._blend
        for total, patch in zip(self._totals, patches, strict=True):
            total[window] += patch * self._blend

    def images(self) -> Iterator[Array]:
        """Yield each blend once, and let go of it."""
        while self._totals:
            yield ratio(self._totals.pop(0), self._weight)

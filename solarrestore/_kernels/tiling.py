"""The one place that cuts a field into overlapping patches and blends them again."""

from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.gaps import ratio


def taper(length: int, ramp: float) -> Array:
    """Return a flat window whose ends fall smoothly to almost zero over ``ramp`` samples."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * np.minimum(from_end / max(ramp, 0.5), 1)) ** 2).astype(np.float32)


def taper_2d(shape: tuple[int, ...], ramp: float) -> Array:
    """Return `taper` along both axes."""
    return np.outer(*(taper(length, min(ramp, length / 2)) for length in shape))


def interpolation_weights(part: slice, cell: int, nodes: int) -> tuple[slice, Array]:
    """Return the cells near a run of pixels, and their weights in linear interpolation."""
    position = np.clip((np.arange(part.start, part.stop) + 0.5) / cell - 0.5, 0, nodes - 1)
    near = slice(int(position[0]), min(int(position[-1]) + 2, nodes))
    distance = np.abs(position[:, None] - np.arange(near.start, near.stop))
    return near, np.maximum(1 - distance, 0).astype(np.float32)


@dataclass(frozen=True)
class Tiling:
    """Equal, overlapping patches of about ``size`` pixels that just cover a field."""

    shape: tuple[int, int]
    size: int

    @property
    def overlap(self) -> int:
        """The pixels that neighbours share."""
        return min(self.size // 2, 48)

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The number of patches along each axis."""
        longest_stride = 1.15 * self.size - self.overlap
        rows, columns = (max(ceil((n - self.overlap) / longest_stride), 1) for n in self.shape)
        return rows, columns

    @property
    def patch_shape(self) -> tuple[int, int]:
        """Rows and columns of a patch."""
        rows, columns = (
            ceil((n + (count - 1) * self.overlap) / count)
            for n, count in zip(self.shape, self.grid_shape, strict=True)
        )
        return rows, columns

    @property
    def starts(self) -> list[Array]:
        """The first row of each row of patches, and the first column of each column."""
        return [
            np.linspace(0, n - size, count).round().astype(int)
            for n, size, count in zip(self.shape, self.patch_shape, self.grid_shape, strict=True)
        ]

    @property
    def windows(self) -> list[Window]:
        """The patches, row by row."""
        (rows, columns), (tops, lefts) = self.patch_shape, self.starts
        return [
            (slice(top, top + rows), slice(left, left + columns))
            for top in tops.tolist()
            for left in lefts.tolist()
        ]

    @property
    def centers(self) -> Array:
        """Each patch's central (row, column), with shape ``(*grid_shape, 2)``."""
        corners = np.stack(np.meshgrid(*self.starts, indexing="ij"), axis=-1)
        return corners + (np.array(self.patch_shape) - 1) / 2


def blocks(shape: tuple[int, ...], size: int) -> list[Window]:
    """Return nearly equal windows of at most ``size`` pixels a side that cover a field once."""
    rows, columns = (
        [
            slice(*ends)
            for ends in pairwise(np.linspace(0, n, ceil(n / size) + 1).astype(int).tolist())
        ]
        for n in shape
    )
    return list(product(rows, columns))


class Mosaic:
    """Blends patches with weights that fall smoothly to zero, so that no seam forms."""

    def __init__(self, tiling: Tiling) -> None:
        self._blend = taper_2d(tiling.patch_shape, tiling.overlap).astype(np.float64)
        self._total, self._weight = np.zeros((2, *tiling.shape))

    def add(self, window: Window, patch: Array) -> None:
        """Add a patch, leaving out its NaN pixels."""
        seen = ~np.isnan(patch)
        self._total[window] += np.where(seen, patch, 0) * self._blend
        self._weight[window] += seen * self._blend

    def image(self) -> Array:
        """Return the blend, NaN where no patch had a value."""
        return ratio(self._total, self._weight)

"""Soft erosion and dilation of arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller

_CACHE = 6000  # numbers that the first-level cache holds with room to spare


@dataclass(frozen=True, eq=False)
class Element:
    """A structuring element: two grids of weights with one odd shape, NaN outside each part."""

    center: Array
    surround: Array
    rank: int

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        parts = self.center, self.surround
        return [(np.argwhere(~np.isnan(part)), part[~np.isnan(part)]) for part in parts]

    @cached_property
    def _reflected(self) -> "Element":
        return Element(self.center[::-1, ::-1], self.surround[::-1, ::-1], self.rank)

    def erode(self, image: Array, scale: Array | None = None) -> Array:
        """Return the soft erosion of a float image, whose weights ``scale`` multiplies."""
        margins = [(n // 2, n // 2) for n in self.center.shape]
        padded = np.pad(image, margins, "symmetric")
        rows, width = len(image), padded.shape[1]
        # Rows are laid end to end, so that the loops are long whatever the image's width.
        eroded, factor = (
            np.full((rows, width), np.inf, image.dtype),
            np.ones((rows, width), image.dtype),
        )
        if scale is not None:
            factor[:, : image.shape[1]] = scale
        target = eroded.ravel()[: eroded.size - 2 * margins[1][0]]
        # The centre counts rank times over, so its least value caps the surround's rank-th.
        for (places, weights), rank in zip(self._members, (1, self.rank), strict=True):
            if rank <= len(weights):
                offsets, weights = places @ (width, 1), weights.astype(image.dtype)
                _cap_by_rank(target, padded.ravel(), factor.ravel(), offsets, weights, rank)
        return eroded[:, : image.shape[1]]

    def dilate(self, image: Array, scale: Array | None = None) -> Array:
        """Return the soft dilation, the dual of the erosion."""
        return -self._reflected.erode(-image, scale)

    def apply(self, operations: tuple[str, ...], image: Array, scale: Array | None = None) -> Array:
        """Run a sequence of "erosion" and "dilation"."""
        for operation in operations:
            image = (self.erode if operation == "erosion" else self.dilate)(image, scale)
        return image


@kernel
def _cap_by_rank(
    result: Array, padded: Array, scale: Array, offsets: Array, weights: Array, rank: int
) -> None:
    """Lower ``result`` to the rank-th smallest of the weighted neighbours.

    Each neighbour is inserted into sorted slots without a branch, a strip of pixels at once.
    """
    count, strip = len(weights), max(_CACHE // (rank + 3) // 32, 4) * 32
    slots, value = np.empty((rank + 1, strip), result.dtype), np.empty(strip, result.dtype)
    for start in range(0, len(result), strip):
        length = min(strip, len(result) - start)
        factor, target = scale[start:], result[start:]
        for slot in range(rank + 1):
            for x in range(length):
                slots[slot, x] = np.inf if slot else -np.inf
        for member in range(count):
            source, weight = padded[start + offsets[member] :], weights[member]
            for x in range(length):
                value[x] = source[x] - weight * factor[x]
            # Lower slots can no longer reach the rank with the members that are left.
            for slot in range(min(member + 1, rank), max(rank - count + member, 0), -1):
                here, below = slots[slot], slots[slot - 1]
                for x in range(length):
                    here[x] = smaller(here[x], larger(below[x], value[x]))
        for x in range(length):
            target[x] = smaller(target[x], slots[rank, x])

"""Soft erosion and dilation of arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller

_STRIP = 288  # pixels whose slots fit in the first-level cache
Run = tuple[Any, ...]  # a few numbers in ascending order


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

    @cached_property
    def _is_sixth_of_square(self) -> bool:
        """Whether this is the despiker's default: a flat 5 x 5 square of rank 6."""
        middle = np.arange(25).reshape(5, 5) == 12
        parts = (self.center, middle), (self.surround, ~middle)
        return self.rank == 6 and all(
            np.array_equal(part, np.where(members, 0, np.nan), equal_nan=True)
            for part, members in parts
        )

    def erode(self, image: Array, scale: Array | None = None) -> Array:
        """Return the soft erosion of a float image, whose weights ``scale`` multiplies."""
        margins = [(n // 2, n // 2) for n in self.center.shape]
        padded = np.pad(image, margins, "symmetric")
        if self._is_sixth_of_square:
            return _sixth_of_square(np.ascontiguousarray(padded))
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
            offsets, weights = places @ (width, 1), weights.astype(image.dtype)
            if rank == len(weights) == 1 and not weights[0]:  # the usual centre: one plain pixel
                np.minimum(target, padded.ravel()[offsets[0] :][: len(target)], out=target)
            elif rank <= len(weights):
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

    They are merged into sorted slots without a branch, four at a time, for a strip of pixels at
    once. Each slot is a run of ``_STRIP`` numbers, and the lowest four stay at minus infinity.
    """
    count = len(weights)
    slots = np.full((rank + 4) * _STRIP, -np.inf, result.dtype)
    four = np.empty(4 * _STRIP, result.dtype)
    for start in range(0, len(result), _STRIP):
        length = min(_STRIP, len(result) - start)
        factor, target = scale[start:], result[start:]
        slots[4 * _STRIP :] = np.inf
        for first in range(0, count, 4):
            for member in range(first, first + 4):
                value = four[(member - first) * _STRIP :]
                if member >= count or length < _STRIP:
                    value[:_STRIP] = np.inf
                if member < count:
                    source, weight = padded[start + offsets[member] :], weights[member]
                    for x in range(length):
                        value[x] = source[x] - weight * factor[x]
            # Lower slots can no longer reach the rank with the members that are left.
            merged = min(first + 4, count)
            _merge(slots, four, max(rank - count + merged, 1), min(merged, rank))
        ranked = slots[(rank + 3) * _STRIP :]
        for x in range(length):
            target[x] = smaller(target[x], ranked[x])


@kernel
def _merge(slots: Array, four: Array, lowest: int, highest: int) -> None:
    """Sort four runs, and merge them into the slots from ``lowest`` to ``highest``."""
    for x in range(_STRIP):
        four[x], four[x + _STRIP], four[x + 2 * _STRIP], four[x + 3 * _STRIP] = sorted_four(
            four[x], four[x + _STRIP], four[x + 2 * _STRIP], four[x + 3 * _STRIP]
        )
    for slot in range(highest, lowest - 1, -1):
        five = slots[(slot - 1) * _STRIP :]
        for x in range(_STRIP):
            least = five[x + 4 * _STRIP]
            for step in range(4):
                old, new = five[x + step * _STRIP], four[x + (3 - step) * _STRIP]
                least = smaller(least, larger(old, new))
            five[x + 4 * _STRIP] = least


@kernel
def sorted_four(a: Any, b: Any, c: Any, d: Any) -> Run:
    """Sort four numbers without a branch."""
    a, b, c, d = smaller(a, b), larger(a, b), smaller(c, d), larger(c, d)
    a, b, c, d = smaller(a, c), larger(a, c), smaller(b, d), larger(b, d)
    return a, smaller(b, c), larger(b, c), d


@kernel
def _sixth_of_square(padded: Array) -> Array:
    """Return the sixth least of each 5 x 5 pixels, or the middle one if that is lower.

    Without weights, neighbours can share their work: each column of five is sorted once for the
    five squares that hold it, and each pair of columns is merged once for two.
    """
    result = np.empty((len(padded) - 4, padded.shape[1] - 4), padded.dtype)
    columns = np.full(6 * _STRIP, np.inf, padded.dtype)  # the sixth of five stays infinite
    pairs = np.empty(6 * _STRIP, padded.dtype)
    for y in range(len(result)):
        for start in range(0, result.shape[1], _STRIP - 4):
            length, target = min(_STRIP - 4, result.shape[1] - start), result[y, start:]
            top, up, row = padded[y, start:], padded[y + 1, start:], padded[y + 2, start:]
            down, bottom = padded[y + 3, start:], padded[y + 4, start:]
            for x in range(length + 4):
                a, b, c, d = sorted_four(top[x], up[x], down[x], bottom[x])
                pixel = row[x]
                columns[x], columns[x + 4 * _STRIP] = smaller(a, pixel), larger(d, pixel)
                columns[x + _STRIP] = smaller(b, larger(a, pixel))
                columns[x + 2 * _STRIP] = smaller(c, larger(b, pixel))
                columns[x + 3 * _STRIP] = smaller(d, larger(c, pixel))
            for x in range(length + 2):
                a, b, c, d, e, f = _lowest_six(_six(columns, x), _six(columns, x + 1))
                pairs[x], pairs[x + _STRIP], pairs[x + 2 * _STRIP] = a, b, c
                pairs[x + 3 * _STRIP], pairs[x + 4 * _STRIP], pairs[x + 5 * _STRIP] = d, e, f
            for x in range(length):
                most = _lowest_six(_six(pairs, x), _six(pairs, x + 2))
                target[x] = smaller(_lowest_six(most, _six(columns, x + 4))[5], row[x + 2])
    return result


@kernel
def _six(slots: Array, x: int) -> Run:
    low = slots[x], slots[x + _STRIP], slots[x + 2 * _STRIP]
    return (*low, slots[x + 3 * _STRIP], slots[x + 4 * _STRIP], slots[x + 5 * _STRIP])


@kernel
def _lowest_six(p: Run, q: Run) -> Run:
    """Return the lower half of two sorted runs of six, in order."""
    a, b, c = smaller(p[0], q[5]), smaller(p[1], q[4]), smaller(p[2], q[3])
    d, e, f = smaller(p[3], q[2]), smaller(p[4], q[1]), smaller(p[5], q[0])
    # These rise and then fall, so one round of exchanges parts the lower three from the upper.
    low = _sorted_three(smaller(a, d), smaller(b, e), smaller(c, f))
    return low + _sorted_three(larger(a, d), larger(b, e), larger(c, f))


@kernel
def _sorted_three(a: Any, b: Any, c: Any) -> Run:
    a, b = smaller(a, b), larger(a, b)
    return smaller(a, c), smaller(b, larger(a, c)), larger(b, c)

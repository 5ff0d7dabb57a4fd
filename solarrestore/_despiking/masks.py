"""Thresholds, widens, lists and labels masks in which few pixels are set.

NumPy and SciPy do the same, but take longer over the empty parts of such masks.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

LEAST_PEAK = 4.0  # sigmas at which a peak is significant; noise makes only a few such in a tile


def widened(mask: Array, steps: int = 1) -> Array:
    """Return a mask with all that lies within some steps of it, sideways or across a corner."""
    marks = np.ascontiguousarray(mask).view(np.uint8)
    for _ in range(steps):
        marks = _widened(marks)
    return marks.view(bool)


@kernel
def _widened(marks: Array) -> Array:
    height, width = marks.shape
    result, line = np.empty_like(marks), np.zeros(width + 2, np.uint8)
    for y in range(height):
        up, row, down = marks[max(y - 1, 0)], marks[y], marks[min(y + 1, height - 1)]
        for x in range(width):
            line[x + 1] = up[x] | row[x] | down[x]
        target = result[y]
        for x in range(width):
            target[x] = line[x] | line[x + 1] | line[x + 2]
    return result


@kernel
def places(mask: Array) -> Array:
    """Return what `numpy.flatnonzero` does, but pass over the empty stretches quickly."""
    marks = mask.ravel().view(np.uint8)
    whole = len(marks) // 32 * 32
    words, indices, count = marks[:whole].view(np.uint64), np.empty(len(marks) + 1, np.int64), 0
    for word in range(0, len(words), 4):
        if words[word] | words[word + 1] | words[word + 2] | words[word + 3]:
            count = _collect(marks, 8 * word, 8 * word + 32, indices, count)
    return indices[: _collect(marks, whole, len(marks), indices, count)].copy()


@kernel
def _collect(marks: Array, start: int, stop: int, indices: Array, count: int) -> int:
    # The loop has no branch, which the processor would mispredict in a storm of hits.
    for at in range(start, stop):
        indices[np.uint64(count)] = at
        count += int(marks[np.uint64(at)])  # uncompiled, a sum of bytes would wrap
    return count


@kernel
def beyond(excess: Array, sigma: Array, sigmas: float) -> Array:
    """Return the mask of what lies above so many sigmas, or below a negative number of them."""
    result, factor = np.empty(excess.shape, np.bool_), sigma.dtype.type(sigmas)
    for y in range(len(result)):
        for x in range(excess.shape[1]):
            limit = factor * sigma[y, x]
            result[y, x] = excess[y, x] > limit if sigmas > 0 else excess[y, x] < limit
    return result


@kernel
def islands(at: Array, width: int) -> Array:
    """Label the connected islands among ascending flat indices, by union-find.

    Pixels that touch, even at a corner, are connected. Each gets the position in ``at`` of its
    island's first pixel.
    """
    parents, above = np.arange(len(at)), 0
    for pixel in range(len(at)):
        column = at[pixel] % width
        left, right = int(column > 0), int(column < width - 1)
        if pixel and left and at[pixel - 1] == at[pixel] - 1:
            parents[pixel] = _root(parents, pixel - 1)
        while at[above] < at[pixel] - width - left:
            above += 1
        other = above
        while at[other] <= at[pixel] - width + right:
            root, other_root = _root(parents, pixel), _root(parents, other)
            parents[max(root, other_root)] = min(root, other_root)
            other += 1
    for pixel in range(len(at)):  # a parent always comes first, so it is settled by now
        parents[pixel] = parents[parents[pixel]]
    return parents


@kernel
def _root(parents: Array, member: int) -> int:
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member

"""Fills holes in an image with a thin plate under tension.

With L the five-point Laplacian and s the stiffness, the fill f solves

    s L(L(f)) - (1 - s) L(f) = 0

in the holes, with the pixels around them held fixed. So s = 0 gives a membrane, and s = 1 a thin
plate. The equation makes each pixel a weighted sum of twelve neighbours, and is solved by
successive over-relaxation.
"""

import numpy as np

from solarrestore._despiking.masks import places, widened
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

_OVER_RELAXATION = 1.3  # near the best for holes a few pixels wide
_MEMBRANE_SWEEPS, _PLATE_SWEEPS = 60, 30  # a membrane settles across the widest blob in these
_GAP_STIFFNESS, _GAP_REACH = 0.5, 3  # halfway to a plate, for so many pixels into a gap


@kernel
def _stencil(stiffness: float) -> Array:
    """Return the weights of the side, corner and second neighbours: 0 is a membrane, 1 a plate."""
    weights = np.array([1 + 7 * stiffness, -2 * stiffness, -stiffness], np.float32)
    return weights / np.float32(4 + 16 * stiffness)


def noise_gain(stiffness: float) -> float:
    """Return the sigma of `predicted`'s error on white noise of unit sigma."""
    return float(np.sqrt(1 + 4 * np.sum(_stencil(stiffness) ** 2)))


def inpaint(image: Array, holes: Array, stiffness: float, sweeps: int) -> None:
    """Relax some flat indices of a float32 image in place, from the values that they hold."""
    _relax(image, holes, _stencil(stiffness), sweeps)


def bridged(image: Array, guessed: Array, wrong: Array) -> Array:
    """Return an image in which some pixels join their surroundings smoothly.

    The ``wrong`` ones are solved for throughout; the ``guessed`` ones only near the data.
    """
    result, at = image.copy(), places(wrong)
    if len(at):  # a straight line along each row is a cheap start
        ends = np.clip(np.concatenate([at - 1, at + 1]), 0, image.size - 1)
        ends = np.sort(ends[~wrong.take(ends)])
        result.put(at, np.interp(at, ends, image.take(ends)) if len(ends) else 0)
        inpaint(result, at, 0.0, _MEMBRANE_SWEEPS)
    if np.count_nonzero(guessed) > (2 * _GAP_REACH + 1) ** 2:
        guessed = guessed & widened(~guessed, _GAP_REACH)
    inpaint(result, places(wrong | guessed), _GAP_STIFFNESS, _PLATE_SWEEPS)
    return result


@kernel
def predicted(clean: Array, image: Array, stiffness: float) -> tuple[Array, Array]:
    """Return each pixel as its ``clean`` neighbours predict it, and the image's excess over that.

    The outer two rows and columns stay as they are.
    """
    (height, width), (side, corner, second) = clean.shape, _stencil(stiffness)
    guess, residual = np.empty_like(clean), np.empty_like(clean)
    for y in range(height):
        row, target, is_inner = clean[y], guess[y], 2 <= y < height - 2
        for x in range(2 if is_inner else width):
            target[x], target[width - 1 - x] = row[x], row[width - 1 - x]
        if is_inner:
            top, up, down, bottom = clean[y - 2], clean[y - 1], clean[y + 1], clean[y + 2]
            for x in range(width - 4):
                target[x + 2] = (
                    side * (up[x + 2] + down[x + 2] + row[x + 1] + row[x + 3])
                    + corner * (up[x + 1] + up[x + 3] + down[x + 1] + down[x + 3])
                    + second * (top[x + 2] + bottom[x + 2] + row[x] + row[x + 4])
                )
        for x in range(width):
            residual[y, x] = image[y, x] - target[x]
    return guess, residual


@kernel
def _relax(image: Array, holes: Array, weights: Array, sweeps: int) -> None:
    height, width = image.shape
    inner, count = np.empty(len(holes), np.uint64), 0
    # Even pixels come before odd ones, so that no update has to wait for the one before it.
    for parity in range(2):
        for at in holes:
            if at % 2 == parity and 2 * width <= at < (height - 2) * width:
                inner[count] = at
                count += int(2 <= np.uint32(at) % np.uint32(width) < width - 2)
    # Unsigned indices spare numba its test for negative ones.
    one, two, row = np.uint64(1), np.uint64(2), np.uint64(width)
    flat, (side, corner, second) = image.ravel(), weights
    for _ in range(sweeps):
        for at in inner[:count]:
            up, down = at - row, at + row
            sides = (flat[up] + flat[down]) + (flat[at - one] + flat[at + one])
            corners = (flat[up - one] + flat[up + one]) + (flat[down - one] + flat[down + one])
            far = (flat[up - row] + flat[down + row]) + (flat[at - two] + flat[at + two])
            target = side * sides + corner * corners + second * far
            flat[at] += np.float32(_OVER_RELAXATION) * (target - flat[at])

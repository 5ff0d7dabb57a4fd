"""What a hit does to the pixels around its core.

- Charge diffuses into a faint fringe. `grow_hits` adds a raised pixel beside a hit if the charge
  falls steeply across it, if it is sharp itself, or if it lies between two hit pixels.
- If the image was resampled, a hit rings: it has a dark rim and ripples. At r pixels from a hit of
  height h they are taken to reach h * 0.35**r. `find_rims` returns the pixels at which that is
  significant.
- Some detectors spill a fixed share of a pixel's charge into each pixel beside it. Where that share
  explains a pixel's excess, `subtract_spill` takes it off, which keeps the scene beneath.
"""

from typing import Any

import numpy as np

from solarrestore._despiking.masks import LEAST_PEAK, places, widened
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller

_GROWTH_STEPS = 2  # pixels; charge diffuses no farther
# A fringe holds less than this share of the charge beside it, so a hit cannot climb a real feature.
_DESCENT = 0.9
# One pixel beyond a fringe, the charge is under this share of the fringe's, plus so many sigmas. A
# real source's flank falls more slowly.
_STEEP, _SLACK = 0.15, 1.5
_CORNER_SHARE = 0.35  # of the charge that would diffuse across a side

# Ringing falls by this factor with each pixel. A cubic spline gives 0.27, and a quintic 0.43.
_DECAY = 0.35
# The (row, column) steps from a hit that its ringing can reach, the nearest first.
_RIM_OFFSETS = np.mgrid[-7:8, -7:8].reshape(2, -1)
_RIM_OFFSETS = _RIM_OFFSETS[:, np.argsort(np.hypot(*_RIM_OFFSETS), kind="stable")]
_LOBES = _DECAY ** np.hypot(*_RIM_OFFSETS)

_SPILL_TOLERANCE = 3.0  # sigmas; a pixel that differs by more holds a hit of its own
_FEWEST_BESIDE = 40  # pixels beside hits, for a share to be measured


def grow_hits(
    cores: Array, excess: Array, residual: Array, raised: Array, sharp: Array, sigma: Array
) -> Array:
    """Add the raised pixels that fall steeply from a hit, are sharp too, or lie between two.

    A pixel's charge is the greater of its ``excess`` over the background and its ``residual``.
    """
    if not cores.any():
        return cores
    hits, free = cores.copy(), raised & ~cores
    free[[0, -1]] = free[:, [0, -1]] = False
    flat = [a.ravel() for a in (hits.view(np.uint8), excess, residual, sharp, sigma)]
    for _ in range(_GROWTH_STEPS):
        beside = places(widened(hits) & free)
        joined = beside[_follows(beside, hits.shape[1], *flat)]
        if not len(joined):
            break
        hits.ravel()[joined], free.ravel()[joined] = True, False
    return hits


@kernel
def _follows(
    beside: Array,
    width: int,
    hits: Array,
    excess: Array,
    residual: Array,
    sharp: Array,
    sigma: Array,
) -> Array:
    """Tell which of some flat indices beside the hits belong to them."""
    follows, zero = np.empty(len(beside), np.bool_), np.float32(0)
    # Unsigned indices spare numba its test for negative ones.
    one, row = np.uint64(1), np.uint64(width)

    def charge(at: np.uint64) -> Any:
        return larger(excess[at], residual[at])

    def held(at: np.uint64) -> Any:
        return charge(at) * np.float32(hits[at])

    for index in range(len(beside)):
        at = np.uint64(beside[index])
        up, down, here = at - row, at + row, charge(at)
        left, right, above, below = held(at - one), held(at + one), held(up), held(down)
        corner = larger(
            larger(held(up - one), held(up + one)), larger(held(down - one), held(down + one))
        )
        side = larger(larger(left, right), larger(above, below))
        source = larger(side, np.float32(_CORNER_SHARE) * corner)
        between = ((left > zero) & (right > zero)) | ((above > zero) & (below > zero))
        foot = smaller(
            smaller(charge(at - one), charge(at + one)), smaller(charge(up), charge(down))
        )
        steep = foot < np.float32(_STEEP) * here + np.float32(_SLACK) * sigma[at]
        # Among several hits, the next one's fringe hides the end of this one.
        steep |= (larger(left, right) > zero) & (larger(above, below) > zero)
        falls = steep & (here < np.float32(_DESCENT) * source)
        follows[index] = (falls | sharp[at] | between) & (source > zero)
    return follows


def find_rims(
    hits: Array, sure: Array, excess: Array, taken: Array, sigma: Array, least: float
) -> Array:
    """Return the flat indices at which the ringing of hits may reach ``least`` sigmas.

    Resampling treats all hits alike. So if most of the ``sure`` hits that are high enough to show
    it have a dip beside them, all hits are taken to ring. Otherwise only the dips themselves are
    returned. A pixel's height is its ``excess`` plus what bridging has ``taken`` off it.
    """
    if not hits.any():
        return sure[:0]
    steps = _RIM_OFFSETS[0] * excess.shape[1] + _RIM_OFFSETS[1]
    hits, excess, taken, sigma = (a.ravel() for a in (hits, excess, taken, sigma))
    dips, rings = _dips(hits, excess, taken, sigma, steps[_LOBES > _DECAY**3])
    high = sure[(excess[sure] + taken[sure]) * _DECAY**2 > LEAST_PEAK * sigma[sure]]
    if not len(dips) or 2 * np.count_nonzero(rings[high]) <= len(high):
        return dips
    at = places(hits)
    return _reached(at, (excess[at] + taken[at]) / sigma[at], steps, least / _LOBES, len(hits))


@kernel
def _dips(
    hits: Array, excess: Array, taken: Array, sigma: Array, steps: Array
) -> tuple[Array, Array]:
    """Return the dips that a hit within some steps can have caused, and the mask of those hits."""
    is_dip, rings = np.empty_like(hits), np.zeros_like(hits)
    for at in range(len(hits)):
        is_dip[at] = excess[at] + taken[at] < np.float32(-LEAST_PEAK) * sigma[at]
    dips = places(is_dip)
    explained = np.zeros(len(dips), np.bool_)
    for index, dip in enumerate(dips):
        depth = -(excess[dip] + taken[dip])
        for step in steps:
            near = min(max(dip + step, 0), len(hits) - 1)
            if hits[near] and np.float32(_DECAY) * (excess[near] + taken[near]) > depth:
                explained[index] = rings[near] = True
    return dips[explained], rings


@kernel
def _reached(at: Array, heights: Array, steps: Array, needed: Array, size: int) -> Array:
    """Return the flat indices at each step from each hit whose height is what that step needs."""
    reached = np.zeros(size, np.bool_)
    for index in range(len(at)):
        for rank in range(len(steps)):
            if heights[index] <= needed[rank]:
                break
            reached[min(max(at[index] + steps[rank], 0), size - 1)] = True
    return places(reached)


def _sources(charge: Array) -> Array:
    """Sum the charge of the side neighbours that hold far more than each pixel does."""
    twice = 2 * charge[1:-1, 1:-1]
    sides = charge[:-2, 1:-1], charge[2:, 1:-1], charge[1:-1, :-2], charge[1:-1, 2:]
    return np.pad(sum(side * (side > twice) for side in sides), 1)


def measured_spill(charge: Array) -> float:
    """Return the commonest share of a hit that lies beside it, or 0 if there are too few."""
    sources = _sources(charge)
    beside = (charge > 0) & (sources > 0)
    shares = np.sort(charge[beside] / sources[beside])
    quarter = len(shares) // 4
    if len(shares) < _FEWEST_BESIDE:
        return 0.0
    densest = np.argmin(shares[quarter:] / shares[:-quarter])
    return round(float(shares[densest + quarter // 2]), 4)


def subtract_spill(clean: Array, image: Array, hits: Array, sigma: Array, spill: float) -> Array:
    """Correct the pixels that spill alone explains, in ``clean``; return the other hits."""
    charge = (image - clean) * hits
    leaked = spill * _sources(charge)
    explained = hits & (leaked > 0) & (np.abs(charge - leaked) < _SPILL_TOLERANCE * sigma)
    np.subtract(image, leaked, out=clean, where=explained)
    return hits & ~explained

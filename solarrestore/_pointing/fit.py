"""Refines a pose by least squares, and says how far the likeness is beyond chance.

On a grid of the image's pixels, the image's detail a is fitted by the reference's detail b:

    a = m + grad m . u,     m = gain b + blur laplacian(b),     u = shift + (turn J + zoom) q

where q is a point of the grid and J a quarter turn. The Laplacian allows for a difference in
sharpness. The pose moves by u until that vanishes (Lucas & Kanade 1981). Its errors come from
leaving out each part of the field in turn, so they include what seeing and evolution do.

The correlation r of the two evened details has the significance

    z = atanh(r) sqrt(n - 7),       n = pixels / sum over lags of (acf_a acf_b)

in standard deviations, where n counts the independent samples (Bartlett 1935). Fisher's formula
takes 3 from it, and the pose another 4.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.frames import Array
from solarrestore._pointing.detail import Reference, Sampler, contrast, detail
from solarrestore._pointing.geometry import Pose, square_grid

_ROUNDS = 8  # a true match settles in three or four
_SETTLED = 0.02  # steps by which the grid's edge last moved; the next round would add far less
# The derivative to fourth order. Plain differences are a third too small for the finest detail,
# so each round would overshoot.
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12
_SLACK = 8  # steps by which a pose may move in all
_PARTS = 5  # along each side, for the errors: 25 parts give them to about 15%
_LEAST_PARTS = 4  # with anything in them; fewer give no errors
_LEAST_PIXELS = 100  # in common; fewer hold only about ten independent samples
_SPENT = 7  # independent samples that Fisher's formula and the fitted pose use up
HIGHEST_CORRELATION = 0.999  # so that an image's own copy has a finite significance


@dataclass(frozen=True, eq=False)
class Fit:
    """A pose, and the ``errors`` of its centre's x and y in arcseconds, its angle and its zoom."""

    pose: Pose
    significance: float
    correlation: float
    errors: Array

    def corner_error(self, shape: tuple[int, ...]) -> float:
        """Return the arcseconds by which the errors move a corner of an image of some shape."""
        lever = self.pose.scale * np.linalg.norm(shape) / 2
        return float(np.linalg.norm(self.errors * [1, 1, lever, lever]))


class Grid:
    """An image's values on points that are ``step`` arcseconds apart, by its ``header``.

    It covers the image, or the central ``side`` points along each axis. ``points`` count steps
    from the centre, and ``pixels`` the image's pixels.
    """

    def __init__(self, image: Array, header: Pose, step: float, side: int) -> None:
        factor, size = step / header.scale, np.array(image.shape[::-1])
        self.step, self.image_shape = step, image.shape
        self.points = square_grid(*np.clip((size / factor).astype(int), 2, side))
        self.pixels = factor * self.points
        self.factor = factor
        places = self.pixels + (size - 1) / 2
        self.values = Sampler(image, factor, places)(places)
        self.radius = max(self.values.shape) / 2
        self.is_whole = bool((size / factor).max() < side + 1)


def refined(
    grid: Grid, reference: Reference, pose: Pose, floor: float, pivot: Array | None = None
) -> Fit | None:
    """Return the best pose near a rough one, or None if the images have nothing in common there.

    With a ``pivot``, in pixels from the image's centre, the pose may only turn about that.
    """
    sampler, free = None, np.eye(4)
    if pivot is not None:
        x, y = pivot / grid.factor / grid.radius
        free = np.array([[y], [-x], [1], [0]])
    for _ in range(_ROUNDS):
        points = pose.sky(grid.pixels)
        places = reference.locate(points)
        sampler = sampler or reference.sampler(grid.step, places, _SLACK)
        seen = sampler(places)
        # Both get the same gaps, so that the filters treat their edges alike.
        mu = reference.mu(points, grid.step) + 0 * (seen + grid.values)
        if np.isfinite(mu).sum() < _LEAST_PIXELS:
            return None
        own, other = detail(grid.values, mu), detail(seen, mu)
        contrasts = contrast(own, floor), contrast(other, floor)
        normal, right = _equations(grid, own, other, 1 / (contrasts[0] * contrasts[1]))
        if len(normal) < _LEAST_PARTS:
            return None
        change = _change(normal.sum(axis=0), right.sum(axis=0), free)
        # The linear model holds for about a step.
        pose = _moved(pose, grid, change / max(np.abs(change).max(), 1))
        if np.abs(change).max() < _SETTLED:
            change = np.zeros(4)
            break
    without = zip(normal.sum(axis=0) - normal, right.sum(axis=0) - right, strict=True)
    errors = _errors(pose, grid, change, [_change(*pair, free) for pair in without])
    pair = np.nan_to_num(own) / contrasts[0], np.nan_to_num(other) / contrasts[1]
    return Fit(pose, *_significance(*pair, int(np.isfinite(mu).sum())), errors)


def _equations(grid: Grid, own: Array, other: Array, weights: Array) -> tuple[Array, Array]:
    """Return the normal equations of each part of the field that has any pixels."""
    planes = np.stack([other, ndimage.laplace(other), own], axis=-1)
    known = (planes * np.sqrt(weights)[..., None])[np.isfinite(planes).all(axis=-1)]
    model = planes[..., :2] @ np.linalg.lstsq(known[:, :2], known[:, 2])[0]
    up, across = (ndimage.correlate1d(model, _DERIVATIVE, axis, mode="nearest") for axis in (0, 1))
    x, y = np.moveaxis(grid.points / grid.radius, -1, 0)
    motions = across, up, x * up - y * across, x * across + y * up
    terms = np.stack([*motions, own - model], axis=-1)
    terms *= np.sqrt(weights)[..., None]
    is_used = np.isfinite(terms).all(axis=-1)
    terms[~is_used] = 0
    # The parts divide what the two images have in common, which may be a corner of the grid.
    terms = terms[is_used.any(axis=1)][:, is_used.any(axis=0)]
    sums = np.array(
        [
            part.reshape(-1, terms.shape[-1]).T @ part.reshape(-1, terms.shape[-1])
            for band in np.array_split(terms, _PARTS)
            for part in np.array_split(band, _PARTS, axis=1)
        ]
    )
    sums = sums[sums[:, :-1].any(axis=(1, 2))]
    return sums[:, :-1, :-1], sums[:, :-1, -1]


def _change(normal: Array, right: Array, free: Array) -> Array:
    """Return the shift, turn and zoom in steps at the grid's edge, as a sum of ``free`` columns."""
    return free @ np.linalg.lstsq(free.T @ normal @ free, free.T @ right)[0]


def _moved(pose: Pose, grid: Grid, change: Array) -> Pose:
    turn, zoom = change[2:] / grid.radius
    linear = np.array([[1 + zoom, -turn], [turn, 1 + zoom]])
    return Pose(pose.sky(grid.factor * change[:2]), pose.matrix @ linear)


def _errors(pose: Pose, grid: Grid, last: Array, without_each: list[Array]) -> Array:
    """Return the jackknife's standard errors, with the ``last`` change in case it is unsettled."""
    changes = np.array([last, *without_each])
    changes = np.c_[grid.factor * changes[:, :2] @ pose.matrix.T, changes[:, 2:] / grid.radius]
    return np.sqrt(changes[0] ** 2 + (len(without_each) - 1) * changes[1:].var(axis=0))


def _significance(own: Array, other: Array, pixels: int) -> tuple[float, float]:
    """Return z and r."""
    own, other = (plane / np.linalg.norm(plane) for plane in (own, other))
    correlation = float(np.sum(own * other))
    # By Parseval's theorem, the sum over lags is a mean over frequencies.
    shape = [fft.next_fast_len(length) for length in own.shape]
    powers = [np.abs(fft.fft2(plane, shape)) ** 2 for plane in (own, other)]
    independent = pixels / max(np.mean(powers[0] * powers[1]), 1)
    fisher = np.arctanh(np.clip(correlation, 0, HIGHEST_CORRELATION))
    return float(fisher * np.sqrt(max(independent - _SPENT, 0))), correlation

"""The centre of a whole disc, from a circle through the points where its light falls most steeply.

A circle through points (y, x) is fitted by least squares in the linear form

    y**2 + x**2 = 2 y y0 + 2 x x0 + (radius**2 - y0**2 - x0**2)

and again without the points far from it, such as those of a prominence.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means, filled, robust_spread
from solarrestore._registration.dark_border import dark_border

_SIDE = 256  # pixels, to which an image is binned to look for a disc
_LEAST_RADIUS = 8  # of those; a smaller one is a speck
_RAYS = 720
_LEAST_SEEN = 0.6  # of the limb; with less in the field, its radius and its centre trade off
# As shares of the radius: the most by which the outline may be out of round, as a corona's is, and
# how far to either side of it the limb is sought.
_ROUNDNESS, _REACH = 0.06, 0.15
_SMOOTHING = 0.003  # of the radius, along each ray; at least a pixel
_OUTLIER, _ROUNDS = 2.5, 4  # standard deviations, and fits


def disc_center(image: Array) -> Array | None:
    """Return the (row, column) of a disc's centre, or None if the image shows no whole disc."""
    binning = -(-max(image.shape) // _SIDE)
    border = dark_border(block_means(image, binning, least=0))
    if border is None:
        return None
    regions, _ = ndimage.label(~border.dark)
    disc = regions == np.bincount(regions[regions > 0]).argmax()
    outline = np.argwhere(disc & ~ndimage.binary_erosion(disc, border_value=1))
    if len(outline) < 2 * np.pi * _LEAST_RADIUS * _LEAST_SEEN:
        return None
    center, radius, scatter = _circle(outline)
    if scatter > _ROUNDNESS * radius or not _LEAST_RADIUS < radius < max(disc.shape):
        return None
    center, radius = (center + 0.5) * binning - 0.5, radius * binning
    # The second search is along rays from the true centre, which cross the limb squarely.
    for _ in range(2):
        points = _steepest_points(image, center, radius)
        if len(points) < _LEAST_SEEN * _RAYS:
            return None
        center, radius, _ = _circle(points)
    return center


def _circle(points: Array) -> tuple[Array, float, float]:
    """Return the centre and the radius, and the scatter of the points about that circle."""
    origin, kept = points.mean(axis=0), np.ones(len(points), bool)
    points = points - origin
    design, squares = np.c_[2 * points, np.ones(len(points))], np.sum(points**2, axis=1)
    for _ in range(_ROUNDS):
        *center, rest = np.linalg.lstsq(design[kept], squares[kept])[0]
        radius = np.sqrt(max(rest + np.dot(center, center), 0))
        misses = np.hypot(*(points - center).T) - radius
        scatter = robust_spread(misses)
        kept = np.abs(misses - np.median(misses)) <= _OUTLIER * scatter
    return origin + center, float(radius), scatter


def _steepest_points(image: Array, center: Array, radius: float) -> Array:
    """Return where the light falls most steeply, along each ray on which that is in the field."""
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = np.array([np.sin(angles), np.cos(angles)])
    radii = np.arange(radius * (1 - _REACH) - 2, radius * (1 + _REACH) + 2, 0.5)
    places = center[:, None, None] + rays[..., None] * radii
    profiles = ndimage.map_coordinates(filled(image), places, order=1, mode="nearest")
    fall = -ndimage.gaussian_filter1d(profiles, 2 * max(_SMOOTHING * radius, 1), order=1)
    peaks = fall[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (fall[np.arange(_RAYS), peaks + step] for step in (-1, 0, 1))
    curvature = np.maximum(2 * top - before - after, np.finfo(np.float32).tiny)
    found = radii[peaks] + 0.5 * np.clip(after - before, -curvature, curvature) / (2 * curvature)
    expected = center[:, None] + radius * rays
    is_seen = ndimage.map_coordinates(~np.isnan(image), expected, order=0)
    return (center[:, None] + found * rays).T[is_seen]

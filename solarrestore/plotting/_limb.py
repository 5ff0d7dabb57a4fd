"""Recognises the solar limb in one image, be it a whole disc or a short arc.

A limb is a circle, lit inside, across which the light falls steeply to a dark sky. A sunspot is
dark inside its outline, a vignetted corner fades slowly, and an occulter leaves the centre dark.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means
from solarrestore._registration.dark_border import dark_border
from solarrestore._registration.limb import disc_center

_SIDE = 256  # pixels, to which an image is binned; the lengths below are in those
_SHORTEST_ARC = 32  # a shorter one may be straight or round by chance
_RAGGED = 1.5  # the median distance from its circle, to which binning and seeing may bend a limb
_FLATTEST = 100 * _SIDE  # a circle of this radius is straight to a third of a pixel
# A limb's light falls within these shares of the radius to either side. The first is 15 arcseconds,
# beyond any seeing. The second is the corona's scale height in the extreme ultraviolet. Vignetting
# may fall as slowly, so it holds only for a brightened edge, or a disc with sky all around.
_REACH, _WIDE_REACH = 0.015, 0.06
_REACH_LIMITS = 2, 12  # for a tiny disc, and for a close-up, whose radius is far beyond the field
_LEAST_FALL = 0.35  # of the disc's brightness; at 500 nm, the very limb is about this bright
_BRIGHTEST_SKY = 0.3  # of it, as for the halo in `_safeguards.sky`
_FLAT = 0.03  # of it; a smaller change is no limb darkening or brightening, and no prominence


@dataclass(frozen=True)
class Limb:
    """A circle, in pixels. The disc's blurred edge ends ``blur`` pixels beyond it."""

    center: Array
    radius: float
    blur: float

    def heights(self, rows: Array, columns: Array) -> Array:
        """Return how far each pixel of a grid lies above the limb; on the disc it is negative."""
        return np.hypot(rows[:, None] - self.center[0], columns - self.center[1]) - self.radius


def find_limb(image: Array) -> Limb | None:
    """Return the limb, or None if the image shows none."""
    binning = -(-max(image.shape) // _SIDE)
    small = block_means(image, binning)
    if min(small.shape) < _SHORTEST_ARC:
        return None
    center = disc_center(small)
    if center is None:
        center = _center_of_arc(small)
    limb = None if center is None else _limb_around(small, center)
    if limb is None:
        return None
    return Limb((limb.center + 0.5) * binning - 0.5, limb.radius * binning, limb.blur * binning)


def _center_of_arc(image: Array) -> Array | None:
    """Return the centre of the lit field's outline, if that is round with the dark outside."""
    border = dark_border(image)
    if border is None:
        return None
    regions, _ = ndimage.label(~border.dark)
    lit = regions == np.bincount(regions[regions > 0]).argmax()
    outline = np.argwhere(lit & ndimage.binary_dilation(border.dark & ~np.isnan(image)))
    if len(outline) < _SHORTEST_ARC:
        return None
    # An arc's shape is weak evidence, so its outside must also be darker than a penumbra.
    if np.nanmedian(image[border.dark]) > _BRIGHTEST_SKY * np.nanmedian(image[lit]):
        return None
    inside = np.argwhere(lit).mean(axis=0)
    center = _fitted_center(outline, inside)
    # The second fit is without the worst quarter, such as the points around a bright prominence.
    misses = _misses(outline, center)
    center = _fitted_center(outline[misses <= np.quantile(misses, 0.75)], inside)
    return center if np.median(_misses(outline, center)) <= _RAGGED else None


def _misses(points: Array, center: Array) -> Array:
    distances = np.hypot(*(points - center).T)
    return np.abs(distances - np.median(distances))


def _fitted_center(points: Array, inside: Array) -> Array:
    """Return the centre of the best circle through some points that has ``inside`` within it.

    This is Taubin's fit of a (y**2 + x**2) + b y + c x + d = 0. The form with a = 1, which serves
    for a whole disc, cannot describe a straight line and so makes a short arc far too round.
    """
    origin = points.mean(axis=0)
    points, inside = points - origin, inside - origin
    squares = np.sum(points**2, axis=1)
    scale = 2 * np.sqrt(squares.mean())
    design = np.c_[(squares - squares.mean()) / scale, points]
    solution = np.linalg.svd(design, full_matrices=False).Vh[-1]
    a, normal = solution[0] / scale, solution[1:]
    if a * (inside @ inside - squares.mean()) + normal @ inside > 0:
        a, normal = -a, -normal
    # An outline that bends the wrong way gets a straight line, which a sunspot's does not fit.
    return origin - normal / (2 * max(a, 1 / (2 * _FLATTEST)))


def _limb_around(image: Array, center: Array) -> Limb | None:
    """Return the circle about a centre where the light falls most steeply, if that is a limb."""
    radii, profile = _radial_profile(image, center)
    if len(profile) < 2 * _REACH_LIMITS[0]:
        return None
    slope = np.gradient(profile)
    edge = int(slope.argmin())
    if radii[edge] < _SHORTEST_ARC / np.pi:
        return None  # a bright speck, such as a flare
    is_whole = radii[edge] < np.min([center, image.shape - center])
    rim = profile[max(edge - 2 * _REACH_LIMITS[0], 0)]
    is_brightened = rim > (1 + _FLAT) * np.median(profile[: edge + 1])
    share = _WIDE_REACH if is_whole or is_brightened else _REACH
    reach = round(np.clip(share * radii[edge], *_REACH_LIMITS))
    if not reach <= edge < len(profile) - reach:
        return None
    disc, sky = profile[: edge - reach + 1], profile[edge + reach :]
    floor = sky.min()
    level = np.median(disc) - floor
    is_steep = disc[-1] - sky[0] > _LEAST_FALL * level
    # The median lets a sunspot lie at the centre, and the lower quartile finds an occulter there.
    is_lit = np.quantile(disc, 0.25) - floor > _LEAST_FALL * (disc.max() - floor)
    if not (is_steep and is_lit):
        return None
    # The edge has ended where the light falls a tenth as steeply as on the limb.
    blur = 1 + int(np.argmax(np.r_[slope[edge : edge + reach] > slope[edge] / 10, True]))
    # The three steepest rings place the edge between them.
    near = slice(edge - 1, edge + 2)
    limb = Limb(center, float(np.average(radii[near], weights=slope[near] ** 2)), blur)
    # A field stop is as round and as sharp. So the edge of an even field, or one that only cuts off
    # corners, counts only if something stands in the dark beyond it.
    is_even = abs(disc[-1] - np.median(disc)) < _FLAT * level
    heights = limb.heights(*map(np.arange, image.shape))
    middles = np.r_[heights[[0, -1], image.shape[1] // 2], heights[len(image) // 2, [0, -1]]]
    if is_even or (middles < 0).all():
        usual = np.interp(heights + limb.radius, radii, profile)
        is_dark = (heights > blur) & (usual - floor < _FLAT * level)
        return limb if (is_dark & (image - usual > _FLAT * level)).any() else None
    return limb


def _radial_profile(image: Array, center: Array) -> tuple[Array, Array]:
    """Return the radii of the rings, a pixel wide, that lie in the field, and their medians."""
    rows, columns = np.nonzero(~np.isnan(image))
    rings = np.rint(np.hypot(rows - center[0], columns - center[1])).astype(int)
    radii, first = np.unique(rings), rings.min()
    return radii, np.array(ndimage.median(image[rows, columns], rings - first, radii - first))

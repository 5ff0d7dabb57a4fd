"""The fine structure by which two images of the Sun are compared, at one resolution.

An image I loses its limb darkening, a polynomial L in mu, and is band-pass filtered:

    d = (G_fine - G_broad) * (I - L(mu))

where each Gaussian G averages over the pixels that are there. Its local contrast is

    c = sqrt(G_local * d**2 + floor)

and d / c gives every region about the same weight, so that one spot cannot outvote the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means, filled

# The Gaussians' standard deviations, in steps of the grid. The first two pass periods of 4 to 12
# steps, which is granulation at HMI's pixels, and stop aliases and uneven illumination.
_FINE, _BROAD, _LOCAL = 0.7, 2.0, 3.0
_DEGREE = 5  # of the limb darkening, as in the published laws
_MOST_FITTED = 20000  # pixels, which are plenty for so few terms
# The limb looks alike all the way round, and its height depends on the wavelength. So it is left
# out, with the steps inside it into which it is blurred.
_LIMB_STEPS = 3
_ROUNDING = 1e-6  # of an image's level: detail below this is the rounding of float32
_SPLINE_REACH = 4  # pixels beyond a point that its interpolation and blur draw on


class Sampler:
    """An image that is blurred to suit a grid whose step is ``factor`` of its pixels.

    Only the part ``around`` some (column, row) is prepared, with ``slack`` steps to spare.
    """

    def __init__(self, image: Array, factor: float, around: Array, slack: float = 0) -> None:
        # Binning does most of the work cheaply, and leaves two samples a step against aliases.
        self._binning = binning = max(int(factor / 2), 1)
        around = around[np.isfinite(around).all(axis=-1)]
        self._spline: Array | None = None
        if not len(around):
            return
        reach, size = (slack + _SPLINE_REACH) * max(factor, 1), np.array(image.shape[::-1])
        self._start = start = np.clip(around.min(axis=0) - reach, 0, size).astype(int)
        stop = np.clip(around.max(axis=0) + reach + 1, 0, size).astype(int)
        stop -= (stop - start) % binning
        if (stop - start).min() < 2 * binning:
            return
        part = block_means(image[start[1] : stop[1], start[0] : stop[0]], binning).astype(float)
        self._is_there = np.isfinite(part).astype(np.float32)
        blur = 0.5 * np.sqrt(max(factor**2 - binning**2, 0)) / binning
        smooth = ndimage.gaussian_filter(filled(part), blur)
        self._spline = ndimage.spline_filter(smooth, mode="mirror")

    def __call__(self, pixels: Array) -> Array:
        """Return the values at some (column, row); NaN where the image has none."""
        if self._spline is None:
            return np.full(pixels.shape[:-1], np.nan)
        binned = np.nan_to_num((pixels - self._start + 0.5) / self._binning - 0.5, nan=-1)
        places = binned[..., 1], binned[..., 0]
        values = ndimage.map_coordinates(self._spline, places, mode="mirror", prefilter=False)
        is_there = ndimage.map_coordinates(self._is_there, places, order=1) > 0.5
        return np.where(is_there, values, np.nan)


@dataclass(frozen=True, eq=False)
class Reference:
    """The reference's ``pixels``, as the image's observer would have seen them at the image's time.

    ``locate`` takes points of that sky to its (column, row). ``scale`` is the width of a pixel and
    ``limb`` the radius of the disc, both in arcseconds.
    """

    pixels: Array
    locate: Callable[[Array], Array]
    scale: float
    limb: float

    def sampler(self, step: float, places: Array, slack: float = 0) -> Sampler:
        """Return a sampler for a grid of some arcseconds a step, near some of its pixels."""
        return Sampler(self.pixels, step / self.scale, places, slack)

    def mu(self, points: Array, step: float) -> Array:
        """Return the cosine of the heliocentric angle; NaN near the limb and beyond it."""
        radii = np.hypot(points[..., 0], points[..., 1])
        radii[radii > self.limb - _LIMB_STEPS * step] = np.nan
        return np.sqrt(1 - (radii / self.limb) ** 2)

    def detail(self, points: Array, step: float) -> Array:
        """Return its detail on a grid of points of the sky."""
        places = self.locate(points)
        return detail(self.sampler(step, places)(places), self.mu(points, step))


def detail(image: Array, mu: Array | None = None) -> Array:
    """Return d in units of the image's level. It is NaN where the image or ``mu`` is."""
    is_there = np.isfinite(image if mu is None else image + mu)
    result = np.full(image.shape, np.nan)
    if not is_there.any():
        return result
    values = image[is_there] / (np.abs(image[is_there]).max() or 1)
    flat = np.zeros(image.shape)
    flat[is_there] = values - (values.mean() if mu is None else _darkening(values, mu[is_there]))
    band = _mean_nearby(flat, is_there, _FINE) - _mean_nearby(flat, is_there, _BROAD)
    result[is_there] = band if np.abs(band).max() > _ROUNDING else 0
    return result


def _darkening(values: Array, mu: Array) -> Array:
    """Return the polynomial in mu that fits some values best."""
    scaled = 2 * (mu - mu.min()) / (np.ptp(mu) or 1) - 1
    some = slice(None, None, len(mu) // _MOST_FITTED + 1)
    terms = np.polynomial.legendre.legvander(scaled[some], _DEGREE)
    return np.polynomial.legendre.legval(scaled, np.linalg.lstsq(terms, values[some])[0])


def _mean_nearby(image: Array, is_there: Array, width: float) -> Array:
    """Return the Gaussian mean about each pixel that is there. The others must be zero."""
    total, weight = (
        ndimage.gaussian_filter(plane, width, mode="constant")[is_there]
        for plane in (image, is_there.astype(float))
    )
    return total / weight


def contrast(band: Array, floor: float) -> Array:
    """Return c, whose floor is ``floor`` times the usual local power. It is infinite in gaps."""
    is_there = np.isfinite(band)
    result = np.full(band.shape, np.inf)
    if is_there.any():
        power = _mean_nearby(np.nan_to_num(band) ** 2, is_there, _LOCAL)
        result[is_there] = np.sqrt(power + floor * np.median(power) + _ROUNDING**2)
    return result


def evened(band: Array, floor: float) -> Array:
    """Return d / c, which is zero in gaps."""
    return np.nan_to_num(band) / contrast(band, floor)

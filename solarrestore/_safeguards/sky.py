"""Corrects the halo of a restored image by the dark sky beside a limb.

What all frames share of their blur passes for the object, so the halo comes from a model. An error
of a few percent in it outshines a prominence, or digs a moat around the disc. But the sky is flat,
except for what rises above it. So the image O is replaced by

    O + sum_i e_i (G_i * O - O),

where the G_i are Gaussians from half the seeing disc's radius to half the field. The e_i are fitted
to make the sky flat, at a level between zero and the frames' own darkest. The fit is by least
squares that give little weight to whatever is brighter. Deep dips count for less too, as they are
mostly ringing, which the G_i could remove only by blurring the whole image.

A corona or stray light looks like a halo that was left. So the e_i fall below zero only as far as
the model may be wrong. Last, any ringing below the sky is filled with light from the limb.
"""

from functools import partial

import numpy as np
from scipy import ndimage, optimize

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means, filled, robust_spread
from solarrestore._kernels.strips import cosine_modes, from_modes
from solarrestore._kernels.threads import ONE_THREAD, Workers

_WIDTHS = 6  # Gaussians; each is about twice as wide as the last
# Over this range of the darkest level over the disc's, a sky gives way to an umbra or a filament.
_DARKNESS = 0.15, 0.3
_BLOCK = 4  # pixels over which those levels are averaged
_LEAST_SKY = 0.02  # of the field; twice as much is trusted fully
_BORDER = 8  # pixels at the field's edge, where an image is least sure
_FAINT = 0.1  # of the disc's brightness; what is brighter is surely no sky
_FLAT = 0.002  # of it: a sky without noise is flat to this share
_MOST_PIXELS, _ROUNDS = 20_000, 8  # of the fit
_RIDGE = 0.02  # of the disc's brightness; a smaller pattern in the sky does not fix its e_i


def with_dark_sky(
    image: Array, stack: Array, blur_radius: float, gain_error: float, workers: Workers = ONE_THREAD
) -> Array:
    """Return an image with the halo that its sky shows; without a sky, the image itself.

    ``stack`` is the frames' mean in the same unit. ``gain_error`` is the relative error that the
    model of the seeing may leave in fine detail.
    """
    dark, bright = _levels(stack)
    if abs(dark) >= _DARKNESS[1] * bright:
        return image
    step = bright - dark
    scene, darkest = filled(image / step).astype(np.float32), dark / step
    sky = _sky((scene < darkest + 0.5) & ~np.isnan(image))
    faint = ndimage.binary_erosion(sky, iterations=2) & (scene < darkest + _FAINT)
    inner = np.zeros_like(sky)
    inner[_BORDER:-_BORDER, _BORDER:-_BORDER] = True
    trust = np.interp(abs(dark) / bright, _DARKNESS, [1, 0])
    trust *= np.interp(np.mean(faint & inner), (_LEAST_SKY, 2 * _LEAST_SKY), [0, 1])
    if not trust or sky.all():
        return image
    places = np.flatnonzero(faint & inner)
    places = places[:: -(-len(places) // _MOST_PIXELS)]
    modes = cosine_modes([scene], workers)
    widths = np.geomspace(max(blur_radius / 2, 1), max(scene.shape) / 2, _WIDTHS).tolist()

    def halo(width: float, frequency: Array) -> Array:
        return np.exp(-2 * (np.pi * width * frequency) ** 2) - 1

    def all_halos(frequency: Array) -> Array:
        halos = (float(e) * halo(w, frequency) for e, w in zip(shares, widths, strict=True))
        return np.asarray(sum(halos))

    patterns = np.array([from_modes(modes, partial(halo, w), workers).take(places) for w in widths])
    shares, level, noise = _fitted(scene.take(places), patterns, darkest, gain_error)
    scene += from_modes(modes, all_halos, workers)[0]
    scene = _without_ringing(scene, sky, level - noise, blur_radius)
    return image + trust * (step * scene.astype(float) - image)


def _levels(stack: Array) -> tuple[float, float]:
    """Return the darkest level, and the mean level of the bright part of the field."""
    coarse = block_means(stack, _BLOCK)
    values = coarse[~np.isnan(coarse)]
    if not values.size:
        return 0.0, 0.0
    dark, bright = float(np.quantile(values, _LEAST_SKY)), float(values.mean())
    for _ in range(4):
        bright = float(values[values >= min((dark + bright) / 2, values.max())].mean())
    return dark, bright


def _sky(is_dark: Array) -> Array:
    """Return the dark places that reach the field's border, as a sunspot within it does not."""
    places, _ = ndimage.label(is_dark)
    outer = np.ones_like(is_dark)
    outer[_BORDER:-_BORDER, _BORDER:-_BORDER] = False
    return np.isin(places, np.unique(places[outer & is_dark]))


def _fitted(
    values: Array, patterns: Array, darkest: float, gain_error: float
) -> tuple[Array, float, float]:
    """Return the e_i, and the level and the scatter of the sky that they leave."""
    count, weights = len(patterns), np.ones(len(values))
    design = np.r_[patterns, -np.ones((1, len(values)))].T.astype(float)
    lowest = np.r_[np.full(count, -gain_error / count), min(darkest - _FLAT, 0)]
    highest = np.r_[np.ones(count), darkest]
    for _ in range(_ROUNDS):
        scaled = design * np.sqrt(weights / weights.sum())[:, None]
        ridge = np.eye(count, count + 1) * _RIDGE
        wanted = np.r_[-values * np.sqrt(weights / weights.sum()), np.zeros(count)]
        fit = optimize.lsq_linear(np.r_[scaled, ridge], wanted, (lowest, highest), "bvls").x
        residuals = values + design @ fit
        noise = robust_spread(residuals)
        weights = 1 / (1 + (residuals / (2 * np.hypot(noise, _FLAT))) ** 2)
        weights[residuals > 0] **= 2
    return fit[:-1] / max(fit[:-1].sum(), 1), float(fit[-1]), noise


def _without_ringing(scene: Array, sky: Array, floor: float, blur_radius: float) -> Array:
    """Raise the sky beside the limb to a floor, and take that light from the limb."""

    def around(values: Array) -> Array:
        return ndimage.gaussian_filter(values.astype(np.float32), max(blur_radius / 2, 2))

    light = np.maximum(scene - floor, 0) * ~sky
    nearby = around(light)
    # Farther out the dips are noise, whose filling would raise the sky.
    nearness = np.minimum(around(around(~sky)) / _FLAT, 1)
    lack = np.maximum(floor - scene, 0) * sky * nearness
    return scene + lack - light * around(lack / (nearby + _FAINT * nearby.max()))

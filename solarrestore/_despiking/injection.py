"""Makes hits to add to an image, so that the truth beneath them is known.

`track_charge` simulates them. Particles cross a sensitive layer of depth d from all directions. One
at the angle t from the normal leaves a straight track of length d tan(t). Its charge is
proportional to its path, d / cos(t), times a log-normal factor, and diffuses as a Gaussian.

`injected` takes them from the image itself, and moves them to new places. That gives a training
pair for an image that has no clean twin.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from solarrestore._despiking.image import Search, despike
from solarrestore._kernels.frames import Array

_DEPTH, _LONGEST = 1.2, 80.0  # pixels: the sensitive layer, and a grazing track
_FAINTEST = 0.04  # of a typical pixel's charge; less than this is lost in the read-out
_STRAGGLING = 0.8  # the scatter of the logarithm of the energy loss
_STEPS = 5  # for each pixel of a track

_LEAST_COVERAGE = 0.01  # simulated hits bring the share of hit pixels up to this
_MOST_DIMMING = 0.2  # half of the hits are dimmed, by up to this factor
# This share of the hits is widened, by a Gaussian of this sigma in pixels.
_WIDENED, _WIDENING = 0.3, 0.45
# The simulated hits' height in sigmas, and their diffusion in pixels.
_TRACK_HEIGHT, _TRACK_WIDTH = 40, 0.4


def track_charge(
    shape: tuple[int, ...], coverage: float, width: float, rng: np.random.Generator
) -> Array:
    """Return tracks that touch a share of the pixels, and typically leave 1 in each."""
    deposit, diffused, wanted = np.zeros(shape), np.zeros(shape), coverage * np.prod(shape)
    # Tracks are added in batches that aim short of the goal. The pixels that one track touches are
    # guessed at first, and then measured.
    touched, count, pixels_each = 0, 0, 30 + 60 * width**2
    while touched < wanted:
        batch = int(0.8 * (wanted - touched) / pixels_each) + 1 + int(wanted / pixels_each / 200)
        _deposit(deposit, batch, rng)
        diffused = ndimage.gaussian_filter(deposit, width)
        diffused[diffused < _FAINTEST] = 0
        touched, count = int(np.count_nonzero(diffused)), count + batch
        if count > 30:
            pixels_each = max(touched / count, 0.1)
    return diffused


def _deposit(deposit: Array, count: int, rng: np.random.Generator) -> None:
    # An isotropic flux through a plane has a uniform squared cosine of incidence.
    cosine = np.sqrt(1 - rng.random(count))
    lengths = np.minimum(_DEPTH * np.sqrt(1 - cosine**2) / cosine, _LONGEST)
    steps = 1 + (_STEPS * lengths).astype(int)
    track = np.repeat(np.arange(count), steps)
    along = (np.arange(len(track)) - (np.cumsum(steps) - steps)[track] + 0.5) / steps[track] - 0.5
    turn = np.exp(2j * np.pi * rng.random(count)) * lengths
    middle = rng.random(count) * deposit.shape[1] + 1j * rng.random(count) * deposit.shape[0]
    points = middle[track] + along * turn[track]
    loss = rng.lognormal(0, _STRAGGLING, count) * np.hypot(lengths, _DEPTH) / steps
    rows, columns = np.floor(points.imag).astype(int), np.floor(points.real).astype(int)
    inside = (rows >= 0) & (rows < len(deposit)) & (columns >= 0) & (columns < deposit.shape[1])
    np.add.at(deposit, (rows[inside], columns[inside]), loss[track][inside])


def scattered(charges: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return a map of charge turned round, moved at random, and repeated or cut to a shape."""
    rows, columns = (
        (rng.integers(have) - np.arange(need)) % have
        for have, need in zip(charges.shape, shape, strict=True)
    )
    return charges[np.ix_(rows, columns)]


def injected(image: Array, rng: np.random.Generator, search: Search) -> tuple[Array, Array]:
    """Return the image with its hits moved elsewhere, and the truth, NaN where they were.

    Some are dimmed or widened, to stand for those that were not found. An image with few hits
    gets simulated ones as well.
    """
    if search.polarity == "dark":
        noisy, truth = injected(-image, rng, replace(search, polarity="bright"))
        return -noisy, -truth
    finding = despike(image, search)
    labels, count = ndimage.label(finding.hits)
    dimming = np.minimum(_MOST_DIMMING ** rng.uniform(-1, 1, count + 1), 1)[labels]
    charge = np.where(finding.hits, (image - finding.clean) * dimming, 0)
    widened = charge * (rng.random(count + 1) < _WIDENED)[labels]
    charge += ndimage.gaussian_filter(widened, _WIDENING, radius=1) - widened
    charge = scattered(charge, image.shape, rng)
    if (lacking := _LEAST_COVERAGE - finding.hits.mean()) > 0:
        height = _TRACK_HEIGHT * np.median(finding.sigma[~np.isnan(image)])
        charge += height * track_charge(image.shape, lacking, _TRACK_WIDTH, rng)
    noisy = np.where(finding.hits, finding.clean, image) + charge
    return noisy.astype(image.dtype), np.where(ndimage.binary_dilation(finding.hits), np.nan, image)

"""Finds thin cloud: each frame's smooth pattern of transparency against the rest of its burst.

Frame j's aligned thumbnail, averaged over cells, is modelled from the burst's mean m as

    thumbnail_j = transparency_j (a weighted sum of 1, m and the derivatives of m) + noise_j

The sum takes up a level, a gain, a shift and a change of blur. The noise is whatever else the
seeing and the Sun change. Its variance is measured about each point from the roughness of what the
model leaves, so a limb, a spot or a flare has little weight. Distortion moves a spot as a whole,
which changes the large scales more than its roughness tells, so the variance is at least

    (mean square displacement) |smoothed gradient of m|^2 (cells in the smoothing)

The logarithm of the transparency is a sum of cosines (`transparency`). Their amplitudes have the
prior variance strength_j spectrum(k) at wavenumber k. The estimate is the posterior mean, at the
strengths and the spectrum that are most probable for the burst.

Seeing only moves light about, so it changes the largest scales least, whereas a cloud changes them
most. The *excess* is the power of their changes, over the most that seeing could give. The estimate
fades out as the excess falls to what chance gives, and under a clear sky nothing is fitted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, ndimage

from solarrestore._kernels.frames import Array, Frames, FrameView, Window, spread_sample
from solarrestore._kernels.gaps import block_means, filled, mean_image
from solarrestore._kernels.noise import finest_scale
from solarrestore._registration.survey import Survey
from solarrestore._registration.transparency import MARGIN, Transparency, block_centers, cosines

_CELLS = 20  # along a square field's side: more cost time, and a cloud is far out of focus
_LEAST_CELLS = 6  # along either side; fewer cannot tell the largest scales from the smallest
_FINEST = 0.6  # of the cells' Nyquist frequency; the scales beyond it are left to show the noise
_SLOPE = 6  # of the first spectrum: turbulence's 11/3, steepened because the cloud is out of focus
_SAMPLE = 24  # frames that stand for the burst
_CHUNK = 64  # frames that are screened together, which bounds the memory
_RING = 0.04  # of the Nyquist frequency: about the cosines' spacing, over which spectra are pooled
_FIRST_ROUNDS, _LAST_ROUNDS = 3, 2  # after these the spectrum, the noise and the mean have settled
_OUTLYING, _HUBER_ROUNDS = 2, 10  # a frame with this many times the median cloud is in a shadow
# Of the light: the frames' likely offset. Without it, a gain and an offset could together mimic the
# scene's own large scales, and the cloud would have to make up for them.
_OFFSET = 0.002
# Sigmas, as shares of the field's side: of the smoothing that leaves the largest scales, and of the
# features that distortion moves as a whole.
_LARGE, _COHERENT = 0.1, 0.04
_BAND = 0.06, 0.18  # likewise, the sigmas between which those largest scales lie
# The estimate fades in from some excess to twice that. Clear bursts have a median of up to 1.
_BURST_EXCESS = 1.8
# One frame's few largest scales scatter much more. It needs so many times the median, within these
# bounds.
_STANDS_OUT, _FRAME_EXCESS = 20, (2, 8)
_LEAST_VARIANCE = 0.2  # of the lit field's median, so that no smooth part of it decides alone
_SKEW = 2  # the most by which a mean over cells exceeds their median, unless the Sun has changed
_ROUNDING = 1e-6  # of the light: the noise of frames that have no other
_MOST_NEGATIVE = 0.1  # of the positive light; data with more below zero are no intensities


def measure_transparency(shape: tuple[int, int], surveyed: Survey) -> Transparency | None:
    """Return the transparency of each of a burst's frames, or None if the sky was clear."""
    usable = surveyed.usable
    if len(usable) < 2 or not (surveyed.contrasts[usable] > 0).all():
        return None
    sample = usable[spread_sample(len(usable), _SAMPLE)]
    thumbnails = _thumbnails(surveyed, sample)
    if min(thumbnails[0].shape) < _LEAST_CELLS * _cell(thumbnails[0]):
        return None
    scene = _Scene.of(thumbnails)
    worst, chunks = scene.at_worst(), np.split(usable, range(_CHUNK, len(usable), _CHUNK))
    excess = np.concatenate([worst.excess(_thumbnails(surveyed, chunk)) for chunk in chunks])
    shares = np.zeros(len(surveyed.means))
    shares[usable] = _shares(excess) * scene.positivity
    if not shares.any():
        return None
    transparency = _fitted(shape, surveyed, sample, scene, shares)
    transparency.amplitudes[:] *= shares[:, None, None]
    transparency.amplitudes[usable] -= _typical(transparency.amplitudes[usable])
    return transparency


def without_clouds(frames: Frames, surveyed: Survey) -> Frames:
    """Return a burst's frames in their own unit, with any thin cloud divided out."""
    if (transparency := measure_transparency(frames.shape, surveyed)) is None:
        return frames

    def read(index: int, window: Window) -> Array:
        pixels = frames.read(index, window)
        transparency.clear(pixels, index, window, surveyed.ceilings[index])
        return pixels

    return FrameView(frames.shape, len(frames), read)


def _thumbnails(surveyed: Survey, indices: Array) -> list[Array]:
    """Return some frames' thumbnails, in a unit in which the burst's values are about 1."""
    unit = np.abs(surveyed.means).max() + surveyed.contrasts.max()
    return [surveyed.thumbnail(index) / unit for index in indices]


def _shares(excess: Array) -> Array:
    """Return how much of each frame's estimate is used, given the frames' excesses."""
    typical = np.median(excess)
    shadowed = np.clip(_STANDS_OUT * typical, *_FRAME_EXCESS)
    return np.clip(np.maximum(typical / _BURST_EXCESS, excess / shadowed) - 1, 0, 1)


def _typical(amplitudes: Array) -> Array:
    """Return the pattern that the frames share, which cannot be told from the Sun's own.

    It is Huber's mean, so a shadow in a few frames has no part in it.
    """
    typical = amplitudes.mean(axis=0)
    for _ in range(_HUBER_ROUNDS):
        distances = np.linalg.norm(amplitudes - typical, axis=(1, 2))
        weights = 1 / (np.maximum(distances, _OUTLYING * np.median(distances)) + _ROUNDING)
        typical = np.tensordot(weights / weights.sum(), amplitudes, 1)
    return np.asarray(typical)


def _cell(thumbnail: Array) -> int:
    """Return how many of a thumbnail's pixels lie across a cell."""
    return max(round(thumbnail.size**0.5 / _CELLS), 1)


def _cells(thumbnail: Array) -> Array:
    """Return a thumbnail's means over the cells, and NaN where any of one is missing."""
    return block_means(thumbnail, _cell(thumbnail), 1)


def _roughness(images: Array) -> Array:
    """Return the variance of white noise that would be as rough as the images, about each cell."""
    bends = np.zeros_like(images)
    bends[:, 1:-1] += np.diff(images, 2, axis=1)
    bends[:, :, 1:-1] += np.diff(images, 2, axis=2)
    # The Laplacian's weights have a sum of squares of 20.
    return ndimage.uniform_filter(np.nan_to_num(bends) ** 2 / 20, (1, 3, 3)).clip(0)


def _floored(roughness: Array, light: Array) -> Array:
    """Return a map of roughness that is nowhere far below the lit field's."""
    typical = np.quantile(roughness, 0.5, weights=light**2 + _ROUNDING**2, method="inverted_cdf")
    return np.asarray(roughness + _LEAST_VARIANCE * typical + _ROUNDING**2)


def _ratio(top: Array, bottom: Array) -> float:
    """Return the ratio of two maps' means, but so that a flare in a few cells cannot raise it."""
    bottom = bottom + _ROUNDING**2
    return max(min(top.mean() / bottom.mean(), _SKEW * float(np.median(top / bottom))), 0.0)


@dataclass(frozen=True)
class _Scene:
    """What a burst shows under a clear sky, on the cells.

    ``terms`` are 1, the mean and its derivatives. ``roughness`` is the frames' mean, and
    ``variance`` that of their noise at large scales.
    """

    terms: Array
    roughness: Array
    variance: Array

    @classmethod
    def of(cls, thumbnails: list[Array]) -> Self:
        """Measure it on some of the frames."""
        mean, cell = filled(mean_image(thumbnails)), _cell(thumbnails[0])
        down, across = np.gradient(mean)
        bends = [*np.gradient(down), np.gradient(across, axis=1)]
        # Seeing also moves light between the PSF's core and its wings.
        wings = mean - ndimage.gaussian_filter(mean, cell)
        fine = [np.ones_like(mean), mean, down, across, *bends, wings]
        terms = np.array([block_means(term, cell, 0) for term in fine])
        # The first fit needs weights too, or a flare would set the contrast of the whole field.
        first = _roughness(np.array([_cells(image) for image in thumbnails]) - terms[1])
        first = _floored(first.mean(axis=0), terms[1])
        roughness = _roughness(cls(terms, first, first).unexplained(thumbnails)).mean(axis=0)

        # Whatever roughness the photons' noise does not explain is put down to distortion.
        finest = np.nan_to_num(finest_scale(thumbnails[0] - thumbnails[-1]))
        white = np.mean(finest**2) / (2 * cell**2) * (1 - 1 / len(thumbnails))
        gradient, sigma = terms[2:4], _COHERENT * np.sqrt(roughness.size)
        motion = _ratio(roughness - white, _roughness(gradient).sum(axis=0))
        coherent = np.sum(ndimage.gaussian_filter(gradient, (0, sigma, sigma)) ** 2, axis=0)
        distortion = motion * 4 * np.pi * sigma**2 * ndimage.uniform_filter(coherent, 3)
        roughness = _floored(roughness, terms[1])
        return cls(terms, roughness, np.maximum(roughness, distortion))

    def at_worst(self) -> Self:
        """Return the scene with the most noise that seeing could give its large scales.

        Seeing changes the mean's structure at each scale by some share, which is no greater at
        large scales than at the cells'. Poor seeing and the halo of adaptive optics come near that.
        """
        share = _ratio(self.roughness, _roughness(self.mean[None])[0])
        inner, outer = np.multiply(_BAND, np.sqrt(self.mean.size))
        band = ndimage.gaussian_filter(self.mean, inner) - ndimage.gaussian_filter(self.mean, outer)
        structure = 4 * np.pi * inner**2 * ndimage.gaussian_filter(band**2, inner)
        return replace(self, variance=np.maximum(self.variance, share * structure))

    @property
    def mean(self) -> Array:
        """The mean frame."""
        return self.terms[1]

    @property
    def positivity(self) -> float:
        """1 for intensities, which falls to 0 for signed data such as a magnetogram."""
        negative = -self.mean.clip(None, 0).sum() / (self.mean.clip(0).sum() + _ROUNDING)
        return float(max(1 - negative / _MOST_NEGATIVE, 0))

    def levelled(self, thumbnail: Array) -> Array:
        """Return a thumbnail at the mean's brightness, so that no step forms where it ends."""
        cells = _cells(thumbnail)
        seen = ~np.isnan(cells)
        gain = (cells[seen] @ self.mean[seen] + _ROUNDING) / (
            np.sum(self.mean[seen] ** 2) + _ROUNDING
        )
        return np.asarray(thumbnail / gain)

    def unexplained(self, thumbnails: list[Array]) -> Array:
        """Return what the terms leave of some frames' cells, and NaN where one is missing."""
        cells = np.array([_cells(image) for image in thumbnails])
        terms = self.terms.reshape(len(self.terms), -1)
        weights = (~np.isnan(cells) / self.variance).reshape(len(cells), -1)
        weighted = terms * weights[:, None]
        values = np.nan_to_num(cells - self.mean).reshape(len(cells), -1, 1)
        fit = np.linalg.solve(_damped(weighted @ terms.T), weighted @ values)
        return cells - self.mean - (fit[..., 0] @ terms).reshape(cells.shape)

    def weights(self, unexplained: Array) -> Array:
        """Return the inverse variance of each cell of some frames."""
        roughness = _roughness(unexplained)
        # A frame of poor seeing is rougher throughout, and one with a flare in one place.
        worse = np.maximum(np.mean(roughness / self.roughness, axis=(1, 2), keepdims=True), 1)
        return ~np.isnan(unexplained) / np.maximum(worse * self.variance, roughness)

    def excess(self, thumbnails: list[Array]) -> Array:
        """Return the power of each frame's largest scales, over what its noise would give."""
        unexplained = self.unexplained(thumbnails)
        weights, sigma = self.weights(unexplained), _LARGE * np.sqrt(self.mean.size)
        down, across = (
            ndimage.gaussian_filter1d(np.eye(n), sigma, mode="constant") for n in self.mean.shape
        )
        found = (down @ (weights * self.mean * np.nan_to_num(unexplained)) @ across) ** 2
        expected = down**2 @ (weights * self.mean**2) @ across**2
        return np.asarray(found.sum(axis=(1, 2)) / (expected.sum(axis=(1, 2)) + _ROUNDING))


def _damped(normal: Array) -> Array:
    """Return normal matrices that can be inverted even if a term is zero or repeats another."""
    return normal + np.eye(normal.shape[-1]) * (1e-9 * normal + _ROUNDING**2)


@dataclass(frozen=True)
class _Prior:
    """The cosines that a cloud is made of.

    ``is_used`` marks them among all. Each has its ``values`` on the cells, a ``frequency`` over the
    cells' Nyquist frequency, and a share of the cloud's variance in the ``spectrum``.
    """

    is_used: Array
    values: Array
    frequency: Array
    spectrum: Array

    @classmethod
    def of(cls, shape: tuple[int, int], thumbnail: Array) -> Self:
        """Return the prior for frames of some shape, given any of their thumbnails."""
        cell, sides, frequencies = _cell(thumbnail), [], []
        for places, length in zip(block_centers(shape, thumbnail.shape), shape, strict=True):
            nyquist = len(places) / cell * (1 + 2 * MARGIN)
            orders = np.arange(int(_FINEST * nyquist) + 1)
            in_cells = np.split(
                cosines(places, length, len(orders)), range(cell, len(places), cell)
            )
            sides.append(np.array([values.mean(axis=0) for values in in_cells]))
            frequencies.append(orders / nyquist)
        frequency = np.hypot(*np.ix_(*frequencies))
        is_used = (frequency > 0) & (frequency <= _FINEST)
        # The spectrum levels off at one wave across the field.
        spectrum = np.hypot(frequency[is_used], 2 * cell / thumbnail.size**0.5) ** -_SLOPE
        values = np.kron(*sides).T[is_used.ravel()]
        return cls(is_used, values, frequency[is_used], spectrum / spectrum.sum())

    def reshaped(self, power: Array, decided: Array) -> Self:
        """Return the prior whose spectrum suits the sums of the frames' `_Step`, ring by ring."""
        rings = np.exp(-0.5 * ((self.frequency[:, None] - self.frequency) / _RING) ** 2)
        change = (rings @ power + _ROUNDING) / (rings @ decided + _ROUNDING)
        return replace(self, spectrum=self.spectrum * change)


def _fitted(
    shape: tuple[int, int], surveyed: Survey, sample: Array, scene: _Scene, shares: Array
) -> Transparency:
    """Return the transparency of the frames whose ``shares`` of it are not zero.

    A cloud roughens the frames and stains their mean, so each round measures the scene anew on the
    cleared ``sample``. The last rounds take in the frames outside it.
    """
    prior = _Prior.of(shape, surveyed.thumbnail(sample[0]))
    amplitudes = np.zeros((len(shares), *prior.is_used.shape), np.float32)
    transparency = Transparency(amplitudes, np.rint(surveyed.shifts), shape)
    strengths, cloudy = np.full(len(shares), np.nan), np.flatnonzero(shares)
    few = cloudy if len(cloudy) <= _SAMPLE else np.intersect1d(cloudy, sample)

    def cleared(index: int) -> Array:
        (thumbnail,) = _thumbnails(surveyed, np.array([index]))
        return transparency.cleared_thumbnail(thumbnail, index)

    for indices in [few] * _FIRST_ROUNDS + [cloudy] * _LAST_ROUNDS:
        power, decided = np.zeros((2, len(prior.spectrum)))
        for index in indices:
            now = amplitudes[index, prior.is_used]
            step = _improved(now, strengths[index], cleared(index), scene, prior)
            amplitudes[index, prior.is_used], strengths[index] = step.amplitudes, step.strength
            power += shares[index] * step.power
            decided += shares[index] * step.decided
        prior = prior.reshaped(power, decided)
        scene = _Scene.of([scene.levelled(cleared(index)) for index in sample])
    return transparency


class _Step(NamedTuple):
    """A frame's new amplitudes and strength.

    ``power`` is each amplitude's square over its prior variance, and ``decided`` the share of that
    variance that the frame settles. On average the two are equal if the prior is right.
    """

    amplitudes: Array
    strength: float
    power: Array
    decided: Array


def _improved(
    amplitudes: Array, strength: float, cleared: Array, scene: _Scene, prior: _Prior
) -> _Step:
    """Take one Gauss-Newton step for a frame.

    ``cleared`` is its thumbnail, divided by the transparency that the present ``amplitudes`` give.
    """
    unexplained = scene.unexplained([cleared])
    roots = np.sqrt(scene.weights(unexplained)).ravel()
    cells, left = (np.nan_to_num(image).ravel() for image in (_cells(cleared), unexplained))
    if np.isnan(strength):  # at first, all that is left may be cloud
        strength = np.sum(left**2) / (np.sum(cells**2) + _ROUNDING)
    design = prior.values * ((cells - left) * roots)
    values = (cells - scene.mean.ravel()) * roots + amplitudes @ design

    # The scene's terms are fitted along with the cloud, and are eliminated here.
    terms = scene.terms.reshape(len(scene.terms), -1) * roots
    normal, overlap = _damped(terms @ terms.T), terms @ design.T
    normal[0, 0] += _OFFSET**-2
    taken_up = np.linalg.solve(normal, overlap).T
    information = design @ design.T - taken_up @ overlap
    score = design @ values - taken_up @ (terms @ values)

    # The amplitudes are solved for in units of their prior's standard deviation.
    spread = np.sqrt((strength + _ROUNDING**2) * prior.spectrum)
    precision = information * np.outer(spread, spread) + np.eye(len(spread))
    whitening = linalg.lapack.dtrtri(linalg.cholesky(precision, lower=True), lower=True)[0]
    fit = whitening.T @ (whitening @ (spread * score))
    # MacKay's rule for the most probable strength: it makes the power what the frame decides.
    decided = (1 - np.sum(whitening**2, axis=0)).clip(0)
    change = (fit @ fit + _ROUNDING) / (decided.sum() + _ROUNDING)
    return _Step(spread * fit, float(strength * change), fit**2 / change, decided)

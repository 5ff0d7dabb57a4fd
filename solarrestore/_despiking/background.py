"""The smooth scene beneath the hits, and the scatter of the pixels about it."""

import numpy as np

from solarrestore._despiking.cells import cell_sums, expanded, low_ranks, softened
from solarrestore._kernels.frames import Array
from solarrestore._kernels.smoothing import box_mean

_SPREAD_PER_DEVIATION = 1.25  # a Gaussian's, per mean absolute deviation
_LOW_RANK_BIAS = 0.4  # spreads by which a low rank lies under the mean
_CLIP, _LATER_CLIP, _CAP = 2.2, 1.5, 6.0  # spreads
_SPECK = 7.0
_WIDE_SHARE = 0.3
_MOST_ABOVE = 1.2  # a logarithm; a real edge raises the scatter far more than missed hits do


class Background:
    """A level and its scatter, refined by turns from a rough image without hits.

    ``excess`` is the image less the level, and ``spread`` its local scatter. On cells,
    ``noise`` is that same scatter and ``close_noise`` that about the nearest neighbours.
    """

    def __init__(self, image: Array, rough: Array, noise: Array, floor: Array) -> None:
        self._image, self._floor = image, floor
        self._level = cell_sums(rough, np.ones(rough.shape, bool))[0] / 4 + _LOW_RANK_BIAS * noise
        self.noise = self.close_noise = noise
        self.excess, self.spread = image - expanded(self._level), expanded(noise)

    @staticmethod
    def first_guess(image: Array, floor: Array) -> tuple[Array, Array]:
        """Return a very smooth lower envelope, and a noise level on cells.

        Both come from low ranks, which hits do not reach. A slope would pass for noise and
        upset any rank filter, so the envelope is taken off first.
        """
        trend = expanded(expanded(softened(low_ranks(image)[1])))
        least, fourth = low_ranks(image - trend)
        return trend, np.maximum(expanded(softened(fourth - least)), floor)

    def clip(self, known: Array) -> None:
        """Refine from the low pixels alone, while the hits are not yet told from the scene."""
        used = known & (self.excess < _CLIP * self.spread)
        self._refit_level(used)
        self._refit_noise(np.abs(self.excess), used)

    def refit(self, unhit: Array, residual: Array) -> None:
        """Refine from all that is no hit, so that bright texture now counts as scatter."""
        cap = _CAP * self.spread
        self.close_noise = self._scatter(np.minimum(np.abs(residual), cap), unhit, self.close_noise)
        self._refit_level(unhit & (self.excess < _LATER_CLIP * self.spread))
        self._refit_noise(np.minimum(np.abs(self.excess), cap), unhit)

    def relief(self) -> Array:
        """Return how far the level itself departs from a plane around each cell."""
        departure = np.abs(self._level - box_mean(self._level, 5))
        return box_mean(departure, 3)

    def _refit_level(self, used: Array) -> None:
        level = softened(self._level)
        total, count = cell_sums(self._image - expanded(level), used)
        self._level = level + softened(total) / (softened(count) + np.float32(0.08))
        self.excess = self._image - expanded(self._level)

    def _refit_noise(self, deviation: Array, used: Array) -> None:
        noise = self._scatter(deviation, used, self.noise)
        # Missed hits raise it locally, so it is pulled down toward that of the wider field.
        relative = np.log(noise / self._floor.min())
        above = np.clip(relative - box_mean(relative, 13), 0, _MOST_ABOVE)
        self.noise = np.maximum(noise * np.exp(np.float32(-_WIDE_SHARE) * above), self._floor)
        self.spread = expanded(self.noise)

    def _scatter(self, deviation: Array, used: Array, before: Array) -> Array:
        """Return the local spread of the used pixels; ``before`` where there are none."""
        total, count = (box_mean(part, 5) for part in cell_sums(deviation, used))
        prior = np.float32(0.02)
        spread = (np.float32(_SPREAD_PER_DEVIATION) * total + prior * before) / (count + prior)
        return np.maximum(spread, self._floor)


def dark_specks(image: Array, trend: Array, noise: Array) -> Array:
    """Return the dead pixels and dust shadows, which would drag the level down around them."""
    typical = noise.min() * np.exp(box_mean(np.log(noise / noise.min()), 13))
    depth = expanded(_SPECK * typical)
    around = trend.copy()  # a dead line drags the trend itself down
    around[8:-8] = np.maximum(around[8:-8], (trend[:-16] + trend[16:]) / 2)
    around[:, 8:-8] = np.maximum(around[:, 8:-8], (trend[:, :-16] + trend[:, 16:]) / 2)
    specks = around - image > depth
    specks[:2] = specks[-2:] = specks[:, :2] = specks[:, -2:] = False
    at, flat = np.flatnonzero(specks), image.ravel()
    across, along = (
        np.minimum(flat[at - step], flat[at + step]) for step in (2, 2 * image.shape[1])
    )
    specks.ravel()[at] = np.maximum(across, along) - flat[at] > depth.ravel()[at]
    return specks

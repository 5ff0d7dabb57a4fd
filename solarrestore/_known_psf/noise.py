"""The noise of one image, and its growth with intensity.

    variance = floor + gain * max(intensity - darkest, 0)

That holds for photon noise with read noise, whatever the unit and the offset. It is fitted to the
finest scale of the image, where a PSF leaves least of the Sun. Compression and resampling smooth
the noise at that very scale, which shows as residuals that exceed it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import finest_scale
from solarrestore._kernels.smoothing import box_mean

LEVEL_BOX = 5  # pixels a side, over which the intensity is averaged
_MOST_SAMPLES, _LEAST_IN_BIN, _MOST_BINS = 1 << 18, 100, 24
_CLIP = 4.0**2  # in variance; Gaussian noise loses 0.01% of its own to it, and a hit nearly all
_LEAST_NOISE = 1e-4  # of the image's spread; single precision cannot solve for more exact data


@dataclass(frozen=True)
class Noise:
    """The variance of a pixel as a function of its intensity."""

    floor: float
    gain: float
    darkest: float

    def variance(self, intensity: Array) -> Array:
        """Return the variance of pixels with some expected values."""
        return self.floor + self.gain * np.maximum(intensity - self.darkest, 0)


def measure_noise(image: Array, level: Array) -> Noise:
    """Fit the noise of an image with NaN in its gaps, given its local mean ``level``."""
    fine = finest_scale(image)
    levels = level[1:-1:2, 1:-1:2]
    # Padding and lost blocks are constant. They would pass for a part of the scene without noise.
    is_varied = box_mean((fine != 0).astype(np.float32), LEVEL_BOX) > 0
    usable = np.isfinite(fine) & is_varied
    step = max(int(usable.sum()) // _MOST_SAMPLES, 1)
    squares, levels = fine[usable][::step].astype(float) ** 2, levels[usable][::step]
    least = (_LEAST_NOISE * float(level.std())) ** 2 or _LEAST_NOISE**2
    if not squares.any():
        return Noise(least, 0.0, 0.0)
    count = int(np.clip(len(squares) // _LEAST_IN_BIN, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(levels, kind="stable"), count)
    intensities = np.array([levels[members].mean(dtype=float) for members in bins])
    variances = np.array([_clipped_mean(squares[members]) for members in bins]) + least
    darkest = float(intensities[0])
    design = np.c_[np.ones(count), intensities - darkest]
    # Each bin's variance has the same relative error. Weighing by the measured values favours the
    # low ones, as it should: the Sun's own fine detail can only add to them.
    (floor, gain), _ = optimize.nnls(design / variances[:, None], np.ones(count))
    # Below a photon a pixel, weights that followed the intensity would favour the empty places and
    # lose flux. So the variance stops at 3/8 of a photon's, as in Anscombe's transform.
    floor = max(floor, min(3 / 8 * gain**2, variances.mean()), least)
    return Noise(float(floor), float(gain), darkest)


def residual_excess(
    data: Array, blurred: Array, level: Array, determined: Array, noise: Noise
) -> float:
    """Return the residuals' variance over the noise's. The fit absorbs the ``determined`` share."""
    step = max(int(np.sqrt(data.size / _MOST_SAMPLES)), 1)
    some = np.s_[::step, ::step]
    # Where the fit absorbs most of the noise, what is left tells more of the prior than of it.
    usable = (determined[some] > 0) & (determined[some] < 0.5)
    if usable.sum() < _LEAST_IN_BIN:
        return 1.0
    expected = noise.variance(level[some]) * (1 - determined[some])
    return _clipped_mean((data[some] - blurred[some])[usable].astype(float) ** 2 / expected[usable])


def _clipped_mean(squares: Array) -> float:
    mean = squares.mean()
    for _ in range(5):
        mean = np.minimum(squares, _CLIP * mean).mean()
    return float(mean)

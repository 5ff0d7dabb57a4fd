"""How noisy the frames are at each point of the Sun, and how many of them saw it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage, optimize

from solarrestore._kernels.frames import Array, Frames, binned, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, mean_image
from solarrestore._kernels.noise import finest_scale
from solarrestore._kernels.upsampling import repeated
from solarrestore._patches.objects import saturated_pixels
from solarrestore._registration import AlignedFrames
from solarrestore._uncertainty.budget import CELL

_FRAMES = 12  # enough to tell a share of frames to a tenth
_BLOCK = 8  # pixels over which the noise is compared with the intensity
_LEAST_SHARE = 0.02  # of the mean variance: a camera has some noise in the dark


@dataclass(frozen=True)
class Light:
    """Maps with points `CELL` apart: a frame's ``variance``, and the share that ``saw`` each.

    The variance is in the frames' normalised unit if it ``is_stated``, and else has only its shape.
    """

    variance: Array
    is_stated: bool
    saw: Array

    def magnified(self, upsample: int, share: float, shape: tuple[int, ...]) -> Self:
        """Return the maps of an image with finer pixels, of which the camera measured a share."""
        cells = binned(whole(shape), CELL)
        variance, saw = (repeated(part, upsample)[cells] for part in (self.variance, self.saw))
        return replace(self, variance=variance * (upsample**2 / share), saw=saw)


def measure_light(frames: AlignedFrames, variances: Frames | None) -> Light:
    """Take the noise from the frames' own ``variances`` if they have any, and else fit it."""
    sample, field = spread_sample(len(frames), _FRAMES), whole(frames.shape)
    rough, registration = replace(frames, interpolate=False), frames.registration
    saw, means, powers = np.zeros(frames.shape, np.float32), [], []
    for index in sample:
        pixels = rough.read(index, field)
        is_clipped = saturated_pixels(pixels[None], registration.subset(np.array([index])))[0]
        saw += ~(np.isnan(pixels) | is_clipped)
        means.append(block_means(pixels, CELL))
        finest = finest_scale(np.pad(np.where(is_clipped, np.nan, pixels), 1, "reflect"))
        powers.append(block_means(finest**2, _BLOCK // 2))
    saw = block_means(saw / len(sample), CELL, least=0)
    if variances is not None:
        stated = AlignedFrames(variances, registration.for_variances(), interpolate=False)
        mean = mean_image(block_means(stated.read(index, field), CELL) for index in sample)
        if np.isfinite(mean).any():
            return Light(filled(np.where(np.isinf(mean), np.nan, mean)), True, saw)
    return Light(_fitted(filled(mean_image(means)), mean_image(powers)), False, saw)


def _fitted(intensity: Array, power: Array) -> Array:
    """Return the variance of photons and the read-out: a line that rises with the intensity."""
    above = intensity - np.quantile(ndimage.uniform_filter(intensity, _BLOCK // CELL), 0.001)
    light = block_means(above, _BLOCK // CELL)[: len(power), : power.shape[1]]
    used = np.isfinite(power[: len(light), : light.shape[1]] + light)
    light, power = light[used].clip(0), power[: len(used), : used.shape[1]][used]
    if not power.any():
        return np.ones_like(intensity)
    design, expected = np.c_[np.ones_like(light), light], np.full_like(power, power.mean())
    for _ in range(3):  # a variance's own error is in proportion to it
        line = optimize.nnls(design / expected[:, None], power / expected)[0]
        expected = np.maximum(design @ line, _LEAST_SHARE * power.mean())
    return np.maximum(line[0] + line[1] * above, _LEAST_SHARE * power.mean())

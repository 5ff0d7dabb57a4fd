"""A frame's shift to about a pixel, by cross-correlation.

The frame and the reference are binned, band-pass filtered, evened out in contrast and scaled to
unit norm, which gives f and r. The shift is the s that maximises

    c(s) = sum_p f(p + s) r(p)

It may be up to a third of the frame along each axis, and a parabola through the peak places it
between the binned pixels. The peak's height, at most 1, is called the likeness. Between unrelated
frames with n independent samples, c scatters by 1 / sqrt(n). A likeness under six times that, or
under 0.6 if that is less, counts as chance and gives no shift.
"""

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.tiling import taper_2d

# The filtered noise is correlated over so many binned pixels, which count as one sample.
_SAMPLES_IN_BLUR = 17
_LARGEST_SIDE = 384  # pixels; a larger frame is binned, which still gives its shift to a pixel


class Correlator:
    """Compares frames of one shape by their fine structure, reduced to a workable size.

    Unless given, ``binning`` suits the shape. With ``is_far``, shifts reach twice as far.
    """

    def __init__(self, shape: tuple[int, ...], binning: int = 0, is_far: bool = False) -> None:
        suited = max(1, min(max(-(-max(shape) // _LARGEST_SIDE), 2), min(shape) // 64))
        self.binning = binning or suited
        self._small = small = tuple(-(-n // self.binning) for n in shape)
        reaches = [n // 3 * (2 if is_far else 1) for n in small]
        self._padded = tuple(fft.next_fast_len(int(n), real=True) for n in np.add(small, reaches))
        self._lags = [np.arange(-reach, reach + 1) for reach in reaches]
        self._taper = taper_2d(small, min(small) / 16)
        independent = small[0] * small[1] / _SAMPLES_IN_BLUR
        self.chance = min(6 / np.sqrt(independent), 0.6)
        """A likeness that unrelated frames do not reach."""

    def features(self, frame: Array) -> Array:
        """Return the spectrum of a frame's fine structure, scaled to unit norm.

        Every region gets about the same weight, so a few sharp specks on the detector
        cannot outvote the Sun.
        """
        small = block_means(frame, self.binning, least=0)
        image = filled(small)
        image = image - image.mean()
        image = (image / (np.abs(image).max() or 1)).astype(np.float32)
        broad = box_mean(box_mean(image, 11), 11)
        detail = box_mean(box_mean(image, 3), 3) - broad
        power = box_mean(detail**2, 9)
        floor = np.quantile(power[::3, ::3], 0.75) + 1e-4 * power.mean() + 1e-20
        detail *= self._taper * ~np.isnan(small) / np.sqrt(power + floor)
        return fft.rfft2(detail / (np.linalg.norm(detail) or 1), self._padded)

    def match(self, features: Array, reference: Array) -> tuple[Array, float]:
        """Return a frame's shift in pixels against a reference, and their likeness, up to 1."""
        surface = fft.irfft2(features * reference.conj(), self._padded)[np.ix_(*self._lags)]
        peak = np.unravel_index(surface.argmax(), surface.shape)
        likeness = float(surface[peak])
        if likeness < self.chance:
            return np.zeros(2), likeness
        lines = surface[:, peak[1]], surface[peak[0]]
        shift = [
            lags[at] + _vertex(line, int(at))
            for lags, at, line in zip(self._lags, peak, lines, strict=True)
        ]
        return np.array(shift) * self.binning, likeness

    def turned(self, features: Array) -> Array:
        """Return the features of the frame turned by half a circle."""
        return self.undo(features, (np.array(self._small) - 1) * self.binning).conj()

    def undo(self, features: Array, shift: Array) -> Array:
        """Return the features of the frame with its shift undone."""
        rows, columns = shift / self.binning
        down = np.exp(2j * np.pi * rows * fft.fftfreq(self._padded[0]))
        across = np.exp(2j * np.pi * columns * fft.rfftfreq(self._padded[1]))
        return features * np.outer(down, across).astype(np.complex64)


def _vertex(line: Array, at: int) -> float:
    """Return the offset of the top of the parabola through a peak and its neighbours."""
    if not 0 < at < len(line) - 1:
        return 0.0
    before, top, after = line[at - 1 : at + 2]
    curvature = 2 * top - before - after
    return float((after - before) / (2 * curvature)) if curvature > 0 else 0.0

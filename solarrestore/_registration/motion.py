"""The sub-pixel shift and the local distortion of one frame against a reference.

The frame's spectrum F is modelled as the reference's spectrum R, blurred and with noise added:

    F(k) = T(k) R(k) + noise,    T = <F R*> / <|R|**2>

where k is in radians a pixel, and <> is a running mean over neighbouring frequencies. The relative
transfer function T gives the reference the frame's own blur. Without it a difference in blur would
read as a displacement at every edge, and destretching would distort a rigid burst.

The shift s is the slope of the cross-spectrum's phase. It maximises

    Re sum_k w(k) F(k) R*(k) exp(i k . s)

where the weight w favours the low frequencies at which the signal is clear.

The distortion u is measured in each cell of `CELL` pixels a side, from the residual F - T R. Let e
be that residual as an image, and g minus the gradient of the image of T R, both filtered so that e
is white. To first order e = g . u + noise, so the log-likelihood of u is

    score . u - u . information . u / 2,    score = sum(g e) / v,    information = sum(g g') / v

The sums run over the cell, and v is the local variance of e. One cell says little, so `distortion`
combines them into a smooth field.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array, FrameView, whole
from solarrestore._kernels.gaps import block_means, block_sums, filled
from solarrestore._kernels.smoothing import box_mean
from solarrestore._registration.aligned import CELL, warp
from solarrestore._registration.correlation import Correlator

_BORDER = 8  # pixels: the reach of the high-pass filter
_BLUR_EXTENT = 48  # pixels: the extent of the widest PSF, which sets the band that <> averages
# A likeness must exceed what chance gives: in one band of frequencies, and over all of them.
_BAND_SIGMAS, _FIELD_SIGMAS = 6, 3.5

# `shift_between` refines a shift so many times. Each pass leaves under a tenth of the error.
_PASSES = 3


@dataclass(frozen=True)
class Motion:
    """The shift that is left to undo in a frame, and the likelihood of its distortion.

    In each cell, the distortion ``u`` beyond ``shift`` has the log-likelihood ``score @ u - u @
    information @ u / 2``. ``score`` has the shape (2, rows, columns) of the cells, and
    ``information`` (2, 2, rows, columns).
    """

    shift: Array
    score: Array
    information: Array


class MotionMeter:
    """Measures motion in frames of one shape.

    It works on frames that are binned by ``binning``, and takes them either binned or at full size.
    Its results are in full-size pixels.
    """

    def __init__(self, full_shape: tuple[int, int]) -> None:
        # Seeing scrambles the finest detail too much for it to tell a position, so binning by two
        # loses nothing.
        self.binning = 2 if min(full_shape) >= 96 else 1
        self._shape = shape = tuple(-(-n // self.binning) for n in full_shape)
        self._cell = CELL // self.binning
        self._size = size = tuple(fft.next_fast_len(n + _BORDER, real=True) for n in shape)
        self._inner = np.s_[: shape[0], : shape[1]]
        self._down = (2 * np.pi * fft.fftshift(fft.fftfreq(size[0]))[:, None]).astype(np.float32)
        self._across = (2 * np.pi * fft.rfftfreq(size[1])).astype(np.float32)
        self._down, self._across = self._down / self.binning, self._across / self.binning
        self._coherence = np.exp(-2 * (self._down**2 + self._across**2))
        self._coherence *= self._coherence > 1e-4
        self._likeness = (self._coherence * (self._coherence > 0.03)) ** 4
        self._likeness /= np.linalg.norm(self._likeness)
        self._band = [max(3, n * self.binning // _BLUR_EXTENT) | 1 for n in size]

    def _spectrum(self, image: Array, weight: Array) -> Array:
        detail = (image - box_mean(image, 2 * _BORDER + 1)) * weight
        return fft.fftshift(fft.rfft2(detail, self._size, norm="ortho"), axes=0)

    def _image(self, spectrum: Array) -> Array:
        return fft.irfft2(fft.ifftshift(spectrum, axes=0), self._size, norm="ortho")[self._inner]

    def _smooth(self, spectrum: Array) -> Array:
        return box_mean(spectrum, *self._band)

    def _smooth_power(self, spectrum: Array) -> Array:
        power = self._smooth(squared(spectrum))
        return np.maximum(power, 1e-9 * power.max() + 1e-12)

    def _spectra(self, frame: Array, reference: Array) -> tuple[Array, Array, Array]:
        """Return the spectra F and R, and the mask of the pixels that count in both images."""
        if frame.shape != self._shape:
            frame, reference = (block_means(image, self.binning, 1) for image in (frame, reference))
        seen = ~np.isnan(frame + reference)
        reference = filled(np.where(np.isnan(reference), frame, reference))
        # The weight falls smoothly to zero at edges and gaps. A sharp rim would lie at the same
        # place in both images, and pull the shift toward zero.
        weight = np.clip(2 * box_mean(np.pad(seen, 3), 7) - 1, 0, 1)
        weight = box_mean(weight, 3)[3:-3, 3:-3] ** 2
        frame_spectrum = self._spectrum(np.where(seen, frame, reference), weight)
        reference_spectrum = self._spectrum(reference, weight)
        return frame_spectrum, reference_spectrum, seen & (weight > 0.5)

    def measure(self, frame: Array, reference: Array, local: bool) -> Motion:
        """Compare a nearly aligned frame with a reference that does not contain it.

        Unless ``local`` is set, only the shift is measured, and the score and information are
        empty.
        """
        spectrum, reference_spectrum, seen = self._spectra(frame, reference)
        cross, reference_power = (
            spectrum * reference_spectrum.conj(),
            self._smooth_power(reference_spectrum),
        )
        transfer = self._smooth(cross) * (1 / reference_power)
        scatter = self._smooth_power(spectrum - transfer * reference_spectrum)
        signal = squared(transfer) * reference_power / scatter
        # Noise alone gives this ratio of signal to scatter within a band, so it is taken off.
        signal = np.maximum(signal - _BAND_SIGMAS / np.prod(self._band), 0)
        signal *= self._is_alike(cross, reference_power * (scatter + signal * scatter))
        shift = self._phase_slope(cross, transfer, signal, reference_power)
        if not local:
            return Motion(shift, np.empty(0), np.empty(0))

        return self._in_cells(
            shift, spectrum, transfer * reference_spectrum, scatter, signal > 0, seen
        )

    def beyond(self, frame: Array, reference: Array, known: tuple[Array, Array]) -> Motion:
        """Return the local motion that a frame has beyond that of a simultaneous frame.

        ``known`` holds the simultaneous frame, from another camera, and its own reference. T is
        measured on that pair, phase and all, so a lopsided PSF does not pass for a shift.
        """
        spectrum, reference_spectrum, seen = self._spectra(frame, reference)
        known_frame, known_reference, _ = self._spectra(*known)
        known_cross = self._smooth(known_frame * known_reference.conj())
        predicted = reference_spectrum * known_cross / self._smooth_power(known_reference)
        scatter, power = self._smooth_power(spectrum - predicted), self._smooth_power(predicted)
        is_clear = self._smooth(spectrum * predicted.conj()).real ** 2 > power * scatter * (
            _BAND_SIGMAS / np.prod(self._band)
        )
        return self._in_cells(np.zeros(2), spectrum, predicted, scatter, is_clear, seen)

    def _in_cells(
        self,
        shift: Array,
        spectrum: Array,
        predicted: Array,
        scatter: Array,
        used: Array,
        seen: Array,
    ) -> Motion:
        """Return each cell's score and information, from a spectrum F and its prediction T R.

        ``scatter`` is the power of their difference. Only the ``used`` frequencies and the ``seen``
        pixels count.
        """
        whitening = 1 / np.sqrt(scatter)
        residual = self._image((spectrum - predicted) * whitening)
        predicted = predicted * (used * whitening)
        down, across = (
            self._image(predicted * (-1j * k)) * seen for k in (self._down, self._across)
        )
        noise = np.maximum(box_mean(block_sums(residual**2, self._cell), 3), self._cell**2 / 2)
        terms = down * residual, across * residual, down * down, down * across, across * across
        sums = [block_sums(term, self._cell) * (self._cell**2 / noise) for term in terms]
        return Motion(shift, np.array(sums[:2]), np.array([sums[2:4], sums[3:5]]))

    def _is_alike(self, cross: Array, variance: Array) -> bool:
        """Tell whether two images share more structure than noise would by chance."""
        return bool(np.vdot(self._likeness, cross.real / np.sqrt(variance)) > _FIELD_SIGMAS)

    def _phase_slope(self, cross: Array, transfer: Array, signal: Array, power: Array) -> Array:
        """Fit a shift to the phase of the cross-spectrum, where that stands above the noise."""
        size = np.sqrt(squared(transfer))
        # Where seeing has dimmed a frequency it has also scrambled its phase, however little noise
        # there is. So the weight falls with |T| as well as with the noise.
        weight = signal / (1 + signal) * np.minimum(size, 1) ** 2 * self._coherence
        scaled = cross * (weight / np.maximum(size * power, 1e-20))
        down, across, amplitude = self._down[:, 0], self._across, np.sqrt(squared(scaled))
        mixed = down @ amplitude @ across
        rows, columns = down**2 @ amplitude.sum(axis=1), amplitude.sum(axis=0) @ across**2
        curvature = np.array([[rows, mixed], [mixed, columns]])
        # Three damped Newton steps find the maximum, all with the curvature of a perfect fit.
        inverse = np.linalg.inv(curvature + (0.01 * np.trace(curvature) + 0.05) * np.eye(2))
        shift = np.zeros(2)
        for _ in range(3):
            left, right = (
                (np.exp(1j * by * axis) * [np.ones_like(axis), axis]).astype(np.complex64)
                for by, axis in zip(shift, (down, across), strict=True)
            )
            moments = (left @ scaled @ right.T).imag
            shift -= inverse @ [moments[1, 0], moments[0, 1]]
        return shift


def shift_between(image: Array, reference: Array) -> Array:
    """Return the (row, column) by which the scene in an image lies from its place in a reference.

    The two may differ in level, contrast and blur.
    """
    scaled_image, scaled_reference = (
        ((x - np.nanmean(x)) / (np.nanstd(x) or 1)).astype(np.float32) for x in (image, reference)
    )
    correlator, meter = Correlator(image.shape), MotionMeter(image.shape)
    shift, _ = correlator.match(
        correlator.features(scaled_image), correlator.features(scaled_reference)
    )
    for _ in range(_PASSES):
        shift = (
            shift
            + meter.measure(unshifted(scaled_image, shift), scaled_reference, local=False).shift
        )
    return shift


def unshifted(image: Array, shift: Array) -> Array:
    """Return an image with its shift undone, NaN where it has nothing to show."""
    view = FrameView(image.shape, 1, lambda _, window: image[window].copy())
    displacement = np.broadcast_to(shift.astype(np.float32)[:, None, None], (2, *image.shape))
    return warp(view, 0, whole(image.shape), displacement) if shift.any() else image

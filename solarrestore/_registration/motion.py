"""The sub-pixel shift and the local distortion of one frame against a reference.

The frame's spectrum F is modelled as the reference's spectrum R, blurred and with noise added:

    F(k) = T(k) R(k) + noise,    T = <F R*> / <|R|**2>

where k is in radians a pixel, and <> is a running mean over neighbouring frequencies. The relative
transfer function T gives the reference the frame's own blur. Without it a difference in blur would
read as a displacement at every edge, and destretching would distort a rigid burst. In a large
frame the means span thousands of frequencies, so they are held only for small squares of them.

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
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean
from solarrestore._registration.aligned import CELL, warp
from solarrestore._registration.correlation import Correlator

_BORDER = 8  # pixels: the reach of the high-pass filter
_BLUR_EXTENT = 48  # pixels: the extent of the widest PSF, which sets the band that <> averages
_SQUARES = 5  # at least so many squares of frequencies lie across that band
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
        # An even number of rows lets alternating signs put frequency zero in the middle.
        self._size = size = (
            2 * fft.next_fast_len(-(-(shape[0] + _BORDER) // 2), real=True),
            fft.next_fast_len(shape[1] + _BORDER, real=True),
        )
        self._signs = np.where(np.arange(shape[0]) % 2, -1, 1).astype(np.float32)[:, None]
        down, across = fft.fftshift(fft.fftfreq(size[0]))[:, None], fft.rfftfreq(size[1])[None]
        self._k = [(2 * np.pi / self.binning * f).astype(np.float32) for f in (down, across)]

        band = [max(3, n * self.binning // _BLUR_EXTENT) for n in size]
        self._side = max(min(band) // _SQUARES, 1)
        self._band = [n // self._side | 1 for n in band]
        self._in_band = np.prod(self._band) * self._side**2
        counts = [self._summed(np.ones_like(k)) for k in self._k]
        self._down, self._across = (
            self._summed(k) / count for k, count in zip(self._k, counts, strict=True)
        )
        self._counts = counts[0] * counts[1]
        self._coherence = np.exp(-2 * (self._down**2 + self._across**2))
        self._coherence *= self._coherence > 1e-4
        self._likeness = (self._coherence * (self._coherence > 0.03)) ** 4
        self._likeness /= np.sqrt(np.sum(self._counts * self._likeness**2))

    def _spectrum(self, image: Array, weight: Array) -> Array:
        detail = np.zeros(self._size, np.result_type(image, np.float32))
        inner = detail[: len(image), : image.shape[1]]
        np.subtract(image, box_mean(image, 2 * _BORDER + 1), out=inner)
        inner *= weight
        return fft.rfft2(detail, norm="ortho")

    def _image(self, spectrum: Array) -> Array:
        """Return an image with its padding. Its rows' signs alternate, and cancel in products."""
        rows = fft.ifft(spectrum, axis=0, norm="ortho", overwrite_x=True)
        return fft.irfft(rows, self._size[1], norm="ortho").astype(np.float32, copy=False)

    def _summed(self, values: Array) -> Array:
        """Return the sum over each square of frequencies."""
        for _ in range(2 if self._side > 1 else 0):
            sums = values[:: self._side].copy()
            for first in range(1, self._side):
                lines = values[first :: self._side]
                sums[: len(lines)] += lines
            values = sums.T
        return values

    def _spread(self, values: Array) -> Array:
        """Give each frequency the value of its square."""
        if self._side == 1:
            return values
        rows, columns = (k.size for k in self._k)
        return values.repeat(self._side, 1)[:, :columns].repeat(self._side, 0)[:rows]

    def _smooth(self, sums: Array) -> Array:
        """Return the running mean < > from the sums over the squares."""
        return box_mean(sums * (1 / self._counts), *self._band)

    def _smooth_power(self, spectrum: Array) -> Array:
        power = self._smooth(self._summed(squared(spectrum)))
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
        counts, weight = seen & (weight > 0.5), weight * self._signs
        frame_spectrum = self._spectrum(np.where(seen, frame, reference), weight)
        reference_spectrum = self._spectrum(reference, weight)
        return frame_spectrum, reference_spectrum, counts

    def measure(self, frame: Array, reference: Array, local: bool) -> Motion:
        """Compare a nearly aligned frame with a reference that does not contain it.

        Unless ``local`` is set, only the shift is measured, and the score and information are
        empty.
        """
        spectrum, reference_spectrum, seen = self._spectra(frame, reference)
        products = spectrum * reference_spectrum.conj()
        cross, reference_power = self._summed(products), self._smooth_power(reference_spectrum)
        transfer = self._smooth(cross) * (1 / reference_power)
        predicted = self._spread(transfer) * reference_spectrum
        residual = spectrum - predicted
        scatter = self._smooth_power(residual)
        signal = squared(transfer) * reference_power / scatter
        # Noise alone gives this ratio of signal to scatter within a band, so it is taken off.
        signal = np.maximum(signal - float(_BAND_SIGMAS / self._in_band), 0)
        signal *= self._is_alike(cross, reference_power * (scatter + signal * scatter))
        weight = self._weight(transfer, signal, reference_power)
        shift = self._phase_slope(cross * weight, self._summed(np.abs(products)) * weight)
        if not local:
            return Motion(shift, np.empty(0), np.empty(0))
        return self._in_cells(shift, residual, predicted, scatter, signal > 0, seen)

    def beyond(self, frame: Array, reference: Array, known: tuple[Array, Array]) -> Motion:
        """Return the local motion that a frame has beyond that of a simultaneous frame.

        ``known`` holds the simultaneous frame, from another camera, and its own reference. T is
        measured on that pair, phase and all, so a lopsided PSF does not pass for a shift.
        """
        spectrum, reference_spectrum, seen = self._spectra(frame, reference)
        known_frame, known_reference, _ = self._spectra(*known)
        known_cross = self._smooth(self._summed(known_frame * known_reference.conj()))
        transfer = known_cross / self._smooth_power(known_reference)
        predicted = self._spread(transfer) * reference_spectrum
        residual = spectrum - predicted
        scatter, power = self._smooth_power(residual), self._smooth_power(predicted)
        cross = self._smooth(self._summed(spectrum * predicted.conj()))
        is_clear = cross.real**2 > power * scatter * (_BAND_SIGMAS / self._in_band)
        return self._in_cells(np.zeros(2), residual, predicted, scatter, is_clear, seen)

    def _in_cells(
        self,
        shift: Array,
        residual: Array,
        predicted: Array,
        scatter: Array,
        used: Array,
        seen: Array,
    ) -> Motion:
        """Return each cell's score and information, from F - T R and the prediction T R.

        ``scatter`` is the power of the first. Only the ``used`` frequencies and the ``seen`` pixels
        count.
        """
        whitening = 1 / np.sqrt(scatter)
        error = self._image(residual * self._spread(whitening))
        # The columns beyond the last one in use are zero, and need no transform.
        near = np.s_[:, : self._side * (np.nonzero(used)[1].max(initial=0) + 1)]
        predicted = predicted[near] * self._spread(used * whitening)[near]
        down, across = (self._image(predicted * (-1j * k[near])) for k in self._k)
        *sums, power = _cell_sums(error, down, across, seen, self._cell)
        noise = np.maximum(box_mean(power, 3), self._cell**2 / 2)
        sums = [total * (self._cell**2 / noise) for total in sums]
        return Motion(shift, np.array(sums[:2]), np.array([sums[2:4], sums[3:5]]))

    def _is_alike(self, cross: Array, variance: Array) -> bool:
        """Tell whether two images share more structure than noise would by chance."""
        return bool(np.vdot(self._likeness, cross.real / np.sqrt(variance)) > _FIELD_SIGMAS)

    def _weight(self, transfer: Array, signal: Array, power: Array) -> Array:
        """Return w, which is zero where the cross-spectrum does not stand above the noise."""
        size = np.sqrt(squared(transfer))
        # Where seeing has dimmed a frequency it has also scrambled its phase, however little noise
        # there is. So the weight falls with |T| as well as with the noise.
        weight = signal / (1 + signal) * np.minimum(size, 1) ** 2 * self._coherence
        return weight / np.maximum(size * power, 1e-20)

    def _phase_slope(self, scaled: Array, amplitude: Array) -> Array:
        """Fit a shift to the phase of the weighted cross-spectrum, given that and its modulus."""
        down, across = self._down[:, 0], self._across[0]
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


def _cell_sums(error: Array, down: Array, across: Array, seen: Array, cell: int) -> Array:
    """Sum the two g e, the three g g' and e**2 in each cell. Where it is not ``seen``, g is 0."""
    sums = np.zeros((6, *(-(-n // cell) for n in seen.shape)), np.float32)
    terms = np.zeros((6, sums.shape[2] * cell), np.float32)
    _add_cells(error, down, across, seen, cell, terms, sums)
    return sums


@kernel
def _add_cells(
    error: Array, down: Array, across: Array, seen: Array, cell: int, terms: Array, sums: Array
) -> None:
    """Sum each band of rows into ``terms``, and then those across each cell."""
    rows, columns = seen.shape
    for y in range(rows):
        for x in range(columns):
            share = np.float32(seen[y, x])
            e, a, b = error[y, x], down[y, x] * share, across[y, x] * share
            terms[0, x] += a * e
            terms[1, x] += b * e
            terms[2, x] += a * a
            terms[3, x] += a * b
            terms[4, x] += b * b
            terms[5, x] += e * e
        if (y + 1) % cell == 0 or y + 1 == rows:
            for term in range(6):
                line, totals = terms[term], sums[term, y // cell]
                for step in range(cell):
                    for x in range(len(totals)):
                        totals[x] += line[np.uint64(x * cell + step)]
            terms.fill(0)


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

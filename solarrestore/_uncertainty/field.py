"""Each patch's errors by frequency, and their spread over the field.

A filter that multiplies the matched sum by g passes t = g T of the object, where T is the OTFs'
power. Its image has three errors, whose powers are

    noise = g t P_N,    lost = (1 - t)**2 P_O,    blur = (1 - 1 / excess) t**2 P_O.

Whatever the residuals hold beyond the frames' noise counts as blur too. Across the field, the noise
follows the light, and the other two follow the image's own structure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from solarrestore._imaging.frames import Fit
from solarrestore._imaging.grid import Grid
from solarrestore._kernels.frames import Array, binned
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.tiling import Mosaic, Tiling
from solarrestore._optics.seeing import Seeing
from solarrestore._uncertainty.budget import CELL, filtered
from solarrestore._uncertainty.light import Light

_LEAST_OTF = 0.15  # below this a stack shows only its own noise and speckles
_STEPS = 512  # of frequency, which resolve the widest seeing disc
_LEAST_SEEN = 0.1  # of the frames, below which a pixel's error is that of a gap


class ErrorSpectra(NamedTuple):
    """Profiles over a grid's rings, and the variance of a frame's noise, in normalised units.

    ``noise`` is what the filter passes of the frames' noise, and ``lost`` is the detail that it
    gave up. ``blur`` comes from wrong PSFs. ``signal`` is the power of the image itself.
    """

    noise: Array
    lost: Array
    blur: Array
    signal: Array
    frame_noise: float

    def with_tail(self, grid: Grid, cutoff: float) -> "ErrorSpectra":
        """Count on the last ring the detail that is lost between the grid's reach and a cut-off.

        The Sun's power is taken to fall as the fourth power of the frequency.
        """
        reach, area = grid.nodes.reach, grid.rings.counts[-1] / np.prod(grid.shape)
        lost = self.lost.copy()
        lost[-1] *= 1 + np.pi * reach**2 * max(1 - (reach / cutoff) ** 2, 0) / area
        return self._replace(lost=lost)


def error_spectra(grid: Grid, fit: Fit, gain: Array, unsure: Array | float) -> ErrorSpectra:
    """Return the errors of the image that a ``gain`` makes of the frames' matched sum.

    ``unsure`` is 1 - 1 / excess, where the excess measures the OTFs' spread in the posterior.
    """
    rings, residuals = grid.rings, fit.filter.noise
    frame_noise = fit.filter.noise_floor
    inverse_snr = fit.filter.inverse_snr(grid).astype(float)
    sun = np.where(inverse_snr > 0, rings.spread(residuals) / (inverse_snr + 1e-300), 0)
    passed = gain * fit.otf_power.astype(float)
    amplified, noise = rings.mean(gain * passed), np.minimum(residuals, frame_noise)
    blur = rings.mean(unsure * passed**2 * sun) + amplified * (residuals - noise)
    signal = rings.mean(passed**2 * sun) + amplified * residuals
    lost = rings.mean((1 - passed) ** 2 * sun)
    return ErrorSpectra(amplified * noise, lost, blur, signal, frame_noise)


def field_errors(
    image: Array,
    patches: Sequence[ErrorSpectra],
    tiling: Tiling,
    grid: Grid,
    light: Light,
    blur_radius: float,
    halo: Array,
) -> tuple[Array, Array, Array]:
    """Return each term's spectrum and its map of variance, and the error of the local contrast.

    The image is in normalised units. ``halo`` is the error of its whole contrast.
    """
    scene, frequency = filled(image), grid.rings.radii
    noise, lost, blur, signal, frame_noise = map(np.array, zip(*patches, strict=True))
    # The modes that the frames do not show make both, so only the larger may count.
    blur = np.maximum(blur - halo**2 * signal, 0)
    # Half of an OTF's error is in its phase. The half in its amplitude changes the contrast.
    blur /= 2
    contrast = np.sqrt(blur.sum(axis=0) / (signal.sum(axis=0) + 1e-300))
    area = grid.rings.counts / np.prod(grid.shape)

    def smoothed(values: Array, width: float, mode: str = "reflect") -> Array:
        return ndimage.gaussian_filter(values, width / CELL, mode=mode)

    def structure(spectra: Array) -> Array:
        """Return the image's local power at the frequencies where some errors lie."""
        gain = np.sqrt(np.minimum(spectra.mean(axis=0) / (signal.mean(axis=0) + 1e-300), 1))
        power = block_means(filtered(scene, frequency, gain) ** 2, CELL, least=0)
        return smoothed(power, blur_radius / 2) + 1e-30

    per_frame, levels = smoothed(light.variance, CELL) + 1e-30, noise @ area
    if light.is_stated:  # but no statement makes the frames quieter than they are
        levels = levels * np.maximum(_patch_means(per_frame, tiling) / frame_noise, 1)
    maps = [
        _scaled(per_frame, levels, tiling) / np.maximum(smoothed(light.saw, CELL), _LEAST_SEEN),
        _scaled(structure(lost), lost @ area, tiling),
        _scaled(structure(blur), blur @ area, tiling),
    ]
    # Where no frame holds the pixels into which a point's light fell, its detail is a guess.
    unseen = 1 - smoothed(np.minimum(light.saw / _LEAST_SEEN, 1), blur_radius, "constant")
    detail = scene - ndimage.gaussian_filter(scene, blur_radius)
    around = smoothed(block_means(detail**2, CELL, least=0), blur_radius)
    maps[-1] += unseen**2 * around
    return np.array([part.mean(axis=0) for part in (noise, lost, blur)]), np.array(maps), contrast


def with_stack(maps: Array, image: Array, weight: Array, seeing: Seeing) -> Array:
    """Return the `field_errors`' maps for an image that is partly its frames' plain stack.

    A stack has the seeing's mean OTF <H>, so it lacks 1 / <H> - 1 times what it shows.
    """
    frequency = np.linspace(0, np.sqrt(0.5), _STEPS)
    gain = 1 / np.maximum(seeing.mean_otf(frequency), _LEAST_OTF) - 1
    lacking = block_means(filtered(filled(image), frequency, gain) ** 2, CELL, least=0)
    weight = block_means(weight, CELL, least=0)
    noise, lost, blur = maps * (1 - weight) ** 2
    lost += weight**2 * ndimage.gaussian_filter(lacking, 2 * seeing.blur_radius / CELL)
    return np.array([noise, lost, blur])


def _patch_means(coarse: Array, tiling: Tiling) -> Array:
    return np.array([coarse[binned(window, CELL)].mean() for window in tiling.windows])


def _scaled(shape: Array, means: Array, tiling: Tiling) -> Array:
    """Return a map of some shape that has about these means in the patches."""
    mosaic, present = Mosaic(tiling, 2), _patch_means(shape, tiling)
    for window, *values in zip(
        tiling.windows, means / means.max(initial=1e-300), present / present.max(), strict=True
    ):
        mosaic.add(window, values)
    wanted, given = (block_means(blend, CELL, least=0).astype(float) for blend in mosaic.images())
    return shape / present.max() * means.max() * wanted / (given + 1e-30)

"""Turns each way of giving a PSF into an array on the image's pixels.

Such an array has odd sides, its origin in the middle, and a sum of one.
"""

import os
from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from scipy import fft, interpolate

from solarrestore._containers import Nesting, unpack
from solarrestore._containers.classes import is_a
from solarrestore._containers.optics import Optics, stated_pixel_scale
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._optics.zernike import DEFOCUS, zernikes
from solarrestore._parameters import check_number, check_quantity
from solarrestore._units import readings
from solarrestore._warn import warn
from solarrestore.exceptions import OpticsWarning
from solarrestore.io import read

_GAUSSIAN_REACH = 2.5  # in FWHM; the profile has fallen to 3e-8 there
_MOST_OFFSET = 0.25  # pixels; half of what an even array's other choice of origin would give
_SAME_SCALE = 1e-6  # scales that differ by less differ by the rounding of a card
_PUPIL_SAMPLES = 128  # across; the PSF then reaches to 64 lambda/D, and holds 99.7% of the light


@dataclass(frozen=True, eq=False)
class SampledPSF:
    """A PSF's pixels, and their size in arcseconds if that is known."""

    pixels: Array
    pixel_scale: float | None

    @classmethod
    def of(cls, value: Any) -> Self:
        """Read an image or its file, and check it."""
        if isinstance(value, str | os.PathLike):
            value = read(value)
        elif isinstance(value, list | tuple):
            value = np.array(value)
        elif is_a(value, "astropy.convolution", "Kernel"):
            value = value.array
        try:
            burst = unpack(value).only("It", Nesting.IMAGE)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"psf must be one image, its file, or a FWHM. {error}") from None
        pixels = burst.frame(0)
        if np.isnan(pixels).any():
            raise ValueError("psf must have no missing pixels. Fill them, with 0 in its wings.")
        total = pixels.sum(dtype=float)
        if total <= -pixels.sum(dtype=float, where=pixels < 0):
            raise ValueError(
                "psf must be mostly positive, but is empty or has deep negative parts. Check that "
                "it is a PSF, and the background that was taken off it."
            )
        pixels = np.pad(pixels / total, [(0, 1 - n % 2) for n in pixels.shape]).astype(np.float32)
        scale = stated_pixel_scale(burst)
        return cls(pixels, scale.value if scale else None)

    def warn_if_off_center(self) -> None:
        """Say so if the core is not at the origin. A high power leaves wings and ghosts out."""
        core = np.square(np.square(self.pixels / self.pixels.max()))
        down, across = (
            float(np.average(np.arange(n) - n // 2, weights=core.sum(axis=1 - axis, dtype=float)))
            for axis, n in enumerate(core.shape)
        )
        if max(abs(down), abs(across)) > _MOST_OFFSET:
            warn(
                f"The PSF's core lies ({down:.2f}, {across:.2f}) rows and columns from its origin, "
                "the pixel at half its shape, rounded down and counted from 0. Features move by as "
                "much the other way. Centre the PSF unless that is meant.",
                OpticsWarning,
            )

    def on_pixels(self, pixel_scale: float | None) -> Array:
        """Return the PSF on pixels of some size, by sharing out its light among them."""
        if not (pixel_scale and self.pixel_scale):
            return self.pixels
        step = pixel_scale / self.pixel_scale
        return self.pixels if abs(step - 1) < _SAME_SCALE else rebinned(self.pixels, step)


def rebinned(psf: Array, step: float) -> Array:
    """Return a PSF on pixels that are ``step`` times as large, with the same sum and origin."""
    for _ in range(2):
        edges = np.arange(len(psf) + 1) - len(psf) / 2
        half = int(np.ceil(edges[-1] / step - 0.5))
        new_edges = np.clip((np.arange(-half, half + 2) - 0.5) * step, edges[0], edges[-1])
        enclosed = np.pad(np.cumsum(psf, axis=0, dtype=float), [(1, 0), (0, 0)])
        # This interpolation never overshoots, so it makes no light negative. It takes a few
        # columns at a time, because its coefficients are many times as large as the PSF.
        strips = np.array_split(enclosed, -(-psf.shape[1] // 256), axis=1)
        parts = [interpolate.PchipInterpolator(edges, strip)(new_edges) for strip in strips]
        psf = np.diff(np.hstack(parts), axis=0).T
    return psf.astype(np.float32)


def is_width(value: Any) -> bool:
    """Tell whether the parameter is a FWHM, and not an image or its file."""
    if isinstance(value, str):
        return bool(readings(value, "angle"))
    return isinstance(value, int | float | np.number) or (
        isinstance(value, np.ndarray) and not value.ndim
    )


def is_angle(width: Any) -> bool:
    """Tell whether a FWHM has another unit than pixels."""
    return isinstance(width, str) or (isinstance(width, u.Quantity) and width.unit != u.pix)


def width_in_pixels(value: Any, pixel_scale: float | None) -> float:
    """Return a FWHM that is given in pixels or as an angle."""
    if not is_angle(value):
        number = np.asarray(value).item() if isinstance(value, np.ndarray) else value
        return check_number("psf", number, 0, above_low=True)
    angle = check_quantity("psf", value, u.arcsec, "1.2 arcsec") or 0
    if pixel_scale is None:
        raise ValueError(
            "The PSF's width is an angle, but the image states no pixel scale. Pass pixel_scale, "
            "or give the width in pixels."
        )
    return angle / pixel_scale


def gaussian(fwhm: float, shape: tuple[int, int]) -> Array:
    """Return a Gaussian PSF for an image of some shape."""
    if fwhm > min(shape):
        raise ValueError(
            f"The PSF is {fwhm:.3g} pixels wide, and the image only {min(shape)}. Check the "
            "width's unit and the pixel scale."
        )
    half = int(np.ceil(_GAUSSIAN_REACH * fwhm))
    profile = 0.5 ** ((2 * np.arange(-half, half + 1) / fwhm) ** 2)
    return (np.outer(profile, profile) / profile.sum() ** 2).astype(np.float32)


def of_telescope(optics: Optics, obscuration: float, static: tuple[float, ...]) -> Array:
    """Return the PSF of a round pupil with some aberration."""
    if (cutoff := optics.cutoff) is None:
        raise ValueError(
            f"The telescope's PSF needs the {' and '.join(optics.missing)}, which the header "
            "lacks. Pass each, or pass psf."
        )
    # On coarse pixels the PSF is worked out on finer ones, which then share out their light.
    fineness = int(np.ceil(2 * cutoff)) | 1
    side = int(_PUPIL_SAMPLES * fineness / cutoff) | 1
    axis = fft.fftfreq(side) * 2 * fineness / cutoff
    y, x = np.meshgrid(axis, axis, indexing="ij")
    is_clear = (np.hypot(y, x) <= 1) & (np.hypot(y, x) >= obscuration)
    waves: Array | float = 0.0
    if static:
        waves = static[DEFOCUS:] @ zernikes(len(static), y[is_clear], x[is_clear])[DEFOCUS:]
    pupil = np.zeros((side, side), np.complex64)
    pupil[is_clear] = np.exp(2j * np.pi * waves)
    psf = fft.fftshift(squared(fft.fft2(pupil)))
    psf /= psf.sum(dtype=float)
    return psf if fineness == 1 else rebinned(psf, fineness)

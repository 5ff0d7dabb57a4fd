"""Kolmogorov phase screens, and the PSFs that they make.

At the spatial frequency f, the phase has the power spectrum

    0.0229 r0**(-5 / 3) f**(-11 / 3)

The PSF of an instantaneous exposure is |FT(pupil * exp(i phase))|**2, scaled to a sum of 1.
"""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.frames import Array
from solarrestore._optics.zernike import check_zernikes, zernikes
from solarrestore._parameters import check_integer, check_number, check_seed


def phase_screens(n_screens: int, size: int, r0: float, *, random_state: Any = None) -> Array:
    r"""Draw independent wavefronts with the structure function :math:`6.88 (r / r_0)^{5/3}`.

    They are sums of plane waves. The frequencies thin out geometrically toward zero, so the
    tilt, which an FFT screen lacks, has its full strength.

    Parameters
    ----------
    n_screens : int
        How many to draw.
    size : int
        The side of each, in samples.
    r0 : float
        Fried's parameter, in samples.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    `~numpy.ndarray`, shape (n_screens, size, size)
        The phase in radians, with zero mean.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> simulate.phase_screens(3, 32, r0=8, random_state=0).shape
    (3, 32, 32)
    """
    count, size = check_integer("n_screens", n_screens, 1), check_integer("size", size, 2)
    r0 = check_number("r0", r0, 0, above_low=True)
    rng = np.random.default_rng(check_seed(random_state))
    step = 1 / (2 * size)
    edges = np.r_[4 * step * 1.35 ** np.arange(-50, 0), np.arange(4 * step, 1, step)]
    edges = np.r_[-edges[::-1], edges]
    frequency, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    radius = np.hypot(frequency[:, None], frequency)
    density = 0.0229 * r0 ** (-5 / 3) * np.where(radius > 0, radius, np.inf) ** (-11 / 3)
    amplitude = np.sqrt(density * np.outer(width, width))
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), frequency))
    screens = []
    for _ in range(-(-count // 2)):
        draws = rng.normal(size=(*radius.shape, 2)).view(complex)[..., 0]
        pair = waves @ (amplitude * draws) @ waves.T
        screens += [pair.real - pair.real.mean(), pair.imag - pair.imag.mean()]
    return np.array(screens[:count])


def psfs(
    n_frames: int,
    *,
    d_over_r0: float = 5.0,
    sampling: float = 3.0,
    obscuration: float = 0.0,
    size: int | None = None,
    static_zernikes: Any = None,
    random_state: Any = None,
) -> Array:
    """Draw the PSFs of independent, instantaneous exposures, image motion included.

    Parameters
    ----------
    n_frames : int
        How many to draw.
    d_over_r0 : float, default 5
        The aperture over Fried's parameter. 0 gives the perfect telescope.
    sampling : float, default 3
        Pixels per lambda/D. Below 2, the frequencies that the pixels cannot hold are cut.
    obscuration : float, default 0
        The diameter of the central obscuration over that of the aperture.
    size : int, optional
        The PSFs' width in pixels; by default wide enough for the seeing.
    static_zernikes : array, optional
        The telescope's own aberration: Zernike coefficients in Noll's order from the piston on, in
        waves rms.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    `~numpy.ndarray`, shape (n_frames, size, size)
        Each sums to 1 and has its origin at ``size // 2``.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> simulate.psfs(2, d_over_r0=8, size=96, random_state=0).sum(axis=(1, 2)).round(6)
    array([1., 1.])
    """
    count = check_integer("n_frames", n_frames, 1)
    strength = check_number("d_over_r0", d_over_r0, 0, 50)
    sampling = check_number("sampling", sampling, 0.5, 20)
    obscuration = check_number("obscuration", obscuration, 0, 0.9)
    if size is None:
        size = 2 * round(sampling * max(24, 3 * strength))
    size = check_integer("size", size, int(np.ceil(8 * sampling)))
    across = size / sampling
    side = int(across) + 2
    offsets = np.indices((side, side)) - (side - 1) / 2
    radius = np.hypot(*offsets)
    pupil = (radius <= across / 2) & (radius >= obscuration * across / 2)
    phases = np.zeros((count, side, side))
    if strength:
        phases = phase_screens(count, side, across / strength, random_state=random_state)
    phases += static_phase(check_zernikes(static_zernikes, np.inf), *offsets / (across / 2))
    padded = max(size, 2 * side)
    powers = (
        np.abs(fft.fft2(pupil * np.exp(1j * phase), (padded, padded))) ** 2 for phase in phases
    )
    return np.array([on_pixels(power, size) for power in powers])


def on_pixels(power: Array, size: int) -> Array:
    """Return centred PSFs of some width, without the frequencies that their pixels cannot hold."""
    kept = np.rint(fft.fftfreq(size) * size).astype(int)
    otfs = fft.fft2(power)[..., kept[:, None], kept]
    return fft.fftshift(fft.ifft2(otfs / otfs[..., :1, :1]).real, axes=(-2, -1))


def static_phase(coefficients: tuple[float, ...], y: Array, x: Array) -> Array:
    """Return an aberration in radians at some points of the unit disc."""
    return 2 * np.pi * np.tensordot(coefficients or (0,), zernikes(len(coefficients) or 1, y, x), 1)


def centered(kernels: Array, sampling: float) -> Array:
    """Move PSFs together so that the mean position of their cores is the origin."""
    size = kernels.shape[-1]
    cores = ndimage.gaussian_filter(kernels, (0, sampling, sampling)).clip(0) ** 4
    down, across = np.mean([ndimage.center_of_mass(core) for core in cores], axis=0) - size // 2
    ramp = down * fft.fftfreq(size)[:, None] + across * fft.rfftfreq(size)
    return fft.irfft2(fft.rfft2(kernels) * np.exp(2j * np.pi * ramp))

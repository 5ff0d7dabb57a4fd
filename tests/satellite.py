"""The experiments of Shi et al., on a drawn satellite."""

import numpy as np
from scipy import ndimage, signal

from solarrestore import simulate

from .helpers import error

SHAPE = (240, 320)
# 1 m, 650 nm, and 6.5 um pixels at a focal length of 20 m: two pixels per lambda/D.
OPTICS = {"diameter": "1 m", "wavelength": "650 nm", "pixel_scale": f"{6.5e-6 / 20} rad"}
SHIFTS = [(0, 0), (8, 5), (-3, -8)]


def satellite():
    """A body with a dish, booms and ribbed panels, from 0 to 255 on a black sky."""
    rows, columns = np.indices(SHAPE) - np.array(SHAPE)[:, None, None] / 2
    turned = (columns + 1j * rows) * np.exp(0.45j)
    along, across = turned.real, turned.imag
    image = 150.0 * ((abs(along) < 40) & (abs(across) < 1.5))
    panels = (abs(abs(along) - 62) < 30) & (abs(across) < 17)
    image[panels] = np.where((abs(along) % 12 < 2) | (abs(across) < 1), 60, 125)[panels]
    body = (abs(along) < 17) & (abs(across) < 33)
    image[body] = (190 + 3 * along - 70 * (abs(across - 10) < 3))[body]
    image[(abs(along) < 1) & (across < -30) & (across > -62)] = 200
    image[np.hypot(along, across - 44) < 12] = 255
    image[np.hypot(along, across - 44) < 3] = 90
    return ndimage.gaussian_filter(image, 0.5)


def observed(r0_cm, decibels, shifted=False, seed=0):
    """Three frames with white noise at a ratio of their variance to the noise's."""
    psfs = simulate.psfs(3, d_over_r0=100 / r0_cm, sampling=2, random_state=seed)
    frames = np.array([signal.fftconvolve(satellite(), psf, "same") for psf in psfs])
    if shifted:
        frames = np.array([np.roll(f, s, (0, 1)) for f, s in zip(frames, SHIFTS, strict=True)])
    noise = frames.std() * 10 ** (-decibels / 20)
    return frames + np.random.default_rng(seed).normal(0, noise, frames.shape)


def rmse(image):
    """The RMS error in grey levels without a border of 8 pixels, after the best shift."""
    truth, image = satellite(), np.nan_to_num(image)
    match = signal.fftconvolve(image, truth[::-1, ::-1], "same")
    whole = np.array(np.unravel_index(match.argmax(), SHAPE)) - np.array(SHAPE) // 2
    inner = 8
    return (
        error(np.roll(image, -whole, (0, 1)), truth, inner)
        * truth[inner:-inner, inner:-inner].std()
    )

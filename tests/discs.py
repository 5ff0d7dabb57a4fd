"""The whole Sun as a small telescope films it, under seeing that differs from place to place."""

from itertools import product

import numpy as np
from scipy import fft, ndimage

from solarrestore import simulate

SKY, DISC = 6, 180  # counts
_ELECTRONS, _READ_NOISE = 40, 0.6  # in a count, and in counts
_CELL, _BLEND, _MARGIN = 96, 32, 16  # pixels: a cell has one PSF, and fades into the next
_STRENGTHS, _EACH = 9, 100  # the PSFs are drawn from so many of each of so many strengths
_GUSTS = 0.25  # the scatter of log D/r0; half of its variance is the same all over a frame
_WANDER, _LOCAL = 3, 0.3  # pixels rms, and the share of a PSF's displacement that is its cell's own


def solar_disc(shape, radius, seed=0):
    """A mottled disc in counts, with limb darkening, spots, and prominences of a tenth of it."""
    rng = np.random.default_rng(seed)

    def mottles(width):
        field = ndimage.gaussian_filter(rng.normal(size=shape), width)
        return field / field.std()

    rows, columns = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    distance, angle = np.hypot(rows, columns), np.arctan2(rows, columns)
    disc = 0.6 + 0.4 * np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0))
    disc *= 1 + 0.06 * mottles(0.8) + 0.04 * np.tanh(3 * mottles(2)) + 0.03 * mottles(7)
    for row, column in rng.uniform(-0.6, 0.6, (5, 2)) * radius:
        disc *= 1 - 0.6 * np.exp(-((np.hypot(rows - row, columns - column) / 6) ** 4))
    tops = sum(np.exp(-(((angle - at) * radius / 25) ** 2)) for at in (-2.9, -1, 0.2, 2.2))
    prominences = 0.1 * np.clip(36 * tops + radius - distance, 0, 4) / 4 * (tops > 0.05)
    prominences *= np.maximum(1 + 0.5 * mottles(1.5), 0)
    inside = np.clip(radius - distance + 0.5, 0, 1)
    return SKY + DISC * ndimage.gaussian_filter(inside * disc + (1 - inside) * prominences, 0.6)


def gusty_frames(truth, count, d_over_r0=3, sampling=2, seed=0):
    """Yield 8-bit frames. Each cell of each frame has a PSF, and so a displacement, of its own."""
    rng, side = np.random.default_rng(seed), _CELL + _BLEND + 2 * _MARGIN
    levels = np.linspace(-2.5, 2.5, _STRENGTHS)
    otfs = [_otfs(d_over_r0 * np.exp(_GUSTS * level), sampling, side, rng) for level in levels]
    border = _BLEND + _MARGIN
    wide = np.pad(truth - SKY, (border, side), "symmetric").astype(np.float32)
    cells = {
        corner: fft.rfft2(view)
        for corner in product(*(range(0, n + _BLEND, _CELL) for n in truth.shape))
        if (view := wide[corner[0] :, corner[1] :][:side, :side]).max() > 1e-3
    }
    rising = np.sin(np.pi / 2 * (np.arange(_BLEND) + 0.5) / _BLEND) ** 2
    weight = np.outer(*[np.r_[rising, np.ones(_CELL - _BLEND), rising[::-1]]] * 2).astype("f4")
    inner = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    noise = rng.standard_normal(4 * truth.size, np.float32)
    for _ in range(count):
        light, gust = np.zeros_like(wide), rng.normal()
        for (top, left), spectrum in cells.items():
            strength = np.abs(levels - (gust + rng.normal()) / np.sqrt(2)).argmin()
            blurred = fft.irfft2(spectrum * otfs[strength][rng.integers(_EACH)])
            light[top:, left:][:side, :side][inner] += weight * blurred[inner]
        top, left = border + np.clip(np.rint(rng.normal(0, _WANDER, 2)), -12, 12).astype(int)
        light = light[top:, left:][: truth.shape[0], : truth.shape[1]]
        draws = noise[rng.integers(3 * truth.size) :][: truth.size].reshape(truth.shape)
        light = light + SKY + draws * np.sqrt(np.abs(light) / _ELECTRONS + _READ_NOISE**2)
        yield np.clip(light + 0.5, 0, 255).astype(np.uint8)


def _otfs(d_over_r0, sampling, side, rng):
    psfs = simulate.psfs(_EACH, d_over_r0=d_over_r0, sampling=sampling, size=64, random_state=rng)
    padded = np.pad(psfs, [(0, 0), (0, side - 64), (0, side - 64)]).astype(np.float32)
    otfs = fft.rfft2(np.roll(padded, (-32, -32), axis=(1, 2)))
    # The phase at the lowest frequency gives a PSF's displacement, most of which all cells share.
    down, across = (np.angle(otfs[:, *at])[:, None, None] for at in ((1, 0), (0, 1)))
    slope = side * (down * fft.fftfreq(side)[:, None] + across * fft.rfftfreq(side))
    return otfs * np.exp(-1j * (1 - _LOCAL) * slope).astype(np.complex64)

"""Two layers of turbulence blown past a telescope, whose mirror corrects the field's centre.

In the direction t, the phase at the point r of the pupil is

    low(r) + high(r + height * t) - mirror(r) + static(r)

The mirror takes nine tenths of the lowest Zernike modes of the turbulence toward the field's
centre. The PSF is |FT(pupil * exp(i phase))|**2, averaged while the wind moves the two layers at
right angles to each other. PSFs are worked out on a grid of directions, and the images that they
give are blended linearly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from solarrestore._kernels.frames import Array
from solarrestore._optics.zernike import zernikes
from solarrestore.simulate._turbulence import centered, on_pixels, phase_screens, static_phase

_SPACING = 32  # pixels between the directions whose PSFs are worked out
_FIELD_PER_APERTURE = 100  # lambda/D; a layer 12 km away, seen by 1 m at 850 nm
_SAMPLES_PER_ORDER = 1.5  # across the pupil, for each radial order that a mirror corrects
_GAIN = 0.9  # of the mirror's loop
_MOMENTS_PER_R0 = 2  # instants of an exposure, for each r0 that the wind travels


@dataclass(frozen=True)
class Layers:
    """The parameters of `~solarrestore.simulate.burst`."""

    d_over_r0: float
    sampling: float
    obscuration: float
    high_layer: float
    wind: float
    corrected_modes: int
    static: tuple[float, ...]

    def observe(self, scene: Array, n_frames: int, rng: np.random.Generator) -> Array:
        """Return frames in which each pixel gathers its light through its own PSF."""
        # A PSF is as many lambda/D wide as the pupil has samples, which must hold the mirror too.
        for_mirror = _SAMPLES_PER_ORDER * np.sqrt(2 * self.corrected_modes) / 2
        size = 2 * round(self.sampling * max(16, 2 * self.d_over_r0, for_mirror))
        surround = np.pad(scene, (size // 2 - 1, size // 2), "symmetric")
        counts = [1 + -(-n // _SPACING) if self.high_layer else 1 for n in scene.shape]
        nodes = [
            np.linspace(0, n - 1, k) if k > 1 else [0]
            for n, k in zip(scene.shape, counts, strict=True)
        ]
        offsets = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, 2)
        down, across = (
            [np.interp(np.arange(n), at, unit_vector) for unit_vector in np.eye(len(at))]
            for n, at in zip(scene.shape, nodes, strict=True)
        )
        frames = np.zeros((n_frames, *scene.shape))
        for index, psfs in enumerate(self._psfs(offsets, size, n_frames, rng)):
            weight = np.outer(down[index // len(across)], across[index % len(across)])
            (top, bottom), (left, right) = (
                np.flatnonzero(weight.any(axis))[[0, -1]] for axis in (1, 0)
            )
            seen = surround[None, top : bottom + size, left : right + size]
            part = np.s_[top : bottom + 1, left : right + 1]
            blurred = signal.fftconvolve(seen, centered(psfs, self.sampling), "valid", axes=(1, 2))
            frames[:, *part] += weight[part] * blurred
        return frames

    def _psfs(
        self, offsets: Array, size: int, n_frames: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield all frames' PSFs at each offset in the field."""
        across = size / self.sampling
        side = int(across) + 2
        y, x = (np.indices((side, side)) - (side - 1) / 2) / (across / 2)
        pupil = (np.hypot(y, x) <= 1) & (np.hypot(y, x) >= self.obscuration)
        mirror = np.linalg.qr(zernikes(self.corrected_modes + 1, y[pupil], x[pupil]).T)[0]
        fixed = static_phase(self.static, y[pupil], x[pupil])
        count = 1 + int(_MOMENTS_PER_R0 * self.wind * self.d_over_r0)
        travels = np.rint((np.arange(count) + 0.5) / count * self.wind * across).astype(int)
        scale = across / (self.sampling * _FIELD_PER_APERTURE)
        corners = np.rint(offsets * scale).astype(int)
        wide = side + corners.max() + travels.max()
        low, high = (
            phase_screens(n_frames, wide, across / self.d_over_r0, random_state=rng)
            * np.sqrt(share)
            for share in (1 - self.high_layer, self.high_layer)
        )

        def phases(corner: Array, travel: int) -> Array:
            aloft = high[:, corner[0] + travel :, corner[1] :][:, :side, :side]
            return (low[:, :side, travel : travel + side] + aloft)[:, pupil]

        lock = corners.max(axis=0) // 2
        shapes = [_GAIN * phases(lock, travel) @ mirror @ mirror.T for travel in travels]
        field = np.zeros((n_frames, side, side), np.complex64)
        padded = size if self.sampling >= 2 else 2 * side
        for corner in corners:
            power = np.zeros((n_frames, padded, padded), np.float32)
            for travel, shape in zip(travels, shapes, strict=True):
                field[:, pupil] = np.exp(1j * (phases(corner, travel) - shape + fixed))
                power += np.abs(fft.fft2(field, (padded, padded))) ** 2
            yield on_pixels(power, size)

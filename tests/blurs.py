"""Blur that no wavefront explains, on top of the telescope's diffraction."""

import numpy as np
from scipy import ndimage, signal

from solarrestore import simulate

from .helpers import SAMPLING

_ROWS, _COLUMNS = np.indices((33, 33)) - 16


def _trail(points):
    return sum(
        np.clip(1 - abs(_ROWS - p.imag), 0, 1) * np.clip(1 - abs(_COLUMNS - p.real), 0, 1)
        for p in points
    )


def _wander(rng):
    path = np.cumsum([1, 1j] @ ndimage.gaussian_filter1d(rng.normal(size=(2, 100)), 4)) / 2
    return _trail(path - path.mean())


BLURS = {
    "streaks": lambda rng: _trail(
        np.linspace(-0.5, 0.5, 60) * rng.uniform(5, 15) * 1j ** rng.uniform(0, 2)
    ),
    "discs": lambda rng: np.clip(rng.uniform(3, 7.5) - np.hypot(_ROWS, _COLUMNS), 0, 1),
    "Gaussians": lambda rng: np.exp(-(_ROWS**2 + _COLUMNS**2) / (2 * rng.uniform(1.5, 4) ** 2)),
    "wandering": _wander,
}


def blurred(scene, kind, count, seed=0):
    """Frames of a scene, less 32 pixels on every side, with 0.5% of noise."""
    rng = np.random.default_rng(seed)
    airy = simulate.psfs(1, d_over_r0=0.01, sampling=SAMPLING, size=33, random_state=0)[0]
    kernels = [signal.convolve(BLURS[kind](rng), airy) for _ in range(count)]
    frames = np.array([signal.fftconvolve(scene, k / k.sum(), "valid") for k in kernels])
    return (frames + rng.normal(0, 0.005 * scene.mean(), frames.shape)).astype(np.float32)

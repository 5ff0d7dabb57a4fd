"""The strength of the seeing, from how much the blur changes between frames.

A frame's power is |H_j|**2 |O|**2 plus the noise's. So the object cancels in the fluctuation

    f(k) = 1 - <|H|**2>**2 / <|H|**4>,

as it does in von der Luehe's spectral ratio, and so do the frames' shifts. D/r0 is found by
comparing f with that of simulated wavefronts.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, interpolate

from solarrestore._kernels.fourier import Plane, Rings, squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Tiling
from solarrestore._optics.propagation import transfer_functions
from solarrestore._optics.pupil import make_pupil

# Pixels. A large window averages the blur's changes away, and a small one cannot hold a wide blur.
_WINDOWS = 256, 112
_STRENGTHS = np.geomspace(0.7, 28, 12)  # the D/r0 that are simulated
_ACROSS, _DRAWS = 40, 64  # the samples across their pupil, and the wavefronts for each
_USUAL = 4.0  # a D/r0 from which a solve can reach any other, for a lone frame
_FLOOR = 3e-3  # a smaller fluctuation cannot be told from none
_LEAST_SNR, _HALF_WEIGHT_SNR = 2, 3  # of the power in a ring that is used
_LEAST_CYCLES, _SURE_FREQUENCY = 2.5, 0.01  # below these the window leaks, and signal is certain


def apparent_d_over_r0(
    stacks: list[Array], noise_variance: float, cutoff: float, obscuration: float, workers: Workers
) -> float:
    """Return the D/r0 at which an open telescope's frames differ as much as those in stacks."""
    if len(stacks[0]) == 1:
        return _USUAL
    measured = (_fluctuation(stacks, size, noise_variance, workers) for size in _WINDOWS)
    return max(_fitted(frequency / cutoff, values, obscuration) for frequency, values in measured)


def _fluctuation(
    stacks: list[Array], size: int, noise_variance: float, workers: Workers
) -> tuple[Array, Array]:
    """Return frequencies, and there the variance of the frames' power over its mean square."""
    tiling = Tiling.covering(stacks[0].shape[1:], size)
    # A length with a large prime factor takes several times as long to transform.
    shape = tuple(map(fft.prev_fast_len, tiling.patch_shape))
    plane, count = Plane(shape), len(stacks[0])
    rings, radii = plane.rings, plane.rings.radii

    def moments(stack: Array) -> Array:
        power = squared(plane.spectra(stack)) - np.float32(noise_variance)
        total, squares = power.sum(0, float), np.einsum("jyx,jyx->yx", power, power, dtype=float)
        typical = rings.mean(total / count)
        weight = 1 / rings.spread(np.maximum(typical, 0) + _HALF_WEIGHT_SNR * noise_variance) ** 2
        mean_square = (squares - 2 * noise_variance * total) / count - noise_variance**2
        paired = (total**2 - squares) / (count * (count - 1))
        return np.array([rings.mean(weight * mean_square), rings.mean(weight * paired), typical])

    parts = [
        stack[:, *window][:, : shape[0], : shape[1]]
        for stack in stacks
        for window in tiling.windows
    ]
    mean_square, paired, signal = np.mean(list(workers.map(moments, parts)), axis=0)
    clear = np.logical_and.accumulate(
        (signal > _LEAST_SNR * noise_variance) | (radii < _SURE_FREQUENCY)
    )
    clear &= (radii >= _LEAST_CYCLES / min(plane.shape)) & (mean_square > 0)
    return radii[clear], 1 - paired[clear] / mean_square[clear]


@lru_cache(maxsize=4)
def _curves(obscuration: float) -> tuple[Array, Array]:
    """Simulate the log of the fluctuation for each strength and frequency."""
    pupil, count = make_pupil(_ACROSS, obscuration), _ACROSS - 4
    steps = np.arange(count) / _ACROSS
    radius = np.hypot(steps[:, None], steps)
    rings = Rings(radius, 1 / _ACROSS, (radius > 0) & (radius < steps[-1]))
    draws = np.random.default_rng(0).standard_normal((4, _DRAWS, pupil.variances.shape[1]))
    draws /= np.sqrt(np.mean(draws**2, axis=1, keepdims=True))

    def curve(strength: float) -> Array:
        widths = np.sqrt(pupil.variances * strength ** (5 / 3))[:, None]
        otfs = transfer_functions(pupil, (draws * widths).swapaxes(1, 2), count)[..., count - 1 :]
        quadrants = np.array([otfs[:, count - 1 :], otfs[:, count - 1 :: -1]])
        power = squared(quadrants).astype(float) + 1e-30
        return rings.mean(np.mean(power.var(axis=1, ddof=1) / np.mean(power**2, axis=1), axis=0))

    return rings.radii, np.log([curve(strength) for strength in _STRENGTHS])


def _fitted(frequency: Array, fluctuation: Array, obscuration: float) -> float:
    """Return the D/r0 that fits the fluctuation at frequencies in units of the cut-off."""
    radii, curves = _curves(obscuration)
    used = frequency < radii[-1]
    if not used.any():  # no signal to go by: assume the least blur
        return float(_STRENGTHS[0])
    strengths = np.geomspace(_STRENGTHS[0], _STRENGTHS[-1], 150)
    curves = interpolate.make_interp_spline(np.log(_STRENGTHS), curves, k=2)(np.log(strengths))
    along = interpolate.make_interp_spline(np.log(radii), curves, k=1, axis=1)
    expected = np.log(np.exp(along(np.log(frequency[used]))) + _FLOOR)
    measured = np.log(np.maximum(fluctuation[used], 0) + _FLOOR)
    misfit = (expected - measured) ** 2 @ (1 / frequency[used])  # every octave counts alike
    return float(strengths[misfit.argmin()])

"""The compiled sums over frames of `solarrestore._imaging.operator`.

Each makes one pass through the memory, where NumPy makes several.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.lanes import zeros


def matched_sum(otfs: Array, spectra: Array, weights: Array) -> Array:
    """Return the sum over the frames of ``weights * conj(otfs) * spectra``."""
    weights, shape = np.ascontiguousarray(weights, np.float32), (len(weights), *otfs.shape[1:])
    total = np.empty(shape[1:], np.complex64)
    _matched_sum(_flat(otfs, shape), _flat(spectra, shape), weights, total.ravel())
    return total


def total_power(spectra: Array, weights: Array) -> Array:
    """Return the sum over the frames of ``weights * |spectra|**2``."""
    weights, shape = np.ascontiguousarray(weights, np.float32), (len(weights), *spectra.shape[1:])
    return _total_power(_flat(spectra, shape), weights).reshape(shape[1:])


def _flat(spectra: Array, shape: tuple[int, ...]) -> Array:
    """Return a row for each frame. The kernels check no bounds, so the shape is checked here."""
    if spectra.shape != shape:
        raise ValueError(f"spectra of shape {spectra.shape} stand where {shape} is needed")
    return np.ascontiguousarray(spectra, np.complex64).reshape(len(spectra), -1)


@kernel
def _matched_sum(otfs: Array, spectra: Array, weights: Array, total: Array) -> None:
    real, imaginary = zeros(otfs.shape[1]), zeros(otfs.shape[1])
    for frame, weight in enumerate(weights):
        for k in range(len(real)):
            otf, spectrum = otfs[frame, k], spectra[frame, k]
            real[k] += weight * (otf.real * spectrum.real + otf.imag * spectrum.imag)
            imaginary[k] += weight * (otf.real * spectrum.imag - otf.imag * spectrum.real)
    for k in range(len(real)):
        total[k] = complex(real[k], imaginary[k])


@kernel
def _total_power(spectra: Array, weights: Array) -> Array:
    total = zeros(spectra.shape[1])
    for frame, weight in enumerate(weights):
        for k in range(len(total)):
            value = spectra[frame, k]
            total[k] += weight * (value.real * value.real + value.imag * value.imag)
    return total

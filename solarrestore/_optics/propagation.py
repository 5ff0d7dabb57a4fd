"""From wavefronts to OTFs, and a gradient back again, by Fraunhofer diffraction.

With the pupil's amplitude P, its modes Z_m and a wavefront's coefficients a_m:

    phi = sum_m a_m Z_m        the wavefront
    E = FT[P exp(i phi)]       the field in the focus
    H = FT[|E|**2] / area      the OTF, which is the autocorrelation of the pupil's field

Coefficients are shaped (parity, mode, wavefront) and belong to the first modes of each parity. OTFs
are shaped (wavefront, ky, kx), on a square of lags between the pupil's samples with zero in the
middle.
"""

from typing import Any

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._optics.pupil import Pupil
from solarrestore._simd import accelerated, array_library


@accelerated("propagation")
def transfer_functions(pupil: Pupil, modes: Array, count: int) -> Array:
    """Return the OTFs at the lags from ``1 - count`` to ``count - 1``."""
    xp = array_library(modes)
    to_focus, to_lags = _fourier_matrices(xp, pupil, count)
    focus = to_focus @ _pupil_field(pupil, modes) @ to_focus.T
    otfs = to_lags @ (focus * xp.conj(focus)) @ to_lags.T
    # The samples on the rim are only partly clear, so their squares fall short of the area.
    lags = xp.arange(1 - count, count)
    return xp.where((lags[:, None] == 0) & (lags == 0), xp.ones_like(otfs), otfs)


@accelerated("propagation")
def phase_gradient(pupil: Pupil, modes: Array, slopes: Array) -> Array:
    """Return the gradient of ``Re sum(conj(slopes) * H)`` along the coefficients.

    This takes the steps of `transfer_functions` backward, each by its adjoint.
    """
    xp = array_library(modes)
    to_focus, to_lags = _fourier_matrices(xp, pupil, (slopes.shape[1] + 1) // 2)
    field = _pupil_field(pupil, modes)
    on_psf = xp.real(xp.conj(to_lags).T @ slopes @ xp.conj(to_lags))
    on_focus = 2 * on_psf * (to_focus @ field @ to_focus.T)
    on_phase = xp.imag((xp.conj(to_focus).T @ on_focus @ xp.conj(to_focus)) * xp.conj(field))
    shapes = xp.asarray(pupil.whole_modes[:, : modes.shape[1]])
    return xp.tensordot(shapes, on_phase, axes=((2, 3), (1, 2)))


def _pupil_field(pupil: Pupil, modes: Array) -> Array:
    """Return P exp(i phi) for each wavefront."""
    xp = array_library(modes)
    shapes = xp.asarray(pupil.whole_modes[:, : modes.shape[1]])
    phase = xp.tensordot(xp.astype(modes, xp.float32), shapes, axes=((0, 1), (0, 1)))
    return xp.asarray(pupil.whole_amplitude) * xp.exp(1j * xp.astype(phase, xp.complex64))


def _fourier_matrices(xp: Any, pupil: Pupil, count: int) -> tuple[Array, Array]:
    """Return the transforms along one axis, from the pupil to the focus and on to the lags."""
    side = pupil.across + count  # samples in the focus; with fewer, the longest lags would alias
    focus, lags = np.arange(side), np.arange(1 - count, count)
    to_focus = np.exp(-2j * np.pi * np.outer(focus, np.arange(pupil.across)) / side)
    to_lags = np.exp(-2j * np.pi * np.outer(lags, focus) / side)
    to_lags /= side * np.sqrt(pupil.whole_amplitude.sum())
    return xp.asarray(to_focus, dtype=xp.complex64), xp.asarray(to_lags, dtype=xp.complex64)

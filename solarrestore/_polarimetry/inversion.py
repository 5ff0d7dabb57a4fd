"""Inverts the modulation, in each pixel on its own.

State ``n`` of beam ``b`` measures ``d[b, n] = g[b] * sum_k M[b, n, k] * S[k]``, where ``S`` is
(I, Q, U, V), ``M`` the modulation and ``g`` the beam's gain. With the rows of all beams stacked,

    S = D (d / g),    D = pinv(M),    var(S[k]) = sum_n D[k, n]**2 * var(d[n] / g).

All rows weigh the same. Then a change of intensity that two opposite beams share cancels in Q, U
and V, which it would not if each were weighted by its noise. Rows that are missing are left out,
and ``S[k]`` is known only if row ``k`` of ``D M`` is still that of the identity.

Crosstalk ``c[k]`` from I is removed within ``D``, as ``D[k] - c[k] * D[0]``, so that the variances
allow for the noise that I shares with the others.
"""

import numpy as np

from solarrestore._kernels.frames import Array

STOKES = "IQUV"
# A singular matrix that is typed to three decimals keeps singular values of up to this share of
# its largest. A polarimeter that weak would amplify the noise a thousandfold.
_WEAKEST = 1e-3
# The share of one parameter that may pass for another: below the noise of the best polarimetry.
_MOST_LEAK = 1e-4
# A parameter is named as unseen if it has this share of the largest part in what is not seen.
_NAMED_SHARE = 0.01


def unseen(matrix: Array) -> list[str]:
    """Return the Stokes parameters that a matrix of (states, 4) cannot tell from the others."""
    lost = 1 - np.diag(np.linalg.pinv(matrix, _WEAKEST) @ matrix)
    if lost.sum() < 0.5:  # the sum counts the lost dimensions
        return []
    least = _NAMED_SHARE * lost.max()
    return [name for name, share in zip(STOKES, lost, strict=True) if share > least]


def _inverses(matrices: Array) -> Array:
    """Return D for matrices of (count, rows, parameters), with NaN in the rows of the unknown."""
    count, n_rows, n_stokes = matrices.shape
    normal = matrices.mT @ matrices
    # The normal equations are ten times faster than the SVD. Beyond this determinant, no singular
    # value can be too weak.
    largest = np.trace(normal, axis1=1, axis2=2)
    is_safe = np.linalg.det(normal) > _WEAKEST**2 * largest**n_stokes
    inverses = np.empty((count, n_stokes, n_rows))
    inverses[is_safe] = np.linalg.solve(normal[is_safe], matrices[is_safe].mT)
    doubtful = np.linalg.pinv(matrices[~is_safe], _WEAKEST)
    leaks = np.abs(doubtful @ matrices[~is_safe] - np.eye(n_stokes)).max(axis=2)
    doubtful[leaks > _MOST_LEAK] = np.nan
    inverses[~is_safe] = doubtful
    return inverses


class Inversion:
    """The modulation of some pixels, as (pixels, rows, parameters); one pixel stands for all.

    ``crosstalk`` has the share of I that is taken out of each parameter.
    """

    def __init__(self, matrices: Array, crosstalk: Array | None = None) -> None:
        self._is_calibrated: Array = np.asarray(np.isfinite(matrices).all(axis=2))
        self._matrices = np.where(self._is_calibrated[..., None], matrices, 0)
        self._crosstalk = np.zeros(matrices.shape[2]) if crosstalk is None else crosstalk
        self._complete = self._demodulation(self._matrices)

    def _demodulation(self, matrices: Array) -> Array:
        inverses = _inverses(matrices)
        for stokes in np.flatnonzero(self._crosstalk):
            inverses[:, stokes] -= self._crosstalk[stokes] * inverses[:, 0]
        return inverses

    def _with_gaps(self, is_known: Array, gaps: Array) -> Array:
        """Return D for the pixels at the indices ``gaps``, from the rows that each has."""
        if len(self._matrices) > 1:
            return self._demodulation(self._matrices[gaps] * is_known[gaps, :, None])
        patterns, which = np.unique(is_known[gaps], axis=0, return_inverse=True)
        return self._demodulation(self._matrices * patterns[..., None])[which.ravel()]

    def solve(self, states: Array, deviations: Array | None = None) -> tuple[Array, Array | None]:
        """Return the parameters and their deviations as (pixels, parameters), NaN if unknown.

        The ``states`` and their ``deviations`` are (pixels, rows).
        """
        is_known = np.isfinite(states) & self._is_calibrated
        gaps = np.flatnonzero(~is_known.all(axis=1))
        partial = self._with_gaps(is_known, gaps)

        def weighted(values: Array, power: int) -> Array:
            values = np.where(is_known, values, 0)[..., None] ** power
            sums = self._complete**power @ values
            sums[gaps] = partial**power @ values[gaps]
            return sums[..., 0]

        errors = None if deviations is None else np.sqrt(weighted(deviations, 2))
        return weighted(states, 1), errors

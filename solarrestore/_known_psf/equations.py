"""The normal equations of a scene under known weights, and their solution.

    (H' W H + R) x = H' W d

W is the inverse of the noise's variance, and zero in the margin and the gaps. R is the prior's
matrix, with the local stiffness 1 / s. They are solved by conjugate gradients. The preconditioner
is the Wiener filter's denominator for typical weights, between two scalings by the local ones.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean
from solarrestore._known_psf.blur import Blur, filtered
from solarrestore._known_psf.prior import Prior, add_smoothing, random_smoothing

_BLOCK = 32  # pixels a side; each block must converge, or a small flare would be lost in the mean


class Equations:
    """Those for some ``weights`` and a ``stiffness``, which both include the margin."""

    def __init__(self, blur: Blur, prior: Prior, weights: Array, stiffness: Array) -> None:
        self.blur, self.prior, self.weights, self.stiffness = blur, prior, weights, stiffness
        some = np.s_[::3, ::3]
        is_seen = weights[some] > 0
        ratios = stiffness[some][is_seen] / weights[some][is_seen]
        ratio = float(np.exp(np.log(ratios).mean())) if ratios.size else prior.ratio
        penalty = ratio * prior.penalty(blur.imaging.band)
        self._filter = blur.imaging.solve(np.ones((), np.float32), penalty)
        determined = float(prior.determined(np.full((1, 1), ratio))[0, 0])
        local = determined * box_mean(weights, 5) + (1 - determined) / ratio * box_mean(
            stiffness, 3
        )
        self._scaling = 1 / np.sqrt(local)

    def improve(self, scene: Array, data: Array, tol: float, max_iter: int) -> tuple[int, bool]:
        """Bring a scene to the solution, in place. Return the iterations, and whether it is."""
        residual = self.blur.forward(scene)
        residual -= data
        residual *= self.weights
        residual = self.blur.adjoint(residual)
        add_smoothing(residual, scene, self.stiffness, self.prior.curvature)
        return self._descend(scene, np.negative(residual, out=residual), tol, max_iter)

    def draw_error(self, rng: np.random.Generator, tol: float, max_iter: int) -> Array:
        """Draw from the posterior about its mean, by solving for random data and a random prior."""
        noise = np.sqrt(self.weights) * rng.standard_normal(self.blur.shape, np.float32)
        forces = self.blur.adjoint(noise)
        forces += random_smoothing(self.stiffness, self.prior.curvature, rng)
        error = np.zeros_like(forces)
        self._descend(error, forces, tol, max_iter)
        return error

    def _applied(self, scene: Array) -> Array:
        image = self.blur.forward(scene)
        image *= self.weights
        total = self.blur.adjoint(image)
        add_smoothing(total, scene, self.stiffness, self.prior.curvature)
        return total

    def _preconditioned(self, residual: Array) -> Array:
        step = filtered(residual * self._scaling, lambda s: np.multiply(s, self._filter, out=s))
        step *= self._scaling
        return step

    def _descend(
        self, scene: Array, residual: Array, tol: float, max_iter: int
    ) -> tuple[int, bool]:
        direction, previous = np.zeros_like(scene), np.inf
        for iteration in range(max_iter + 1):
            step = self._preconditioned(residual)
            # This is about what chi-square could still gain, block by block.
            gains = _block_products(residual, step)
            if gains.max() <= tol * _BLOCK**2:
                return iteration, True
            if iteration == max_iter:
                break
            gain = float(gains.sum())
            _combine(direction, gain / previous, step, 1.0)
            del step
            change, previous = self._applied(direction), gain
            length = gain / float(_block_products(direction, change).sum())
            _combine(scene, 1.0, direction, length)
            _combine(residual, 1.0, change, -length)
            del change
        return max_iter, False


@kernel
def _combine(target: Array, kept: float, other: Array, added: float) -> None:
    """Set the target to ``kept * target + added * other``."""
    first, second = np.float32(kept), np.float32(added)
    for y in range(target.shape[0]):
        for x in range(target.shape[1]):
            target[y, x] = first * target[y, x] + second * other[y, x]


@kernel
def _block_products(first: Array, second: Array) -> Array:
    """Return the sum of two images' product in each block."""
    rows, columns = first.shape
    sums = np.zeros(((rows + _BLOCK - 1) // _BLOCK, (columns + _BLOCK - 1) // _BLOCK))
    for block in range(len(sums)):
        line = np.zeros(columns)
        for y in range(block * _BLOCK, min((block + 1) * _BLOCK, rows)):
            for x in range(columns):
                line[x] += first[y, x] * second[y, x]
        for x in range(columns):
            sums[block, x // _BLOCK] += line[x]
    return sums

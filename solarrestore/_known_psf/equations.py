"""The normal equations of a scene under known weights, and their solution.

    (H' W H + R) x = H' W d

W is the inverse of the noise's variance, and zero in the margin and the gaps. R is the prior's
matrix, with the local stiffness 1 / s. They are solved by conjugate gradients. The preconditioner
is the Wiener filter's denominator for typical weights, between two scalings by the local ones.

It suits a flare badly, which then takes many times the iterations of the rest. So once only a few
places are left, each is solved in a small window, with the scene around it held fixed.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Window, window_shape
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean
from solarrestore._known_psf.blur import Blur, filtered
from solarrestore._known_psf.prior import Prior, add_smoothing, random_smoothing

_BLOCK = 32  # pixels a side; each block must converge, or a small flare would be lost in the mean
_WINDOWS_SHARE = 0.25  # of the field; larger windows would save less than it costs to set them up
_WINDOW_TOL = 0.3  # of the tolerance, which leaves room for the windows' effect on each other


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
        # The prior does not see the mean level, but the scalings make it look stiff. It gets a
        # step of its own, or a faint scene would seem converged with the wrong flux.
        self._level_weight = float(weights.sum(dtype=float)) or np.inf

    def improve(self, scene: Array, misfit: Array, tol: float, max_iter: int) -> tuple[int, bool]:
        """Bring a scene to the solution, in place. Return the iterations, and whether it is.

        ``misfit`` is H x - d for the scene as it is. Its memory is used again.
        """
        misfit *= self.weights
        residual = misfit
        residual[:] = self.blur.adjoint(misfit)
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
        step += float(residual.sum(dtype=float)) / self._level_weight
        return step

    def _descend(
        self, scene: Array, residual: Array, tol: float, max_iter: int
    ) -> tuple[int, bool]:
        direction, previous = np.zeros_like(scene), np.inf
        # Windows cannot mend an error that is wider than they are, so they get ever rarer turns.
        windows_from = 0
        for iteration in range(max_iter + 1):
            step = self._preconditioned(residual)
            # This is about what chi-square could still gain, block by block.
            gains = _block_products(residual, step)
            is_open = ~(gains <= tol * _BLOCK**2)
            if not is_open.any():
                return iteration, True
            if iteration == max_iter:
                break
            if iteration >= windows_from and (windows := self._windows(is_open)):
                direction[:] = 0
                for window in windows:
                    direction[window] += self._solved_in(window, residual, tol, max_iter)
                gain = float(_block_products(residual, direction).sum())
                previous, windows_from = np.inf, 2 * iteration + 1
            else:
                gain = float(gains.sum())
                _combine(direction, gain / previous, step, 1.0)
                previous = gain
            del step
            change = self._applied(direction)
            length = gain / (float(_block_products(direction, change).sum()) or np.inf)
            _combine(scene, 1.0, direction, length)
            _combine(residual, 1.0, change, -length)
            del change
        return max_iter, False

    def _windows(self, is_open: Array) -> list[Window]:
        """Return windows around the unconverged blocks, or none if those would save no time."""
        labels, _ = ndimage.label(ndimage.binary_dilation(is_open, np.ones((3, 3), bool)))
        rows, columns = self.blur.shape
        windows = [
            (
                slice(down.start * _BLOCK, min(down.stop * _BLOCK, rows)),
                slice(across.start * _BLOCK, min(across.stop * _BLOCK, columns)),
            )
            for down, across in ndimage.find_objects(labels)
        ]
        area = sum(np.prod(np.add(window_shape(w), self.blur.near_psf.shape)) for w in windows)
        return windows if area < _WINDOWS_SHARE * rows * columns else []

    def _solved_in(self, window: Window, residual: Array, tol: float, max_iter: int) -> Array:
        """Return the best change to the scene that stays within a window."""
        blur = Blur(self.blur.near_psf, window_shape(window))
        around = np.ix_(
            *(
                (np.arange(n) + part.start - inside.start) % whole
                for n, part, inside, whole in zip(
                    blur.shape, window, blur.inside, self.blur.shape, strict=True
                )
            )
        )
        local = Equations(blur, self.prior, self.weights[around], self.stiffness[around])
        local._scaling = blur.widened(local._scaling[blur.inside])
        local._level_weight = np.inf
        change = np.zeros(blur.shape, np.float32)
        local._descend(change, residual[around], _WINDOW_TOL * tol, max_iter)
        return change[blur.inside]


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

"""Deconvolves one image, by turns solving for the scene and measuring how rough it is.

    x = argmin  sum (d - h * x)**2 / n  +  strength * sum e(x) / s

`noise` has n, `prior` has e and s, and `equations` finds the minimum. The prior does not see the
mean level, so the weighted residuals sum to zero, and the flux is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean
from solarrestore._known_psf.blur import Blur
from solarrestore._known_psf.equations import Equations
from solarrestore._known_psf.noise import LEVEL_BOX, measure_noise, residual_excess
from solarrestore._known_psf.prior import Prior, fit_prior, roughness

# The rounds end when no pixel moves by more than this share of its brightness, beyond so many
# standard deviations of the noise. Beside a flare or the limb, that takes the most.
_SETTLED, _CHANCE, _MOST_ROUNDS = 0.15, 3.0, 10
_ROUGH_TOL = 10  # times the tolerance; the roughness is an average, and needs no exact scene
_DRAW_TOL = 0.1  # a draw starts from zero, so stopping it early would understate the errors
_BOXES = 15, 5  # pixels a side; the wider one steadies the narrower where that holds little signal
# The Sun's spectrum steepens toward fine scales, so a power law that fits the measured frequencies
# promises too much beyond them. On six simulated EUV and photospheric images the best factor lay
# between 1 and 3, and this one was never 3% worse than it.
_STEEPENING = 2.0
_STIFFEST = 1e4  # n / s; it smooths over 10 to 100 pixels, and stiffer equations converge badly
_MAP_DRAWS, _MAP_BOX = 8, 5  # together 200 values, which give a deviation to about 10%

Prediction = Callable[[], Array]  # blurs a solution again, which only its score needs


@dataclass(frozen=True)
class Settings:
    """The user's choices."""

    regularization: float
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False)
class Posterior:
    """The errors of a solution, whose equations were solved in units of ``scale``."""

    equations: Equations
    variance: Array
    scale: float
    settings: Settings

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one random error for each pixel."""
        error = self.equations.draw_error(
            rng, _DRAW_TOL * self.settings.tol, self.settings.max_iter
        )
        return self.scale * error[self.equations.blur.inside].astype(float)

    def deviation(self) -> Array:
        """Return each pixel's standard deviation.

        It is known in closed form where the weights are even. Draws correct that near edges, gaps
        and bright sources.
        """
        inside, rng = self.equations.blur.inside, np.random.default_rng(0)
        ratio = self.variance * self.equations.stiffness
        even = (self.variance * self.equations.prior.error_variance(ratio))[inside]
        drawn = sum((self.draw(rng) / self.scale) ** 2 for _ in range(_MAP_DRAWS)) / _MAP_DRAWS
        return self.scale * np.sqrt(even * box_mean(drawn / even, _MAP_BOX), dtype=float)


@dataclass(frozen=True, eq=False)
class Solution:
    """A deconvolved image, the rms of its ``noise``, and its residuals' ``excess`` over white."""

    scene: Array
    noise: float = np.nan
    n_iter: int = 0
    converged: bool = True
    posterior: Posterior | None = None
    excess: float = 1.0


def deconvolve(
    image: Array, unused: Array, psf: Array, settings: Settings, stated: Array | None = None
) -> tuple[Solution, Prediction]:
    """Return the solution for an image with NaN in its gaps, and the image that it predicts.

    The ``unused`` pixels get no weight. ``stated`` variances count where they exceed the measured.
    """
    scale = float(np.nanmax(np.abs(image)))
    image = (image / scale).astype(np.float32)
    blur, whole = Blur(psf, image.shape), filled(image)
    inside, level = blur.inside, box_mean(whole, LEVEL_BOX)
    noise = measure_noise(image, level)
    prior, most_excess = fit_prior(whole, noise.variance(level), blur.near_psf)
    least: Array | float = 0.0
    if stated is not None:
        least = blur.widened(np.nan_to_num(stated / scale**2).astype(np.float32), "symmetric")
    # Signed data have no zero to stay above, and this puts it out of their reach.
    zero = 2 * min(float(level.min()), 0)
    is_used = blur.widened(np.isfinite(image) & ~unused)
    scene = blur.widened(level, "symmetric")
    variance = np.maximum(most_excess * noise.variance(scene), least)
    spread = variance * np.float32(1 / prior.ratio + 1 / _STIFFEST)
    far = blur.far_light(whole)
    data = whole - far
    del image, level, whole

    n_iter, tol = 0, _ROUGH_TOL * settings.tol
    brightness = np.maximum(scene - zero, 0)
    blurred = blur.forward(scene)
    for _ in range(_MOST_ROUNDS):
        equations = Equations(blur, prior, is_used / variance, 1 / spread)
        blurred[inside] -= data
        n_iter += equations.improve(scene, blurred, tol, settings.max_iter)[0]
        del equations, blurred
        has_moved = _follow(brightness, scene, zero, variance, is_used)
        determined = prior.determined(variance / spread)
        determined *= is_used
        spread = _local_spread(scene, prior, variance, spread, determined, is_used, brightness)
        # Weights from the data themselves would favour the pixels that noise has lowered.
        blurred = blur.forward(scene)
        expected = box_mean(blurred, 3)
        expected[inside] += far
        excess = residual_excess(data, blurred[inside], expected[inside], determined[inside], noise)
        # The residuals average the noise from the finest scale to that where the Sun fades into
        # it. If it rises steadily on the way, the square of their excess is its value there.
        factor = min(max(excess, 1) ** 2, most_excess)
        variance = np.maximum(factor * noise.variance(expected), least)
        del expected, determined
        if not has_moved:
            break
    del brightness

    data += far
    far = blur.far_light(scene[inside])
    stiffness = np.float32(_STEEPENING * settings.regularization) / spread
    del spread
    equations = Equations(blur, prior, is_used / variance, stiffness)
    blurred[inside] -= data - far
    del data
    last, converged = equations.improve(scene, blurred, settings.tol, settings.max_iter)
    del blurred
    rms = scale * float(np.sqrt(variance[inside].mean(dtype=float)))
    posterior = Posterior(equations, variance, scale, settings)
    solution = Solution(scale * scene[inside], rms, n_iter + last, converged, posterior, excess)
    return solution, lambda: scale * (blur.forward(scene)[inside] + far)


@kernel
def _follow(brightness: Array, scene: Array, zero: float, variance: Array, is_used: Array) -> bool:
    """Move the brightness halfway to the scene's, and tell whether they differed by much.

    A whole step would swing for ever between a bright ring and a dark one.
    """
    has_moved = False
    for y in range(scene.shape[0]):
        for x in range(scene.shape[1]):
            old, new = brightness[y, x], scene[y, x] - zero
            allowed = _SETTLED * old + _CHANCE * np.sqrt(variance[y, x])
            has_moved |= is_used[y, x] & (abs(new - old) > allowed)
            brightness[y, x] = (old + max(new, 0)) / 2
    return has_moved


def _local_spread(
    scene: Array,
    prior: Prior,
    variance: Array,
    spread: Array,
    determined: Array,
    is_used: Array,
    brightness: Array,
) -> Array:
    """Return the prior's next variance s."""
    rough = box_mean(roughness(scene, prior.curvature) * is_used, 3)
    determined = box_mean(determined, 3)
    for box in _BOXES:
        # The earlier estimate counts as one measurement, so it stays where there is no other.
        one = np.float32(1 / box**2)
        spread = (box_mean(rough, box) + one * spread) / (box_mean(determined, box) + one)
    del rough, determined
    # The boxes lend a flare's roughness to the faint corona beside it, which would then ring.
    # But a positive scene changes from pixel to pixel by no more than its own brightness.
    limit = brightness**2 + variance
    return 1 / (1 / spread + 1 / limit) + variance / _STIFFEST

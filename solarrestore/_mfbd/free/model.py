"""Alternates between the object and free PSFs in one patch, after Shi et al. (2011).

Each iteration takes the object O from the present OTFs, and then new OTFs from O (`steps`). Either
may move only part of the way, by the shares alpha and beta. O is the Wiener estimate, or if gamma1
is given, the paper's

    O = sum_j conj(H_j) D_j / (sum_j |H_j|**2 + gamma1).
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from solarrestore._imaging.frames import NOISE_FLOOR, Fit, PatchFrames
from solarrestore._imaging.wiener import WienerFilter
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array, window_shape
from solarrestore._mfbd.free.isoplanatism import isoplanatic_size
from solarrestore._mfbd.free.steering import GREY_LEVELS, edge_preserved
from solarrestore._mfbd.free.steps import ConstrainedStep, Limits, printed_step
from solarrestore._mfbd.model import PSFModel, Solution, Stop
from solarrestore._mfbd.trials import Trials
from solarrestore._optics.otfs import Nodes
from solarrestore._patches.patch import Patch
from solarrestore._patches.probes import LARGEST_PATCH

# The weight of the prior toward sharp PSFs, for each frame: it eases after the first iterations.
_FIRST_PRIOR, _EASING, _LEAST_PRIOR, _WARM_UP = 1.5, 0.7, 0.035, 2
_GAIN_UNIT, _LEAST_GAIN = 0.05, 0.3  # in the log of the residuals; less than that only fits noise
# Detail that grows faster than the prior eases comes from collapsing PSFs, unless the fit leaps.
_RUNAWAY, _SURE_GAIN = 1.65, 3.0
_FAR, _PATIENCE = 2.5, 6  # residuals so far above the noise get so many iterations to start falling
_LARGEST_PATCH = 320  # so many unknowns need all the data that share one blur
_AT_NOISE, _OVERTIME = 1.05, 1.5  # from residuals so near the noise, so much longer is allowed


class FreeModel(PSFModel):
    """Each PSF is any non-negative, compact and band-limited image.

    Its ``seeing`` only sets the size of the PSFs, unless the settings' ``support`` is wider.
    """

    name = "free"
    parameters = ("support", "bandwidth", "alpha", "beta", "gamma1", "gamma2", "h", "kappa")
    inset = 16  # free PSFs would bend to whatever is amiss along a frame's edge

    @property
    def nodes(self) -> Nodes:
        """The frequencies at which OTFs are held, finely enough for the support."""
        nodes = super().nodes
        finer = max((self.settings.free.support or 0) * nodes.step, 1)
        return Nodes(nodes.step / finer, round(nodes.count * finer))

    def refined(self, trials: Trials) -> tuple[Self, int]:
        """Take the largest patch over which the blur stays much the same."""
        size = isoplanatic_size(trials.probes, self.seeing.blur_radius, trials.workers)
        return self, _LARGEST_PATCH if size == LARGEST_PATCH else size

    def solve(self, patch: Patch, rng: np.random.Generator, start: Any = None) -> Solution:
        """Ease the prior toward sharp PSFs for as long as that explains the frames better.

        Any further easing only fits the noise, with ever wider PSFs. So the solver stops there
        whatever ``max_iter`` and ``tol`` allow. The paper's update has no such point.
        """
        grid, frames, settings = patch.grid, patch.frames[0], self.settings
        free, noise = settings.free, self.spectra.noise_variance
        # A PSF wider than half its patch has more unknowns than the pixels can fix.
        support = free.support or min(1 / grid.nodes.step, min(window_shape(patch.window)) / 2)
        limits = Limits(support, settings.cutoff, settings.obscuration, free.paper_band)
        step = ConstrainedStep(frames, limits, noise)
        otfs, prior, gain, deadline = step.start, _FIRST_PRIOR, np.inf, np.inf
        fit, estimate = frames.fit(frames.imaging_from_nodes(otfs)), None
        for count in range(1, settings.max_iter + 1):
            estimate = self._object_step(patch, fit, estimate)
            if free.gamma2 is None:
                prior = max(prior * _EASING, _LEAST_PRIOR) if count > _WARM_UP else prior
                solved = step(otfs, replace(fit, object=estimate), prior * len(frames))
                new = otfs + np.float32(free.beta) * (solved - otfs)
            else:  # the paper's transforms are not normalised, and are of 8-bit data
                gamma = free.gamma2 * (self.span / GREY_LEVELS) ** 2 / np.prod(grid.shape)
                new = printed_step(frames, limits, otfs, estimate, gamma, free.beta)
            if count > _WARM_UP:
                patch.reweigh(fit)
                fit = frames.fit(frames.imaging_from_nodes(otfs))
            later = frames.fit(frames.imaging_from_nodes(new))
            misfit = self._misfit(frames, later)
            earlier, gain = gain, (self._misfit(frames, fit) - misfit) / _GAIN_UNIT
            may_stop = free.gamma2 is None and count > _WARM_UP
            runs_away = _detail(frames, later) > _RUNAWAY * _detail(frames, fit)
            if may_stop and gain < _SURE_GAIN and runs_away:
                stop = Stop.DIVERGING if np.isinf(deadline) else Stop.NOISE
                return Solution([otfs], abs(gain), count, stop)
            otfs, fit, excess = new, later, np.exp(misfit) / (noise + NOISE_FLOOR)
            # In a small patch, fitting the noise yields steady gains, which must not keep it going.
            deadline = min(deadline, _OVERTIME * count) if excess < _AT_NOISE else deadline
            # Under strong blur the gains start small, and grow.
            rising = excess > _FAR and (gain > max(earlier, 0) or count < _PATIENCE)
            spent = gain <= max(settings.tol, _LEAST_GAIN) and not rising
            if may_stop and (spent or (count >= deadline and gain < 1)):
                stop = Stop.NOISE
                break
        else:
            stop = Stop.MAX_ITER
        if gain < -settings.tol and np.isinf(deadline):
            stop = Stop.DIVERGING
        elif abs(gain) <= settings.tol and not rising:
            stop = Stop.CONVERGED
        return Solution([otfs], abs(gain), count, stop)

    def restore(self, frames: PatchFrames, fit: Fit) -> tuple[Array, WienerFilter]:
        """Apply the paper's flat filter if ``gamma1`` is set, then the edge-preserving step."""
        free, strength = self.settings.free, self.settings.regularization
        if free.gamma1 is None:
            image, wiener = super().restore(frames, fit)
        else:
            noise = fit.filter.noise
            wiener = WienerFilter(noise, noise / free.gamma1).stronger(strength)
            image = frames.filtered(fit.imaging, wiener.inverse_snr(frames.grid))
        return edge_preserved(image, self.span, free.h, free.kappa), wiener

    def _object_step(self, patch: Patch, fit: Fit, before: Array | None) -> Array:
        (frames,), grid, free, estimate = patch.frames, patch.grid, self.settings.free, fit.object
        if free.gamma1 is not None:
            imaging = replace(fit.imaging, weights=np.ones(len(frames), np.float32))
            estimate = imaging.solve(imaging.adjoint(frames.spectra), free.gamma1)
        if before is not None:
            estimate = before + free.alpha * (estimate - before)
        if not (free.h or free.kappa or free.gamma2):
            return estimate
        image = edge_preserved(grid.image(estimate), self.span, free.h, free.kappa)
        if free.gamma2 is not None:
            # Light is not negative. On a dark sky, only that keeps the paper's update stable.
            registration = patch.objects[0].registration
            no_light = -registration.levels.mean() / registration.gains.mean() - frames.level
            image = np.maximum(image, np.float32(no_light))
        return grid.spectrum(image)

    def _misfit(self, frames: PatchFrames, fit: Fit) -> float:
        """Return the mean logarithm of the residuals' power, wherever the frames show signal."""
        rings = frames.grid.rings
        shown = rings.radii <= max(self.spectra.reach, rings.radii[min(2, len(rings.radii) - 1)])
        return float(np.average(np.log(fit.filter.noise), weights=rings.counts * shown))


def _detail(frames: PatchFrames, fit: Fit) -> float:
    """Return the power in the restored object's gradient."""
    power = squared(frames.apodization(fit.object))
    return float(np.sum(power * frames.grid.radius**2, dtype=float))

"""A Markov chain that draws wavefronts from their posterior, by the steps of `dynamics`.

The best-fitting wavefronts make a poor answer: the fit has many minima, and it shrinks every mode
that the data do not fix, which biases the contrast. The OTF averaged over the posterior has neither
fault, and leaves no number of modes to choose.

Each coefficient's step is in proportion to the width of its posterior,

    h = c / sqrt(F + 1 / variance),

where F is the data's Fisher information on that mode. The modes are correlated, so each exposure's
factor c is set by its stiffest direction.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.dynamics import Posterior, leapfrog, moments, renewed
from solarrestore._mfbd.wavefront.likelihood import Likelihood
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._optics.propagation import phase_gradient, transfer_functions

STEPS = 10  # of leapfrog in a trajectory, after which some of the momentum is drawn afresh
# The share of the kinetic energy that is drawn afresh. With less, the chain is slow to shed the
# heat of its start; with more, it is slow to explore.
_RENEWAL = 0.22
_BURN_IN = 5  # one trajectory in so many is left out while the chain adjusts to a new likelihood
# In balance an exposure's temperature, its mean square momentum, is 1. Above the first value it is
# cooled. Above the second it is stepping unstably, and its steps shrink by the third.
_WARM, _UNSTABLE, _SHRINKAGE = 1.25, 1.6, 0.8
_MOSTLY = 0.9  # of the exposures must be stable for the prior to learn from them
# F is averaged over so many random probes of single exposures. The stiffest direction takes so many
# power iterations, each a finite difference over this share of the posterior's width.
_PROBES, _POWER_ITERATIONS, _NUDGE = 24, 2, 0.1
# A step in widths of the stiffest direction, where leapfrog fails at 2, and of any one mode.
_STIFFEST_STEP, _LONGEST_STEP = 1.25, 0.7


@dataclass(frozen=True)
class Averages:
    """Means over a stretch of the chain.

    They are of each beam's OTF and its power on the nodes, and over the exposures, of the modes and
    their squares.
    """

    otfs: Array
    power: Array
    modes: Array
    squares: Array


class _StepSizes(NamedTuple):
    """Each coefficient's step, and the data's information on each mode and on the diversity."""

    steps: Array
    fisher: Array
    on_diversity: Array


class Chain:
    """The wavefronts of all exposures of one patch, which start as a draw from the prior."""

    def __init__(self, prior: Prior, beams: Beams, count: int, rng: np.random.Generator) -> None:
        self.prior, self.beams, self._rng = prior, beams, rng
        self._pupil, self._count = prior.seeing.pupil, count
        widths = np.sqrt(prior.variances).swapaxes(1, 2).astype(np.float32)
        self.position, self._momentum = rng.standard_normal((2, *widths.shape), np.float32)
        self.position *= widths
        self.position[1:3, 0] = 0  # the frames are aligned, so they start without tilt
        self._step_sizes: _StepSizes | None = None

    def branch(self, rng: np.random.Generator) -> Self:
        """Return a chain that goes its own way from here."""
        other = copy(self)
        other.prior, other.beams, other._rng = copy(self.prior), copy(self.beams), rng
        other.position, other._momentum = self.position.copy(), self._momentum.copy()
        other._step_sizes = None
        return other

    def take_over(self, other: "Chain") -> None:
        """Go on from another chain's wavefronts, however that one sampled the pupil.

        Whatever of a mode has no counterpart there keeps its draw from the prior.
        """
        new, old = self.prior.seeing, other.prior.seeing
        overlaps = old.pupil.overlaps(new.pupil)[:, old.solved_modes, new.solved_modes]
        overlaps = overlaps.swapaxes(1, 2)
        unmatched = np.sqrt(np.maximum(1 - np.sum(overlaps**2, axis=2, keepdims=True), 0))
        position = overlaps @ other.position + unmatched * self.position
        self.position = (position * self.prior.fitted[..., None]).astype(np.float32)
        self.beams.diversity = other.beams.diversity

    def otfs(self) -> Array:
        """Return each beam's OTF under the present wavefronts."""
        return transfer_functions(self._pupil, self.beams.phases.modes(self.position), self._count)

    def advance(
        self, likelihood: Likelihood, length: int, learn: bool = True, keep_steps: bool = False
    ) -> Averages:
        """Run some trajectories under a likelihood, and average once the chain has adjusted to it.

        The prior and the defocus follow the chain if they may ``learn``. If the likelihood is as
        sharp as the last one, ``keep_steps`` saves the time to size them anew.
        """
        prior, beams = self.prior, self.beams
        posterior = Posterior(self._pupil, beams.phases, likelihood, prior.on_modes())
        if self._step_sizes is None or not keep_steps:
            self._step_sizes = self._sized_steps(posterior)
        step, fisher, on_diversity = self._step_sizes
        sums, skipped = [], length // _BURN_IN
        for turn in range(length):
            noise = self._noise(step.shape)
            start = renewed(step, self.position, self._momentum, noise, _RENEWAL)
            self.position, momentum, otfs, power, virial, beam_slopes = leapfrog(
                posterior, step, *start, STEPS
            )
            temperature = _sum_of_squares(momentum) / np.float32(fisher.size)
            self._momentum = momentum / np.sqrt(np.maximum(temperature / np.float32(_WARM), 1))
            is_stable = temperature <= _UNSTABLE
            static, modes, squares, ratios = moments(
                posterior.prior, self.position, virial, fisher, is_stable
            )
            # An unstable exposure runs hot, and a prior that followed it would let it run on.
            if learn and is_stable.mean() > _MOSTLY:
                prior.learn(ratios, static**2 + posterior.prior.static_variance)
                posterior = posterior._replace(prior=prior.on_modes())
            if len(beams.defocus):
                beams.learn(beams.along_diversity(beam_slopes), on_diversity, focus=learn)
                posterior = posterior._replace(beams=beams.phases)
            if turn == skipped:
                sums = [otfs, power, modes, squares]
            elif turn > skipped:
                for total, mean in zip(sums, (otfs, power, modes, squares), strict=True):
                    total += mean
            if turn >= skipped and not is_stable.all():
                step = step * np.where(is_stable, np.float32(1), np.float32(_SHRINKAGE))
        return Averages(*(total * (1 / (length - skipped)) for total in sums))

    def _noise(self, shape: tuple[int, ...]) -> Array:
        """Return noise of unit variance. It is only ever summed, so it need not be Gaussian."""
        noise = self._rng.random(shape, np.float32)
        noise -= np.float32(0.5)
        noise *= np.float32(np.sqrt(12))
        return noise

    def _sized_steps(self, posterior: Posterior) -> _StepSizes:
        """Measure the posterior's curvature around the present wavefronts.

        With J the derivative of the OTFs along the modes, and C the likelihood's curvature along
        the OTFs, F is the diagonal of J' C J. That is the mean square of J' sqrt(C) times noise.
        """
        beams, n_exposures = posterior.beams, self.position.shape[2]
        modes = beams.modes(self.position)
        otfs = transfer_functions(self._pupil, modes, self._count)
        curvature = posterior.likelihood.curvatures(otfs)

        def probe() -> Array:
            noise = self._noise((*otfs.shape, 2)).view(np.complex64)[..., 0]
            return phase_gradient(self._pupil, modes, np.sqrt(curvature) * noise)

        probes = [probe() for _ in range(-(-_PROBES // n_exposures))]
        on_exposures = np.array([beams.on_exposures(slopes, n_exposures) for slopes in probes])
        fisher = np.einsum("ipmj,ipmj->pm", on_exposures, on_exposures)
        fisher /= np.float32(len(probes) * n_exposures)
        on_diversity = np.mean([self.beams.along_diversity(p) ** 2 for p in probes], axis=0)
        width = 1 / np.sqrt(fisher[..., None] + posterior.prior.precision)

        def force(change: Array) -> Array:
            """Return J' C times a change of the OTFs, in units of the widths."""
            slopes = phase_gradient(self._pupil, modes, change * curvature)
            return width * beams.on_exposures(slopes, n_exposures)

        # The data hold a frame's sharpness most firmly, so that is nearly the stiffest direction.
        stiffest = force(otfs) + np.float32(1e-9)
        for _ in range(_POWER_ITERATIONS):
            stiffest /= np.sqrt(_sum_of_squares(stiffest))
            nudged = beams.modes(self.position + np.float32(_NUDGE) * width * stiffest)
            stiffest += force(transfer_functions(self._pupil, nudged, self._count) - otfs) / _NUDGE
        stiffness = np.sqrt(_sum_of_squares(stiffest))
        factor = np.minimum(_STIFFEST_STEP / np.sqrt(stiffness), np.float32(_LONGEST_STEP))
        return _StepSizes(width * factor, fisher, on_diversity)


def _sum_of_squares(modes: Array) -> Array:
    """Return that of each exposure."""
    squares = np.square(modes).reshape(-1, modes.shape[2])
    return np.ones(len(squares), squares.dtype) @ squares  # several times as fast as a sum

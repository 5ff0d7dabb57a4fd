"""The prior on the wavefronts, which learns from the chain that runs under it.

In exposure j, each mode is a_j = s + t_j. The turbulent part t_j is Gaussian with the variance v_j
that Kolmogorov's law and any mirror leave. The static aberration s is the same in all exposures,
and has the variance v_s. Given the a_j, it is Gaussian with

    variance  u = 1 / (1 / v_s + sum_j 1 / v_j)   and   mean  s' = u sum_j a_j / v_j.

So it is integrated out, and the prior's potential V has the slope dV/da_j = (a_j - s') / v_j.

The variances that are not known are learnt by expectation maximisation: after each trajectory, each
is multiplied by the chain's mean square over it.
"""

from typing import NamedTuple

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._mfbd.settings import MISALIGNMENT, Settings
from solarrestore._optics.seeing import STATIC_MODES, Seeing
from solarrestore._optics.turbulence import beyond_the_grid, by_mode, by_order

ORDERS = 2, 9, 20, 35, 54, 119  # ranks at which radial orders end, in pairs of even and odd ones
_FIXED = 1e-12  # the variance of a mode that is not fitted
_STATIC = 0.05  # rad**2, which is lambda/28
_DIVERSE_STATIC = 0.1  # rad**2 with phase diversity, which is used where there is some to find
_DIVERSE_HIDDEN = 0.5  # of the turbulence that a camera in focus misses, a pair still misses this
DIVERSE_MODES = 35  # seventh order, which is as far as phase diversity is usually taken
_RESIDUALS = 0.05, 20.0  # the range of a patch's factor on the mirror's usual residual
# The range of the static variance. A blur that all frames share passes for the object, so they
# cannot prove that there is none, and it may only rise.
_STATICS = _STATIC, 2.0
# The residual changes across the field in modes up to about the first rank, and is measured in
# those up to the second, which the frames show best.
_LOCAL_MODES, _LOWEST_MODES = 35, 14
# A free level would wander as far as its neighbours can make up for it, so in each trajectory it
# keeps only this power of its departure from the start.
_MEMORY = 0.9
_MOST_CHANGE = 1.5  # the factor on a variance in one trajectory, which the chain's steps survive


class ModePrior(NamedTuple):
    """1 / v_j and u / v_j by (parity, mode, exposure), and u by (parity, mode)."""

    precision: Array
    static_weights: Array
    static_variance: Array


class Prior:
    """Gaussian modes in each frame, about a static aberration that all frames share.

    Behind a mirror the residual of the low modes grows with the distance from the lock point. Its
    size is learnt in each patch, as is that of the telescope's own aberration. Phase diversity
    shows that aberration to higher orders.
    """

    def __init__(self, seeing: Seeing, settings: Settings, frames: Array) -> None:
        self.seeing, self._solved = seeing, np.s_[:, seeing.solved_modes]
        self._ranks = seeing.pupil.ranks[self._solved]
        self.fitted = self._ranks < (settings.n_modes or np.inf)
        self._strengths, self._locked = settings.conditions(frames)
        levels, pupil = seeing.levels, seeing.pupil
        self._usual = by_mode(levels.total, pupil)
        # Fine modes are lost to a mirror at any distance from its lock point.
        self._local = by_mode(levels.residual, pupil) / (1 + pupil.ranks / _LOCAL_MODES)
        self._frozen_share = by_mode(levels.frozen, pupil) / self._usual
        # Over several exposures, a defocused camera shows much of what one in focus cannot.
        shows_more = settings.defocus and frames.size > 1
        self._hidden = levels.hidden * (_DIVERSE_HIDDEN if shows_more else 1)
        self._residual = 1.0
        self._static = _DIVERSE_STATIC if settings.defocus else _STATIC
        static_modes = DIVERSE_MODES if settings.defocus else STATIC_MODES
        shape = pupil.variances[self._solved] * (self._ranks > 1) * (self._ranks < static_modes)
        self._static_shares = self.fitted * shape / shape.sum()

    def _in_each_frame(self, behind_mirror: Array) -> Array:
        """Return variances by (parity, frame, mode), for each frame's seeing and lock."""
        variances = behind_mirror[:, None] * self._strengths[:, None]
        if len(lost := np.flatnonzero(~self._locked)):
            in_open = self.seeing.pupil.variances * self.seeing.d_over_r0 ** (5 / 3)
            variances[:, lost] = (
                in_open[:, None, : variances.shape[2]] * self._strengths[lost, None]
            )
        return variances

    def _total(self) -> Array:
        """Return each mode's variance in this patch."""
        return self._usual + (self._residual - 1) * self._local

    def _frozen(self) -> Array:
        """Return each solved mode's variance, as far as it makes speckles."""
        return (self._total() * self._frozen_share)[self._solved]

    @property
    def variances(self) -> Array:
        """The variance of each (parity, frame, mode) about the static aberration."""
        variances = self._in_each_frame(self._frozen())
        # The frames are aligned on their PSFs' cores. That leaves of the tilt what the higher modes
        # move a core by, about twice the second order's variance, and the alignment's own error.
        misaligned = (MISALIGNMENT * self.seeing.cutoff * np.pi / 2) ** 2
        variances[1:3, :, 0] = 2 * variances[0, :, 0] + misaligned
        return variances if self.fitted.all() else np.where(self.fitted[:, None], variances, _FIXED)

    @property
    def static_variances(self) -> Array:
        """The variance of each (parity, mode) of the static aberration."""
        return self._static * self._static_shares

    def on_modes(self) -> ModePrior:
        """Return the present prior, as the dynamics use it."""
        precision = 1 / np.ascontiguousarray(self.variances.swapaxes(1, 2), np.float32)
        static = self.static_variances
        remaining = (static / (1 + static * precision.sum(axis=2))).astype(np.float32)
        return ModePrior(precision, precision * remaining[..., None], remaining)

    def learn(self, ratios: Array, static_squares: Array) -> None:
        """Follow the chain, given its mean squares over the variances, and the static ones."""
        # Each mode speaks for the mirror's residual as far as that makes up its variance.
        shares = (self._residual * self._local / self._total())[self._solved]
        shares = shares * (self.fitted & (self._ranks > 1) & (self._ranks < _LOWEST_MODES))
        factor = 1 + np.sum(shares * (ratios - 1)) / (np.sum(shares) + 1)
        self._residual = _followed(self._residual, factor, _RESIDUALS)
        self._learn_static(static_squares)

    def _learn_static(self, squares: Array) -> None:
        if (static := self.static_variances).any():
            ratios = squares[static > 0] / static[static > 0]
            self._static = _followed(self._static, ratios.mean(), _STATICS)

    def unseen(self) -> Array:
        """Return each frame's structure function for the turbulence that the draws do not hold.

        That is the variance of modes that are not fitted, or that make no speckles. It is much
        the same in all frames, so they cannot show it, and without it the contrast is too low.
        """
        seeing, pupil, levels = self.seeing, self.seeing.pupil, self.seeing.levels
        unseen = self._in_each_frame(self._total())
        solved = unseen[..., seeing.solved_modes]
        shares = by_mode(self._hidden + levels.averaged, pupil) / self._usual
        left = solved * shares[self._solved][:, None] * self._locked[:, None]
        np.copyto(solved, left, where=self.fitted[:, None])
        unseen[1:3, :, 0] = 0
        lags = np.arange(1, pupil.across) / pupil.across
        finer = beyond_the_grid(levels.total, pupil, lags) * self._strengths[:, None]
        return pupil.structure_function(unseen.swapaxes(0, 1)) + finer


def _followed(value: float, factor: float, limits: tuple[float, float]) -> float:
    return float(np.clip(value * np.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE), *limits))


class FreeLevels(Prior):
    """A prior under which the modes between each two of `ORDERS` find their own level."""

    def __init__(self, seeing: Seeing, settings: Settings, frames: Array) -> None:
        super().__init__(seeing, settings, frames)
        self._levels = np.ones(len(ORDERS) - 1)

    def _frozen(self) -> Array:
        # Higher modes hardly show, and follow the last group.
        return super()._frozen() * self._levels[np.digitize(self._ranks, ORDERS[1:-1])]

    def learn(self, ratios: Array, static_squares: Array) -> None:
        """Follow the chain."""
        factors = np.clip(by_order(self._ranks, ratios, ORDERS), 1 / _MOST_CHANGE, _MOST_CHANGE)
        self._levels = self._levels**_MEMORY * factors
        self._learn_static(static_squares)

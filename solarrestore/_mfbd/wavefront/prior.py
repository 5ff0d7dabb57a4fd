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
from solarrestore._optics.pupil import halo_mtf
from solarrestore._optics.seeing import Seeing

ORDERS = 2, 5, 9, 14, 20, 27, 35, 44, 54, 77, 119  # the ranks at which radial orders end
_FIXED = 1e-12  # the variance of a mode that is not fitted
_STATIC, _STATIC_MODES = 0.1, 14  # rad**2, which is lambda/20; a telescope's own reach fourth order
DIVERSE_MODES = 35  # seventh order, which is as far as phase diversity is usually taken
# The range of each variance as it is learnt. A blur that all frames share passes for the object, so
# they cannot prove that there is no static aberration, and its variance may only rise.
_RESIDUALS, _STATICS = (0.002, 2.0), (_STATIC, 2.0)
_MOST_CHANGE = 1.5  # the factor on a variance in one trajectory, which the chain's steps survive


class ModePrior(NamedTuple):
    """1 / v_j and u / v_j by (parity, mode, exposure), and u by (parity, mode)."""

    precision: Array
    static_weights: Array
    static_variance: Array


class Prior:
    """Gaussian modes in each frame, about a static aberration that all frames share.

    Behind a mirror the residual of the low modes grows with the distance from the lock point, and
    the telescope's own aberration matters beside it. The size of both is learnt in each patch.
    Phase diversity shows that aberration without a mirror too, and to higher orders.
    """

    def __init__(self, seeing: Seeing, settings: Settings, frames: Array) -> None:
        self.seeing, self._solved = seeing, np.s_[:, seeing.solved_modes]
        self._ranks = seeing.pupil.ranks[self._solved]
        self.fitted = self._ranks < (settings.n_modes or np.inf)
        self._is_halo = seeing.has_mirror & (self._ranks >= seeing.held_modes)
        self._strengths, self._locked = settings.conditions(frames)
        self.learns = seeing.has_mirror or bool(settings.defocus)
        self._residual = seeing.residual
        self._static = _STATIC * (seeing.has_mirror or (self.learns and len(frames) > 1))
        self._static_modes = DIVERSE_MODES if settings.defocus else _STATIC_MODES

    def _in_each_frame(self, behind_mirror: Array) -> Array:
        """Return variances by (parity, frame, mode), for each frame's seeing and lock."""
        variances = behind_mirror[:, None] * self._strengths[:, None]
        if len(lost := np.flatnonzero(~self._locked)):
            in_open = self.seeing.open_variances[:, None, : variances.shape[2]]
            variances[:, lost] = in_open * self._strengths[lost, None]
        return variances

    def _frozen(self) -> Array:
        """Return each mode's variance, as far as it holds still during an exposure."""
        variances = self.seeing.mode_variances(self._residual)[self._solved]
        return variances * np.where(self._is_halo, self.seeing.frozen, 1)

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
        is_static = (self._ranks > 1) & (self._ranks < self._static_modes)
        shape = self.seeing.pupil.variances[self._solved] * is_static
        return self._static * self.fitted * shape / shape.sum()

    def on_modes(self) -> ModePrior:
        """Return the present prior, as the dynamics use it."""
        precision = 1 / np.ascontiguousarray(self.variances.swapaxes(1, 2), np.float32)
        static = self.static_variances
        remaining = (static / (1 + static * precision.sum(axis=2))).astype(np.float32)
        return ModePrior(precision, precision * remaining[..., None], remaining)

    def learn(self, ratios: Array, static_squares: Array) -> None:
        """Follow the chain, given its mean squares over the variances, and the static ones."""
        if self.seeing.has_mirror:
            lowest = (self._ranks > 1) & (self._ranks < max(5, self.seeing.held_modes // 3))
            lowest &= self.fitted
            self._residual = _followed(self._residual, ratios[lowest], _RESIDUALS)
        self._learn_static(static_squares)

    def _learn_static(self, squares: Array) -> None:
        if (static := self.static_variances).any():
            ratios = squares[static > 0] / static[static > 0]
            self._static = _followed(self._static, ratios, _STATICS)

    def halo(self, squares: Array, frequency: Array) -> Array:
        """Return each frame's MTF for the variance that the chain's mean ``squares`` do not hold.

        That is the variance of modes that are not fitted, or that an exposure averages. It is much
        the same in all frames, so they cannot show it, and without it the contrast is too low.
        """
        seeing, pupil = self.seeing, self.seeing.pupil
        unseen = self._in_each_frame(seeing.mode_variances(self._residual))
        total = unseen[..., seeing.solved_modes]
        seen = self.variances * (squares / self.variances.mean(axis=1))[:, None]
        # A mode beyond the mirror leaves to the halo whatever the chain did not find in it. Any
        # other leaves the share that is not frozen.
        averaged = np.where(self._is_halo[:, None], total - seen, seen * (1 / seeing.frozen - 1))
        np.copyto(total, averaged * self._locked[:, None], where=self.fitted[:, None])
        unseen[1:3, :, 0] = 0
        structures = pupil.structure_function(unseen.swapaxes(0, 1))
        distinct, each = np.unique(structures.astype(np.float32), axis=0, return_inverse=True)
        halos = [halo_mtf(structure, frequency / seeing.cutoff) for structure in distinct]
        return np.array(halos, np.float32)[each.ravel()]


def _followed(value: float, ratios: Array, limits: tuple[float, float]) -> float:
    factor = np.clip(ratios.mean(), 1 / _MOST_CHANGE, _MOST_CHANGE) if ratios.size else 1
    return float(np.clip(value * factor, *limits))


def by_order(ranks: Array, values: Array) -> Array:
    """Return the mean of the modes' values between each two of `ORDERS`."""
    groups = np.digitize(ranks, ORDERS).ravel()
    return (
        np.bincount(groups, values.ravel())[1 : len(ORDERS)] / np.bincount(groups)[1 : len(ORDERS)]
    )


class FreeLevels(Prior):
    """A prior under which the modes between each two of `ORDERS` find their own level."""

    def __init__(self, seeing: Seeing, settings: Settings, frames: Array) -> None:
        super().__init__(seeing, settings, frames)
        self._levels, self.learns = np.ones(len(ORDERS) - 1), True

    def _frozen(self) -> Array:
        # Higher modes hardly show, and follow the last group.
        return super()._frozen() * self._levels[np.digitize(self._ranks, ORDERS[1:-1])]

    def learn(self, ratios: Array, static_squares: Array) -> None:
        """Follow the chain."""
        factors = np.clip(by_order(self._ranks, ratios), 1 / _MOST_CHANGE, _MOST_CHANGE)
        self._levels = self._levels * factors
        self._learn_static(static_squares)

"""Tells from the residuals of trial solves how the blur changes across the field.

A trial gives a whole region one wavefront in each exposure. If a phase of variance v changes across
the region, the frames' signal S and their noise N leave residuals of the power

    P_N = N + c v S,

where c is about a tenth. Coloured noise raises P_N too. So the trial goes on in small patches, each
with wavefronts of its own, and those lower P_N only if the blur is the cause.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solarrestore._imaging.frames import NOISE_FLOOR, Fit
from solarrestore._imaging.grid import Grid
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.trials import Trials
from solarrestore._mfbd.wavefront.solver import LEAST, Wavefronts
from solarrestore._optics.inference import SeeingPosterior
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.turbulence import variance
from solarrestore._patches.patch import Patch
from solarrestore._patches.probes import LARGEST_PATCH

_SMALL_PATCH, _SMALL_PATCHES = 32, (72, 160)  # in lambda/D, and its range in pixels
_PARTS = 2, 6  # the small patches that are tried, by their rank in nearness to a region's centre
_LEAST_PART = 64  # pixels, in which a narrow field is tested for a changing blur
_LEAST_DISCS = 3  # seeing discs across a narrow field's patches, or their large scales go wrong
_LEAST_FIELD = 1.6  # small patches wide; those of a narrower field would be mostly overlap
# A uniform blur gives a c of at most the first value, and high layers seldom less than the second.
_LEFT_BY_LAYERS = 0.01, 0.03
# The blur goes from uniform to plainly uneven over this range of the residuals over the noise, and
# down this range of what small patches leave of them.
_UNEXPLAINED, _UNEVEN = (1.1, 1.6), (0.8, 0.95)
_FINER = 0.45, 0.7  # the share of a region's distortion that lies within a small patch
# Small patches are used from so far along that way, in a narrow field and in a wide one. Those of a
# narrow field are smaller, and fit more of the noise by chance.
_WORTH_DIVIDING = 0.6, 0.1
# A blur that changes across a patch dims the PSF's core unseen, by this share of the level that
# changes. But it scrambles the speckles, and `coherence` measures that.
_UNMEASURED = 0.6


class Patches(NamedTuple):
    """The ``size`` of patch, and the ``seeing`` as such a patch averages it.

    ``unevenness`` is how plainly the blur changes across the field, from 0 to 1.
    """

    size: int
    seeing: Seeing
    unevenness: float


class Isoplanatism:
    """What the trials of one burst have left unexplained, by the number of their place.

    The field ``may_divide`` if it is wide enough for patches of the ``small`` size. If its exposure
    ``is_lone``, trials take such patches, since under high layers each has modes of its own.
    """

    def __init__(self, model: PSFModel, trials: Trials) -> None:
        self._trials, self._settings = trials, model.settings
        small = np.clip(_SMALL_PATCH / model.seeing.cutoff, *_SMALL_PATCHES)
        self.small = int(min(small / np.sqrt(min(model.settings.effort, 1)), LARGEST_PATCH))
        self.may_divide = max(trials.shape) > _LEAST_FIELD * self.small
        self.is_lone = self.may_divide and len(trials.probes.stacks[0]) == 1
        self._region = min(max(trials.shape), LARGEST_PATCH)
        self._part = min(self.small, max(int(max(trials.shape) / _LEAST_FIELD), _LEAST_PART))
        self._noise = model.spectra.noise_variance + NOISE_FLOOR
        self._misfits: dict[int, float] = {}
        self._residuals: dict[int, float] = {}
        self._signals: dict[int, float] = {}

    def examine(
        self, probe: int, grid: Grid, fit: Fit, shared: Wavefronts, rng: np.random.Generator
    ) -> None:
        """Note a trial's residuals, and try small patches if those exceed the noise."""
        self._residuals[probe] = self._where_clear(grid, fit, fit.filter.noise / self._noise)
        self._signals[probe] = self._where_clear(grid, fit, fit.signal(grid) / self._noise)
        is_untried = self._trials.n_tried > 1 and probe not in self._misfits
        if is_untried and self._residuals[probe] > _UNEXPLAINED[0]:
            misfits = []
            for part in self._trials.open(probe, self._part, grid.nodes, _PARTS):
                misfits.append(self._misfit(shared.branch(part, rng), part))
                if (misfits[0] + 1) / 2 < _UNEVEN[0]:
                    break  # the other part could not change the verdict
            self._misfits[probe] = float(np.mean(misfits or [1]))

    def uniformity(self, posterior: SeeingPosterior) -> float:
        """Return how plainly the residuals are too small for any high layers, from 0 to 1."""
        excess = max(_mean(self._residuals), _UNEXPLAINED[0]) - 1
        changing = variance(posterior.varying(self._region))
        return float(np.interp(excess / (changing * _mean(self._signals)), _LEFT_BY_LAYERS, [1, 0]))

    def patches(self, posterior: SeeingPosterior) -> Patches:
        """Choose between small patches and large ones."""
        seeing, size, shown = posterior.seeing, self._part, self._unevenness(posterior)
        has_room = self.may_divide or size > _LEAST_DISCS * 2 * seeing.blur_radius
        is_worth = has_room and shown >= _WORTH_DIVIDING[self.may_divide]
        if not (is_worth or self.is_lone):
            seeing, size = replace(seeing, is_coarse=False), LARGEST_PATCH
        side = min(self._settings.patch_size or size, np.sqrt(np.prod(self._trials.shape)))
        if self._settings.cutoff is None:
            shown /= 2  # under guessed optics, undo only the half that the residuals really show
        varying = _UNMEASURED * seeing.core_share * shown * posterior.varying(side)
        return Patches(size, seeing.dimmed(varying), shown)

    def _unevenness(self, posterior: SeeingPosterior) -> float:
        misfit = _mean(self._misfits) if self._misfits else float(not self.is_lone)
        unexplained = np.interp(_mean(self._residuals), _UNEXPLAINED, [0, 1])
        # Small patches cannot quite follow a blur that changes on a still finer scale, as it does
        # in a small telescope.
        fine, all_scales = (posterior.varying(side)[0] for side in (self._part, self._region))
        is_finer = np.interp(fine / all_scales, _FINER, [0, 1])
        shown = unexplained * max(np.interp(misfit, _UNEVEN, [1, 0]), is_finer)
        # A chain that is still cooling improves in small patches too, though the blur is uniform.
        # But a mirror leaves fewer residuals than the layers suggest, and distortion is worth
        # following in any case.
        if self._trials.frames.registration.flows is None:
            shown *= 1 - self.uniformity(posterior) * (1 - posterior.seeing.mirror)
        return float(shown)

    def _misfit(self, wavefronts: Wavefronts, part: Patch) -> float:
        """Return the share of a region's residuals in a part that its own wavefronts leave."""
        before, *_, after = (fit for _, fit, _ in wavefronts.iterate(part, [1] * 3, LEAST))
        return self._where_clear(part.grid, before, after.filter.noise / before.filter.noise)

    def _where_clear(self, grid: Grid, fit: Fit, ratios: Array) -> float:
        """Return the mean of ratios over the rings that are clear of the noise and the wings."""
        used = fit.signal(grid) > CLEAR_SNR * self._noise
        used &= grid.rings.radii > 2 * grid.nodes.step
        return float(np.mean(ratios[used])) if used.any() else 1


def _mean(by_place: dict[int, float]) -> float:
    """Return the mean in the places' order, whichever thread finished first."""
    return float(np.mean([by_place[probe] for probe in sorted(by_place)]))

"""Measures the seeing, the mirror and the isoplanatic patch from the wavefronts of trial solves.

Under open turbulence the modes' variances follow Kolmogorov's law from the lowest order on, and
tell D/r0 more exactly than any ratio of spectra. Behind adaptive optics the low orders fall far
short of that law, and only the high ones tell D/r0.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from solarrestore._imaging.frames import NOISE_FLOOR, Fit
from solarrestore._imaging.grid import Grid
from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.trials import Trials
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.prior import ORDERS, FreeLevels, Prior, by_order
from solarrestore._mfbd.wavefront.solver import BRIEF, LEAST, RESUMING, TEMPERATURES, Wavefronts
from solarrestore._optics.seeing import (
    HIGHER_ORDERS,
    TYPICAL_RESIDUAL,
    Seeing,
    averaged_variance,
    left_by_mirror,
)
from solarrestore._patches.patch import Patch
from solarrestore._patches.probes import LARGEST_PATCH

# How much each group of `ORDERS` counts. An outer scale, and averaging over a patch, lower the
# first, which has only three modes. The last ones lean on the prior.
_OPEN_WEIGHTS = np.array([0, 1.5, 1.5, 1.75, 1.75, 0.7, 0.7, 0.6, 0, 0])
_MIRRORS = 9, 14, 20, 27, 35, 44, 54, 65, 77  # whole radial orders
_HIDDEN = 3  # a mirror makes D/r0 seem about so much smaller
_RESIDUALS, _STRENGTHS = np.geomspace(0.005, 0.4, 16), (0.5, 30)
_SATURATED = 13  # the D/r0 beyond which the low orders read less than the spectral ratio
_LEAST_LEVEL = 1e-3  # in few frames, a level that the data hardly fix can come out negative
_LEAST_SNR = 0.01  # of all frames together: the filter passes no more than this of such a wave
_TRIAL_PER_R0 = 1.5  # trajectories; in strong seeing a shorter trial reads D/r0 too high
_REFOCUSED = 0.05  # of a stated defocus; trials of a right one scatter by less
_AGREEMENT, _ROUNDS = 1.3, 3  # a trial that ends further from its prior was held back by it
_REGIONS, _PARTS = 2, (2, 6)  # that are tried; of each, the patches so far down from its centre
_LONE_PARTS = 9  # the small patches that are tried in a lone exposure
_SMALL_PATCH, _SMALL_PATCHES = 32, (96, 160)  # in lambda/D, and its range in pixels
_LEAST_FIELD = 1.6  # small patches wide; those of a narrower field would be mostly overlap
_EXPLAINED = 1.3  # residuals within this of the noise leave nothing for small patches to gain
# What a small patch's own wavefronts must leave of the residuals, in the open and behind a mirror.
# Chance reaches 0.9, but under a mirror the blur nearly always changes across the field.
_ANISOPLANATIC = 0.85, 0.92
# The share of the variance that holds still across a small patch. Behind a mirror it is far less:
# the high layers make most of what is left, and exposures last 5 to 10 ms.
_FROZEN_OPEN, _FROZEN = 0.97, 0.75
# The strongest orders' level over the truth: averaging lowers it, and taking the most raises it.
_PEAK = 0.88
# The lowest orders' level over the strongest ones' is 0.22 or more by chance, and 0.12 or less
# behind a mirror. Under a fixed prior the dip is shallower, and in weak seeing it does not show.
_CORRECTED, _SUSPECT, _WEAK = 0.17, 0.5, 4
_CLEAR_GAIN = 0.05  # in the log of the residuals; two runs of one chain differ by a fifth of that
_RISEN = 1.7  # the high orders over what the open telescope gave them; a mirror makes 2.5 to 8


@dataclass(frozen=True)
class Measured:
    """The seeing to solve under, and the size of patch. The rest is what the frames alone show."""

    seeing: Seeing
    patch_size: int
    d_over_r0: float
    shows_mirror: bool
    defocus: tuple[float, ...] = ()
    misplaced: tuple[tuple[float, float], ...] = ()
    tried: list[tuple[Window, Wavefronts]] = field(default_factory=list)
    signal_reach: float = np.inf


class Pilot:
    """The trial solves of one burst. Levels are variances over Kolmogorov's at D/r0 = 1."""

    def __init__(self, model: PSFModel, trials: Trials) -> None:
        self._model, self._trials, self._settings = model, trials, model.settings
        small = np.clip(_SMALL_PATCH / model.seeing.cutoff, *_SMALL_PATCHES)
        self._small = int(min(small / np.sqrt(min(model.settings.effort, 1)), LARGEST_PATCH))
        self._may_divide = max(trials.shape) > _LEAST_FIELD * self._small
        self._noise = model.spectra.noise_variance + NOISE_FLOOR
        self._misfits: dict[int, float] = {}
        self._reaches: dict[int, float] = {}
        self._tried: dict[int, tuple[Window, Wavefronts]] = {}
        # One exposure holds too few modes, but under high layers each small patch has its own.
        self._is_lone = self._may_divide and len(trials.probes.stacks[0]) == 1
        self._places = [(p, LARGEST_PATCH, 0) for p in range(len(trials.probes.windows))][:_REGIONS]
        if self._is_lone:
            count = min(_LONE_PARTS, trials.count(self._small))
            self._places = [(0, self._small, rank) for rank in range(count)]

    def measure(self) -> Measured:
        """Run as few trials as settle the seeing and the defocus."""
        self._settings = _with_likeliest_signs(self._model, self._trials)
        found, tried = self._measured(), [self._tried[key] for key in sorted(self._tried)]
        defocus, misplaced = self._settings.defocus, self._settings.misplaced
        seeing = replace(found.seeing, defocus=max(map(abs, defocus), default=0))
        found = replace(found, tried=tried, signal_reach=self._model.signal_reach)
        return replace(found, seeing=seeing, defocus=defocus, misplaced=misplaced)

    def _measured(self) -> Measured:
        told, given = self._settings.corrected_modes, self._settings.d_over_r0
        seeing, shows_mirror = self._model.seeing, told is not None and told > 2
        is_plain = not shows_mirror and _agree(
            seeing, replace(seeing, d_over_r0=self._trials.apparent)
        )
        if given and is_plain and not (self._may_divide or self._settings.defocus):
            return Measured(replace(seeing, corrected_modes=told or 0), LARGEST_PATCH, given, False)
        # A fixed phase is not smooth at the rim, and needs all the modes.
        needs_all = self._settings.n_modes or self._settings.static or self._settings.defocus
        seeing = replace(seeing, is_coarse=self._may_divide and not needs_all)
        if told and shows_mirror:
            start = given or min(_HIDDEN * seeing.d_over_r0, _STRENGTHS[1])
            seeing, levels = self._behind_mirror(seeing.corrected(start, told, TYPICAL_RESIDUAL))
        else:
            seeing, levels = self._open(replace(seeing, corrected_modes=told or 0))
            if _dip(levels) < _SUSPECT or _fitted_open(levels) < _WEAK:
                # Starting from no mirror, only the data can raise the high orders.
                freed = self._levels(seeing, FreeLevels)
                has_risen = _peak(freed) > _RISEN * seeing.d_over_r0 ** (5 / 3)
                shows_mirror = has_risen and _dip(freed) < _CORRECTED
                if shows_mirror and told is None:
                    behind = self._behind_mirror(self._fitted(seeing, freed))
                    if shows_mirror := _dip(behind[1]) < _CORRECTED:
                        seeing, levels = behind
        shown = _strength(_peak(levels) / _PEAK) if seeing.has_mirror else _fitted_open(levels)
        misfit = np.mean(list(self._misfits.values()) or [not (seeing.has_mirror or self._is_lone)])
        if misfit > _ANISOPLANATIC[seeing.has_mirror]:
            fine = replace(seeing, frozen=1, is_coarse=False)
            fine = fine.corrected(seeing.d_over_r0, seeing.corrected_modes, seeing.residual)
            return Measured(fine, LARGEST_PATCH, shown, shows_mirror)
        averaged = averaged_variance(seeing, self._settings.exposure)
        frozen = _FROZEN_OPEN - averaged / (HIGHER_ORDERS * seeing.d_over_r0 ** (5 / 3))
        frozen = max(frozen, _FROZEN)
        if seeing.has_mirror:  # with guessed optics, undo only the halo that the frames show
            frozen = _FROZEN if self._settings.cutoff else 1
        size = self._small if self._may_divide else LARGEST_PATCH
        return Measured(replace(seeing, frozen=frozen), size, shown, shows_mirror)

    def _open(self, seeing: Seeing) -> tuple[Seeing, Array]:
        for _ in range(_ROUNDS):
            levels = self._levels(seeing, Prior)
            strength = self._settings.d_over_r0 or _fitted_open(levels)
            if seeing.d_over_r0 > _SATURATED:
                strength = max(strength, seeing.d_over_r0)
            before, seeing = seeing, replace(seeing, d_over_r0=strength)
            if _agree(before, seeing):
                break
        return seeing, levels

    def _behind_mirror(self, seeing: Seeing) -> tuple[Seeing, Array]:
        for _ in range(_ROUNDS):
            levels = self._levels(replace(seeing, frozen=_PEAK), FreeLevels)
            before, seeing = seeing, self._fitted(seeing, levels)
            if _agree(before, seeing):
                break
        return seeing, levels

    def _fitted(self, seeing: Seeing, levels: Array) -> Seeing:
        """Return the turbulence and the mirror that explain the levels best."""
        strength = self._settings.d_over_r0 or _strength(_peak(levels) / _PEAK)
        told, ranks = self._settings.corrected_modes, np.arange(ORDERS[-1])

        def misfit(mirror: tuple[int, float]) -> float:
            expected = by_order(ranks, left_by_mirror(ranks, *mirror)) * _PEAK * strength ** (5 / 3)
            return float(np.sum((np.sqrt(levels) - np.sqrt(expected))[:-1] ** 2))

        modes, residual = min(product([told] if told else _MIRRORS, _RESIDUALS), key=misfit)
        return seeing.corrected(strength, modes, float(residual))

    def _levels(self, seeing: Seeing, kind: type[Prior]) -> Array:
        """Run the trials; afresh if the defocus was far off, which leads into false minima."""
        for _ in range(_ROUNDS):
            stated, levels = self._settings.defocus, self._tried_levels(seeing, kind)
            if np.allclose(self._settings.defocus, stated, rtol=_REFOCUSED):
                break
            self._tried.clear()
        return levels

    def _tried_levels(self, seeing: Seeing, kind: type[Prior]) -> Array:
        probes = range(len(self._places))
        trial = partial(self._trial, seeing, kind)
        levels = list(self._trials.workers.map(trial, probes, "Measuring the seeing"))
        if self._trials.sees_all_light and np.isinf(self._model.signal_reach):
            self._model = replace(self._model, signal_reach=max(self._reaches.values()))
        beams = [self._tried[probe][1].chain.beams for probe in probes]
        stated, found = np.array(self._settings.defocus), np.array([own.defocus for own in beams])
        # A false minimum gives each place another defocus, and a wrong statement the same one.
        change, scatter = found.mean(axis=0) - stated, np.ptp(found, axis=0)
        self._settings = replace(
            self._settings,
            defocus=tuple((stated + change * (np.abs(change) > scatter)).tolist()),
            misplaced=tuple(map(tuple, np.mean([own.misplaced for own in beams], axis=0).tolist())),
        )
        return np.mean(levels, axis=0)

    def _trial(self, seeing: Seeing, kind: type[Prior], probe: int) -> Array:
        nodes, pupil = replace(self._model, seeing=seeing).nodes, seeing.pupil
        rng = np.random.default_rng([self._settings.seed, probe, 1])
        near, size, rank = self._places[probe]
        (region,) = self._trials.open(near, size, nodes, [rank])
        prior = kind(seeing, replace(self._settings, n_modes=None), region.burst_indices)
        beams = Beams(region.objects, seeing, self._settings).unsure()
        shared, temperatures = Wavefronts.drawn(prior, beams, region, rng), TEMPERATURES[1:]
        if probe in self._tried:
            shared.take_over(self._tried[probe][1], region)
            temperatures = RESUMING
        length = self._settings.scaled(max(BRIEF, round(_TRIAL_PER_R0 * seeing.d_over_r0)), LEAST)
        shared.cool(region, (*temperatures, 1), length)
        self._tried[probe] = region.window, shared
        (early, _, _), (late, fit, _) = shared.iterate(region, [1, 1], length)
        snr = fit.signal(region.grid) * self._trials.n_frames / fit.filter.noise
        self._reaches[probe] = region.grid.rings.radii[snr > _LEAST_SNR].max(initial=0)
        residuals = self._where_clear(region.grid, fit, fit.filter.noise / self._noise)
        is_untried = self._may_divide and not self._is_lone and probe not in self._misfits
        if is_untried and (residuals > _EXPLAINED or kind is FreeLevels):
            parts = self._trials.open(probe, self._small, nodes, _PARTS)
            misfits = []
            for part in parts:
                misfits.append(self._misfit(shared.branch(part, rng), part))
                if (misfits[0] + 1) / 2 < _ANISOPLANATIC[seeing.has_mirror]:
                    break  # the other part could not change the verdict
            self._misfits[probe] = float(np.mean(misfits or [1]))
        squares, solved = (early.squares + late.squares) / 2, np.s_[:, seeing.solved_modes]
        levels = by_order(pupil.ranks[solved], squares / pupil.variances[solved])
        return np.maximum(levels, _LEAST_LEVEL)

    def _misfit(self, wavefronts: Wavefronts, part: Patch) -> float:
        """Return the share of a region's residuals in a part that its own wavefronts leave."""
        before, *_, after = (fit for _, fit, _ in wavefronts.iterate(part, [1] * 3, LEAST))
        return self._where_clear(part.grid, before, after.filter.noise / before.filter.noise)

    def _where_clear(self, grid: Grid, fit: Fit, ratios: Array) -> float:
        """Return the mean of ratios over the rings that are clear of the noise and the wings."""
        used = fit.signal(grid) > CLEAR_SNR * self._noise
        used &= grid.rings.radii > 2 * grid.nodes.step
        return float(np.mean(ratios[used])) if used.any() else 1


def _with_likeliest_signs(model: PSFModel, trials: Trials) -> Settings:
    """Return the settings, with any defocus after the first reversed if that fits better.

    A wavefront that is turned by half a circle and negated gives the same PSFs under the opposite
    defocus. So the frames never tell the sign of one camera's, but they do tell whether two agree.
    """

    def misfit(settings: Settings) -> float:
        (region,) = trials.open(0, LARGEST_PATCH, model.nodes, [0])
        prior = Prior(model.seeing, settings, region.burst_indices)
        beams = Beams(region.objects, model.seeing, settings).unsure()
        wavefronts = Wavefronts.drawn(prior, beams, region, np.random.default_rng(settings.seed))
        wavefronts.cool(region, (*TEMPERATURES, 1), BRIEF)
        fits = (
            frames.fit(frames.imaging_from_nodes(wavefronts.otfs[object_beams]))
            for frames, object_beams in zip(region.frames, beams.of_object, strict=True)
        )
        return float(sum(np.mean(np.log(fit.filter.noise)) for fit in fits))

    best = model.settings
    least = misfit(best) if len(best.defocus) > 1 else 0
    for index in range(1, len(best.defocus)):
        defocus = tuple(-value if i == index else value for i, value in enumerate(best.defocus))
        if (
            reversed_misfit := misfit(other := replace(best, defocus=defocus))
        ) < least - _CLEAR_GAIN:
            best, least = other, reversed_misfit
    return best


def _peak(levels: Array) -> float:
    """Return the level of the two strongest neighbouring groups above the lowest."""
    return float(np.max(levels[3:] + levels[2:-1]) / 2)


def _dip(levels: Array) -> float:
    return float(np.sqrt(levels[0] * levels[1]) / _peak(levels))


def _fitted_open(levels: Array) -> float:
    return _strength(np.average(levels, weights=_OPEN_WEIGHTS))


def _strength(level: float) -> float:
    return float(np.clip(level ** (3 / 5), *_STRENGTHS))


def _agree(first: Seeing, second: Seeing) -> bool:
    return 1 / _AGREEMENT < first.d_over_r0 / second.d_over_r0 < _AGREEMENT

"""Measures the seeing from the wavefronts of trial solves.

In a trial each few radial orders find their own level. Under open turbulence those are all alike,
and tell D/r0 more exactly than any ratio of spectra. Behind adaptive optics the low orders fall far
short. The levels are the evidence that the deconvolver gives to `solarrestore._optics.inference`.
The trials' residuals go to `isoplanatism`, which chooses the patches.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.trials import TRIED_FRAMES, Trials
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.isoplanatism import Isoplanatism
from solarrestore._mfbd.wavefront.prior import ORDERS, FreeLevels, Prior
from solarrestore._mfbd.wavefront.solver import BRIEF, LEAST, RESUMING, TEMPERATURES, Wavefronts
from solarrestore._optics.inference import SeeingEstimate, SeeingPosterior, log_likelihood
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.turbulence import RANKS, by_order, means_between
from solarrestore._patches.probes import LARGEST_PATCH, seeing_by_motion

# What trials read of the level between each two of `ORDERS`. In the open an outer scale lowers the
# first, and the last take up whatever the model lacks. Behind a mirror the last are too faint.
_READ = np.array([0.75, 0.9, 0.95, 1, 1.05])
_READ_BEHIND_MIRROR = np.array([0.9, 1, 1, 0.9, 0.65])
# `_READ` allows for high layers, whose wavefronts partly average out across a trial's field. If the
# blur is the same everywhere, an open telescope in fair seeing gives levels higher by this factor.
_READ_UNIFORM = 1.25
# The errors of the readings' logs: each one's own, a shared one, and one that grows with the order.
_OWN_ERRORS = np.array([0.17, 0.17, 0.22, 0.27, 0.36])
_COMMON_ERROR, _RISING_ERRORS = 0.08, np.linspace(0, 0.4, 5)
# The variance of such a log between parts of one burst, times the modes and frames that it rests
# on. Exact, independent modes would give 2; this is what simulated telescopes give.
_SCATTER = 7
_LEAST_LEVEL = 1e-3  # in few frames, a level that the data hardly fix can come out negative
_LEAST_SNR = 0.01  # of all frames together: the filter passes no more than this of such a wave
# A chain diffuses, so a trial's trajectories rise as the square of D/r0, by this factor and up to
# this count. A shorter one reads D/r0 up to a tenth off.
_TRIAL_PER_SQUARE, _LONGEST_TRIAL = 0.3, 32
_REGIONS = 2  # that are tried
# The fewest and the most iterations that a trial averages. A short burst behind adaptive optics
# needs more of them, or the sampler's chance would move its contrast by several percent.
_KEPT = 2, 16
_REFOCUSED = 0.05  # of a stated defocus; trials of a right one scatter by less
_AGREEMENT, _ROUNDS = 1.3, 3  # a trial that ends further from its prior was held back by it
# While both a mirror and none are likelier than this, a trial's chance decides much of the
# contrast, so several are averaged.
_UNDECIDED = 0.2
_LONE_PARTS = 9  # the small patches that are tried in a lone exposure
_CLEAR_GAIN = 0.05  # in the log of the residuals; two runs of one chain differ by a fifth of that


@dataclass(frozen=True)
class Measured:
    """What was inferred of the seeing, the seeing to solve under, and the size of patch.

    ``unevenness`` is how plainly the blur changes across the field, from 0 to 1.
    """

    estimate: SeeingEstimate
    seeing: Seeing
    patch_size: int
    unevenness: float
    defocus: tuple[float, ...]
    misplaced: tuple[tuple[float, float], ...]
    tried: list[tuple[Window, Wavefronts]]
    signal_reach: float


class Pilot:
    """The trial solves of one burst. Levels are variances over Kolmogorov's at D/r0 = 1."""

    def __init__(self, model: PSFModel, trials: Trials) -> None:
        self._model, self._trials, self._settings = model, trials, model.settings
        self._isoplanatism = Isoplanatism(model, trials)
        self._reaches: dict[int, float] = {}
        self._tried: dict[int, tuple[Window, Wavefronts]] = {}
        self._places = [(p, LARGEST_PATCH, 0) for p in range(len(trials.probes.windows))][:_REGIONS]
        if self._isoplanatism.is_lone:
            count = min(_LONE_PARTS, trials.count(self._isoplanatism.small))
            self._places = [(0, self._isoplanatism.small, rank) for rank in range(count)]

    def measure(self) -> Measured:
        """Run as few trials as settle the seeing and the defocus."""
        self._settings = _with_likeliest_signs(self._model, self._trials)
        posterior = self._inferred()
        size, seeing, unevenness = self._isoplanatism.patches(posterior)
        defocus = self._settings.defocus
        return Measured(
            posterior.estimate,
            replace(seeing, defocus=max(map(abs, defocus), default=0)),
            size,
            unevenness,
            defocus,
            self._settings.misplaced,
            [self._tried[key] for key in sorted(self._tried)],
            self._model.signal_reach,
        )

    def _inferred(self) -> SeeingPosterior:
        """Run trials, each under what the last one showed, until they agree with their prior."""
        # A fixed phase is not smooth at the rim, and needs all the modes.
        needs_all = self._settings.n_modes or self._settings.static or self._settings.defocus
        optics = replace(
            self._model.seeing, is_coarse=self._isoplanatism.may_divide and not needs_all
        )
        before = seeing_by_motion(self._trials.frames, optics, self._settings)
        hypotheses = before.hypotheses
        is_open = hypotheses.conditions.modes == 0
        read = np.where(is_open, _READ, _READ_BEHIND_MIRROR).astype(np.float32)
        expected = np.log(read[:, None] * hypotheses.expected(means_between(ORDERS)))
        independent = len(self._places) if self._isoplanatism.is_lone else 1
        count = np.diff(ORDERS) * self._trials.n_tried * independent
        covariance = np.diag(_OWN_ERRORS**2 + _SCATTER / count) + _COMMON_ERROR**2
        covariance += np.outer(_RISING_ERRORS, _RISING_ERRORS)
        posterior = before.given_spectra(self._trials.apparent)
        readings: list[Array] = []
        for _ in range(_ROUNDS):
            start = posterior.seeing
            readings.append(self._levels(start))
            uniformity = self._isoplanatism.uniformity(posterior) * start.core_share
            more = np.where(is_open, _READ_UNIFORM**uniformity, 1)
            misses = np.log(np.mean(readings, axis=0) / more[:, None]).astype(np.float32) - expected
            posterior = before.given(log_likelihood(misses, covariance))
            if not _agree(start, posterior.seeing):
                readings.clear()
            elif not _UNDECIDED < posterior.seeing.mirror < 1 - _UNDECIDED:
                break
        return posterior

    def _levels(self, seeing: Seeing) -> Array:
        """Run the trials; afresh if the defocus was far off, which leads into false minima."""
        for _ in range(_ROUNDS):
            stated, levels = self._settings.defocus, self._tried_levels(seeing)
            if np.allclose(self._settings.defocus, stated, rtol=_REFOCUSED):
                break
            self._tried.clear()
        return levels

    def _tried_levels(self, seeing: Seeing) -> Array:
        probes = range(len(self._places))
        trial = partial(self._trial, seeing)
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

    def _trial(self, seeing: Seeing, probe: int) -> Array:
        nodes, pupil = replace(self._model, seeing=seeing).nodes, seeing.pupil
        rng = np.random.default_rng([self._settings.seed, probe, 1])
        near, size, rank = self._places[probe]
        (region,) = self._trials.open(near, size, nodes, [rank])
        # The lowest modes are the slowest. A mirror keeps them small, and diversity pins them down.
        help_with_modes = 1 + seeing.mirror + bool(self._settings.defocus)
        length = round(_TRIAL_PER_SQUARE * seeing.speckle_strength**2 / help_with_modes)
        length = self._settings.scaled(min(max(length, BRIEF), _LONGEST_TRIAL), LEAST)

        def cooled(earlier: Wavefronts | None) -> tuple[float, Wavefronts]:
            prior = FreeLevels(seeing, replace(self._settings, n_modes=None), region.burst_indices)
            beams = Beams(region.objects, seeing, self._settings).unsure()
            wavefronts = Wavefronts.drawn(prior, beams, region, rng)
            if earlier is not None:
                wavefronts.take_over(earlier, region)
            temperatures = TEMPERATURES[1:] if earlier is None else RESUMING
            (last,) = deque(wavefronts.iterate(region, (*temperatures, 1), length), maxlen=1)
            return float(np.mean(np.log(last.fit.filter.noise))), wavefronts

        chains = [cooled(self._tried[probe][1] if probe in self._tried else None)]
        # A lone exposure has no others to lead it out of a false minimum, so it gets a second try.
        if self._trials.n_tried == 1:
            chains.append(cooled(None))
        _, shared = min(chains, key=lambda chain: chain[0])
        self._tried[probe] = region.window, shared
        kept = list(shared.iterate(region, [1] * self._kept_iterations(seeing), length))
        fit = kept[-1].fit
        snr = fit.signal(region.grid) * self._trials.n_frames / fit.filter.noise
        self._reaches[probe] = region.grid.rings.radii[snr > _LEAST_SNR].max(initial=0)
        self._isoplanatism.examine(probe, region.grid, fit, shared, rng)
        solved = np.s_[:, seeing.solved_modes]
        ratios = np.mean([one.averages.squares for one in kept], axis=0) / pupil.variances[solved]
        levels = by_order(pupil.ranks[solved], ratios, ORDERS)
        return np.maximum(levels, _LEAST_LEVEL)

    def _kept_iterations(self, seeing: Seeing) -> int:
        """Return how many iterations a trial averages. Even odds on a mirror ask for the most."""
        fewer = TRIED_FRAMES / (self._trials.n_tried * len(self._places))
        return round(np.clip(_KEPT[0] * fewer * min(2 * seeing.mirror, 1), *_KEPT))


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


def _agree(first: Seeing, second: Seeing) -> bool:
    ratios = (first.levels.frozen / second.levels.frozen)[(RANKS > 1) & (ORDERS[-1] > RANKS)]
    return bool(np.sqrt(np.mean(np.log(ratios) ** 2)) < 5 / 3 * np.log(_AGREEMENT))

"""Finds the OTFs of one patch under the wavefront model.

Each iteration fits the patch's full spectrum under the present OTFs, merges that fit into a
`likelihood` on the nodes, and runs the `sampler` under it. The sampling, which is most of the work,
thus costs the same for any size of patch. The first iterations divide L by a temperature, which
falls to 1 (annealing). The later ones are averaged, and < > is the mean over their draws.

The OTF that the image is restored with is

    H_j = <H_j> * excess * halo_j * coherence**unevenness.

excess = (sum_j <|H_j|**2> / sum_j |<H_j>|**2)**p, where the bracket is held between 1 and 10
    Where a phase is uncertain, <H> is smaller than any draw, and dividing by it would amplify the
    object. The object that fits best on average over the posterior is
    sum_j conj(<H_j>) D_j / sum_j <|H_j|**2>, and with p = 1 the Wiener filter gives that.
    But it has too little contrast, and over many frames the OTFs' errors partly average out. So
    beyond 8 frames p falls as the inverse root of their number, except with phase diversity, where
    that gives too much contrast.
halo_j = exp(-structure function / 2)
    The mean effect of the turbulence that the draws do not hold: see `halo`.
coherence
    What the blur's change across the patch leaves of the OTF: see `coherence`. `isoplanatism`
    finds how plainly it does change, which is the unevenness.

The far wings of the PSF are too narrow in frequency for the nodes, and are added from theory when
the OTFs are interpolated (`solarrestore._patches.wings`).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np

from solarrestore._imaging.frames import Fit
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.residuals import excess_variance
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._mfbd.model import Solution, Stop
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.halo import Halo
from solarrestore._mfbd.wavefront.likelihood import Likelihood, Measurement, measure
from solarrestore._mfbd.wavefront.prior import DIVERSE_MODES, Prior
from solarrestore._mfbd.wavefront.sampler import Averages, Chain
from solarrestore._optics.propagation import transfer_functions
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.zernike import from_modes
from solarrestore._patches.patch import Patch
from solarrestore._patches.wings import cusp

# The first iterations take the noise's variance to be so many times larger, to avoid false minima.
TEMPERATURES: tuple[float, ...] = (300.0, 100.0, 30.0, 10.0, 3.0)
RESUMING = (10.0, 3.0)  # enough for a chain that has cooled under another prior
_LEARNING = 3  # the temperature from which the data hold the modes firmly enough to teach a prior
# An iteration has so many trajectories for each unit of D/r0 if the burst has so many frames, and
# stays within these bounds. Strong seeing makes the chain slow, and many frames average its
# wandering out.
_TRAJECTORIES_PER_R0, _AT_FRAMES, _TRAJECTORIES = 3.5, 16, (8, 40)
BRIEF, LEAST = 12, 4  # trajectories that escape false minima, and the least at any effort
# In a patch that starts from its region, the number of iterations times that of the frames is held
# near a constant, within bounds. So is the number of trajectories in each.
_ITERATIONS_BY_FRAMES, _ITERATIONS = 96, (3, 6)
_TRAJECTORIES_BY_FRAMES, _SHORT_TRAJECTORIES = 80, (2, 5)
_R0_A_TRAJECTORY = 2.5  # but strong seeing makes the chain slow, and needs one for so much D/r0
_FOR_MIRROR = 2  # more trajectories, since the prior must then learn each patch's residual
_RENEWED = 4  # iterations after which missing pixels and the chain's steps are worked out anew
_MOST_EXCESS = 10  # a node whose phase is less certain than this implies holds no signal
_FEW_FRAMES = 8  # up to so many, the whole excess leaves the least error
_LEAST_ERROR = 0.02  # of the contrast: the model is no truer, however faint the noise
_LEAST_COHERENCE = 0.6  # a patch that is explained worse suffers from more than anisoplanatism


class Iteration(NamedTuple):
    """An iteration's averages, and the reference object's fit from which it started.

    ``image_variance`` is the part of that fit's variance that lies on each node.
    """

    averages: Averages
    fit: Fit
    image_variance: Array


@dataclass
class Wavefronts:
    """A chain, its latest OTFs for each beam on the nodes, and each exposure's weight and gust."""

    chain: Chain
    otfs: Array
    weights: Array
    gusts: Array

    @classmethod
    def drawn(cls, prior: Prior, beams: Beams, patch: Patch, rng: np.random.Generator) -> Self:
        """Start from a draw of the prior, and from the mean OTFs."""
        nodes, seeing = patch.grid.nodes, prior.seeing
        fixed = transfer_functions(seeing.pupil, beams.phases.offsets, nodes.count)
        blur = seeing.mean_blur(nodes.radius) ** (beams.wavelengths**-2)[:, None, None]
        chain = Chain(prior, beams, nodes.count, rng)
        return cls(
            chain, fixed * blur.astype(np.float32), patch.weights, np.zeros(len(patch.weights))
        )

    def take_over(self, other: "Wavefronts", patch: Patch) -> None:
        """Start from what another chain found in the same frames."""
        self.chain.take_over(other.chain)
        self.otfs, self.weights = self.chain.otfs(), other.weights
        patch.weights, self.gusts = other.weights, other.gusts

    def cool(self, patch: Patch, temperatures: Iterable[float], length: int) -> None:
        """Iterate, and keep only the last state."""
        for _ in self.iterate(patch, temperatures, length):
            pass

    def branch(self, patch: Patch, rng: np.random.Generator) -> Self:
        """Return a start for a patch nearby, which shares the low layers' wavefronts."""
        patch.weights = self.weights
        return replace(self, chain=self.chain.branch(rng))

    def iterate(
        self, patch: Patch, temperatures: Iterable[float], length: int
    ) -> Iterator[Iteration]:
        """Run ``length`` trajectories at each temperature."""
        nodes, seeing, beams = patch.grid.nodes, self.chain.prior.seeing, self.chain.beams
        used = ((nodes.radius > 0) & (nodes.radius <= nodes.reach)).astype(np.float32)
        used *= patch.objects[0].resolves(nodes.axis[:, None], nodes.axis)
        wavelengths = {source.wavelength for source in patch.objects}
        cusps = {light: cusp(seeing.at(light), patch.grid.at(light)) for light in wavelengths}

        noise_factors: dict[int, Array] = {}

        def measured(index: int, turn: int, temperature: float) -> tuple[Measurement, Fit, Array]:
            frames, own = patch.frames[index], beams.of_object[index]
            otfs = self.otfs[own] * halo.by_gusts(self.gusts)[own]
            imaging = frames.imaging_from_nodes(otfs, cusps[patch.objects[index].wavelength])
            fit = frames.fit(
                imaging, directed=True, refill=turn % _RENEWED == 0 and frames.has_wide_gaps
            )
            if index not in noise_factors:
                noise_factors[index] = excess_variance(frames, fit)
            values, image_variance = measure(frames, fit, otfs, noise_factors[index])
            values *= np.float32(1 / np.sqrt(temperature))
            if index == 0:
                measurement = Measurement(own, values, frames.weights)
                self.gusts = halo.improved(self.gusts, measurement, otfs, used)
            values /= halo.by_gusts(self.gusts)[own]
            return Measurement(own, values, frames.weights), fit, image_variance

        halo, before = Halo(self.chain.prior, beams, nodes.radius), None
        for turn, temperature in enumerate(temperatures):
            # The chain's steps would be unstable if the likelihood grew sharper under them.
            keep_steps = temperature == before and turn % _RENEWED != 1
            if not keep_steps:
                noise_factors.clear()
            # A fit is large, so only the reference's is kept.
            reference, fit, image_variance = measured(0, turn, temperature)
            others = (measured(index, turn, temperature)[0] for index in beams.informing[1:])
            averages = self.chain.advance(
                Likelihood((reference, *others), used),
                length,
                learn=temperature <= _LEARNING,
                keep_steps=keep_steps,
            )
            self.otfs, before = averages.otfs, temperature
            if temperature == 1:
                patch.reweigh(fit)
            self.weights = patch.weights
            yield Iteration(averages, fit, image_variance)


def trajectories(d_over_r0: float, n_frames: int) -> int:
    """Return the length of an iteration."""
    effort = _TRAJECTORIES_PER_R0 * d_over_r0 * np.sqrt(_AT_FRAMES / n_frames)
    return int(np.clip(effort, *_TRAJECTORIES))


def from_region(n_frames: int, seeing: Seeing) -> tuple[int, int]:
    """Return the length and the least number of a patch's iterations, if it has a start."""
    wanted = max(_TRAJECTORIES_BY_FRAMES / n_frames, seeing.speckle_strength / _R0_A_TRAJECTORY)
    length = np.clip(round(wanted), *_SHORT_TRAJECTORIES)
    least = np.clip(round(_ITERATIONS_BY_FRAMES / n_frames), *_ITERATIONS)
    return int(length) + round(_FOR_MIRROR * seeing.mirror), int(least)


def settle(
    wavefronts: Wavefronts, patch: Patch, length: int, iterations: range, tol: float
) -> tuple[Solution, Fit]:
    """Average the OTFs over the posterior until the reference's image settles.

    ``iterations`` spans the least and the most. The solve has converged when the error that the
    chain's finite length leaves is at most ``tol`` times the error that no chain could avoid: that
    of the noise, and of the posterior's own width. The last fit is returned too.
    """
    stretches: list[Averages] = []
    convergence, prior, beams = np.inf, wavefronts.chain.prior, wavefronts.chain.beams
    reference, temperatures = beams.of_object[0], repeat(1.0, iterations.stop)

    def power(object_beams: Array) -> float:
        return 1 if len(beams.defocus) else min((_FEW_FRAMES / len(object_beams)) ** 0.5, 1)

    for averages, fit, variance in wavefronts.iterate(patch, temperatures, length):
        stretches.append(averages)
        settled = stretches[(len(stretches) + 2) // 4 :]  # the first quarter remembers the start
        if len(stretches) >= iterations.start:
            _, excess = _mean_and_excess(settled, reference, power(reference))
            blur_error = np.sqrt(np.sum((1 - 1 / excess) * variance) / len(reference))
            unavoidable = np.hypot(_noise_error(patch.grid, fit, variance), blur_error)
            error = _sampling_error(settled, reference, power(reference), variance)
            convergence = error / float(unavoidable)
        if convergence <= tol:
            break
    halo = Halo(prior, beams, patch.grid.nodes.radius).mtfs(wavefronts.gusts)
    otfs, excesses = [], []
    for object_beams in beams.of_object:
        mean, excess = _mean_and_excess(settled, object_beams, power(object_beams))
        otfs.append(mean * excess * halo[object_beams])
        excesses.append(excess)
    stop, static = Stop.CONVERGED if convergence <= tol else Stop.MAX_ITER, None
    if len(beams.defocus):
        modes = np.mean([stretch.modes for stretch in settled], axis=0)
        static = static_of(wavefronts.chain, modes)
    return Solution(otfs, convergence, len(stretches), stop, excesses, static), fit


def static_of(chain: Chain, modes: Array) -> Array:
    """Return the static aberration's Zernike coefficients, given the mean of a chain's modes."""
    return from_modes(chain.prior.seeing.pupil, modes + chain.beams.static, DIVERSE_MODES + 1)


def coherence(grid: Grid, fit: Fit, noise_variance: float) -> Array:
    """Return, on the nodes, the share of the frames' signal that one OTF for each frame explains.

    The model gives the OTF toward one point. If the blur changes across the patch, the frames hold
    the mean of many such OTFs, whose power is lower. The power that the mean lacks is what the
    residuals hold beyond the noise, so the share is ``signal / (signal + P_N - noise_variance)``.
    Its root would be the factor on the OTF, but the wavefronts take up about half of the change.
    """
    # A bright patch has more noise than the field as a whole.
    noise_variance = max(noise_variance, fit.filter.least_noise)
    # Where the signal is faint, coloured noise would pass for a changing blur.
    signal = fit.signal(grid) + noise_variance
    share = signal / (signal + np.maximum(fit.filter.noise - noise_variance, 0) + 1e-30)
    # Every PSF sums to 1. The patch's level has been taken off, so it could not show that.
    share[0] = 1
    # Finer detail is no more coherent, though it may be too faint to show that.
    share = np.minimum.accumulate(share)
    return np.interp(grid.nodes.radius, grid.rings.radii, np.maximum(share, _LEAST_COHERENCE))


def _mean_and_excess(stretches: list[Averages], beams: Array, power: float) -> tuple[Array, Array]:
    """Return some beams' <H>, and their excess with p = ``power``."""
    otfs = np.mean([stretch.otfs[beams] for stretch in stretches], axis=0)
    squares = np.mean([stretch.power[beams].sum(axis=0) for stretch in stretches], axis=0)
    excess = np.clip(squares / (squared(otfs).sum(axis=0) + 1e-9), 1, _MOST_EXCESS)
    return otfs, excess**power


def _sampling_error(
    settled: list[Averages], beams: Array, power: float, image_variance: Array
) -> float:
    """Return half the rms difference of the images that the chain's two halves would give."""
    halves = settled[: len(settled) // 2], settled[len(settled) // 2 :]
    early, late = (np.multiply(*_mean_and_excess(half, beams, power)) for half in halves)
    both = early + late
    change = (both.conj() * (early - late)).sum(axis=0) / (squared(both).sum(axis=0) + 1e-9)
    return float(np.sqrt(np.sum(squared(change) * image_variance)))


def _noise_error(grid: Grid, fit: Fit, image_variance: Array) -> float:
    """Return the rms error that the Wiener filter expects."""
    variance = grid.rings.spread(fit.filter.noise) * fit.filter.gain(grid, fit.otf_power)
    total = np.sum(variance * grid.multiplicity) / np.prod(grid.shape)
    return float(np.sqrt(total + _LEAST_ERROR**2 * image_variance.sum()))

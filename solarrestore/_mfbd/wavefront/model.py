"""The wavefront model, as the engine sees it.

A patch is annealed from a draw of the prior. If the blur changes across the field, that is done
once in each region, and each small patch runs a short chain from those wavefronts.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from solarrestore._imaging.grid import Grid
from solarrestore._kernels.frames import Array, Window, enclosing
from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.model import FarLight, PSFModel, Solution
from solarrestore._mfbd.trials import Trials
from solarrestore._mfbd.wavefront import solver
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.pilot import Pilot
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._mfbd.wavefront.solver import Wavefronts
from solarrestore._patches import wings
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.patch import Patch

# More frames than this seldom fall into a false minimum together, so their annealing skips every
# second temperature.
_MANY_FRAMES = 48
_LEAST_KEPT = 5  # iterations: one to discard, and two for each half of the test of convergence


@dataclass(frozen=True)
class WavefrontModel(PSFModel):
    """Each PSF is the pupil's diffraction pattern under a wavefront from Kolmogorov turbulence.

    ``tried`` holds the wavefronts that trials found in some windows, from which solves go on.
    ``unevenness`` is how plainly the blur changes across the field, from 0 to 1.
    """

    tried: list[tuple[Window, Wavefronts]] = field(default_factory=list)
    unevenness: float = 0.0

    name = "wavefront"
    parameters = ("r0", "corrected_modes", "n_modes", "static_zernikes", "uncertainty", "effort")
    shares_starts = True
    passes_nyquist = True

    @property
    def d_over_r0(self) -> float:
        """The strength of the turbulence."""
        return self.seeing.d_over_r0

    @property
    def tried_static(self) -> Array | None:
        """The mean wavefront of the trials, if they had phase diversity."""
        if not (self.settings.defocus and self.tried):
            return None
        chains = [wavefronts.chain for _, wavefronts in self.tried]
        return np.mean([solver.static_of(c, c.position.mean(axis=2)) for c in chains], axis=0)

    def refined(self, trials: Trials) -> tuple[Self, int]:
        """Measure from the wavefronts whatever of the seeing was not given."""
        measured, settings = Pilot(self, trials).measure(), self.settings
        settings = replace(settings, defocus=measured.defocus, misplaced=measured.misplaced)
        seeing = measured.seeing
        if settings.cutoff is None:  # under guessed optics the contrast's error is unknown
            seeing = replace(seeing, structure_error=None)
        model = replace(
            self,
            settings=settings,
            seeing=seeing,
            estimate=measured.estimate,
            unevenness=measured.unevenness,
            tried=measured.tried,
            signal_reach=measured.signal_reach,
        )
        return model, measured.patch_size

    def for_best_frames(self, ratio: float) -> Self:
        """Return the model under the chosen frames' seeing. The trials were of other frames."""
        return replace(self, seeing=self.seeing.of_best_frames(ratio), tried=[])

    def _annealed(
        self, patch: Patch, rng: np.random.Generator, length: int, again: int, stride: int = 1
    ) -> Wavefronts:
        """Return a cooled chain.

        If a trial has solved a window around this patch, the chain goes on from there, and passes
        through only the last few temperatures ``again``.
        """
        prior = Prior(self.seeing, self.settings, patch.burst_indices)
        new = Wavefronts.drawn(prior, Beams(patch.objects, self.seeing, self.settings), patch, rng)
        temperatures = self._annealing[::stride]
        for window, earlier in self.tried:
            is_around = enclosing([window, patch.window]) == window
            if is_around and len(earlier.weights) == len(patch.weights):
                new.take_over(earlier, patch)
                temperatures = temperatures[-again:]
        new.cool(patch, temperatures, length)
        return new

    @property
    def _annealing(self) -> tuple[float, ...]:
        return solver.TEMPERATURES[max(len(solver.TEMPERATURES) - self.settings.max_iter // 2, 0) :]

    def start(self, patch: Patch, rng: np.random.Generator) -> Wavefronts:
        """Find the wavefronts that a region's patches share."""
        stride = 1 + (len(patch.weights) > _MANY_FRAMES)
        length = min(
            solver.trajectories(self.seeing.speckle_strength, len(patch.weights)), solver.BRIEF
        )
        length = self.settings.scaled(length, solver.LEAST)
        return self._annealed(patch, rng, length, again=1, stride=stride)

    def solve(self, patch: Patch, rng: np.random.Generator, start: Any = None) -> Solution:
        """Average the OTFs over the wavefronts' posterior."""
        if start is None:
            length, least = (
                solver.trajectories(self.seeing.speckle_strength, len(patch.weights)),
                _LEAST_KEPT,
            )
            length = self.settings.scaled(length, solver.LEAST)
            wavefronts = self._annealed(patch, rng, length, again=3)
        else:
            length, least = solver.from_region(len(patch.weights), self.seeing)
            wavefronts, length = start.branch(patch, rng), self.settings.scaled(length)
        done, settings = len(self._annealing), self.settings
        iterations = range(least, settings.max_iter - done)
        solution, fit = solver.settle(wavefronts, patch, length, iterations, settings.tolerance)
        coherent = solver.coherence(patch.grid, fit, self.spectra.noise_variance)
        solution = replace(
            solution, otfs=[otfs * coherent**self.unevenness for otfs in solution.otfs]
        )
        return replace(solution, iterations=done + solution.iterations)

    def cusp(self, grid: Grid, wavelength: float = 1.0) -> Array:
        """Return the peak that the seeing's far wings give every OTF."""
        return wings.cusp(self.seeing.at(wavelength), grid.at(wavelength))

    def far_light(self, frames: ObjectFrames, grid: Grid, workers: Workers) -> FarLight:
        """Return what undoes the seeing's far wings."""
        light = frames.wavelength
        return wings.Wings(frames, self.seeing.at(light), grid.at(light), workers)

"""Chooses, from the burst itself, everything that the user has not set."""

from dataclasses import dataclass

import numpy as np

from solarrestore._deconvolution.grid import Grid, Nodes
from solarrestore._deconvolution.patch import wide_shape
from solarrestore._deconvolution.probe import LARGEST_PATCH, blur_fluctuation, isoplanatic_size
from solarrestore._deconvolution.wavefront.model import Seeing
from solarrestore._deconvolution.wavefront.seeing import fit_seeing
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import Spectra, measure_spectra, probe_stacks
from solarrestore._kernels.registration import AlignedFrames
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Tiling

_CUTOFF_OVER_REACH = 1.7
"""The Sun sinks into the noise at about 0.4 to 0.7 of the cut-off. Too low a guess loses
detail outright, while too high a one costs little, so the guess leans high."""


@dataclass(frozen=True)
class Settings:
    """What the user chose, as plain numbers. None is left to the data.

    ``noise`` holds standard deviations, in the frames' unit, at frequencies spread evenly
    from 0 to 0.5 cycles a pixel.
    """

    cutoff: float | None = None
    obscuration: float = 0.0
    d_over_r0: float | None = None
    noise: Array | None = None
    patch_size: int | None = None
    n_modes: int | None = None
    regularization: float = 1.0
    max_iter: int = 30
    tol: float = 0.3
    seed: int = 0


@dataclass(frozen=True)
class Plan:
    """How a burst is to be solved. ``seeing`` is the prior, and ``d_over_r0`` the measurement."""

    spectra: Spectra
    d_over_r0: float
    seeing: Seeing
    nodes: Nodes
    tiling: Tiling

    def grid(self) -> Grid:
        """Return the spectrum of a patch with its margin."""
        margin = int(np.clip(0.5 / self.nodes.step, 16, 96))
        return Grid(wide_shape(self.tiling.patch_shape, margin), self.nodes)


def make_plan(frames: AlignedFrames, settings: Settings, workers: Workers) -> Plan:
    """Probe a registered burst, and fill in what the settings leave open."""
    stacks = probe_stacks(frames, LARGEST_PATCH, 48, workers)
    spectra = measure_spectra(stacks, workers)
    cutoff = settings.cutoff or float(np.clip(_CUTOFF_OVER_REACH * spectra.reach, 0.1, 0.8))
    size = settings.patch_size or isoplanatic_size(stacks, spectra, workers)
    if settings.d_over_r0 is None:
        frequency, fluctuation = blur_fluctuation(
            stacks, max(size, 96), spectra.noise_variance, workers
        )
        d_over_r0, correction = fit_seeing(
            frequency / cutoff, fluctuation, len(stacks[0]), settings.obscuration
        )
        # Assuming too much blur does more harm than too little: lean low when frames are few.
        assumed = d_over_r0 * float(np.exp(-0.15 / np.sqrt(len(stacks[0]) - 1)))
    else:
        d_over_r0, assumed, correction = settings.d_over_r0, settings.d_over_r0, 0.0
    seeing = Seeing(cutoff, settings.obscuration, assumed, correction)
    nodes = seeing.nodes(min(max(3 * spectra.reach, 0.5 * cutoff), np.sqrt(0.5)))
    return Plan(spectra, d_over_r0, seeing, nodes, Tiling(frames.shape, size))

"""What a model of the PSFs offers. The engine, the result and the files know no more of one."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from solarrestore._imaging.frames import Fit, PatchFrames
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.wiener import WienerFilter
from solarrestore._kernels.frames import Array, Window, window_shape
from solarrestore._kernels.noise import Spectra
from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.trials import Trials
from solarrestore._optics.inference import SeeingEstimate
from solarrestore._optics.otfs import Nodes
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.patch import Patch

# A solve recovers detail so far beyond where the mean frame, or the speckles, sink into the noise.
_BEYOND_MEAN, _BEYOND_SPECKLES = 3, 1.5
FarLight = Callable[[Window, PatchFrames], Array]


class Stop(enum.StrEnum):
    """Why a solve ended. `~solarrestore.DeconvolutionResult` explains each."""

    CONVERGED = enum.auto()
    MAX_ITER = enum.auto()
    NOISE = enum.auto()
    DIVERGING = enum.auto()
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class Solution:
    """Each object's OTFs in a patch, on the nodes.

    ``convergence`` is the measured figure that the solver compares with ``tol``. ``excesses`` are
    the factors by which each object's OTFs were enlarged, for the uncertainty of their phases.
    ``static`` holds the Zernike coefficients of the mean wavefront, if phase diversity shows it.
    A ``filter`` that is known too takes the place of the frames' own, and is applied linearly.
    """

    otfs: Sequence[Array]
    convergence: float
    iterations: int
    stop: Stop
    excesses: Sequence[Array] = ()
    static: Array | None = None
    filter: WienerFilter | None = None

    def unsure(self, index: int, grid: Grid) -> Array | float:
        """Return the share of an object's power at each frequency that the OTFs leave open."""
        if not self.excesses:
            return 0
        return np.maximum(grid.from_nodes(1 - 1 / self.excesses[index]).real, 0)


@dataclass(frozen=True)
class PSFModel(ABC):
    """A way to find the PSFs of a burst. ``span`` is the range of its normalised frames.

    ``estimate`` is what was inferred of the seeing, if the model measures that.
    ``signal_reach`` is the frequency beyond which a trial solve has found nothing to restore.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]  # the estimator's that only this model uses
    shares_starts: ClassVar[bool] = False  # whether small patches gain from `start`
    passes_nyquist: ClassVar[bool] = False  # whether its OTFs hold beyond the frames' spectra
    inset: ClassVar[int] = 0  # the pixels along a patch's edge that its statistics leave out

    settings: Settings
    seeing: Seeing
    spectra: Spectra
    span: float
    estimate: SeeingEstimate | None = None
    signal_reach: float = np.inf

    @property
    def d_over_r0(self) -> float | None:
        """The strength of the turbulence, if the model measures it."""
        return None

    @property
    def nodes(self) -> Nodes:
        """The frequencies at which OTFs are held; higher ones hold only noise."""
        spectra, seeing = self.spectra, self.seeing
        reach = max(_BEYOND_MEAN * spectra.reach, _BEYOND_SPECKLES * spectra.speckle_reach)
        reach = min(reach, self.signal_reach)
        return seeing.nodes(min(max(reach, seeing.cutoff / 2), np.sqrt(0.5)))

    @property
    def tried_static(self) -> Array | None:
        """The Zernike coefficients of the static aberration, if trials with diversity show it."""
        return None

    @abstractmethod
    def refined(self, trials: Trials) -> tuple[Self, int]:
        """Return the model with whatever trials can teach it, and the size of patch for it."""

    def for_best_frames(self, ratio: float) -> Self:
        """Return the model for chosen frames, which seem to have some ratio of the turbulence."""
        return self

    def start(self, patch: Patch, rng: np.random.Generator) -> Any:
        """Return what a part of a region shows that all its small patches can start from."""
        return None

    @abstractmethod
    def solve(self, patch: Patch, rng: np.random.Generator, start: Any = None) -> Solution:
        """Return a patch's OTFs."""

    def cusp(self, grid: Grid, wavelength: float = 1.0) -> Array | None:
        """Return any part of every OTF that is too narrow for the nodes."""
        return None

    def far_light(self, frames: ObjectFrames, grid: Grid, workers: Workers) -> FarLight:
        """Return what corrects a patch's image for light from beyond its margin."""
        return lambda window, frames: np.zeros(window_shape(window), np.float32)

    def restore(self, frames: PatchFrames, fit: Fit) -> tuple[Array, WienerFilter]:
        """Return an object's image from a fit of its frames, and the filter that gave it."""
        strength = self.settings.regularization
        return frames.restore(fit.imaging, fit.filter, strength), fit.filter.stronger(strength)

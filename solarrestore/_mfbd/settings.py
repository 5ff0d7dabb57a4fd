"""The deconvolver's parameters, checked."""

from dataclasses import dataclass

from solarrestore._kernels.frames import Array
from solarrestore._patches.settings import BurstSettings

MISALIGNMENT = 0.4  # pixels: what registration may leave of a shift, for the PSFs to take up


@dataclass(frozen=True)
class FreeSettings:
    """The free model's parameters, under the paper's names."""

    support: float | None = None
    paper_band: bool = False
    alpha: float = 1.0
    beta: float = 1.0
    gamma1: float | None = None
    gamma2: float | None = None
    h: float = 0.0
    kappa: float = 0.0


@dataclass(frozen=True)
class Shortlist:
    """The ``indices`` of the frames that are kept of a long burst.

    Those at the positions ``typical`` among them were taken whatever their quality. Each patch
    takes its best ``count``, or all if that is None.
    """

    indices: Array
    typical: Array
    count: int | None


@dataclass(frozen=True, kw_only=True)
class Settings(BurstSettings):
    """What the user chose, with the solver's own parameters.

    ``defocus`` is each diversity camera's, peak to valley, and ``static`` holds the Zernike
    coefficients of a known aberration. Both are in waves of the first channel's light. The scene
    may still lie ``misplaced`` by a (row, column) in each of those cameras.
    """

    psf_model: str = "auto"
    n_modes: int | None = None
    max_iter: int = 30
    tol: float = 0.3
    effort: float = 1.0
    free: FreeSettings = FreeSettings()
    seed: int = 0
    uncertainty: bool = False
    upsample: int = 1
    defocus: tuple[float, ...] = ()
    misplaced: tuple[tuple[float, float], ...] = ()
    static: tuple[float, ...] = ()
    shortlist: Shortlist | None = None

    def scaled(self, count: int, least: int = 1) -> int:
        """Return a count of steps at this ``effort``, given that at the default."""
        return max(round(count * self.effort), least)

    @property
    def tolerance(self) -> float:
        """``tol``, widened for the error that shorter chains leave."""
        return float(self.tol / min(self.effort, 1) ** 0.5)

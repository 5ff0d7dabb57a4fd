"""The deconvolver's parameters, checked."""

from dataclasses import dataclass

from solarrestore._kernels.frames import Array


@dataclass(frozen=True)
class FreeSettings:
    """The free model's parameters, under the paper's names."""

    support: float | None
    paper_band: bool
    alpha: float
    beta: float
    gamma1: float | None
    gamma2: float | None
    h: float
    kappa: float


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the user chose, as plain numbers. None is left to the data.

    ``noise`` holds standard deviations, in the frames' unit, at frequencies spread evenly
    from 0 to 0.5 cycles a pixel.
    """

    psf_model: str
    obscuration: float
    noise: Array | None
    patch_size: int | None
    n_modes: int | None
    regularization: float
    max_iter: int
    tol: float
    free: FreeSettings
    cutoff: float | None = None
    d_over_r0: float | None = None
    seed: int = 0

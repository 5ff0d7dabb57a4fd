"""The two ways to estimate free PSFs, given the object O.

Any PSF is band-limited, non-negative, compact and of unit sum. The update of Shi et al. (2011) is

    H_j = D_j conj(O) / (|O|**2 + gamma2),

after which each PSF is cut to those constraints in turn (`printed_step`). On a scene that fills the
field that diverges. The default, `ConstrainedStep`, finds the OTFs on the nodes that minimise

    sum_nodes (min_g sum_j |M_j - g H_j|**2 - prior * log sum_j |H_j|**2)

under all the constraints at once. M_j is frame j's OTF as the residuals measure it, over its error.
The frames fix the OTFs only up to the common factor g, which any further blur would supply. The
second term therefore pulls them toward the sharpest PSFs that the frames allow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from solarrestore._imaging.frames import NOISE_FLOOR, Fit, PatchFrames
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._optics.otfs import Nodes
from solarrestore._optics.pupil import diffraction_mtf

_PENALTY, _SWEEPS = 600.0, 25  # of ADMM: they set its pace, not its goal
_MOST_NOISE = 2  # times the measured variance. More is model error, and would excuse any misfit
_ROOM = 2.5  # the PSFs' side in nodes: non-negativity needs frequencies beyond those measured


def paper_bandwidth(shape: tuple[int, int], cutoff: float) -> Array:
    """Return the paper's N_cy and N_cx: the axes of its passband, in samples of the spectrum.

    It takes the Airy disc's diameter for the finest period, and so cuts at 0.41 of D/lambda.
    """
    return np.array(shape) * cutoff / 1.22


def passband(down: Array, across: Array, shape: tuple[int, int], axes: Array) -> Array:
    """Return the ellipse with these full axes in the spectrum of an image, at some frequencies."""
    rows, columns = 2 * np.array(shape) / axes
    return np.hypot(rows * down[:, None], columns * across) <= 1


def disc(shape: tuple[int, ...], diameter: float) -> Array:
    """Return a disc about the origin of an array, which wraps around."""
    down, across = (fft.fftfreq(n) * n for n in shape)
    return np.hypot(down[:, None], across) <= diameter / 2


def rectified(psfs: Array, support: Array) -> Array:
    """Return PSFs cut to the support and at zero, and scaled to unit sum, as the paper does."""
    psfs = np.maximum(psfs, 0) * support
    psfs[:, 0, 0] += 1e-20
    return psfs / psfs.sum(axis=(1, 2), keepdims=True)


def projected(psfs: Array, support: Array) -> Array:
    """Return the nearest PSFs that are non-negative, within the support and of unit sum.

    Unlike `rectified` this leaves no floor of rectified noise, which widens a PSF at every turn.
    """
    values = psfs[:, support]
    level = np.minimum((values.sum(axis=1, keepdims=True) - 1) / values.shape[1], 0)
    for _ in range(6):  # Michelot's iteration
        above = values > level
        excess = (values * above).sum(axis=1, keepdims=True) - 1
        level = excess / np.maximum(above.sum(axis=1, keepdims=True, dtype=values.dtype), 1)
    result = np.zeros_like(psfs)
    result[:, support] = np.maximum(values - level, 0)
    return result


@dataclass(frozen=True)
class Limits:
    """The bounds on a PSF: its diameter in pixels, and the optics if they are known."""

    support: float
    cutoff: float | None
    obscuration: float
    paper_band: bool

    def ceiling(self, down: Array, across: Array, shape: tuple[int, int]) -> Array:
        """Return the most that an OTF can be."""
        radius = np.hypot(down[:, None], across)
        if self.cutoff is None:
            return np.ones(radius.shape, np.float32)
        if self.paper_band:
            axes = paper_bandwidth(shape, self.cutoff)
            return passband(down, across, shape, axes).astype(np.float32)
        return diffraction_mtf(radius / self.cutoff, self.obscuration).astype(np.float32)


class ConstrainedStep:
    """Fits the PSFs under all their constraints at once, by ADMM on the nodes."""

    def __init__(self, frames: PatchFrames, limits: Limits, noise_variance: float) -> None:
        self._frames, self._noise = frames, noise_variance
        nodes = self._nodes = frames.grid.nodes
        highest = max(limits.cutoff or 0.5, nodes.reach + nodes.step)
        self._side = side = fft.next_fast_len(
            int(min(2 * highest / nodes.step, _ROOM * nodes.count)), True
        )
        self._rows = np.arange(1 - nodes.count, nodes.count) % side
        width = side * nodes.step
        self._ceiling = limits.ceiling(
            fft.fftfreq(side) * width, fft.rfftfreq(side) * width, frames.grid.shape
        )
        self._support = disc((side, side), limits.support * width)
        self._otfs = np.repeat(self._ceiling[None].astype(np.complex64), len(frames), 0)
        self._feasible, self._slack = self._otfs.copy(), np.zeros_like(self._otfs)

    @property
    def start(self) -> Array:
        """The sharpest OTFs that the limits allow, on the nodes."""
        return self._on_nodes(self._ceiling[None].repeat(len(self._frames), 0)).astype(np.complex64)

    def _on_nodes(self, halves: Array) -> Array:
        right = halves[..., self._rows, : self._nodes.count]
        return np.concatenate([right[..., ::-1, :0:-1].conj(), right], axis=-1)

    def __call__(self, otfs: Array, fit: Fit, prior: float) -> Array:
        """Return new OTFs on the nodes."""
        noise = np.minimum(fit.filter.noise, _MOST_NOISE * self._noise + NOISE_FLOOR)
        information, score, _ = self._frames.otf_statistics(
            replace(fit, filter=replace(fit.filter, noise=noise))
        )
        nodes, measurements = self._nodes, np.zeros_like(self._otfs)
        measured = (
            (otfs * information + score) / np.sqrt(information) * (nodes.radius <= nodes.reach)
        )
        measurements[:, self._rows, : nodes.count] = measured[..., nodes.count - 1 :]
        for _ in range(_SWEEPS):
            self._sweep(measurements, np.float32(prior))
        return self._on_nodes(self._otfs)

    def _sweep(self, measurements: Array, prior: np.float32) -> None:
        push = prior / (_PENALTY * squared(self._otfs).sum(axis=0) + 3 * prior)
        wanted = self._feasible - self._slack + push * self._otfs
        # This finds the g that best joins the measurements to the wanted OTFs, by total least
        # squares, since both may move.
        overlap = (wanted.conj() * measurements).sum(axis=0).astype(complex)
        size = np.abs(overlap) + 1e-20
        lead = (squared(measurements) - _PENALTY * squared(wanted)).sum(axis=0, dtype=float)
        root = np.sqrt(lead**2 + 4 * _PENALTY * size**2)
        factor = np.where(
            lead > 0, (lead + root) / (2 * size**2), 2 * _PENALTY / (root - lead + 1e-20)
        )
        factor = (factor * overlap).astype(np.complex64)
        otfs = (factor.conj() * measurements + _PENALTY * wanted) / (squared(factor) + _PENALTY)
        otfs *= np.minimum(1, self._ceiling / (np.abs(otfs) + 1e-12))
        otfs[:, 0, 0] = 1
        psfs = fft.irfft2(otfs + self._slack, (self._side, self._side))
        self._otfs, self._feasible = otfs, fft.rfft2(projected(psfs, self._support))
        self._slack += otfs - self._feasible


def printed_step(
    frames: PatchFrames, limits: Limits, otfs: Array, estimate: Array, gamma: float, beta: float
) -> Array:
    """Return the paper's update, with its missing conjugate, on the nodes."""
    grid, nodes = frames.grid, frames.grid.nodes
    solved = frames.spectra * estimate.conj() / (squared(estimate) + np.float32(gamma))
    solved[:, 0, 0] = 1  # the patch's level was taken off
    mixed = (1 - beta) * grid.from_nodes(otfs) + beta * solved
    psfs = rectified(grid.image(mixed), disc(grid.shape, limits.support))
    return _otfs_of(psfs, nodes) * (limits.ceiling(nodes.axis, nodes.axis, grid.shape) > 0)


def _otfs_of(psfs: Array, nodes: Nodes) -> Array:
    """Return the OTFs of PSFs whose origin is the first pixel."""
    down, across = (
        np.exp(-2j * np.pi * nodes.axis[:, None] * fft.fftfreq(n) * n).astype(np.complex64)
        for n in psfs.shape[1:]
    )
    return down @ psfs @ across.T

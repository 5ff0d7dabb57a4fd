"""Solves every patch of a registered burst and blends them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from solarrestore._deconvolution.grid import Grid
from solarrestore._deconvolution.patch import Patch
from solarrestore._deconvolution.plan import Plan, Settings
from solarrestore._deconvolution.spectrum import Filter
from solarrestore._deconvolution.wavefront.model import WavefrontModel
from solarrestore._deconvolution.wavefront.solver import recentered, solve
from solarrestore._deconvolution.wings import Wings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.registration import AlignedFrames, coverage
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Mosaic

Found = TypeVar("Found")


@dataclass(frozen=True)
class PatchRecord:
    """What was found in one patch.

    ``modes`` are each frame's PSF as coefficients of its Hartley modes, on the plan's nodes: a
    couple of kilobytes however large the patch. ``unexplained`` is
    the residuals' variance over the signal's, where the signal is strong.
    """

    modes: Array
    weights: Array
    filter: Filter
    convergence: float
    iterations: int
    unexplained: float


def pack(otfs: Array) -> Array:
    """Return the transfer functions of real PSFs as half-precision real numbers."""
    return (otfs.real + otfs.imag).astype(np.float16)


def unpack(modes: Array) -> Array:
    """Undo `pack`."""
    values = modes.astype(np.float32)
    mirrored = values[..., ::-1, ::-1]
    return (values + mirrored) / 2 + np.complex64(0.5j) * (values - mirrored)


def deconvolve(
    frames: AlignedFrames, plan: Plan, settings: Settings, workers: Workers, keep_psfs: bool
) -> tuple[Array, list[PatchRecord]]:
    """Return the restored image in the frames' unit, and a record of each patch."""
    grid = plan.grid()
    model, cusp = WavefrontModel(plan.seeing, plan.nodes, settings.n_modes), plan.seeing.cusp(grid)
    center = frames.leftover_shifts.mean(axis=0)
    noise = None
    if settings.noise is not None:
        given = settings.noise / frames.registration.gains.mean()
        noise = np.interp(grid.rings.radii, np.linspace(0, 0.5, len(given)), given) ** 2

    def restore(index: int, patch: Patch) -> tuple[Array, PatchRecord]:
        rng = np.random.default_rng([settings.seed, index])
        found = solve(patch, model, rng, settings.max_iter, settings.tol)
        modes = pack(recentered(found.otfs, plan.nodes, center))
        otfs = grid.from_nodes(unpack(modes)) + cusp
        fit = patch.fit(otfs, noise, directed=True)
        signal = fit.filter.sun * grid.rings.mean(fit.throughput) / len(patch)
        strong = grid.rings.counts * (signal > 3 * plan.spectra.noise_variance)
        excess = np.maximum(fit.filter.noise - plan.spectra.noise_variance, 0)
        unexplained = float(strong @ excess / (strong @ (signal + excess) + 1e-30))
        kept = modes if keep_psfs else modes[:0].copy()
        applied = fit.filter.stronger(settings.regularization)
        record = PatchRecord(
            kept, patch.weights, applied, found.convergence, found.iterations, unexplained
        )
        return patch.restore(otfs, fit.filter, settings.regularization, linear=False), record

    return _blend(frames, plan, grid, restore, workers)


def deconvolve_again(
    frames: AlignedFrames,
    plan: Plan,
    records: list[PatchRecord],
    shared_filter: bool,
    regularization: float,
    workers: Workers,
) -> Array:
    """Restore other frames with known PSFs."""
    grid = plan.grid()
    cusp = plan.seeing.cusp(grid)

    def restore(index: int, patch: Patch) -> tuple[Array, None]:
        record = records[index]
        otfs, patch.weights = grid.from_nodes(unpack(record.modes)) + cusp, record.weights
        found = record.filter if shared_filter else patch.fit(otfs, directed=True).filter
        return patch.restore(otfs, found, regularization, linear=shared_filter), None

    return _blend(frames, plan, grid, restore, workers)[0]


def _blend(
    frames: AlignedFrames,
    plan: Plan,
    grid: Grid,
    restore: Callable[[int, Patch], tuple[Array, Found]],
    workers: Workers,
) -> tuple[Array, list[Found]]:
    windows, mosaic, records = plan.tiling.windows, Mosaic(plan.tiling), []
    wings = Wings(frames, plan.seeing, grid, workers)

    def work(index: int) -> tuple[Array, Found]:
        patch = Patch(frames, windows[index], grid)
        image, found = restore(index, patch)
        return image + wings.missed(windows[index], patch.mean_spectrum, patch.inner), found

    outcomes = workers.map(work, range(len(windows)), "Deconvolving")
    for window, (image, record) in zip(windows, outcomes, strict=True):
        mosaic.add(window, image)
        records.append(record)
    image = frames.registration.restored_units(mosaic.image())
    return np.where(coverage(frames, plan.seeing.blur_radius), image, np.nan), records

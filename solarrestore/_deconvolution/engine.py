"""Solves every patch of a registered burst and blends them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from solarrestore._deconvolution.diagnostics import error_ratio, unexplained_share
from solarrestore._deconvolution.free.model import FreeModel
from solarrestore._deconvolution.grid import Grid
from solarrestore._deconvolution.patch import Patch
from solarrestore._deconvolution.plan import Plan
from solarrestore._deconvolution.psfs import pack, recentered, unpack
from solarrestore._deconvolution.settings import Settings
from solarrestore._deconvolution.spectrum import Filter
from solarrestore._deconvolution.wavefront.model import WavefrontModel
from solarrestore._deconvolution.wavefront.solver import solve
from solarrestore._deconvolution.wings import Wings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.registration import AlignedFrames, coverage
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Mosaic

_FREE_INSET = 16  # free PSFs would bend to whatever is amiss along a frame's edge
Found = TypeVar("Found")


@dataclass(frozen=True)
class PatchRecord:
    """What was found in one patch.

    ``modes`` are each frame's PSF as coefficients of its Hartley modes, on the plan's nodes: a
    few kilobytes however large the patch. The last two fields are those of `diagnostics`.
    """

    modes: Array
    weights: Array
    filter: Filter
    convergence: float
    iterations: int
    unexplained_share: float
    error_ratio: float


def deconvolve(
    frames: AlignedFrames, plan: Plan, settings: Settings, workers: Workers, keep_psfs: bool
) -> tuple[Array, list[PatchRecord]]:
    """Return the restored image in the frames' unit, and a record of each patch."""
    grid = plan.grid()
    model: FreeModel | WavefrontModel
    if plan.psf_model == "free":
        model = FreeModel(settings, plan.support or 1 / plan.nodes.step, plan.spectra, plan.span)
    else:
        model = WavefrontModel(plan.seeing, plan.nodes, settings.n_modes)
    cusp = plan.cusp(grid)
    center = frames.leftover_shifts.mean(axis=0)
    noise = None
    if settings.noise is not None:
        given = settings.noise / frames.registration.gains.mean()
        noise = np.interp(grid.rings.radii, np.linspace(0, 0.5, len(given)), given) ** 2

    def restore(index: int, patch: Patch) -> tuple[Array, PatchRecord]:
        if isinstance(model, FreeModel):
            found = model.solve(patch)
        else:
            rng = np.random.default_rng([settings.seed, index])
            found = solve(patch, model, rng, settings.max_iter, settings.tol)
        modes = pack(recentered(found.otfs, plan.nodes, plan.seeing.cutoff, center))
        otfs = grid.from_nodes(unpack(modes)) + cusp
        measured = patch.fit(otfs, directed=True)
        chosen = measured.filter if noise is None else patch.fit(otfs, noise, directed=True).filter
        chosen = model.filtered(chosen) if isinstance(model, FreeModel) else chosen
        applied = chosen.stronger(settings.regularization)
        record = PatchRecord(
            modes if keep_psfs else modes[:0].copy(),
            patch.weights,
            applied,
            found.convergence,
            found.iterations,
            unexplained_share(grid, measured, plan.spectra.noise_variance),
            error_ratio(grid, otfs, measured, applied),
        )
        image = patch.restore(
            otfs, chosen, settings.regularization, settings.free.gamma1 is not None
        )
        return model.finished(image) if isinstance(model, FreeModel) else image, record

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
    cusp = plan.cusp(grid)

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
    wings = None if plan.psf_model == "free" else Wings(frames, plan.seeing, grid, workers)

    def work(index: int) -> tuple[Array, Found]:
        patch = Patch(frames, windows[index], grid, _FREE_INSET * (plan.psf_model == "free"))
        image, found = restore(index, patch)
        if wings is not None:
            image = image + wings.missed(windows[index], patch.mean_spectrum, patch.inner)
        return image, found

    outcomes = workers.map(work, range(len(windows)), "Deconvolving")
    for window, (image, record) in zip(windows, outcomes, strict=True):
        mosaic.add(window, image)
        records.append(record)
    image = frames.registration.restored_units(mosaic.image())
    return np.where(coverage(frames, plan.seeing.blur_radius), image, np.nan), records

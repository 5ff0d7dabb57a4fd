"""Gathers the error budget of each image of a solved burst.

Besides the patches' own errors, the burst's mean geometry is not quite the Sun's, because the
frames' distortions do not cancel. If those have the variance v, and successive frames the
correlation c, the mean of J frames is off by about sqrt(v / J * (1 + c) / (1 - c)).
"""

import numpy as np

from solarrestore._deconvolution.solved import Solved
from solarrestore._kernels.frames import Array, Frames, spread_sample
from solarrestore._kernels.gaps import lagged_sum
from solarrestore._kernels.upsampling import repeated
from solarrestore._patches.objects import ObjectFrames
from solarrestore._registration.distortion import without_turn
from solarrestore._safeguards import Fallback, stack_weight
from solarrestore._uncertainty.budget import ErrorBudget
from solarrestore._uncertainty.field import field_errors, with_stack
from solarrestore._uncertainty.light import measure_light

_PAIRS = 16  # of successive frames; each holds many independent places


def error_budget(
    solved: Solved,
    index: int,
    pixels: Array,
    frames: ObjectFrames,
    variances: Frames | None,
    fallback: Fallback | None,
) -> ErrorBudget:
    """Return that of an object's image, given any stated ``variances`` of its frames."""
    model, upsample = solved.plan.model, solved.plan.layout.upsample
    layout, frames = solved.plan.layout.of_image, frames.subset(np.r_[frames.in_focus])
    seeing = model.seeing.at(frames.wavelength).magnified(upsample)
    grid, unit = layout.grid.at(frames.wavelength), frames.registration.gains.mean()
    frequency = grid.rings.radii
    halo = seeing.gain_error(frequency)
    patches = [errors for record in solved.records if (errors := record.objects[index].errors)]
    if upsample > 1:  # finer pixels could show what lies beyond the OTFs' reach
        patches = [errors.with_tail(grid, min(seeing.cutoff, 0.5)) for errors in patches]
    spectra, maps, contrast = field_errors(
        (pixels - np.nanmean(pixels)) / unit,
        patches,
        layout.tiling,
        grid,
        measure_light(frames, variances).magnified(upsample, frames.share, pixels.shape),
        seeing.blur_radius,
        halo,
    )
    stray = model.settings.stray_light
    maps *= (unit / (1 - (stray.fraction if stray else 0))) ** 2
    if fallback:
        weight = repeated(stack_weight(fallback, frames.shape), upsample)
        maps = with_stack(maps, pixels, weight, seeing)
    flows, cell = _flows(solved)
    distortion, length = mean_distortion(flows, cell * upsample)
    distortion *= upsample * float(np.sqrt(len(flows) / len(frames)))
    size = float(max(layout.tiling.patch_shape))
    return ErrorBudget(frequency, spectra, maps, halo, contrast, size, distortion, length)


def _flows(solved: Solved) -> tuple[Array, float]:
    """Return each frame's distortion, and the pixels between its points."""
    registration, tiling = solved.registration, solved.plan.layout.tiling
    if registration.flows is not None:
        return registration.flows, registration.cell
    # The PSFs then took up what they could of it.
    cores = _cores(solved)
    cores = cores.reshape(*tiling.centers.shape[:2], -1, 2).transpose(2, 3, 0, 1)
    return cores - cores.mean(axis=0), (max(tiling.patch_shape) - tiling.overlap) / 2


def _cores(solved: Solved) -> Array:
    """Return where each frame's PSF lies in each patch.

    If a patch took only some frames, theirs are scaled so that the mean over all is their mean.
    """
    if (taken := solved.plan.taken) is None:
        return np.array([record.cores for record in solved.records])
    cores, leftover = np.zeros((*taken.shape, 2)), solved.registration.leftover_shifts(False)
    for of_patch, is_taken, record in zip(cores, taken, solved.records, strict=True):
        if record.iterations:
            of_patch[is_taken] = (record.cores - leftover[is_taken]) / is_taken.mean()
    return cores


def mean_distortion(flows: Array, cell: float) -> tuple[float, float]:
    """Return the mean flow's standard error along an axis, and its correlation length, in pixels.

    ``flows`` are each frame's displacements from that mean, at points ``cell`` apart.
    """
    count = len(flows)
    if count < 2 or flows[0].size == 2:
        return 0.0, cell
    starts = spread_sample(count - 1, _PAIRS)
    early, late = (np.array([without_turn(flows[i + step]) for i in starts]) for step in (0, 1))
    if not (variance := np.mean(early**2 + late**2) / 2):
        return 0.0, cell
    # Successive frames see some of the same turbulence. Taking out the mean biases that low.
    memory = np.clip(np.mean(early * late) / variance + 1 / (count - 1), 0, 1 - 1e-6)
    independent = max(count * (1 - memory) / (1 + memory), 2)
    ones, lag = np.ones_like(early), 1
    while lag < max(early.shape[2:]) - 1:
        if lagged_sum(early, lag) < np.exp(-0.5) * variance * lagged_sum(ones, lag):
            break
        lag += 1
    return float(np.sqrt(variance / (independent - 1))), lag * cell

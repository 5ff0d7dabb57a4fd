"""Migrates the tables of a result from each earlier format to the next.

These are the formulas of the releases that wrote such files. They must never change.
"""

from math import ceil
from typing import Any

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array

Columns = dict[str, Any]


def from_format_1(
    plan: Columns, spectra: Columns, patches: Columns, shape: tuple[int, ...]
) -> None:
    """Add what format 2 stores to the tables of an image of some shape."""
    size, overlap = plan["patch_size"], min(plan["patch_size"] // 2, 48)
    across = 2 * round(min(max(1.6 * plan["d_over_r0"] + 13, 16), 48) / 2)
    step = plan["cutoff"] / across
    reach = min(max(_reach(spectra), plan["cutoff"] / 2), np.sqrt(0.5))
    count, finer = min(across, max(ceil(reach / step) + 1, 4)), max(plan["support"] * step, 1)
    step, count = step / finer, round(count * finer)
    margin = int(np.clip(0.5 / step, 16, 64))
    sides, starts = [], []
    for length in shape:
        number = max(ceil((length - overlap) / (1.15 * size - overlap)), 1)
        sides.append(ceil((length + (number - 1) * overlap) / number))
        starts.append(np.linspace(0, length - sides[-1], number).round().astype(int))
    wide = [fft.next_fast_len(side + 2 * margin, real=True) for side in sides]
    plan.update(node_step=step, node_count=count, ring_step=max(step, 1.5 / min(wide)))
    plan.update(patch_shape=sides, overlap=overlap, grid_shape=wide, cell=8)
    # It undid the wings of an open telescope, and did not count a mirror's modes.
    plan.update(corrected_modes=0, residual=0.0, frozen=1.0, structure=[np.nan, np.nan])
    plan.update(bluest=1.0, defocus=0.0, pixel_scale=np.nan)
    plan["calibrated"] = not np.isnan(plan["diameter"])
    patches["corner"] = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 2)
    patches["object_power"] = patches["sun"]
    patches["stop"] = np.where(patches["convergence"] <= plan["tol"], "converged", "max_iter")
    if plan["psf_model"] == "free":  # its figure was at times set, not measured
        patches["stop"][:] = "unknown"


def from_format_2(plan: Columns) -> None:
    """Add what format 3 stores: the mean blur of an open telescope too, and no bare verdict."""
    lags = np.arange(1, 4096) / 4096
    fried = 6.88 * (lags * plan["d_over_r0"]) ** (5 / 3) * (1 - lags ** (1 / 3))
    plan["structure"] = plan["structure"][:-2] or fried
    plan.update(is_sound=plan["calibrated"], is_from_old_file=True)


def _reach(spectra: dict[str, Array]) -> float:
    frequency, scatter = spectra["frequency"], spectra["scatter"]
    clear = spectra["snr"] > 1 + np.maximum(0.4, 2.5 / np.sqrt(spectra["samples"]))
    clear[:3] = True
    by_mean = frequency[np.argmin(np.append(clear, False)) - 1]
    speckled = (scatter > 2 * np.interp(0.45, frequency, scatter)) & (frequency < 0.45)
    return float(max(3 * by_mean, 1.5 * frequency[speckled].max(initial=0)))

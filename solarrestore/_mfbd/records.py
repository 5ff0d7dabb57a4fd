"""What is kept of a solved patch, with measures of how far it can be trusted that need no truth."""

from dataclasses import dataclass

import numpy as np

from solarrestore._imaging.frames import Fit
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.operator import frame_powers
from solarrestore._imaging.wiener import WienerFilter
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._mfbd.model import Stop
from solarrestore._uncertainty.field import ErrorSpectra


@dataclass(frozen=True)
class ObjectRecord:
    """What a patch shows of one object.

    ``noise_variance`` is that of a normalised frame, and ``errors`` are kept for an uncertainty.
    The functions `unexplained_share`, `error_ratio`, `WienerFilter.lost_variance` and
    `finest_scale` define the rest.
    """

    noise_variance: float
    unexplained_share: float
    error_ratio: float
    lost_variance: float = np.nan
    errors: ErrorSpectra | None = None
    finest_scale: float = np.nan


@dataclass(frozen=True)
class PatchRecord:
    """What was found in one patch, with a record of each of its ``objects``.

    ``modes`` are the PSF of each of the reference's frames in focus, as Hartley coefficients on the
    plan's nodes: a few kilobytes however large the patch. With the exposures' ``weights`` and the
    reference's ``filter``, they can restore another burst. For an uncertainty, ``cores`` holds the
    (row, column) of each PSF's core. `Solution` explains the rest.
    """

    modes: Array
    weights: Array
    filter: WienerFilter
    convergence: float
    iterations: int
    stop: Stop
    objects: tuple[ObjectRecord, ...]
    static: Array | None = None
    cores: Array | None = None


def unexplained_share(grid: Grid, fit: Fit, noise_variance: float) -> float:
    """Return the share of the frames' strong signal that blur and noise do not explain."""
    signal = fit.signal(grid)
    strong = grid.rings.counts * (signal > CLEAR_SNR * noise_variance)
    excess = np.maximum(fit.filter.noise - noise_variance, 0)
    return float(strong @ excess / (strong @ (signal + excess) + 1e-30))


def finest_scale(grid: Grid, otf_power: Array, wiener: WienerFilter) -> float:
    """Return the period, in pixels, down to which the frames' summed signal exceeds the noise."""
    ratios = wiener.object_power * grid.rings.mean(otf_power) / wiener.noise
    radii, logs = grid.rings.radii, np.log(ratios + 1e-30)
    below = 2 + int(np.argmax(np.append(logs[2:] < 0, True)))  # the window spoils the first two
    if below >= len(radii):
        return float(1 / radii[-1])
    if logs[below - 1] < 0:
        return np.inf
    around = np.s_[below : below - 2 : -1]
    return float(1 / np.interp(0, logs[around], radii[around]))


def error_ratio(grid: Grid, fit: Fit, gain: Array, in_focus: slice) -> float:
    """Return the rms error that a filter should leave, over that of the best frame in focus.

    The filter multiplies the matched sum by a ``gain``, and so passes ``t = gain * otf_power`` of
    the object. Its squared error is ``(1 - t)**2 P_O + gain t P_N``, and that of frame j is
    ``|1 - H_j|**2 P_O + P_N``.
    """
    power, noise = (grid.rings.spread(p) for p in (fit.filter.object_power, fit.filter.noise))
    weight = grid.in_reach * grid.multiplicity * (grid.radius > 0)
    passed = gain.astype(float) * fit.otf_power
    restored = np.sum(weight * ((1 - passed) ** 2 * power + gain * passed * noise))
    blurred = frame_powers(fit.imaging.otfs[in_focus] - 1, weight * power).min()
    return float(np.sqrt(restored / (blurred + np.sum(weight * noise))))

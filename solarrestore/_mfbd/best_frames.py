"""Gives each part of the field the best frames of a long burst, and measures how much they gain.

The mean of short exposures has the transfer function exp(-d(k)) times the telescope's, where d is
half the seeing's structure function. So if the best frames have a ratio f of the usual turbulence,
the powers P of their mean and of the mean of typical frames obey

    log(P_best / P_typical) / 2 = (1 - f) d(k),

which is solved for f by least squares.
"""

from dataclasses import replace

import numpy as np

from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array, Window, binned, spread_sample, window_shape
from solarrestore._kernels.gaps import filled, mean_image
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._kernels.threads import Workers
from solarrestore._optics.pupil import halo_depth
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.probes import Probes
from solarrestore._patches.selection import (
    COMPARED_FRAMES,
    REGION,
    choose_together,
    has_detail,
    local_quality,
)

_DEEPEST = 1  # of d; beyond it the speckles of a few frames outweigh their mean


class BestFrames:
    """The ratings of some registered frames, of which any window takes its best ``count``."""

    def __init__(self, frames: ObjectFrames, count: int, workers: Workers) -> None:
        self._frames, self._count = frames, count
        self._quality = local_quality(replace(frames, interpolate=False), workers)
        self._detailed = has_detail(frames, workers)

    def is_featureless(self, window: Window) -> bool:
        """Tell whether a window shows nothing but noise."""
        return not self._detailed[binned(window, REGION)].any()

    def within(self, window: Window) -> Array:
        """Return the sorted positions of a window's best frames."""
        regions = binned(window, REGION)
        voting = self._detailed[regions] | self.is_featureless(window)
        return choose_together(self._quality[:, *regions], self._count, voting)

    def taken_by(self, patch: Window, home: Window) -> Array:
        """Return whether a patch takes each frame. It shares the best of its ``home`` region.

        A featureless one takes only as many as have shown that it is so.
        """
        total = len(self._frames)
        if self.is_featureless(patch):
            return np.isin(range(total), spread_sample(total, min(COMPARED_FRAMES, self._count)))
        return np.isin(range(total), self.within(home))

    def turbulence_ratio(self, typical: Array, probes: Probes, seeing: Seeing) -> float:
        """Return f, from the probed windows. ``seeing`` is that of the ``typical`` frames."""
        plane = Plane(window_shape(probes.windows[0]))
        noise = probes.spectra.noise_variance

        def power(window: Window, positions: Array) -> Array:
            mean = filled(mean_image(self._frames.stack(window, positions.tolist())))
            return plane.rings.mean(squared(plane.spectra(mean[None])[0])) - noise / len(positions)

        best = np.mean([power(window, self.within(window)) for window in probes.windows], axis=0)
        usual = np.mean([power(window, typical) for window in probes.windows], axis=0)
        depth = halo_depth(seeing.structure, plane.rings.radii / seeing.cutoff)
        is_clear = np.minimum(best, usual) > CLEAR_SNR * noise / len(typical)
        used = is_clear & (np.maximum.accumulate(depth) < _DEEPEST)
        if not depth[used].any():
            return 1.0
        gain = np.log(best[used] / usual[used]) / 2
        return float(np.clip(1 - gain @ depth[used] / (depth[used] @ depth[used]), 0, 1))

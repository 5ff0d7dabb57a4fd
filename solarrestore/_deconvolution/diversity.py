"""Joins a defocused camera's frames to those that show the same scene in focus.

That camera reads ``zero + gain * light``, and has noise of its own. Its frames are brought to the
scale of those in focus, and are weighted by the ratio of the two cameras' noise variances.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, FrameView, Window
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.threads import Workers
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.probes import probe
from solarrestore._registration import AlignedFrames

_MEAN_FRAMES, _THUMBNAIL, _BLUR = 24, 64, 3.0  # the blur, in a thumbnail's pixels, hides the focus
# Defocus lowers the contrast on all scales, so the contrast tells the gain only to this factor.
_CONTRAST_DOUBT = 1.5
_WEIGHTS = 0.01, 100


def with_diversity(
    focused: ObjectFrames,
    frames: Frames,
    exposures: Array,
    ceilings: Array,
    number: int,
    workers: Workers,
) -> tuple[ObjectFrames, float]:
    """Return an object with further frames, which lie on its pixels, and their camera's gain."""
    order = np.argsort(focused.exposures[focused.in_focus])
    partners = order[np.searchsorted(focused.exposures[order], exposures)]
    in_focus, count = focused.subset(partners), len(focused.frames)
    shared = replace(in_focus.registration, indices=np.arange(len(frames)), cosmic_rays=None)
    means = (
        shared.restored_units(camera.mean(_MEAN_FRAMES, workers))
        for camera in (AlignedFrames(frames, shared, focused.interpolate), in_focus)
    )
    gain, zero = _response(*means)

    def read(index: int, window: Window) -> Array:
        if index < count:
            return focused.frames.read(index, window)
        return (frames.read(index - count, window) - zero) / gain

    rows, added = np.r_[np.arange(len(focused)), partners], slice(len(focused), None)
    joined = focused.subset(rows)  # its arrays are new
    joined.registration.indices[added] = count + np.arange(len(frames))
    joined.registration.ceilings[added], joined.diversity[added] = (ceilings - zero) / gain, number
    if joined.registration.cosmic_rays:
        joined.registration.cosmic_rays[added] = [np.empty((0, 2), int)] * len(frames)
    # The defocused frames are interpolated, so the others count as such too.
    joined = replace(joined, frames=FrameView(frames.shape, count + len(frames), read), own=None)
    new, first = (
        probe(camera, workers, n_regions=1).spectra
        for camera in (joined.subset(np.arange(len(rows))[added]), in_focus)
    )
    reach = max(new.speckle_reach, first.speckle_reach, first.reach)
    joined.weights[added] = np.clip(first.noise_beyond(reach) / new.noise_beyond(reach), *_WEIGHTS)
    return joined, gain


def _response(defocused: Array, focused: Array) -> tuple[float, float]:
    """Return the gain and the zero level that take a mean frame to the defocused camera's.

    The levels tell the gain exactly, unless the contrasts show that a dark level is left in one.
    """
    size = max(min(focused.shape) // _THUMBNAIL, 1)
    gaps = 0 * (defocused + focused)
    blurred, sharp = (block_means(image + gaps, size) for image in (defocused, focused))
    if np.isnan(blurred).all():
        raise ValueError("it shares no pixel with the channel in focus. Check their masks.")
    seen, levels = ~np.isnan(blurred), (float(np.nanmean(blurred)), float(np.nanmean(sharp)))
    blurred, sharp = (
        ndimage.gaussian_filter(filled(x) - np.nanmean(x), _BLUR) for x in (blurred, sharp)
    )
    terms = [np.ones_like(sharp), sharp, ndimage.laplace(sharp), *np.gradient(sharp)]
    gain = float(np.linalg.lstsq(np.array(terms)[:, seen].T, blurred[seen])[0][1])
    if levels[1] > 0 and levels[0] > 0 and not gain > 0:
        return levels[0] / levels[1], 0.0
    if not gain > 0:
        raise ValueError("its frames show no contrast like those in focus. Check the files.")
    if levels[1] > 0 and 1 / _CONTRAST_DOUBT < levels[0] / levels[1] / gain < _CONTRAST_DOUBT:
        return levels[0] / levels[1], 0.0
    return gain, levels[0] - gain * levels[1]

"""Finds where the Sun changed during a burst, and takes that change out of the frames.

A flare or a passing shadow makes the frames differ at the largest scales, as only very poor seeing
would. But blur keeps the flux. So once the frames are smoothed over the seeing disc, their variance
V is a small share of the variance that their mean has from place to place around the same point.

Where it is not, the change is modelled as a light curve c_j, which has no mean, times a pattern

    P = sum_j c_j frame_j / sum_j c_j**2.

That is subtracted, and the search goes on until nothing stands out. The frames then show a steady
Sun, which is the burst's mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import (
    Array,
    Frames,
    FrameView,
    Window,
    clipped,
    cut_out,
    moved,
    relative,
    whole,
)
from solarrestore._kernels.gaps import block_means, filled, mean_image, ratio, sum_and_count
from solarrestore._kernels.memory import gathered
from solarrestore._kernels.strips import for_strips
from solarrestore._kernels.threads import Workers
from solarrestore._registration import AlignedFrames, Registration

_LEAST_SMOOTHING = 4  # pixels, which hide what alignment to whole pixels leaves
_BINNING = 2  # as the frames are read, which makes that four times as fast
_MOST_SHARE = 0.1  # of the mean's local variance; seeing and its gusts reach half of this
_OVER_USUAL = 10  # times the field's median V, which noise and thin cloud make everywhere
_FLAT = 0.1  # of the field's mean variance: the least that a flat place is taken to have
_OUTLINE = 0.02  # of the peak of V, down to which a place belongs to its change
_LEAST_FRAMES, _MOST_MOMENTS = 4, 128  # a longer burst is looked at in runs of frames
_MOST_CHANGES = 12  # a Sun that has more is no burst, and is left to `support`


@dataclass(frozen=True)
class Change:
    """A ``pattern`` in a ``window`` of the mean geometry, and its factor in each aligned frame."""

    place: tuple[int, int]
    window: Window
    pattern: Array
    light_curve: Array


def find_changes(frames: AlignedFrames, blur_radius: float, workers: Workers) -> list[Change]:
    """Return the changes, the greatest first."""
    width = max(blur_radius, _LEAST_SMOOTHING)
    if len(frames) < _LEAST_FRAMES or 4 * width > min(frames.shape):
        return []
    field, cell = whole(frames.shape), _BINNING * int(width / 2 / _BINNING)
    runs = np.array_split(np.arange(len(frames)), min(len(frames), _MOST_MOMENTS))

    def thumbnail(run: Array) -> Array:
        images = (frames.read(index, field, _BINNING) for index in run)
        return mean_image(block_means(image, cell // _BINNING, 0.9) for image in images)

    def smoothed(images: Array, factor: float = 1) -> Array:
        return ndimage.gaussian_filter(images, factor * width / cell, axes=(-2, -1))

    def average(rows: slice) -> None:
        total, count = sum_and_count(departures[:, rows])
        mean[rows], is_seen[rows] = ratio(total, count), count == len(runs)

    def depart(image: Array) -> None:
        image -= mean
        image[np.isnan(image)] = 0
        image[...] = smoothed(image)

    def measure(rows: slice) -> None:
        variance[rows] = mean_image(image**2 for image in departures[:, rows])

    # The thumbnails of a large field take hundreds of megabytes, so they become the departures.
    departures = gathered(workers.map(thumbnail, runs), len(runs))
    mean, variance = np.empty((2, *departures.shape[1:]), np.float32)
    is_seen = np.empty(mean.shape, bool)
    for_strips(average, mean.shape, workers)
    mean = filled(mean)
    list(workers.map(depart, list(departures)))
    for_strips(measure, mean.shape, workers)
    scene = smoothed(mean)
    structure = smoothed(scene**2, 2) - smoothed(scene, 2) ** 2
    most = _MOST_SHARE * (structure + _FLAT * structure.mean()) + _OVER_USUAL * np.median(variance)
    # Along the field's edge, the smoothing sees only one side of a feature that moves.
    seen = ndimage.gaussian_filter(1.0 * is_seen, 2, mode="constant")
    most /= seen**4 + 1e-9
    changes: list[Change] = []
    while len(changes) < _MOST_CHANGES and (variance > most).any():
        peak = np.unravel_index(np.argmax(variance * (variance > most)), variance.shape)
        curve = departures[:, peak[0], peak[1]]
        curve = curve / np.linalg.norm(curve)
        pattern = np.tensordot(curve, departures, 1)
        places, _ = ndimage.label(pattern**2 > _OUTLINE * pattern[peak] ** 2)
        share = np.minimum(2 * smoothed(1.0 * (places == places[peak]), 0.5), 1)
        for image, factor in zip(departures, curve, strict=True):
            image -= factor * pattern * share
        for_strips(measure, mean.shape, workers)
        in_frames = np.repeat(curve, list(map(len, runs)))
        changes.append(_measured(frames, changes, in_frames - in_frames.mean(), share, cell))
    return changes


def _measured(
    frames: AlignedFrames, earlier: list[Change], curve: Array, share: Array, cell: int
) -> Change:
    """Return the change that follows a light curve, given its ``share`` in each cell."""
    (cells,) = ndimage.find_objects(1 * (share > _OUTLINE))
    rows, columns = (slice(cell * part.start, cell * part.stop) for part in cells)
    window = clipped((rows, columns), frames.shape)
    weight = ndimage.zoom(share[cells], cell, order=1, mode="nearest", grid_mode=True)
    steadier = replace(frames, frames=without(earlier, frames.frames, frames.registration))
    mean = mean_image(steadier.read(index, window) for index in range(len(frames)))
    pattern = np.zeros_like(mean)
    for index, factor in enumerate(curve / (curve @ curve)):
        pattern += np.nan_to_num(steadier.read(index, window) - mean) * np.float32(factor)
    pattern *= weight[relative(window, (rows, columns))]
    peak = np.unravel_index(np.abs(ndimage.gaussian_filter(pattern, cell)).argmax(), pattern.shape)
    row, column = (int(at + part.start) for at, part in zip(peak, window, strict=True))
    return Change((row, column), window, pattern, curve)


def without(changes: list[Change], frames: Frames, registration: Registration) -> Frames:
    """Return a camera's frames without some changes that were found under a registration."""
    positions = {index: at for at, index in enumerate(registration.indices.tolist())}

    def read(index: int, window: Window) -> Array:
        pixels = frames.read(index, window)
        if (position := positions.get(index)) is not None:
            in_scene = moved(window, *np.rint(-registration.shifts[position]).astype(int).tolist())
            for change in changes:
                pattern = np.nan_to_num(cut_out(change.pattern, relative(in_scene, change.window)))
                pixels -= pattern * change.light_curve[position] * registration.gains[position]
        return pixels

    return FrameView(frames.shape, len(frames), read) if changes else frames

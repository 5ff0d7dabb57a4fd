"""Chooses the sharpest frames of each region.

A frame's quality q in a region is the variance of its fine detail there, and each region takes its
n best frames. More frames lower the noise of their mean but add blur. Unless n is given, it
maximises

    3 * (mean q of the n best frames) - noise variance / n

and is at least 2 and the square root of the number of frames. Several regions that must share their
frames take those that most of them would choose.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Window, spread_sample, whole
from solarrestore._kernels.gaps import block_means, block_sums, filled, mean_image, ratio
from solarrestore._kernels.memory import gathered
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._patches.probes import probe
from solarrestore._registration import AlignedFrames

REGION = 32
"""Pixels between the points at which frames are chosen. Each choice looks about twice as far."""
_WORTH = 3
"""Raising a transfer function H cuts the squared error by 1/H - 1 times the power gained, and
H is about a quarter at the frequencies where frames differ."""
COMPARED_FRAMES = 32
"""Frames whose mean `has_detail` looks at. It shows what is far too faint to rate one frame by."""
_OVER_NOISE = 3  # a region holds about 50 independent samples, so chance does not reach this


def _detail(binned: Array) -> Array:
    """Return the fine detail of an image that is binned by two."""
    image = filled(binned)
    return box_mean(image, 2) - box_mean(image, 11)


def local_quality(frames: AlignedFrames, workers: Workers, window: Window | None = None) -> Array:
    """Return each frame's variance of fine detail in each region, NaN where it saw little.

    The regions cover a ``window``, or by default the whole field.
    """

    def measure(index: int) -> Array:
        small = block_means(frames.read(index, window or whole(frames.shape)), 2, least=0.25)
        detail, seen = _detail(small), ~np.isnan(small)
        power, count, area = (
            ndimage.gaussian_filter(block_sums(values, REGION // 2), 0.8)
            for values in (detail**2 * seen, seen.astype(np.float32), np.ones_like(detail))
        )
        return ratio(power, count * (count > area / 4))

    return gathered(workers.map(measure, range(len(frames)), "Rating"), len(frames))


def has_detail(frames: AlignedFrames, workers: Workers) -> Array:
    """Return which regions show more than noise, as empty sky does not. If none does, all count.

    The sum of the even and the odd frames holds the scene and the noise, and their difference the
    noise alone.
    """
    field, sample = whole(frames.shape), spread_sample(len(frames), COMPARED_FRAMES)
    even, odd = (
        mean_image(workers.map(lambda index: frames.read(index, field, 2), sample[start::2]))
        for start in (0, 1)
    )
    both, noise = (block_sums(_detail(x) ** 2, REGION // 2) for x in (even + odd, even - odd))
    detailed = both > _OVER_NOISE * noise
    return detailed if detailed.any() else ~detailed


def best_count(frames: AlignedFrames, quality: Array, workers: Workers) -> int:
    """Return how many frames to average, so that the detail gained outweighs the noise.

    Some blur differs from frame to frame at random and averages out, hence the lower limit.
    """
    noise = probe(frames, workers, size=128, n_regions=1, n_frames=4).spectra.noise_variance
    ranked, regions = np.zeros(len(frames)), 0
    for row in quality.swapaxes(0, 1):  # a row of regions at a time, to spare memory
        complete = row[:, ~np.isnan(row).any(axis=0)]
        ranked -= np.sort(-complete, axis=0).sum(axis=1)
        regions += complete.shape[1]
    ranked /= max(regions, 1)
    counts = np.arange(1, len(frames) + 1)
    gain = _WORTH * np.cumsum(ranked) / counts - noise / counts
    least = int(np.sqrt(len(frames)) + 0.5)
    return max(int(np.argmax(gain)) + 1, least, 2)


def choose(quality: Array, count: int) -> Array:
    """Return, for each frame and region, whether the frame is among the region's best."""
    chosen = np.zeros(quality.shape, bool)
    for row, target in zip(quality.swapaxes(0, 1), chosen.swapaxes(0, 1), strict=True):
        best = np.argsort(-np.nan_to_num(row, nan=-1.0), axis=0, kind="stable")[:count]
        np.put_along_axis(target, best, True, axis=0)
    return chosen


def choose_together(quality: Array, count: int, voting: Array) -> Array:
    """Return the sorted positions of the frames that most of the ``voting`` regions choose."""
    votes = np.sum(choose(quality, count), axis=(1, 2), where=voting)
    totals = [np.nansum(of_frame[voting]) for of_frame in quality]  # which settle ties
    return np.sort(np.lexsort((totals, votes))[-count:])


def choice_note(count: int, total: int) -> str:
    """Return the header's sentence on a choice."""
    return f"Each region used its best {count} of {total} frames."

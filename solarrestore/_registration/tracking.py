"""Follows the Sun from frame to frame, where it drifts or turns too far for one reference.

`track` adds each frame's shift against a key frame to the key frame's own shift. It keeps a key
frame for as long as the frames resemble it, so that errors add up slowly.

`rotation` measures the shifts d_q of the four quadrants between two frames. A small rotation by the
angle a moves quadrant q by a l_q, where l_q is its offset from the quadrants' mean position, turned
by 90 degrees. Least squares give

    a = sum_q l_q . d_q / sum_q l_q . l_q

The field counts as rotating if the mean rate passes Student's t test, and is large enough to
matter.
"""

from itertools import pairwise

import numpy as np
from scipy import special

from solarrestore._kernels.frames import Array, Frames, moved, read_beyond, spread_sample, whole
from solarrestore._kernels.threads import Workers
from solarrestore._registration.correlation import Correlator

# A key frame is replaced once the frames' likeness to it falls below this share of the best.
_FADED = 0.6
# After more than so many frames in a row that match nothing, the track is lost.
_MOST_LOST = 3
_TURNING_FRAMES = 12  # the most frames between which the rotation is measured
_LEAST_SIDE = 96  # pixels; smaller frames are not searched for rotation
_LEAST_TURN = 1.5  # pixels at the field's edge over the burst; destretching takes care of less
_FALSE_ALARMS = 1e-3  # the level of the t test, on either side


def track(frames: Frames, correlator: Correlator, workers: Workers) -> tuple[Array, Array]:
    """Return each frame's shift from the median place, and its likeness to a frame near it."""
    field, count = whole(frames.shape), len(frames)
    shifts, likeness = np.zeros((count, 2)), np.zeros(count)
    each = workers.map(lambda i: correlator.features(frames.read(i, field)), range(count))
    key = last = 0, next(each)
    best = 0.0
    for index, features in enumerate(each, 1):
        step, alike = correlator.match(features, key[1])
        if key is not last and alike < max(_FADED * best, correlator.chance):
            key, best = last, 0.0
            step, alike = correlator.match(features, key[1])
        shifts[index], likeness[index], best = shifts[key[0]] + step, alike, max(best, alike)
        if alike >= correlator.chance:
            likeness[key[0]], last = max(likeness[key[0]], alike), (index, features)
        elif likeness[key[0]] < correlator.chance or index - last[0] > _MOST_LOST:
            # A new track could not be tied to the one so far, so the remaining frames are given up.
            # Only a track that has matched nothing yet starts afresh.
            if likeness[key[0]] >= correlator.chance:
                likeness[index:] = 0
                break
            key = last = index, features
    seen = likeness >= correlator.chance
    if not seen.any():
        return 0 * shifts, likeness
    return np.where(seen[:, None], shifts - np.median(shifts[seen], axis=0), 0), likeness


def rotation(frames: Frames, shifts: Array, workers: Workers) -> Array | None:
    """Return the angle of each frame from their mean in radians, if the field clearly turns.

    It is measured between some frames, from the shifts of their quadrants, and interpolated.
    """
    if min(frames.shape) < _LEAST_SIDE or len(frames) < 4:
        return None
    sample, half = spread_sample(len(frames), _TURNING_FRAMES), np.array(frames.shape) // 2
    correlator, corners = Correlator((half[0], half[1])), half * np.array(list(np.ndindex(2, 2)))
    across = (corners - corners.mean(axis=0))[:, ::-1] * [1, -1]  # how a turn moves each quadrant

    def turn(pair: tuple[int, int]) -> float:
        apart = (shifts[pair[1]] - shifts[pair[0]]) / 2
        first, second = (
            [
                correlator.features(read_beyond(frames, index, moved(whole(tuple(half)), *at)))
                for at in np.rint(corners + sign * apart).astype(int).tolist()
            ]
            for index, sign in zip(pair, (-1, 1), strict=True)
        )
        steps, likeness = zip(*map(correlator.match, second, first), strict=True)
        if (used := np.array(likeness) >= correlator.chance).sum() < 2:
            return np.nan
        lever = across[used] - across[used].mean(axis=0)
        return float(np.sum(lever * np.array(steps)[used]) / np.sum(lever**2))

    least = _LEAST_TURN / half.max()
    # The first and last frames give a quick answer. If they are too unlike, their angle is NaN and
    # the search goes on.
    if abs(turn((sample[0], sample[-1]))) < least / 2:
        return None
    turns = np.array(list(workers.map(turn, list(pairwise(sample)))))
    if np.isnan(turns).mean() > 0.5:
        return None
    # Seeing and noise turn each frame a little at random; a mount turns them steadily.
    rates = (turns / np.diff(sample))[~np.isnan(turns)]
    chance = (
        special.stdtrit(len(rates) - 1, 1 - _FALSE_ALARMS) * rates.std(ddof=1) / len(rates) ** 0.5
    )
    if not abs(rates.mean()) > max(chance, least / len(frames)):
        return None
    angles = np.cumsum([0, *np.where(np.isnan(turns), rates.mean() * np.diff(sample), turns)])
    angles = np.interp(np.arange(len(frames)), sample, angles)
    return angles - angles.mean()


def turned(angle: float, rows: Array, columns: Array) -> Array:
    """Return how a rotation displaces a grid, whose rows and columns count from its centre."""
    cosine, sine = np.cos(angle) - 1, np.sin(angle)
    down, across = rows[:, None], columns[None]
    return np.array([cosine * down + sine * across, cosine * across - sine * down], np.float32)

"""Finds the frames that are turned by half a circle, as after a mount's meridian flip.

A frame is aligned on an anchor frame r twice: as it is, which gives A, and turned, which gives B.
On granulation only one of the two matches at all. A disc matches both ways, and then only its spots
can tell. Which of the two the anchor resembles is measured by the correlation

    c = corr(A - B, r - (A + B) / 2)

of their fine detail. It is near 1 for an upright frame, and near -1 for a turned one. It leaves out
whatever A and B share, such as the limb, which a lopsided PSF would make into false evidence.

A frame that cannot tell lies as the one before it does. Each flip must also show between the frames
on either side of it. The burst's first frames count as upright.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, whole
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._registration.correlation import Correlator

_LEAST_SIDE = 48  # pixels; a smaller field matches its own turned copy too often by chance
_ALIKE = 1.5  # two likenesses within this factor do not decide
_CLEAR = 0.35  # the least c that decides; noise and seeing on a spotless disc give less
_BROAD = 11  # binned pixels: the detail is finer than this, so a limb's reaches as far
_SHARED = 0.7  # the local correlation above which A and B show one feature
_MOST_SUSPECTS = 2  # are tried before a whole burst is searched


@dataclass(frozen=True)
class _Look:
    """A frame's fine ``detail``, binned, and its ``features`` for finding a shift."""

    detail: Array
    features: Array


class _Judge:
    """Compares the orientations of a burst's frames."""

    def __init__(self, frames: Frames, binning: int) -> None:
        self._frames, self._binning = frames, binning
        rows, columns = (-(-n // binning) for n in frames.shape)
        # A disc that is off the centre lies far from there once it is turned.
        self._correlator = Correlator((rows, columns), binning=1, is_far=True)

    def look(self, index: int) -> _Look:
        """Read a frame."""
        frame = self._frames.read(index, whole(self._frames.shape))
        small = block_means(frame, self._binning, least=0)
        image = filled(small)
        image = ((image - image.mean()) / (np.ptp(image) or 1)).astype(np.float32)
        detail = box_mean(image, 3) - box_mean(image, _BROAD)
        return _Look(np.where(np.isnan(small), np.nan, detail), self._correlator.features(small))

    def way(self, frame: _Look, anchor: _Look) -> int:
        """Return 1 if two frames lie the same way, -1 if one is turned, and 0 if that is unclear."""
        correlator = self._correlator
        shift, upright = correlator.match(frame.features, anchor.features)
        turned_shift, turned = correlator.match(correlator.turned(frame.features), anchor.features)
        if max(upright, turned) < correlator.chance:
            return 0
        if min(upright, turned) < correlator.chance:
            return int(upright > _ALIKE * turned) - int(turned > _ALIKE * upright)
        as_it_is, turned_back = (
            ndimage.shift(detail, -by, order=1, cval=np.nan)
            for detail, by in ((frame.detail, shift), (frame.detail[::-1, ::-1], turned_shift))
        )
        preference = _preference(as_it_is, turned_back, anchor.detail)
        return int(np.sign(preference)) if abs(preference) > _CLEAR else 0


def _preference(upright: Array, turned: Array, anchor: Array) -> float:
    """Return c."""
    seen = ~np.isnan(upright + turned + anchor)
    upright, turned, anchor = (np.where(seen, image, 0) for image in (upright, turned, anchor))
    power = box_mean(upright**2 + turned**2, _BROAD) / 2
    shared = box_mean(upright * turned, _BROAD) > _SHARED * power
    # Noise is shared here and there by chance, but is too faint to mislead.
    shared &= power > power.mean()
    telling = seen & ~ndimage.maximum_filter(shared, _BROAD)
    difference, departure = (upright - turned)[telling], (anchor - (upright + turned) / 2)[telling]
    scale = np.linalg.norm(difference) * np.linalg.norm(departure)
    return float(difference @ departure / scale) if scale else 0.0


def find_turned(
    frames: Frames, anchor: int, suspects: list[int], binning: int, workers: Workers
) -> frozenset[int]:
    """Return the turned frames, if one of the first ``suspects`` is turned against the anchor."""
    if min(frames.shape) < _LEAST_SIDE or not suspects:
        return frozenset()
    judge = _Judge(frames, binning)
    reference = judge.look(anchor)

    def way(index: int) -> int:
        return 1 if index == anchor else judge.way(judge.look(index), reference)

    if all(way(index) >= 0 for index in suspects[:_MOST_SUSPECTS]):
        return frozenset()
    ways = np.array(list(workers.map(way, range(len(frames)))))
    decided = np.flatnonzero(ways)
    for before, after in pairwise(decided.tolist()):
        # Far from the anchor, as in a long drift, a frame may match it turned by chance.
        if ways[before] != ways[after] and judge.way(judge.look(before), judge.look(after)) >= 0:
            return frozenset()
    latest = np.maximum(np.searchsorted(decided, np.arange(len(frames)), "right") - 1, 0)
    return frozenset(np.flatnonzero(ways[decided[latest]] != ways[decided[0]]).tolist())

"""Finds the frames that are turned by half a circle, as after a mount's meridian flip.

A frame is aligned on an anchor frame r twice: as it is, which gives A, and turned, which gives B.
On granulation only one of the two matches at all. A disc matches both ways, and then only its spots
can tell. Which of the two the anchor resembles is measured by the correlation

    c = corr(A - B, r - (A + B) / 2)

of their fine detail. It is near 1 for an upright frame, and near -1 for a turned one. It leaves out
the limb, which a lopsided PSF would make into false evidence.

A flip lies between two frames with a clear c of opposite signs, where it best divides any frames
between them. The burst's first frames count as upright.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, robust_spread
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.dark_border import dark_border

_LEAST_SIDE = 48  # pixels; a smaller field matches its own turned copy too often by chance
_ALIKE = 1.5  # two likenesses within this factor do not decide
_CLEAR = 0.3  # the least c that decides; noise and seeing on a spotless disc give less
_BROAD, _LIMB = (
    11,
    8,
)  # binned pixels: the detail is finer than the first; a limb's has faded by the second
_FAINTEST = 0.0006  # of the frame's range: a lopsided PSF makes as much detail of limb darkening
# Poor seeing scrambles c, and then some frames reach a clear value by chance. So the typical frame
# must exceed this, and a burst turns more than once only if this share of its frames is clear.
_TYPICAL, _NEARLY_ALL = 0.45, 0.9
# Noise lowers c without scattering it. So a c as small as the first number will do, if it is so
# many times its scatter over at least so many frames.
_LEAST, _STEADY, _LEAST_STEADY = 0.1, 4, 7
_SAMPLE = 12  # frames that show whether a burst can tell


@dataclass(frozen=True)
class _Look:
    """A frame's binned ``detail`` away from any limb, and its ``features`` for finding a shift."""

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
        image, unused = filled(small), np.isnan(small)
        image = ((image - image.mean()) / (np.ptp(image) or 1)).astype(np.float32)
        detail = box_mean(box_mean(image, 3), 3) - box_mean(image, _BROAD)
        # Limb darkening is smooth, and a second pass of the filter takes out what is left of it.
        detail -= box_mean(detail, _BROAD)
        if (sky := dark_border(small)) is not None:
            unused |= ndimage.maximum_filter(sky.dark, 2 * _LIMB + 1)
        return _Look(np.where(unused, np.nan, detail), self._correlator.features(small))

    def agreement(self, frame: _Look, anchor: _Look) -> float:
        """Return c, or 1 or -1 if the frame matches in only one way, or 0 if it does in neither."""
        correlator = self._correlator
        shift, upright = correlator.match(frame.features, anchor.features)
        turned_shift, turned = correlator.match(correlator.turned(frame.features), anchor.features)
        if max(upright, turned) < correlator.chance:
            return 0.0
        if max(upright, turned) > _ALIKE * min(upright, turned):
            return float(np.sign(upright - turned))
        if min(upright, turned) < correlator.chance:
            return 0.0
        as_it_is, turned_back = (
            ndimage.shift(detail, -by, order=1, cval=np.nan)
            for detail, by in ((frame.detail, shift), (frame.detail[::-1, ::-1], turned_shift))
        )
        difference, departure = as_it_is - turned_back, anchor.detail - (as_it_is + turned_back) / 2
        seen = ~np.isnan(departure)
        difference, departure, floor = difference[seen], departure[seen], seen.sum() * _FAINTEST**2
        scale = np.sqrt((difference @ difference + floor) * (departure @ departure + floor))
        return float(difference @ departure / scale) if scale else 0.0


def _least_clear(agreements: Array) -> float | None:
    """Return the least c that decides in a burst, or None if its frames cannot tell."""
    sizes = np.abs(agreements)
    typical = float(np.median(sizes))
    if typical > _TYPICAL:
        return _CLEAR
    is_steady = len(sizes) >= _LEAST_STEADY and typical > _STEADY * robust_spread(sizes)
    return typical / 2 if is_steady and typical > _LEAST else None


def find_turned(
    frames: Frames, anchor: int, suspects: list[tuple[int, int]], binning: int, workers: Workers
) -> frozenset[int]:
    """Return the turned frames, if any pair of ``suspects`` is turned against each other."""
    if min(frames.shape) < _LEAST_SIDE or len(frames) < 2 or not suspects:
        return frozenset()
    judge = _Judge(frames, binning)
    if all(judge.agreement(*map(judge.look, pair)) > -_LEAST for pair in suspects):
        return frozenset()
    reference = judge.look(anchor)

    @cache
    def agreement(index: int) -> float:
        return 1.0 if index == anchor else judge.agreement(judge.look(index), reference)

    sample = [index for index in spread_sample(len(frames), _SAMPLE) if index != anchor]
    if (clear := _least_clear(np.array(list(workers.map(agreement, sample))))) is None:
        return frozenset()
    agreements = np.array(list(workers.map(agreement, range(len(frames)))))
    decided = np.flatnonzero(np.abs(agreements) > clear).tolist()
    flips = [(a, b) for a, b in pairwise(decided) if agreements[a] * agreements[b] < 0]
    if len(flips) > 1 and len(decided) < _NEARLY_ALL * len(frames):
        return frozenset()
    is_turned = np.zeros(len(frames), bool)
    for before, after in flips:
        # Far from the anchor, as in a long drift, a frame may match it turned by chance.
        if judge.agreement(judge.look(before), judge.look(after)) > 0:
            return frozenset()
        leaning = np.cumsum(agreements[before:after]) * np.sign(agreements[before])
        is_turned[before + 1 + int(np.argmax(leaning)) :] ^= True
    return frozenset(np.flatnonzero(is_turned).tolist())

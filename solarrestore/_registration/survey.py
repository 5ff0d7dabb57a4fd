"""A first look at every frame: where it points, how bright it is and whether it is bad.

Each frame is correlated with the aligned mean of a few frames, which gives its shift to about a
pixel and its likeness (`correlation`). If that loses frames, as it does when the Sun drifts far,
following the Sun from frame to frame is tried instead (`tracking`).

Before that, what is not the Sun's is masked (`padding`, `field_stop`), and the frames after a
meridian flip are turned back (`half_turns`). All that the survey finds is of the frames as its
`Mending` gives them.

A frame is left out if any of these holds:

- All of it is missing, or it is blank while others are not.
- Its likeness is far below the typical frame's.
- It has drifted so far that it shares little of the field.
- Its large-scale light differs from the typical frame's by more than a gain and a level.
- Part of it is filled with a constant, while few others are padded: its readout was cut off.
- It is much dimmer than the rest, as under a cloud.
"""

from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solarrestore._kernels.frames import Array, Frames, cut_out, moved, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, median_image, robust_spread
from solarrestore._kernels.memory import keep_freed_memory, scratch
from solarrestore._kernels.strips import strips_of
from solarrestore._kernels.threads import Workers
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.field_stop import find_stop
from solarrestore._registration.half_turns import find_turned
from solarrestore._registration.mending import Mending, PaddingSearch
from solarrestore._registration.tracking import track

THUMBNAIL_SIDE = 48
_CELL = 4  # a thumbnail's pixels a side, over which the large-scale light is averaged
_SAMPLE = 10  # frames that stand for the burst
# A frame needs this share of the typical likeness, provided that the typical likeness is so many
# times that of chance.
_LEAST_LIKENESS, _SURE = 0.3, 1.5
_LEAST_SHARED = 0.2  # of the field; less is too little to align a frame by
_LEAST_MEAN = 0.3  # of the contrast: a mean that is nearer to zero is no brightness
# A dim frame is under this share of the typical level, and so many standard deviations below it.
_DIM, _DIM_SIGMAS = 0.55, 4
# An uneven frame has so many times the typical misfit. A misfit under this share of the level does
# not matter, unless it exceeds half the contrast.
_UNEVEN, _UNEVEN_LEVEL = 6, 0.02
# A frame is clipped if so many pixels hold its top value, and so many times more than the next.
_LEAST_PILE, _PILE_RATIO = 8, 4
# A program that centres frames pads most of them. If no more than this share are padded, those that
# have lost over the second share of their pixels were cut off.
_FEW_PADDED, _CUT_OFF = 0.25, 0.02
# Two frames are examined for a flip if turning one leaves this share of their likeness.
_NEARLY = 0.8


@dataclass(frozen=True)
class Survey:
    """One entry for each frame of a burst.

    ``ceilings`` hold the value at which a frame is clipped, or infinity. ``bad_frames``
    maps a frame's index to the reason for leaving it out. ``mending`` gives the frames as they were
    surveyed.
    """

    shifts: Array
    means: Array
    contrasts: Array
    _thumbnails: Array
    ceilings: Array
    bad_frames: dict[int, str]
    mending: Mending = field(default_factory=Mending)

    def thumbnail(self, index: int) -> Array:
        """Return a frame's aligned block means, in its own unit.

        They are stored less the frame's mean and over its contrast.
        """
        return self.means[index] + (self.contrasts[index] or 1) * self._thumbnails[index].astype(
            float
        )

    @property
    def usable(self) -> Array:
        """The indices of the good frames."""
        return np.array([i for i in range(len(self.shifts)) if i not in self.bad_frames], int)

    @property
    def is_intensity(self) -> bool:
        """Whether the data's mean measures a brightness, as a magnetogram's does not."""
        return bool(np.median(self.means) > _LEAST_MEAN * np.median(self.contrasts))


@dataclass(frozen=True)
class _Reference:
    """The mean ``features`` of some ``members``, which were aligned on the frame ``anchor``.

    ``suspects`` are pairs of frames that may be turned against each other.
    """

    features: Array
    members: list[int]
    anchor: int
    suspects: list[tuple[int, int]]


def survey(frames: Frames, workers: Workers, turned: frozenset[int] | None = None) -> Survey:
    """Look at each frame of a burst once. The ``turned`` frames are sought, unless given."""
    keep_freed_memory()
    workers, correlator = workers.for_frames(frames.shape), Correlator(frames.shape)
    unpadded = PaddingSearch(frames)
    mending = Mending(stop=find_stop(unpadded, correlator), turned=turned or frozenset())
    mended = mending.applied_to(unpadded)
    reference = _reference(mended, correlator, workers)
    if turned is None and (
        turned := find_turned(
            mended, reference.anchor, reference.suspects, correlator.binning, workers
        )
    ):
        mending = replace(mending, turned=turned)
        mended = mending.applied_to(unpadded)
        reference = _reference(mended, correlator, workers)
    surveyed = _inspected(mended, reference, correlator, workers)
    surveyed = replace(surveyed, mending=replace(mending, cuts=unpadded.cuts))
    _leave_out(surveyed, _is_cut_off(surveyed, frames.shape), "is partly dark or cut off")
    return surveyed


def _inspected(
    frames: Frames, against: _Reference, correlator: Correlator, workers: Workers
) -> Survey:
    """Return the survey of frames that need no more mending."""
    field, reference, members = whole(frames.shape), against.features, against.members
    block = max(2, min(frames.shape) // THUMBNAIL_SIDE, min(4, min(frames.shape) // 8))

    thumbnails = scratch((len(frames), *(-(-n // block) for n in frames.shape)))

    def inspect(index: int, known: tuple[Array, float] | None = None) -> tuple[Any, ...]:
        frame = frames.read(index, field)
        shift, likeness = known or correlator.match(correlator.features(frame), reference)
        mean, contrast, ceiling = _statistics(frame)
        for rows in strips_of(frames.shape, block):
            aligned = cut_out(frame, moved((rows, field[1]), *np.rint(shift).astype(int).tolist()))
            aligned -= mean
            means = block_means(aligned, block, least=0.9) / (contrast or 1)
            thumbnails[index, rows.start // block :][: len(means)] = means
        return shift, likeness, mean, contrast, ceiling

    rows = workers.map(inspect, range(len(frames)), "Surveying")
    shifts, likeness, means, contrasts, ceilings = map(np.array, zip(*rows, strict=True))
    lost = _is_lost(likeness, correlator) & (contrasts > 0)
    if lost.any():
        path, alike = track(frames, correlator, workers)
        if (_is_lost(alike, correlator) & (contrasts > 0)).sum() < lost.sum():
            shifts, likeness, members = path, alike, []
            list(workers.map(lambda i: inspect(i, (path[i], alike[i])), range(len(frames))))
    surveyed = Survey(shifts, np.nan_to_num(means), contrasts, thumbnails, ceilings, {})
    surveyed.bad_frames.update(
        dict.fromkeys(np.flatnonzero(np.isnan(means)).tolist(), "is all missing")
    )
    if (contrasts > 0).any():
        _leave_out(surveyed, contrasts == 0, "is blank")
        if np.median(likeness[surveyed.usable]) > _SURE * correlator.chance:
            # A frame that is part of the reference matches itself there. That part of its likeness
            # is taken off, or it would raise the typical likeness.
            likeness[members] = (len(members) * likeness[members] - 1) / (len(members) - 1)
            least = _LEAST_LIKENESS * np.median(likeness[surveyed.usable])
            _leave_out(surveyed, likeness < least, "does not show the burst's scene")
        shared = np.prod(np.clip(1 - np.abs(shifts) / frames.shape, 0, 1), axis=1)
        _leave_out(surveyed, shared < _LEAST_SHARED, "has drifted out of the field")
        _leave_out(surveyed, _is_uneven(surveyed), "is partly dark or cut off, or shows a flare")
        _leave_out(surveyed, _is_dim(surveyed), "is much dimmer than the rest")
    return surveyed


def _is_lost(likeness: Array, correlator: Correlator) -> Array:
    return likeness < max(correlator.chance, _LEAST_LIKENESS * np.median(likeness))


def _is_cut_off(surveyed: Survey, shape: tuple[int, int]) -> Array:
    """Flag the frames that have lost part of their field in a burst that is otherwise whole."""
    padded, flags = surveyed.mending.cuts, np.zeros(len(surveyed.means), bool)
    if len(padded) <= _FEW_PADDED * len(flags):
        for index, cuts in padded.items():
            pixels = np.full(shape, np.inf, np.float32)  # no padding has this value
            for cut in cuts:
                cut.blank(pixels, whole(shape))
            flags[index] = np.isnan(pixels).mean() > _CUT_OFF
    return flags


def repeats(frames: Frames, surveyed: Survey) -> dict[int, int]:
    """Map the index of each frame that equals an earlier one to the index of that one.

    A stalled camera gives such frames.
    """
    alike: dict[tuple[float, float], list[int]] = {}
    for index in surveyed.usable.tolist():
        alike.setdefault((surveyed.means[index], surveyed.contrasts[index]), []).append(index)
    firsts: dict[bytes, int] = {}
    same = {
        index: firsts.setdefault(
            blake2b(frames.read(index, whole(frames.shape)).tobytes()).digest(), index
        )
        for group in alike.values()
        if len(group) > 1
        for index in group
    }
    return {index: first for index, first in same.items() if index != first}


def _leave_out(surveyed: Survey, flags: Array, reason: str) -> None:
    for index in np.flatnonzero(flags).tolist():
        surveyed.bad_frames.setdefault(index, reason)


def _reference(frames: Frames, correlator: Correlator, workers: Workers) -> _Reference:
    """Return the mean of a few frames, aligned on the one that is most like the others."""
    field = whole(frames.shape)
    chosen = spread_sample(len(frames), _SAMPLE)
    sample = list(workers.map(lambda i: correlator.features(frames.read(i, field)), chosen))
    anchors = spread_sample(len(sample), 5)
    matches = workers.map(
        lambda anchor: [correlator.match(features, sample[anchor]) for features in sample], anchors
    )
    anchor, best = max(
        zip(anchors, matches, strict=True), key=lambda row: sum(likeness for _, likeness in row[1])
    )
    # After one flip, the first and the last frame are turned against each other. A frame that is
    # turned on its own is the least like the anchor.
    weakest = min(range(len(sample)), key=lambda at: best[at][1])
    suspects = [
        (chosen[one], chosen[other])
        for one, other, least in ((0, -1, _NEARLY), (weakest, anchor, 1))
        if correlator.match(correlator.turned(sample[one]), sample[other])[1]
        >= least * correlator.match(sample[one], sample[other])[1]
    ]
    alike = [at for at, (_, likeness) in enumerate(best) if likeness >= correlator.chance]
    # If the frames share no structure the reference is blank, so that none matches its own noise.
    if len(alike) < 2:
        return _Reference(np.zeros_like(sample[0]), [], chosen[anchor], suspects)
    center = np.median([best[at][0] for at in alike], axis=0)
    aligned = [correlator.undo(sample[at], best[at][0] - center) for at in alike]
    members = [chosen[at] for at in alike]
    return _Reference(np.mean(aligned, axis=0), members, chosen[anchor], suspects)


def _statistics(frame: Array) -> tuple[float, float, float]:
    """Return a frame's mean, its standard deviation and the value at which it is clipped."""
    values, top = frame.ravel(), float(frame.max())
    if np.isnan(top):
        values = frame[~np.isnan(frame)]
        if not values.size:
            return np.nan, 0.0, np.inf
        top = float(values.max())
    bottom = float(values.min())
    if top == bottom:
        return top, 0.0, np.inf
    runs = [values[run] for run in strips_of((values.size, 1))]
    mean, span = float(values.mean(dtype=np.float64)), top - bottom
    # Scaled by their span, the departures have squares that neither overflow nor vanish.
    squares = sum(float(np.square((run - mean) / span).sum()) for run in runs)
    contrast = float(np.sqrt(squares / values.size)) * span
    return mean, contrast, top if _is_clipped(runs, top) else np.inf


def _is_clipped(runs: list[Array], top: float) -> bool:
    """Tell whether pixels pile up at the top value, where a natural histogram thins out."""

    def count(value: float) -> int:
        return sum(int(np.count_nonzero(run == value)) for run in runs)

    piled = count(top)
    if not _LEAST_PILE <= piled < sum(map(len, runs)) / 2:
        return False
    second = max(run.max(where=run < top, initial=-np.inf) for run in runs)
    return piled > _PILE_RATIO * count(second)


def _is_uneven(surveyed: Survey) -> Array:
    """Flag frames whose large-scale light differs from the rest by more than a gain and level."""
    usable = surveyed.usable
    coarse = np.array(
        [block_means(surveyed.thumbnail(i), _CELL, 0.9) for i in range(len(surveyed.means))]
    )
    typical = median_image(coarse[usable])
    misfit = np.zeros(len(coarse))
    misfit[usable] = [_misfit(coarse[index], typical) for index in usable]
    level, contrast = np.median(surveyed.means[usable]), np.median(surveyed.contrasts[usable])
    matters = min(_UNEVEN_LEVEL * level, contrast / 2) if surveyed.is_intensity else contrast / 2
    most = max(_UNEVEN * np.median(misfit[usable]), matters)
    if (suspects := np.flatnonzero(misfit > most)).size:
        # A frame's shift follows its PSF's brightest speckle, but a sunspot moves with the PSF's
        # centroid. So a suspect is tried again against slightly displaced scenes.
        scenes = np.where(np.isnan(typical), np.nan, _displaced_scenes(surveyed))
        misfit[suspects] = [min(_misfit(coarse[i], scene) for scene in scenes) for i in suspects]
    return misfit > most


def _misfit(image: Array, typical: Array) -> float:
    """Return the rms difference of two images, once a level and a gain are fitted."""
    seen = ~np.isnan(image + typical)
    if seen.sum() <= 3:
        return 0.0
    variation, typical_variation = (a[seen] - a[seen].mean() for a in (image, typical))
    gain = np.clip(
        variation @ typical_variation / (typical_variation @ typical_variation or 1), 0.5, 2
    )
    return float(np.std(variation - gain * typical_variation))


def _displaced_scenes(surveyed: Survey) -> list[Array]:
    """Return the typical frame's cells, for each displacement of up to half a cell."""
    usable = surveyed.usable
    sample = usable[spread_sample(len(usable), _SAMPLE)]
    scene = filled(median_image(np.array([surveyed.thumbnail(index) for index in sample])))
    views = sliding_window_view(np.pad(scene, _CELL // 2, "edge"), scene.shape)
    return [block_means(view, _CELL, 0.9) for row in views for view in row]


def _is_dim(surveyed: Survey) -> Array:
    """Flag frames far fainter than the rest, unless the whole burst's brightness varies so."""
    if not surveyed.is_intensity:
        return np.zeros(len(surveyed.means), bool)
    means = surveyed.means[surveyed.usable]
    typical = np.median(means)
    return surveyed.means < min(_DIM * typical, typical - _DIM_SIGMAS * robust_spread(means))

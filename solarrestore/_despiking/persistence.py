"""Tells real narrow features from hits by their return in neighbouring frames.

A hit is in one frame only, whereas a star, a planet or a bright point returns along a path. The
odds that a peak follows a given path, against chance, are its prior times

    product over the other frames of (a + (1 - a) sum over nearby peaks of g / density)

Here a is the chance that a real source does not show in a frame. g is the probability density of
the nearby peak's offset from the path, and of its differences in log flux and compactness. The
density is that of like peaks in its frame, so a storm of hits needs a closer match than a quiet
day. The paths tried are rest, straight lines, and the stars' drift.

The odds that a peak needs are set by matching the frame's mirror image, where every match is
chance. Thin lines, such as fronts and loops, are followed in pieces instead of as peaks.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from solarrestore._despiking.features import (
    FLUX_SCATTERS,
    JITTER,
    SHAPE_SCATTER,
    Drift,
    FrameFeatures,
    highest_nearby,
)
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

_DRIFT, _FARTHEST = 8, 48  # pixels that a common feature may move to the next frame, and any
_LEAST_ODDS, _CERTAIN_ODDS = 30.0, 3000.0  # the bounds of the odds that are asked for
_FALSE_SHARE = 0.03  # of the sources that are spared, so many may be chance matches
# The frame is mirrored along these axes in turn, until so many peaks have been tried.
_MIRRORS, _ENOUGH = ([0], [1], [0, 1]), 3000
_ABSENT = 0.5  # the chance that a real source does not show in a neighbouring frame
_STILL = 0.5  # the chance that it stands still, or drifts with the stars
_LINE, _PIECE = 20, 12  # pixels: the shortest line that is followed, and half a piece of it
_LINE_ODDS = 10 * _LEAST_ODDS  # a line is tried in many pieces
_CORRELATED = 3  # pixels of a line that count as one independent sample
_ALL_EIGHT = np.ones((3, 3), bool)  # a hit's pixels may touch at their corners


def persistent(
    current: FrameFeatures, others: list[FrameFeatures], lags: Array, drifts: list[Drift | None]
) -> Array:
    """Return the pixels of features that return. ``lags`` are in units of the shortest."""
    sources = _persistent_sources(current, others, lags, drifts)
    heights = np.maximum(sources, _persistent_lines(current, others[:2], lags[:2]))
    if not heights.any():
        return heights > 0
    # A feature keeps its wings as far as they were taken for a hit, but not a hit upon them.
    heights = highest_nearby(heights)
    spared = (heights > 0) & (current.finding.excess <= heights)
    for _ in range(2):
        heights = highest_nearby(heights)
        spared |= (
            highest_nearby(spared) & current.finding.hits & (current.finding.excess <= heights)
        )
    return spared


def _persistent_sources(
    current: FrameFeatures, others: list[FrameFeatures], lags: Array, drifts: list[Drift | None]
) -> Array:
    """Return an image of the heights of the peaks that return, on their tops, and 0 elsewhere."""
    peaks, tops = current.peaks.table, current.peaks.tops
    odds_of = _tracker(others, lags, drifts)
    odds, taken = odds_of(peaks), current.finding.hits.take(current.peaks.at)
    # With the frame mirrored, every match is chance. That shows what odds to ask for.
    by_chance = []
    for axes in _MIRRORS[: 1 + _ENOUGH // (1 + int(taken.sum()))]:
        mirrored = peaks[taken]
        mirrored[:, axes] = np.array(tops.shape)[axes] - 1 - mirrored[:, axes]
        by_chance.append(odds_of(mirrored))
    pairs = zip(odds[taken].T, np.concatenate(by_chance).T, strict=True)
    least = [_odds_needed(*pair, len(by_chance)) for pair in pairs]
    heights = current.maxima * np.append((odds >= least).any(axis=1), False)[tops]
    for index in range(2 if len(others) > 1 else 0):
        _add_hidden_stars(heights, current, others, lags, drifts, index, least[1])
    return heights


def _add_hidden_stars(
    heights: Array,
    current: FrameFeatures,
    others: list[FrameFeatures],
    lags: Array,
    drifts: list[Drift | None],
    index: int,
    least: float,
) -> None:
    """Add to ``heights`` the stars that a hit has disguised in the current frame.

    They are the stars of the frame ``others[index]`` that the remaining frames confirm.
    """
    if (drift := drifts[index]) is None:
        return
    stars = others[index].peaks.table.copy()
    stars[:, :2] = drift.origins(stars[:, :2])
    places = np.rint(stars[:, :2]).astype(int)
    inside = ((places >= 0) & (places < heights.shape)).all(axis=1)
    stars, at = stars[inside], places[inside] @ (heights.shape[1], 1)
    # A star's height varies with its place in the pixel.
    expected = (1 + 2 * FLUX_SCATTERS[0]) * np.exp(stars[:, 2]) * stars[:, 3]
    lost = (
        current.finding.hits.take(at)
        & (heights.take(at) == 0)
        & (3 * current.maxima.take(at) > expected)
    )
    rest = [n for n in range(len(others)) if n != index]
    odds_of = _tracker([others[n] for n in rest], lags[rest], [drifts[n] for n in rest])
    heights.put(at[lost], expected[lost] * (odds_of(stars[lost])[:, 1] >= least))


def _odds_needed(odds: Array, by_chance: Array, mirrors: int) -> float:
    """Return the least odds above which few matches are chance."""
    chance, best = np.sort(by_chance), np.sort(odds)[::-1]
    false = (len(chance) - np.searchsorted(chance, best)) / mirrors
    credible = best[false <= _FALSE_SHARE * np.arange(1, len(best) + 1)]
    unmatched = np.nextafter(chance.max(initial=0), np.inf)
    return float(np.clip(credible.min(initial=unmatched), _LEAST_ODDS, _CERTAIN_ODDS))


def _tracker(
    others: list[FrameFeatures], lags: Array, drifts: list[Drift | None]
) -> Callable[[Array], Array]:
    """Return a function from a table of peaks to the odds that they are in the other frames."""
    tables = [other.peaks.table for other in others]
    firsts = np.cumsum([0, *map(len, tables)])[:-1]
    frames = np.concatenate(tables), np.array([o.peaks.numbers for o in others]), firsts, lags

    def odds_of(peaks: Array) -> Array:
        places = peaks[:, :2]
        drifted = [drift.moved(places) if drift else places * np.nan for drift in drifts]
        return _odds(peaks, *frames, np.stack(drifted, axis=1))

    return odds_of


@kernel
def _gaussian(offset: float, sigma: float) -> float:
    return np.exp(-((offset / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)


@kernel
def _likelihood(peak: Array, other: Array) -> float:
    """Return how much likelier a peak's flux and shape are if it is the same source."""
    steady, varying = FLUX_SCATTERS
    flux = (_gaussian(peak[2] - other[2], steady) + _gaussian(peak[2] - other[2], varying)) / 2
    return flux * _gaussian(peak[3] - other[3], SHAPE_SCATTER) / other[4]


@kernel
def _match(
    peak: Array, table: Array, numbers: Array, first: int, row: float, column: float, jitter: float
) -> float:
    """Return the likelihood ratio of one frame, if the source should be at a place in it."""
    ratio, y, x = 0.0, int(row + 0.5), int(column + 0.5)
    for near_y in range(max(y - 2, 0), min(y + 3, numbers.shape[0])):
        for near_x in range(max(x - 2, 0), min(x + 3, numbers.shape[1])):
            if numbers[near_y, near_x] >= 0:
                other = table[first + numbers[near_y, near_x]]
                place = _gaussian(other[0] - row, jitter) * _gaussian(other[1] - column, jitter)
                ratio += place * _likelihood(peak, other)
    return _ABSENT + (1 - _ABSENT) * ratio


@kernel
def _odds(
    peaks: Array, table: Array, numbers: Array, firsts: Array, lags: Array, drifted: Array
) -> Array:
    """Return the odds that each peak is at rest or on a straight path, and that it is a star.

    ``drifted`` is where the stars' drift takes each peak in each frame, or NaN.
    """
    odds = np.zeros((len(peaks), 2))
    for index, peak in enumerate(peaks):
        row, column = peak[0], peak[1]
        still, with_stars, has_drift = _STILL, _STILL, False
        for frame in range(len(lags)):
            still *= _match(peak, table, numbers[frame], firsts[frame], row, column, JITTER)
            y, x = drifted[index, frame]
            if not np.isnan(y):
                with_stars *= _match(peak, table, numbers[frame], firsts[frame], y, x, JITTER)
                has_drift = True
        odds[index, 0], odds[index, 1] = still, has_drift * with_stars
        # A rare kind of peak, such as a planet, can be told from chance at a greater distance.
        usual = max(np.sqrt(1 / (np.pi * peak[4])), _DRIFT)
        for anchor in range(min(len(lags), 2)):
            reach = int(min(usual * abs(lags[anchor]), _FARTHEST))
            top, left = max(int(row) - reach, 0), max(int(column) - reach, 0)
            for line in numbers[anchor, top : int(row) + reach + 1]:
                for number in line[left : int(column) + reach + 1]:
                    if number < 0:
                        continue
                    other = table[firsts[anchor] + number]
                    if (
                        abs(other[3] - peak[3]) > 3 * SHAPE_SCATTER
                        or abs(other[2] - peak[2]) > 2 * FLUX_SCATTERS[1]
                    ):
                        continue
                    down, across = other[0] - row, other[1] - column
                    chance = 1 / (2 * np.pi * reach * (np.hypot(down, across) + 1))
                    ratio = (1 - _STILL) / 2 * (1 - _ABSENT) * chance * _likelihood(peak, other)
                    for frame in range(len(lags)):
                        if frame != anchor:
                            share = lags[frame] / lags[anchor]
                            jitter = JITTER * np.sqrt((1 + share**2 + (1 - share) ** 2) / 2)
                            at = row + share * down, column + share * across
                            ratio *= _match(peak, table, numbers[frame], firsts[frame], *at, jitter)
                    odds[index, 0] += ratio
    return odds


def _persistent_lines(current: FrameFeatures, others: list[FrameFeatures], lags: Array) -> Array:
    """Return the heights of thin fronts and loops, which pass for tracks but return nearby."""
    hits, excess = current.finding.hits, current.finding.excess
    labels, _ = ndimage.label(hits, _ALL_EIGHT)
    long = [
        max(a.stop - a.start, b.stop - b.start) >= _LINE for a, b in ndimage.find_objects(labels)
    ]
    ridge = np.array([False, *long])[labels] & (2 * excess > current.maxima) & (current.maxima > 0)
    heights, later = np.zeros_like(excess), np.array([other.maxima for other in others])
    points = np.argwhere(ridge)
    # The pieces overlap by half, so each point lies in four.
    corners = (points // _PIECE)[:, None] - [(0, 0), (0, 1), (1, 0), (1, 1)]
    for corner in np.unique(corners.reshape(-1, 2), axis=0) * _PIECE:
        start, (bottom, right) = np.maximum(corner, 0), corner + 2 * _PIECE
        piece = start + np.argwhere(ridge[start[0] : bottom, start[1] : right])
        if len(piece) >= _PIECE:
            np.maximum.at(
                heights, tuple(piece.T), _followed(piece, current.maxima, later, lags).max(1)
            )
    return heights


@kernel
def _returned(points: Array, maxima: Array, others: Array, lags: Array, shift: int) -> Array:
    """Return the height that each point shares with its like in each other frame, or 0."""
    heights, side = np.zeros((len(points), len(lags)), maxima.dtype), 2 * _DRIFT + 1
    for frame, lag in enumerate(lags):
        down, across = round(lag * (shift // side - _DRIFT)), round(lag * (shift % side - _DRIFT))
        for index in range(len(points)):
            y, x = points[index, 0], points[index, 1]
            if 0 <= y + down < maxima.shape[0] and 0 <= x + across < maxima.shape[1]:
                here, there = maxima[y, x], others[frame, y + down, x + across]
                heights[index, frame] = min(here, there) * (here / 2 < there < 2 * here)
    return heights


@kernel
def _followed(points: Array, maxima: Array, others: Array, lags: Array) -> Array:
    """Return `_returned` at the displacement that suits a piece of line best.

    The heights are all 0 if chance explains the match.
    """
    shares = np.empty((2 * _DRIFT + 1) ** 2)
    for shift in range(len(shares)):
        shares[shift] = np.mean(_returned(points, maxima, others, lags, shift) > 0)
    best, samples = int(np.argmax(shares)), len(points) * len(lags) / _CORRELATED
    log_odds = samples * shares[best] * np.log(shares[best] / shares.mean())
    credible = shares[best] > 0.5 and log_odds > np.log(_LINE_ODDS * len(shares))
    return _returned(points, maxima, others, lags, best) * credible

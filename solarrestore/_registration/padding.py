"""Finds the borders that another program has padded with a constant.

A program that shifts or turns a frame leaves it a convex field, and fills the rest. So the padding
lies beyond straight lines, and holds a corner of the frame. The lines are sought among the edges of
the convex hull of the pixels that differ from that corner. An edge is a cut if all of these hold:

- It is long and straight: its line is as much lit just inside it as deeper in. A limb
  curves away.
- It is abrupt: the light departs from the constant at once. A sky that is clipped to black, or a
  saturated area, is approached by degrees.
- What lies inside it is not flat too, as a drawn figure or a block of a compressed video is.
- Too many pixels beyond it hold the constant for that to be chance.

Once a constant is known as padding, all of the hull's edges are cuts, unless the scene itself is
clipped to that constant at one of them.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from solarrestore._kernels.frames import Array, Window, whole

_LEAST_RUN = 8  # equal pixels from a corner along an edge; noise seldom gives so many
_OUTSIDE, _INSIDE = 4, 8  # lines of pixels that are looked at on either side of an edge
# The first line inside a cut is lit over this share of what the deepest is. At a circle's tangent
# the share is under 1 / sqrt(_INSIDE), whatever its radius.
_STRAIGHT = 0.7
# The second line departs from the constant by this share of what the deepest does; the first may be
# a blend. Less is asked of a constant within the scene's range, which no clipping gives, and from
# which the scene's own departure varies more.
_ABRUPT, _ABRUPT_WITHIN = 0.75, 0.4
_LONG = 1 / 3  # of the frame's side, which a padded strip or wedge exceeds
_STEP = 3  # times the step to the next line: a ramp's second pixel reaches 2 at most
_LEAST_VARIED = 0.2  # of neighbours differ even in 8 bits with little noise
_CHANCE, _MOST_LIT = 1e-8, 0.9  # a short line cannot show that more than this share is lit
# Interpolation blends the constant into at most so many lines. Such a line differs from the next by
# so many times more than the deeper ones do.
_WIDEST_BLEND, _BLENDED = 3, 2
_RAGGED = 3  # pixels by which the constant may reach across a cut, which is a staircase


@dataclass(frozen=True)
class Cut:
    """A line with ``value`` beyond it. The pixel p lies ``inward @ p - offset`` inside the line.

    The first ``blend`` lines of pixels inside it are mixed with the value.
    """

    value: float
    inward: Array
    offset: float
    blend: int = 0

    def blank(self, pixels: Array, window: Window) -> None:
        """Set the padding in a window of the frame to NaN."""
        rows, columns = (
            weight * np.arange(part.start, part.stop)
            for weight, part in zip(self.inward, window, strict=True)
        )
        rows -= self.offset - 1e-6  # rounding must not cut off the pixels on the line itself
        reach = self.blend + _RAGGED
        near_rows = np.flatnonzero(rows + columns.min(initial=np.inf) < reach)
        near_columns = np.flatnonzero(columns + rows.min(initial=np.inf) < reach)
        if not near_rows.size:
            return
        down, across = (slice(near[0], near[-1] + 1) for near in (near_rows, near_columns))
        part, depth = pixels[down, across], rows[down, None] + columns[across]
        part[(depth < self.blend) | ((depth < reach) & (part == self.value))] = np.nan


def corner_values(frame: Array) -> list[float]:
    """Return the values that run on from a corner along an edge, the longest run's first."""
    runs: dict[float, int] = {}
    for edge in frame[0], frame[-1], frame[:, 0], frame[:, -1]:
        for line in edge, edge[::-1]:
            if len(line) > _LEAST_RUN and line[0] == line[1] == line[_LEAST_RUN - 1]:
                length = int(np.argmin(np.append(line == line[0], False)))
                runs[float(line[0])] = max(length, runs.get(float(line[0]), 0))
    longest_first = sorted(runs, key=runs.__getitem__, reverse=True)
    return [value for value in longest_first if runs[value] >= _LEAST_RUN]


def find_cuts(frame: Array, values: list[float], fills: Collection[float] = ()) -> list[Cut]:
    """Return the lines beyond which a frame is padded with any of some values.

    The ``fills`` are values with which other frames of the burst are known to be padded.
    """
    cuts: list[Cut] = []
    for value in values:
        found = _cuts_of(frame, value, value in fills)
        if found:
            frame = frame.copy()
        for cut in found:
            cut.blank(frame, whole(frame.shape))
        cuts += found
    return cuts


def _cuts_of(frame: Array, value: float, is_fill: bool) -> list[Cut]:
    corners = _hull((frame != value) & ~np.isnan(frame))
    sure, others, is_natural = [], [], False
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        length = float(np.hypot(*(end - start)))
        along = (end - start) / length
        inward = np.array([-along[1], along[0]])
        cut = Cut(value, inward, float(inward @ start))
        is_rim = ((start == end) & ((start == 0) | (start == np.array(frame.shape) - 1))).any()
        lines, on_edge = _lines(frame, start, along, inward, length)
        if on_edge.sum() < _LEAST_RUN:
            others += [] if is_rim else [cut]
            continue
        cut, departures = replace(cut, blend=_blend(lines[_OUTSIDE:, on_edge])), lines - value
        is_long = length > _LONG * min(frame.shape)
        if is_rim:  # a shift of under a pixel leaves only a blend
            others += [cut] if cut.blend else []
        elif not _is_abrupt(departures[_OUTSIDE:, on_edge], is_long):
            is_natural |= _is_clipped(departures[_OUTSIDE:, on_edge])
            others.append(cut)
        elif (is_long or is_fill) and _is_sure(departures, on_edge):
            sure.append(cut)
        else:
            others.append(cut)
    return sure + others if (sure or is_fill) and not is_natural else sure


def _hull(lit: Array) -> Array:
    """Return the corners of the convex hull of a mask, anticlockwise in (row, column)."""
    rows = np.flatnonzero(lit.any(axis=1))
    first, last = lit.argmax(axis=1)[rows], lit.shape[1] - 1 - lit[:, ::-1].argmax(axis=1)[rows]
    if len(rows) <= _INSIDE or (last - first).max() < _INSIDE:
        return np.empty((0, 2), int)
    points = np.column_stack([np.tile(rows, 2), np.concatenate([first, last])])
    return points[spatial.ConvexHull(points).vertices]


def _lines(
    frame: Array, start: Array, along: Array, inward: Array, length: float
) -> tuple[Array, Array]:
    """Return the lines of pixels beside an edge, from the outside in, and their part along it.

    They go on beyond the edge's ends, as far as the frame holds all the inner ones.
    """
    reach = int(np.hypot(*frame.shape))
    steps = np.arange(-reach, reach + 1)
    # Rounding to the nearest pixel must not carry a slanted line across the edge.
    slack = 0.5 * np.abs(inward).sum() if inward.all() else 0
    depths = np.r_[np.arange(-_OUTSIDE, 0) + (1 - slack - 1e-3 if slack else 0), np.arange(_INSIDE)]
    depths[_OUTSIDE:] += slack
    points = start + steps[:, None] * along + depths[:, None, None] * inward
    rows, columns = np.moveaxis(np.rint(points).astype(int), -1, 0)
    is_inside = (rows >= 0) & (rows < len(frame)) & (columns >= 0) & (columns < frame.shape[1])
    lines = np.full(rows.shape, np.nan)
    lines[is_inside] = frame[rows[is_inside], columns[is_inside]]
    is_whole = ~np.isnan(lines[_OUTSIDE:]).any(axis=0)
    return lines[:, is_whole], ((steps >= 0) & (steps <= length))[is_whole]


def _is_abrupt(inside: Array, is_long: bool) -> bool:
    """Tell whether the lines inside an edge depart from the constant at once.

    Along a short edge only a step counts, since saturated granules have all kinds of outlines.
    """
    second, deepest = np.abs(inside[[1, -1]]).mean(axis=1)
    if second > _STEP * np.abs(inside[2] - inside[1]).mean():
        return True
    return bool(
        is_long and second >= (_ABRUPT if _is_clipped(inside) else _ABRUPT_WITHIN) * deepest
    )


def _is_clipped(departures: Array) -> bool:
    """Tell whether some pixels all lie on one side of the constant, as they do after clipping."""
    return not departures.min() < 0 < departures.max()


def _is_sure(departures: Array, on_edge: Array) -> bool:
    """Tell whether an abrupt edge is straight, has a scene inside it, and is no accident."""
    outside, inside = departures[:_OUTSIDE, on_edge], departures[_OUTSIDE:]
    is_straight = np.sum(inside[0] != 0) >= _STRAIGHT * np.sum(inside[-1] != 0)
    is_varied = np.mean(np.diff(inside[1, on_edge]) != 0) >= _LEAST_VARIED
    flat_by_chance = 1 - min(float(np.mean(inside[0, on_edge] != 0)), _MOST_LIT)
    return bool(is_straight and is_varied and flat_by_chance ** np.sum(outside == 0) < _CHANCE)


def _blend(inside: Array) -> int:
    """Return how many of the lines inside a cut are mixed with the padding."""
    steps = np.mean(np.abs(np.diff(inside, axis=0)), axis=1)
    blended = np.flatnonzero(steps[:_WIDEST_BLEND] > _BLENDED * np.median(steps[_WIDEST_BLEND:]))
    return int(blended[-1]) + 1 if blended.size else 0

"""Finds the borders that another program has padded with a constant.

A program that shifts or turns a frame leaves it a convex field, and fills the rest. So the padding
lies beyond straight lines, and holds a corner of the frame. The lines are sought among the edges of
the convex hull of the pixels that differ from that corner. An edge is a cut if all of these hold:

- It is long and straight: a limb curves away from its tangent.
- It is abrupt: the light departs from the constant at once. A sky that is clipped to black, or a
  saturated area, is approached by degrees.
- What lies inside it is a scene, and not a drawn figure or a block of a compressed video.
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
# A drawn figure has no more than so many values, and a video's blocks differ by less than this
# share of the frame's range.
_LEAST_LEVELS, _LEAST_STEP = 16, 0.03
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


@dataclass(frozen=True)
class _Edge:
    """An edge of a hull, with unit vectors ``along`` it and ``inward``.

    A slanted line of pixels is a staircase, whose hull has several edges. So the ``span`` is the
    length over which the hull stays within a pixel of this edge's line. An edge that ``is_rim`` is
    the frame's own.
    """

    start: Array
    along: Array
    inward: Array
    length: float
    span: float
    is_rim: bool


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
    edges, long = _edges((frame != value) & ~np.isnan(frame)), _LONG * min(frame.shape)
    if not is_fill and all(edge.is_rim or edge.span <= long for edge in edges):
        return []
    sure, others, is_natural = [], [], False
    for edge in edges:
        cut = Cut(value, edge.inward, float(edge.inward @ edge.start))
        lines, on_edge = _lines(frame, edge)
        if on_edge.sum() < _LEAST_RUN:
            others += [] if edge.is_rim else [cut]
            continue
        cut, departures = replace(cut, blend=_blend(lines[_OUTSIDE:, on_edge])), lines - value
        # The tangent to a disc inside the frame is never long, but a shorter edge may be one.
        is_line = edge.length > long or ((is_fill or edge.span > long) and _is_straight(departures))
        if edge.is_rim:  # a shift of under a pixel leaves only a blend
            others += [cut] if cut.blend else []
        elif not _is_abrupt(departures[_OUTSIDE:, on_edge], edge.span > long):
            is_natural |= _is_clipped(departures[_OUTSIDE:, on_edge])
            others.append(cut)
        elif is_line and _is_no_accident(departures[:, on_edge], frame):
            sure.append(cut)
        else:
            others.append(cut)
    if is_natural and not is_fill and value == np.nanmax(frame):  # the scene is saturated
        return []
    return sure + others if (sure or is_fill) and not is_natural else sure


def _edges(lit: Array) -> list[_Edge]:
    """Return the edges of a mask's convex hull."""
    rows = np.flatnonzero(lit.any(axis=1))
    first, last = lit.argmax(axis=1)[rows], lit.shape[1] - 1 - lit[:, ::-1].argmax(axis=1)[rows]
    if len(rows) <= _INSIDE or (last - first).max() < _INSIDE:
        return []
    points = np.column_stack([np.tile(rows, 2), np.concatenate([first, last])])
    corners = points[spatial.ConvexHull(points).vertices]  # anticlockwise
    steps = np.roll(corners, -1, axis=0) - corners
    lengths = np.hypot(*steps.T)
    along = steps / lengths[:, None]
    inward = along[:, ::-1] * [-1, 1]
    offsets = corners - corners[:, None]
    depths, places = (np.einsum("eca,ea->ec", offsets, way) for way in (inward, along))
    spans = np.ptp(np.where(depths < 1, places, 0), axis=1)
    is_rim = ((steps == 0) & ((corners == 0) | (corners == np.array(lit.shape) - 1))).any(axis=1)
    return list(map(_Edge, corners, along, inward, lengths, spans, is_rim))


def _lines(frame: Array, edge: _Edge) -> tuple[Array, Array]:
    """Return the lines of pixels beside an edge, from the outside in, and their part along it.

    They go on beyond the edge's ends, as far as the frame holds all the inner ones.
    """
    reach = int(np.hypot(*frame.shape))
    steps = np.arange(-reach, reach + 1)
    # Rounding to the nearest pixel must not carry a slanted line across the edge.
    slack = 0.5 * np.abs(edge.inward).sum() if edge.inward.all() else 0
    depths = np.r_[np.arange(-_OUTSIDE, 0) + (1 - slack - 1e-3 if slack else 0), np.arange(_INSIDE)]
    depths[_OUTSIDE:] += slack
    points = edge.start + steps[:, None] * edge.along + depths[:, None, None] * edge.inward
    rows, columns = np.moveaxis(np.rint(points).astype(int), -1, 0)
    is_inside = (rows >= 0) & (rows < len(frame)) & (columns >= 0) & (columns < frame.shape[1])
    lines = np.full(rows.shape, np.nan)
    lines[is_inside] = frame[rows[is_inside], columns[is_inside]]
    is_whole = ~np.isnan(lines[_OUTSIDE:]).any(axis=0)
    return lines[:, is_whole], ((steps >= 0) & (steps <= edge.length))[is_whole]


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


def _is_straight(departures: Array) -> bool:
    """Tell whether the first line inside an edge is about as much lit as the deepest."""
    return bool(np.sum(departures[_OUTSIDE] != 0) >= _STRAIGHT * np.sum(departures[-1] != 0))


def _is_no_accident(departures: Array, frame: Array) -> bool:
    """Tell whether an edge has a scene inside it, and too flat an outside for chance."""
    outside, inside = departures[:_OUTSIDE], departures[_OUTSIDE:]
    is_scene = np.mean(np.diff(inside[1]) != 0) >= _LEAST_VARIED
    if not is_scene:  # it may still be a sky that is clipped to another value than the padding's
        levels = np.unique(frame[~np.isnan(frame)])
        is_scene = len(levels) > _LEAST_LEVELS and np.abs(inside[1]).mean() > _LEAST_STEP * np.ptp(
            levels
        )
    flat_by_chance = 1 - min(float(np.mean(inside[0] != 0)), _MOST_LIT)
    return bool(is_scene and flat_by_chance ** np.sum(outside == 0) < _CHANCE)


def _blend(inside: Array) -> int:
    """Return how many of the lines inside a cut are mixed with the padding."""
    steps = np.mean(np.abs(np.diff(inside, axis=0)), axis=1)
    blended = np.flatnonzero(steps[:_WIDEST_BLEND] > _BLENDED * np.median(steps[_WIDEST_BLEND:]))
    return int(blended[-1]) + 1 if blended.size else 0

"""The motions that are taken out of a series.

The point q of the steady series, counted from its centre, lies in image j at

    R(angle_j) (q + distortion_j(q)) + shift_j

Each image is linked to the one before, since the first may have nothing in common with the last.
The links' angles and shifts add up to the telescope's. Their fields add up to the Sun's flows,
which are slow, and the seeing's distortion, which is new in each image. So only what the sum has
beyond its `trend` is taken out.

The Sun's flows have a mean shift and rotation too, which no image tells from the telescope's. So a
limb sets the trend of the shifts. The headers, or else no rotation, set the trend of the angles,
unless the images turn by more than their flows could make them seem to.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, spread_sample, whole
from solarrestore._kernels.memory import scratch
from solarrestore._kernels.threads import Workers
from solarrestore._registration.aligned import CELL
from solarrestore._registration.limb import disc_center
from solarrestore._registration.links import Link, Linker, Warp, nodes_of, rotation
from solarrestore._registration.placement import center_of
from solarrestore._series.trend import trend

_PROBES = 6  # pairs of images, which show how strong the distortion is
_MOST_SKIPPED = 3  # bad images in a row that a link may bridge
# Flows can look like a rotation of the field, by this share of their own rms displacement. Many
# cells of flow average out, but a spot that crosses a disc does not.
_CHANCE_TURN, _CHANCE_TURN_OF_DISC = 0.12, 1.0
_LEAST_TURN = 0.05  # pixels rms; a smaller displacement is not taken for a rotation
# Between these multiples of what flows could mimic, the measured rotation replaces the headers'.
_FOLLOWED = 1, 2
# Data are signed if a twentieth of the pixels lie further below zero than this share of the mean.
# Noise seldom does that to an intensity.
_NEGATIVE = 0.2


@dataclass(frozen=True)
class Motions:
    """Each image's ``angles``, ``shifts``, ``distortions`` on the nodes, and ``gains``.

    ``gains`` are None for signed data. An image is ``tracked`` if it matches a neighbour or shows a
    whole disc. Before each of the ``breaks`` the Sun was lost, and is taken to have stayed. A
    series ``is_blank`` if no image has any structure.
    """

    angles: Array
    shifts: Array
    distortions: Array
    gains: Array | None
    tracked: Array
    breaks: list[int]
    holds_limb: bool
    is_blank: bool

    def in_order_of(self, indices: Array) -> Self:
        """Return the motions in the user's order, given the images' indices in that."""
        if (np.diff(indices) > 0).all():
            return self
        places = np.argsort(indices)
        each = "angles", "shifts", "distortions", "gains", "tracked"
        moved = {key: rows[places] for key in each if (rows := getattr(self, key)) is not None}
        return replace(self, **moved, breaks=indices[self.breaks].tolist())

    def warp(self, index: int) -> Warp:
        """Return what takes the steady series' pixels into one image."""
        return Warp(float(self.angles[index]), self.shifts[index], self.distortions[index])


@dataclass(frozen=True)
class _Look:
    """One image's mean ``level``, 0 if it is blank, and its disc's ``center`` or NaN."""

    level: float
    is_signed: bool
    center: Array


def _look(image: Array) -> _Look:
    values = image[~np.isnan(image)]
    if not values.size or not np.ptp(values):
        return _Look(0.0, False, np.full(2, np.nan))
    mean, center = float(values.mean(dtype=float)), disc_center(image)
    is_signed = mean <= 0 or np.quantile(values[::7], 0.05) < -_NEGATIVE * mean
    center = np.full(2, np.nan) if center is None else center - center_of(image.shape)
    return _Look(mean, bool(is_signed), center)


def find_motions(
    frames: Frames, times: Array, period: float, stated_angles: Array, workers: Workers
) -> Motions:
    """Measure a series. Its ``times`` rise, and they and the ``period`` are in cadences."""
    count, field = len(frames), whole(frames.shape)
    looks = list(workers.map(lambda i: _look(frames.read(i, field)), range(count), "Looking"))
    chain = _Chain(frames.shape, stated_angles, [look.level for look in looks])
    linker, pairs = Linker(frames, stated_angles), list(pairwise(range(count)))
    probes = [pairs[index] for index in spread_sample(len(pairs), _PROBES)]
    linker = linker.with_variances(list(workers.map(linker.probe, probes)))
    for (earlier, later), link in zip(
        pairs, workers.map(linker.link, pairs, "Tracking"), strict=True
    ):
        chain.extend(earlier, later, link, linker.link)
    chain.turn_across_breaks(times)

    def slow(values: Array) -> Array:
        result = np.array(values, float)
        for run in chain.runs:
            result[run] = trend(values[run], times[run], period)
        return result

    centers = np.array([look.center for look in looks])
    has_disc = ~np.isnan(centers[:, 0])
    holds_limb = bool(has_disc.mean() > 0.5)

    def slip(angles: Array, shifts: Array) -> Array:
        return slow(_slip_of_limb(angles, shifts, centers, times)) if holds_limb else 0 * shifts

    slipped = slip(chain.angles, chain.shifts)
    angles, shifts = _on_mean_grid(chain.angles, chain.shifts + slipped)
    distortions = chain.summed_fields(angles, shifts)
    flow = np.sqrt(_take_out_trend(distortions, slow) + slipped.var(axis=0).sum())
    chance = flow * (_CHANCE_TURN_OF_DISC if holds_limb else _CHANCE_TURN)
    unstated = slow(_without_flips(angles - stated_angles))
    turn = unstated.std() * np.hypot(*frames.shape) / np.sqrt(12)
    doubted = np.interp(turn / np.hypot(chance, _LEAST_TURN), _FOLLOWED, [1, 0])
    angles = angles - doubted * (unstated - unstated.mean())
    angles, shifts = _on_mean_grid(angles, shifts + slip(angles, shifts))

    is_blank = not any(look.level or look.is_signed for look in looks)
    tracked = chain.tracked | (has_disc & holds_limb)
    is_signed = np.mean([look.is_signed for look in looks]) > 0.5
    gains = None if is_signed else chain.gains / np.mean(chain.gains[chain.tracked].tolist() or 1)
    breaks = [] if holds_limb else [run[0] for run in chain.runs[1:]]
    return Motions(angles, shifts, distortions, gains, tracked, breaks, holds_limb, is_blank)


class _Chain:
    """The sums of the links so far, on the first image's pixels.

    Each of the ``runs`` holds the indices of images that are linked to one another.
    """

    def __init__(self, shape: tuple[int, int], stated_angles: Array, levels: list[float]) -> None:
        count, self._nodes = len(levels), nodes_of(shape)
        self._stated, self._levels = stated_angles, levels
        self.angles, self.shifts, self.gains = np.zeros(count), np.zeros((count, 2)), np.ones(count)
        self._fields = scratch((count, *self._nodes.shape))
        self._fields[...] = 0
        self.runs: list[list[int]] = []
        self._last_lit = 0

    @property
    def tracked(self) -> Array:
        """Whether each image is linked to another."""
        return np.isin(np.arange(len(self.angles)), [index for run in self.runs for index in run])

    def extend(
        self,
        earlier: int,
        later: int,
        link: Link | None,
        relink: Callable[[tuple[int, int]], Link | None],
    ) -> None:
        """Add the next image. If the one before it is bad, try the last good one."""
        last = self.runs[-1][-1] if self.runs else -np.inf
        if last != earlier and later - last <= _MOST_SKIPPED + 1:
            bridge = relink((int(last), later))
            earlier, link = (int(last), bridge) if bridge else (earlier, link)
        if link is None:
            self._guess(earlier, later)
            return
        if last != earlier:
            self.runs.append([earlier])
        self.runs[-1].append(later)
        warp, (before, after) = link.warp, link.levels
        self.angles[later] = self.angles[earlier] + warp.angle
        self.shifts[later] = rotation(warp.angle) @ self.shifts[earlier] + warp.shift
        self.gains[later] = self.gains[earlier] * (after / before if min(before, after) > 0 else 1)
        self._fields[later], self._last_lit = warp.field, later

    def summed_fields(self, angles: Array, shifts: Array) -> Array:
        """Add up the links' fields in place, on a grid that lies so in each image."""
        for run in self.runs:
            for earlier, later in pairwise(run):
                step = _carried(self._fields[later], self._nodes, angles[earlier], shifts[earlier])
                self._fields[later] = self._fields[earlier] + step
        return self._fields

    def _guess(self, earlier: int, later: int) -> None:
        """Take the telescope to have stayed, and the Sun's mean level too."""
        turn, lit = self._stated[later] - self._stated[earlier], self._last_lit
        self.angles[later] = self.angles[earlier] + turn
        self.shifts[later] = rotation(turn) @ self.shifts[earlier]
        self.gains[later] = self.gains[lit]
        if self._levels[later] > 0:
            self.gains[later] *= self._levels[later] / (self._levels[lit] or self._levels[later])
            self._last_lit = later

    def turn_across_breaks(self, times: Array) -> None:
        """Let the field go on turning where the Sun was lost, as it did on both sides."""
        unstated = self.angles - self._stated
        for runs in pairwise(self.runs):
            rates = [np.diff(unstated[run]) / np.diff(times[run]) for run in runs]
            start, stop = runs[0][-1], runs[1][0]
            elapsed = np.clip(times, times[start], times[stop]) - times[start]
            # The later images turn together, about the first one's centre.
            pivot = -rotation(-self.angles[stop]) @ self.shifts[stop]
            for index, turn in enumerate(np.median(np.concatenate(rates)) * elapsed):
                moved = rotation(self.angles[index]) - rotation(self.angles[index] + turn)
                self.shifts[index] += moved @ pivot
                self.angles[index] += turn


def _carried(field: Array, nodes: Array, angle: float, shift: Array) -> Array:
    """Return a field on the nodes of a grid that lies at some angle and shift in its own."""
    places = np.tensordot(rotation(angle), nodes, 1) + shift[:, None, None]
    places = (places - nodes[:, :1, :1]) / CELL
    values = [ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in field]
    return np.tensordot(rotation(-angle), values, 1)


def _take_out_trend(fields: Array, slow: Callable[[Array], Array]) -> float:
    """Leave the fields only their fast part, and return the variance of the slow one."""
    variances = []
    for row in range(fields.shape[2]):
        flows = slow(fields[:, :, row])
        fields[:, :, row] -= flows
        variances.append(2 * flows.var(axis=0).mean())
    return float(np.mean(variances))


def _slip_of_limb(angles: Array, shifts: Array, centers: Array, times: Array) -> Array:
    """Return what the shifts lack to hold a disc's centre still."""
    turns, seen = np.array([rotation(angle) for angle in angles]), ~np.isnan(centers[:, 0])
    center = np.einsum("jab,ja->b", turns[seen], (centers - shifts)[seen]) / seen.sum()
    slips = (centers - shifts - turns @ center)[seen]
    return np.transpose([np.interp(times, times[seen], slip) for slip in slips.T])


def _without_flips(angles: Array) -> Array:
    """Return angles without their jumps of half a circle."""
    return np.unwrap(angles, period=np.pi)


def _on_mean_grid(angles: Array, shifts: Array) -> tuple[Array, Array]:
    """Return the angles and shifts from the mean of the images' grids, with the first way up."""
    turns = np.array([rotation(angle) for angle in angles])
    center = -np.einsum("jab,ja->b", turns, shifts) / len(angles)
    return angles - _without_flips(angles).mean(), shifts + turns @ center

"""The peaks of a frame, by which a source is known again in another, and the stars' drift.

A peak is described by its centroid, its log flux and its compactness, which is the share of its
flux that lies in its highest pixel.

Between two frames of a coronagraph, all stars move by one smooth field, which is modelled as a
cubic polynomial of the position. Every pair of peaks of like flux votes for a displacement, and the
winner starts the field. Stars are then matched and the polynomial is fitted by turns, with a
shrinking tolerance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from solarrestore._despiking.detector import Finding
from solarrestore._despiking.masks import LEAST_PEAK
from solarrestore._kernels.frames import Array

# The scatter of log flux between frames, for a steady source and for a varying one.
FLUX_SCATTERS = 0.2, 0.7
SHAPE_SCATTER = 0.12  # the scatter of compactness between frames
_TOP = 0.9  # of the height; a saturated source has no one peak, but several pixels above this
_STARS = 400  # peaks that vote on the drift

JITTER = 0.3  # pixels: the error of a centroid's displacement
_CELL = 4  # pixels: displacements this close vote together
# The winning displacement needs these odds against its votes having gathered by chance.
_ODDS = 1000.0
_ROUNDS = 8  # of matching and fitting; each reaches farther from the stars that are known
_POWERS = np.array([(y, x) for y in range(4) for x in range(4 - y)])  # a cubic suits wide fields


def highest_nearby(values: Array) -> Array:
    """Return the maximum over 3 x 3 pixels, several times faster than scipy."""
    padded = np.pad(values, 1, "edge")
    rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    return np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])


class Peaks(NamedTuple):
    """The significant peaks of a frame.

    ``at`` holds their flat indices. ``numbers`` and ``tops`` are images that hold a peak's number
    at its centroid and on all of its top, and -1 elsewhere. ``table`` has a row for each peak: its
    row, column, log flux, compactness, density, and the relative height of its wings. The density
    is the number of like peaks for each pixel, unit of log flux and unit of compactness.
    """

    at: Array
    numbers: Array
    tops: Array
    table: Array


@dataclass(frozen=True)
class Drift:
    """The stars' displacement, as a polynomial of the position on a frame of some shape."""

    shape: tuple[int, ...]
    coefficients: Array

    def moved(self, places: Array) -> Array:
        """Return where stars at some rows and columns have gone."""
        return places + _terms(places, self.shape) @ self.coefficients

    def origins(self, places: Array) -> Array:
        """Return where the stars were that have gone to some places."""
        guess = places
        for _ in range(3):  # the field changes by a few percent of the distance
            guess = guess + places - self.moved(guess)
        return guess


@dataclass(frozen=True)
class FrameFeatures:
    """What one frame shows on its own."""

    finding: Finding

    @cached_property
    def maxima(self) -> Array:
        """The greatest significant excess within a pixel's reach."""
        excess = self.finding.excess
        return highest_nearby(np.where(excess > LEAST_PEAK * self.finding.sigma, excess, 0))

    @cached_property
    def peaks(self) -> Peaks:
        """The significant local maxima, one for each flat top."""
        light, width = np.fmax(self.finding.excess, 0), self.maxima.shape[1]
        is_top = (light > _TOP * self.maxima) & (self.maxima > 0)
        labels, count = ndimage.label(is_top)
        on_tops = np.flatnonzero(is_top)
        owners = labels.take(on_tops)
        is_flat = np.bincount(owners, minlength=count + 1) > 2
        at = on_tops[light.take(on_tops) == self.maxima.take(on_tops)]
        at = at[np.argsort(-light.take(at), kind="stable")]
        at = np.sort(at[np.unique(labels.take(at), return_index=True)[1]])
        number = np.full(count + 1, -1, np.int32)
        number[labels.take(at)] = np.arange(len(at))

        # The light is summed around the peak, or around the whole of a flat top.
        middle = np.append(at, on_tops[is_flat[owners] & (number[owners] >= 0)])
        padded, (down, across) = np.pad(light, 1), np.mgrid[0:3, 0:3].reshape(2, -1)
        around = (middle + 2 * (middle // width))[:, None] + down * (width + 2) + across
        pairs = np.sort(number[labels.take(middle), None] * np.int64(padded.size) + around, None)
        which, pixels = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], padded.size)
        values = padded.take(pixels).astype(float)
        flux = np.bincount(which, values)
        centres = [np.bincount(which, values * i) / flux - 1 for i in np.divmod(pixels, width + 2)]
        heights, inner = light.take(at).astype(float), at + 2 * (at // width) + width + 3
        sides = [
            (padded.take(inner - n) / heights) * (padded.take(inner + n) / heights)
            for n in (1, width + 2)
        ]
        wings = np.sqrt(np.minimum(*sides)) - self.finding.sigma.take(at) / heights

        log_flux, shape = np.log(flux), heights / flux
        steps = FLUX_SCATTERS[0], SHAPE_SCATTER
        above_least = log_flux - log_flux.min(initial=np.inf)
        bins = (above_least / steps[0]).astype(int), (shape / steps[1]).astype(int)
        counts = np.zeros((bins[0].max(initial=0) + 1, int(1 / steps[1]) + 1))
        np.add.at(counts, bins, 1 / (np.prod(steps) * light.size))
        density = ndimage.gaussian_filter(counts, (2, 1))[bins]
        numbers = np.full(light.shape, -1, np.int32)
        numbers[tuple(np.rint(centres).astype(int))] = np.arange(len(at))
        table = np.column_stack([*centres, log_flux, shape, density, wings])
        return Peaks(at, numbers, number[labels], table)

    def drift_to(self, other: "FrameFeatures") -> Drift | None:
        """Return how the stars have moved by another frame, if enough of them show."""
        stars, other_stars = (
            table[np.argsort(-table[:, 5], kind="stable")[:_STARS]]
            for table in (self.peaks.table, other.peaks.table)
        )
        alike = np.abs(stars[:, 2, None] - other_stars[:, 2]) < 2 * FLUX_SCATTERS[0]
        return find_drift(stars[:, :2], other_stars[:, :2], alike, self.maxima.shape)


def find_drift(
    places: Array, other_places: Array, alike: Array, shape: tuple[int, ...]
) -> Drift | None:
    """Return the drift between two lists of places, or None if they show none.

    ``alike`` tells which pairs could be one star. The pairs that win the vote may fill only a patch
    of the frame, from which the field is followed outward as far as each fit can be trusted.
    """
    down, across = (other_places[:, axis] - places[:, axis, None] for axis in (0, 1))
    distances = down**2 + across**2
    # Hot pixels and the Sun's own points stand still, and would win the vote.
    is_still = (alike & (distances < (2 * JITTER) ** 2)).any(axis=1, keepdims=True)
    pairs = np.flatnonzero(alike & ~is_still & (distances < (min(shape) / 2) ** 2))
    first, shifts = pairs // len(other_places), np.array([down.take(pairs), across.take(pairs)]).T
    if (shift := _commonest(shifts, min(shape))) is None:
        return None
    offsets, size = shifts - shift, np.hypot(*shift) + _CELL
    near = np.hypot(*offsets.T) < 2 * size
    first, offsets, terms = first[near], offsets[near], _terms(places, shape)
    # The density of a star's chance partners, and what each term of the field may plausibly be.
    chance = np.bincount(first, minlength=len(places))[first] / (4 * np.pi * size**2)
    prior = np.diag((2.0 ** _POWERS.sum(axis=1) / size) ** 2)
    predicted, variance = np.zeros((len(places), 2)), np.full(len(places), (_CELL / 2) ** 2)
    for jitter in np.geomspace(_CELL / 2, JITTER, _ROUNDS):
        spread = variance[first] + jitter**2
        misses = np.sum((offsets - predicted[first]) ** 2, axis=1)
        odds = np.exp(-misses / (2 * spread)) / (2 * np.pi * spread * chance)
        best = np.zeros(len(places))
        np.maximum.at(best, first, odds)
        chosen = (odds == best[first]) & (2 * odds > 1 + np.bincount(first, odds)[first])
        weights, measured = np.zeros(len(places)), np.zeros((len(places), 2))
        weights[first[chosen]], measured[first[chosen]] = jitter**-2, offsets[chosen]
        covariance = np.linalg.inv(prior + (terms.T * weights) @ terms)
        coefficients = covariance @ (terms.T * weights) @ measured
        # Each star is predicted from the others, or a chance match would confirm itself.
        variance = np.sum(terms @ covariance * terms, axis=1)
        leverage = variance * weights
        predicted = (terms @ coefficients - leverage[:, None] * measured) / (1 - leverage[:, None])
        variance /= 1 - leverage
    coefficients[0] += shift
    return Drift(shape, coefficients)


def _terms(places: Array, shape: tuple[int, ...]) -> Array:
    down, across = ((2 * places - shape) / max(shape)).T
    return np.vander(down, 4, True)[:, _POWERS[:, 0]] * np.vander(across, 4, True)[:, _POWERS[:, 1]]


def _commonest(shifts: Array, side: int) -> Array | None:
    """Return the displacement that stands out from those around it, if one does."""
    cells = side * 2 // _CELL + 1  # they overlap by half
    at = ((shifts + side / 2) * 2 / _CELL).astype(int) @ (cells, 1)
    counts = np.bincount(at, minlength=cells**2).reshape(cells, cells).astype(np.float32)
    votes = counts[1:, 1:] + counts[1:, :-1] + counts[:-1, 1:] + counts[:-1, :-1]
    at = np.flatnonzero(votes > 2)
    usual = np.maximum(ndimage.uniform_filter(votes, 4 * _CELL + 1).take(at), votes.mean())
    evidence = special.kl_div(votes.take(at), usual) * (votes.take(at) > usual)
    if evidence.max(initial=0) < np.log(_ODDS * votes.size):
        return None
    return (np.array(divmod(at[evidence.argmax()], cells - 1)) + 1) * _CELL / 2 - side / 2

"""Finds an image's pose from coarse to fine, and decides whether it is a match.

A pose is a match if its significance z, as `fit` defines it, satisfies

    z >= max(8, 1.5 z_rival)

where the rival is the best other pose. The first bound is for chance between random patterns. The
second is for the Sun's own likenesses: a round spot resembles itself at any angle, and other spots.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._pointing.detail import Reference
from solarrestore._pointing.fit import Fit, Grid, refined
from solarrestore._pointing.geometry import Pose
from solarrestore._pointing.search import TEMPLATE, are_distinct, disc_poses, field_poses
from solarrestore._series.limb import disc_center

# A normal variable passes 8 once in 1e15 draws, and a search of all of HMI's disc makes 1e10.
_LEAST_SIGNIFICANCE = 8.0
# The best and the second best of many chance peaks differ by a few percent, and by more for spots.
_LEAST_LEAD = 1.5
# The floor of the local contrast, in units of the usual power. In a field, granulation and spots
# are to count alike. On a whole disc the usual pixel holds only noise, and the spots must count.
_FIELD_FLOOR, _DISC_FLOOR = 2.0, 100.0
_DISC_SIDE = 256  # steps across a disc in its search, at which small spots still show
_LARGEST_SIDE = 1024  # steps, which bounds the time; the error is then a small part of a pixel
_FINER = 1.2  # a grid must be finer than the last by this factor to be worth its time


@dataclass(frozen=True)
class Match:
    """The best ``fit``, if there is any, and the significance that it needs."""

    fit: Fit | None = None
    needed: float = _LEAST_SIGNIFICANCE

    @property
    def significance(self) -> float:
        """That of the best fit."""
        return self.fit.significance if self.fit else 0.0

    @property
    def is_sure(self) -> bool:
        """Whether the fit can be trusted."""
        return self.significance >= self.needed


def find_match(
    image: Array, header: Pose, reach: float, reference: Reference, workers: Workers
) -> Match:
    """Return the best match whose centre is within about ``reach`` arcseconds of the header's."""
    finest = max(header.scale, reference.scale)
    grid_of = cache(partial(Grid, image, header))

    def judged(poses: list[Pose], grid: Grid, floor: float) -> Match:
        grids = partial(_grids, grid_of, grid, finest)
        found = (_followed(pose, grids(), reference, floor) for pose in poses)
        fits = sorted(filter(None, found), key=lambda fit: -fit.significance)
        if not fits:
            return Match()
        rivals = [fit for fit in fits if are_distinct(fit.pose, fits[0].pose, grid)]
        lead = _LEAST_LEAD * rivals[0].significance if rivals else 0
        return Match(fits[0], max(_LEAST_SIGNIFICANCE, lead))

    if (center := _center_of_disc(image, header, reference)) is not None:
        grid = grid_of(max(finest, 2 * reference.limb / _DISC_SIDE), _LARGEST_SIDE)
        return judged(disc_poses(grid, header, center, reference, _DISC_FLOOR), grid, _DISC_FLOOR)

    # The whole field is tried first, coarsely. Then comes ever less of its centre, in more detail.
    failures = []
    for step in _halved(header.scale * np.sqrt(image.size) / TEMPLATE, finest):
        grid = grid_of(step, TEMPLATE)
        poses = field_poses(grid, header, reach, reference, _FIELD_FLOOR, workers)
        if (match := judged(poses, grid, _FIELD_FLOOR)).is_sure:
            return match
        failures.append(match)
    return max(failures, key=lambda match: match.significance / match.needed)


def _center_of_disc(image: Array, header: Pose, reference: Reference) -> Array | None:
    """Return the (column, row) of a whole disc's centre from the image's own, if it shows one."""
    if min(image.shape) * header.scale < reference.limb or np.isnan(image).all():
        return None
    center = disc_center(image)
    return None if center is None else (center - (np.array(image.shape) - 1) / 2)[::-1]


def _halved(step: float, finest: float) -> Iterator[float]:
    """Yield a step, its half and so on, down to the finest."""
    while step > _FINER * finest:
        yield step
        step /= 2
    yield finest


def _grids(grid_of: Callable[[float, int], Grid], grid: Grid, finest: float) -> Iterator[Grid]:
    """Yield a grid, then wider ones until the field is covered, then finer ones."""
    yield grid
    while not grid.is_whole and (side := 2 * max(grid.values.shape)) <= _LARGEST_SIDE:
        yield (grid := grid_of(grid.step, side))
    finest = max(finest, grid.step * max(grid.values.shape) / _LARGEST_SIDE)
    if grid.step > _FINER * finest:
        for step in _halved(grid.step / 2, finest):
            yield grid_of(step, _LARGEST_SIDE)


def _followed(pose: Pose, grids: Iterator[Grid], reference: Reference, floor: float) -> Fit | None:
    """Refine a pose on one grid after another, for as long as that gains anything."""
    best: Fit | None = None
    for grid in grids:
        if (fit := refined(grid, reference, best.pose if best else pose, floor)) is None:
            break
        if best is not None and fit.significance < best.significance:
            # Finer detail may be less alike, and yet place the image better.
            if fit.significance < _LEAST_SIGNIFICANCE or fit.spread >= best.spread:
                break
            fit = replace(fit, significance=best.significance)
        best = fit
    return best

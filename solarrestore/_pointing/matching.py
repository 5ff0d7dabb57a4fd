"""Finds an image's pose from coarse to fine, and decides whether it is a match.

A pose is a match if its significance z, as `fit` defines it, satisfies

    z >= max(8, 1.5 z_rival)

where the rival is the best other pose. The first bound is for chance between random patterns. The
second is for the Sun's own likenesses: a round spot resembles itself at any angle, and other spots.
A whole disc must also reach a least correlation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._pointing.detail import Reference
from solarrestore._pointing.fit import HIGHEST_CORRELATION, Fit, Grid, refined
from solarrestore._pointing.geometry import Pose
from solarrestore._pointing.search import TEMPLATE, are_distinct, disc_poses, field_poses
from solarrestore._registration.limb import disc_center

# A normal variable passes 8 once in 1e15 draws, and a search of all of HMI's disc makes 1e10.
_LEAST_SIGNIFICANCE = 8.0
# The best and the second best of many chance peaks differ by a few percent, and by more for spots.
_LEAST_LEAD = 1.5
# The floor of the local contrast, in units of the usual power. In a field, granulation and spots
# are to count alike. On a whole disc the usual pixel holds only noise, and the spots must count.
_FIELD_FLOOR, _DISC_FLOOR = 2.0, 100.0
# A disc has so few spots that one chance overlap looks very significant. So two discs must also
# correlate this well, which they do only if most of their spots match.
_DISC_CORRELATION = 0.5
# The errors of a limb: of its centre in steps, and of its radius as a share. The second is the
# chromosphere's height, by which the radius depends on the wavelength.
_LIMB_CENTER, _LIMB_RADIUS = 0.1, 0.004
_DISC_SIDE = 256  # steps across a disc in its search, at which small spots still show
_LARGEST_SIDE = 1024  # steps, which bounds the time; the error is then a small part of a pixel
# A pose below this share of the best significance is not refined, since a rival needs twice that.
_HOPELESS = 1 / 3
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
        return bool(self.significance >= self.needed)


def find_match(
    image: Array, header: Pose, reach: float, reference: Reference, workers: Workers
) -> Match:
    """Return the best match whose centre is within about ``reach`` arcseconds of the header's."""
    finest = max(header.scale, reference.scale)
    grid_of = cache(partial(Grid, image, header))

    if (center := _center_of_disc(image, header, reference)) is not None:
        grid = grid_of(max(finest, 2 * reference.limb / _DISC_SIDE), _LARGEST_SIDE)
        return _disc_match(grid, header, center, reference, _grids(grid_of, grid, finest))

    # The whole field is tried first, coarsely. Then comes ever less of its centre, in more detail.
    failures = []
    for step in _halved(header.scale * np.sqrt(image.size) / TEMPLATE, finest):
        grid = grid_of(step, TEMPLATE)
        poses = field_poses(grid, header, reach, reference, _FIELD_FLOOR, workers)
        fits = _followed(poses, _grids(grid_of, grid, finest), reference, _FIELD_FLOOR)
        if (match := _judged(fits, grid)).is_sure:
            return match
        failures.append(match)
    return max(failures, key=lambda match: match.significance / match.needed)


def _judged(fits: list[Fit], grid: Grid) -> Match:
    """Return the best of some fits, with the significance that its rivals make it need."""
    if not fits:
        return Match()
    best = max(fits, key=lambda fit: fit.significance)
    rivals = [fit.significance for fit in fits if are_distinct(fit.pose, best.pose, grid)]
    return Match(best, max(_LEAST_SIGNIFICANCE, _LEAST_LEAD * max(rivals, default=0)))


def _disc_match(
    grid: Grid, header: Pose, center: Array, reference: Reference, grids: Iterator[Grid]
) -> Match:
    """Return the match of a whole disc with some ``center``.

    It is judged with the limb held, or any spot could be slid onto any other.
    """
    poses = disc_poses(grid, header, center, reference, _DISC_FLOOR)
    fits = [refined(grid, reference, pose, _DISC_FLOOR, center) for pose in poses]
    match = _judged([fit for fit in fits if fit is not None and fit.correlation > 0], grid)
    if (held := match.fit) is None:
        return match
    per_sigma = np.arctanh(min(held.correlation, HIGHEST_CORRELATION)) / (held.significance or 1)
    match = replace(match, needed=max(match.needed, np.arctanh(_DISC_CORRELATION) / per_sigma))
    if not match.is_sure:
        return match
    of_limb = [_LIMB_CENTER * grid.step] * 2 + [0, _LIMB_RADIUS]
    held = replace(held, errors=np.hypot(held.errors, of_limb))
    # Spots all over the disc place it better than the limb does, and a single group does not.
    free = _followed([held.pose], grids, reference, _DISC_FLOOR)
    near = [fit for fit in free if not are_distinct(fit.pose, held.pose, grid)]
    best = min([held, *near], key=lambda fit: fit.corner_error(grid.image_shape))
    return replace(match, fit=replace(best, significance=held.significance))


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


def _followed(
    poses: list[Pose], grids: Iterator[Grid], reference: Reference, floor: float
) -> list[Fit]:
    """Refine some poses on one grid after another, each for as long as it gains anything."""
    fits: dict[int, Fit] = {}
    running = dict(enumerate(poses))
    for grid in grids:
        for index, pose in running.items():
            fit = refined(grid, reference, pose, floor)
            if fit is not None and (index not in fits or _gains(fit, fits[index], grid)):
                # The evidence of a coarser grid still counts.
                significance = max(fit.significance, fits.get(index, fit).significance)
                fits[index] = replace(fit, significance=significance)
        best = max((fit.significance for fit in fits.values()), default=0)
        running = {
            index: fit.pose
            for index, fit in fits.items()
            if index in running
            and fit.pose is not running[index]
            and fit.significance > _HOPELESS * best
        }
        if not running:
            break
    return list(fits.values())


def _gains(fit: Fit, earlier: Fit, grid: Grid) -> bool:
    """Tell whether a fit is the better. Finer detail may be less alike, and yet place an image."""
    new, old = (one.corner_error(grid.image_shape) for one in (fit, earlier))
    is_closer = fit.significance >= _LEAST_SIGNIFICANCE and new < old
    return is_closer or fit.significance > earlier.significance

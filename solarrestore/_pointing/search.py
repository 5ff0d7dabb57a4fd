"""Proposes rough poses for an image whose angle and parity are unknown.

For each parity, angle and zoom, the image's evened detail t is correlated with the reference's, r:

    c(s) = sum_q t(q) r(q + s)

and the highest peaks are proposed. Trying every angle works for a field of a few dozen granules,
whose power spectrum is too round and too noisy to give the angle.

A whole disc needs less. Its limb gives the centre and the scale, and the angle is the shift between
the two images along circles about the centre.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._pointing.detail import Reference, detail, evened
from solarrestore._pointing.fit import Grid
from solarrestore._pointing.geometry import Pose, square_grid

TEMPLATE = 64  # steps across: some 400 independent samples, and about 800 poses to try
MOST_ZOOM = 0.06  # by this share the header's scale may be wrong
# The steps by which the template's edge moves from one trial to the next. The nearest trial is off
# by half of that, at which the edge keeps most of its correlation.
_STRIDE = 1.5
_PROPOSED = 6  # poses: the best, and enough rivals to show what chance can do
_DISTINCT = 4  # steps at the field's edge, within which two poses are on one peak
_TILE = 512  # steps a side of the sky that is searched at once, which fits a processor's cache
_PROBES = 256  # points along each side, with which the reference's extent is found
_LIMB_REACH = 0.15  # share of the radius by which a limb may be off what the header's scale says


def are_distinct(one: Pose, other: Pose, grid: Grid) -> bool:
    """Tell whether two poses put the grid's centre or its edge in different places."""
    edge = np.linalg.norm(one.matrix - other.matrix, 2) * grid.radius * grid.factor
    return bool(np.linalg.norm(one.center - other.center) + edge > _DISTINCT * grid.step)


def field_poses(
    grid: Grid, header: Pose, reach: float, reference: Reference, floor: float, workers: Workers
) -> list[Pose]:
    """Return poses whose centres lie up to about ``reach`` arcseconds from the header's."""
    own = evened(detail(grid.values), floor)
    radius = min(TEMPLATE, np.hypot(*own.shape)) / 2
    side = 2 * int(radius) + 1
    tiles = list(_tiles(header.center, reach, side, grid.step, reference)) if own.any() else []
    if not tiles:
        return []
    shape = tiles[0].shape[:2]

    def spectrum(points: Array) -> Array:
        return fft.rfft2(evened(reference.detail(points, grid.step), floor).astype(np.float32))

    spectra = list(workers.map(spectrum, tiles))
    offsets = square_grid(side, side)
    is_inside = np.hypot(*offsets.T) <= radius

    def peaks(pose: Pose) -> list[tuple[float, Pose]]:
        places = offsets @ np.linalg.inv(pose.matrix / header.scale).T - grid.points[0, 0]
        template = is_inside * ndimage.map_coordinates(own, places.T[::-1], order=1).T
        template /= np.linalg.norm(template) or 1
        wanted, found = fft.rfft2(template.astype(np.float32), shape).conj(), []
        for points, tile in zip(tiles, spectra, strict=True):
            surface = fft.irfft2(tile * wanted, shape)[: 1 - side, : 1 - side]
            row, column = np.unravel_index(surface.argmax(), surface.shape)
            center = points[row + side // 2, column + side // 2]
            found.append((float(surface[row, column]), Pose(center, pose.matrix)))
        return found

    angles = np.linspace(0, 2 * np.pi, int(np.ceil(2 * np.pi * radius / _STRIDE)), endpoint=False)
    count = int(np.ceil(2 * MOST_ZOOM * radius / _STRIDE))
    zooms = 1 + 2 * MOST_ZOOM * (np.arange(count) - (count - 1) / 2) / count
    trials = [header.turned(*trial) for trial in product(angles, zooms, (False, True))]
    label = "Searching" if len(tiles) > 1 else None
    return _best([peak for some in workers.map(peaks, trials, label) for peak in some], grid)


def _tiles(
    center: Array, reach: float, side: int, step: float, reference: Reference
) -> Iterator[Array]:
    """Yield grids of the sky, which hold a template of some ``side`` at each place to be tried."""
    low, high = (np.clip(center + x, -reference.limb, reference.limb) for x in (-reach, reach))
    spacing = (high - low) / (_PROBES - 1)
    probes = (low + high) / 2 + spacing * square_grid(_PROBES, _PROBES)
    places = reference.locate(probes)
    is_covered = ((places >= 0) & (places < reference.pixels.shape[::-1])).all(axis=-1)
    covered = probes[is_covered & (reference.limb > np.hypot(*probes.T).T)]
    if not len(covered):
        return
    low, high = covered.min(axis=0) - spacing, covered.max(axis=0) + spacing
    spans = (high - low) / step + 1
    counts = np.ceil(spans / (_TILE - side)).astype(int)
    lengths = np.array([fft.next_fast_len(int(n) + side, real=True) for n in spans / counts])
    offsets, width = step * square_grid(*lengths), (high - low) / counts
    for index in np.ndindex(*counts):
        middle = low + (np.array(index) + 0.5) * width
        if (np.abs(covered - middle) <= width / 2 + spacing).all(axis=-1).any():
            yield middle + offsets


def _best(peaks: list[tuple[float, Pose]], grid: Grid) -> list[Pose]:
    """Return the poses of the highest peaks, each peak once."""
    poses: list[Pose] = []
    for height, pose in sorted(peaks, key=lambda peak: -peak[0]):
        if height <= 0 or len(poses) == _PROPOSED:
            break
        if all(are_distinct(pose, other, grid) for other in poses):
            poses.append(pose)
    return poses


def disc_poses(
    grid: Grid, header: Pose, center: Array, reference: Reference, floor: float
) -> list[Pose]:
    """Return poses of a whole disc, whose ``center`` is in pixels from the image's own."""
    expected = reference.limb / grid.step
    radii = np.arange(0.5, (1 + _LIMB_REACH) * expected, 0.5)
    count = fft.next_fast_len(int(4 * np.pi * expected), real=True)
    angles = 2 * np.pi * np.arange(count) / count
    circles = radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]

    def around(image: Array, places: Array) -> Array:
        places = places + (np.array(image.shape[::-1]) - 1) / 2
        return ndimage.map_coordinates(image, places.T[::-1], order=1, cval=np.nan).T

    to_grid = np.linalg.inv(header.matrix / header.scale).T
    rings = np.ma.masked_invalid(around(grid.values, center / grid.factor + circles @ to_grid))
    fall = -np.gradient(rings.mean(axis=1).filled(np.nan))
    fall[np.isnan(fall) | (radii < (1 - _LIMB_REACH) * expected)] = -np.inf
    # The mean over the fall's upper half places the limb between two rings.
    steepest = np.maximum(fall - max(fall.max(), 0) / 2, 0)
    if not steepest.any():
        return []
    zoom = expected / np.average(radii, weights=steepest)

    mu = reference.mu(zoom * (grid.pixels - center) @ header.matrix.T, grid.step)
    own = evened(detail(grid.values, mu), floor)
    own = np.nan_to_num(around(own, center / grid.factor + circles @ to_grid / zoom))
    side = 2 * int(expected)
    other = evened(reference.detail(grid.step * square_grid(side, side), grid.step), floor)
    wanted = radii[:, None] * fft.rfft(np.nan_to_num(around(other, circles)))

    peaks = []
    # A mirror takes the direction at some angle to that at half a turn less the angle.
    for mirror, start, spectra in (False, 0, fft.rfft(own).conj()), (True, np.pi, fft.rfft(own)):
        likeness = fft.irfft(np.sum(wanted * spectra, axis=0), count)
        for at in np.flatnonzero(likeness == ndimage.maximum_filter1d(likeness, 3, mode="wrap")):
            matrix = header.turned(angles[at] - start, zoom, mirror).matrix
            peaks.append((float(likeness[at]), Pose(-matrix @ center, matrix)))
    return _best(peaks, grid)

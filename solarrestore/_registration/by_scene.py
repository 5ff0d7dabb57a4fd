"""Places a camera by the likeness of its image to the first camera's.

If both cameras show the same scene, then up to a gain, a level and a blur

    image(matrix @ (p - center) + origin) = reference(p)

The matrix and the origin are found in three steps:

1. An amplitude spectrum does not depend on the origin. On axes of angle and log frequency, a
   rotation and a magnification only shift it. So the correlation of two such spectra proposes some
   matrices (`turns_and_scales`).
2. Each matrix is tried. The one under which the images correlate best wins, and the peak of that
   correlation gives the origin (`best_match`).
3. The shifts that are left in tiles across the field are fitted by the four terms of a small change
   of the placement (`scene_likelihood`).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.frames import Array, moved, whole
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._kernels.tiling import taper_2d
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.motion import shift_between
from solarrestore._registration.placement import (
    Placement,
    PlacementLikelihood,
    center_of,
    similarity,
)

_SIDE = 256  # pixels: larger images are binned for the search
_ANGLES, _RADII = 180, 96  # samples of the log-polar spectrum
_BAND = 0.015, 0.12  # cycles a pixel: the frequencies that it spans
_PEAKS = 3  # so many of the correlation's highest peaks are tried
_TILE = 96  # pixels a side, unless the field is very large or small
_MOST_TILES, _LEAST_TILES = 6, 4  # the most along a side, and the fewest in all that give a fit
_LEAST_SCATTER = 0.03  # pixels; no tile's shift is more accurate than this
_OUTLIER = 3  # standard deviations, beyond which a tile's shift is left out of the fit
# Many matrices are tried, so the best must beat the chance likeness of one trial by this factor.
_SURE = 1.3


def turns_and_scales(image: Array, reference: Array) -> Iterator[Array]:
    """Yield the matrices under which the two images' power spectra are most alike."""
    binning = -(-max(*image.shape, *reference.shape) // (2 * _SIDE))
    image_polar, reference_polar = (
        _log_polar(filled(block_means(x, binning))) for x in (image, reference)
    )
    size, step = (_ANGLES, 2 * _RADII), np.log(_BAND[1] / _BAND[0]) / (_RADII - 1)
    for mirrored in False, True:
        target = np.roll(reference_polar[::-1], 1, axis=0) if mirrored else reference_polar
        match = fft.irfft2(fft.rfft2(image_polar, size) * fft.rfft2(target, size).conj(), size)
        tops = np.where(match == ndimage.maximum_filter(match, 5, mode="wrap"), match, 0)
        for turn, stretch in zip(
            *np.divmod(np.argsort(-tops, None)[:_PEAKS], size[1]), strict=True
        ):
            scale = np.exp(-step * ((stretch + _RADII) % size[1] - _RADII))
            # A power spectrum is the same after half a turn, so both angles are proposed.
            for half in 0, np.pi:
                yield similarity(np.pi * turn / _ANGLES + half, scale, mirrored)


def _log_polar(image: Array) -> Array:
    """Return the log amplitude spectrum on axes of angle and log frequency, less its trend."""
    side = 2 * max(image.shape)
    windowed = (image - image.mean()) * taper_2d(image.shape, min(image.shape) / 4)
    logs = np.log(np.abs(fft.fft2(windowed, (side, side))) + 1e-20)
    angles, radii = np.pi * np.arange(_ANGLES) / _ANGLES, side * np.geomspace(*_BAND, _RADII)
    points = np.outer(np.sin(angles), radii), np.outer(np.cos(angles), radii)
    polar = ndimage.map_coordinates(logs, points, order=1, mode="grid-wrap")
    return polar - ndimage.gaussian_filter(polar, _PEAKS + 1, mode=("wrap", "nearest"))


def best_match(image: Array, reference: Array, matrices: list[Array]) -> Placement | None:
    """Return the placement under which an image best matches a reference.

    Its matrix is one of ``matrices``. The result is None if no match is better than chance.
    """
    binning = max(-(-max(reference.shape) // _SIDE) // 2, 1)
    small_image, small_reference = (block_means(x, binning) for x in (image, reference))
    correlator, trials = Correlator(small_reference.shape), []
    wanted = correlator.features(small_reference)
    for matrix in matrices:
        candidate = Placement(small_reference.shape, matrix, center_of(small_image.shape))
        shift, likeness = correlator.match(
            correlator.features(candidate.image(small_image)), wanted
        )
        trials.append((likeness, matrix, shift))
    likeness, matrix, shift = max(trials, key=lambda trial: trial[0])
    if likeness < min(_SURE * correlator.chance, (1 + correlator.chance) / 2):
        return None
    centered = Placement(reference.shape, matrix, center_of(image.shape))
    return replace(centered, origin=centered.origin + matrix @ shift * binning)


def scene_likelihood(placed: Array, reference: Array, placement: Placement) -> PlacementLikelihood:
    """Return the likelihood of a change of placement, from the shifts that are left in tiles.

    ``placed`` is the camera's image on the first camera's pixels. The shifts are fitted by least
    squares without their outliers, and their scatter about the fit is taken as their error.
    """
    shape = np.array(reference.shape)
    sides = np.minimum(np.maximum(_TILE, shape // _MOST_TILES // 2), 2 * shape // 3)
    counts = np.clip(shape // sides + 1, 2, _MOST_TILES)
    starts = (
        np.linspace(0, n, k).astype(int).tolist()
        for n, k in zip(shape - sides, counts, strict=True)
    )
    correlator, places, shifts = Correlator(tuple(sides)), [], []
    for corner in product(*starts):
        window = moved(whole(tuple(sides)), *corner)
        tile, reference_tile = placed[window], reference[window]
        if np.isnan(tile + reference_tile).mean() > 0.5:
            continue
        if (
            correlator.match(*map(correlator.features, (tile, reference_tile)))[1]
            >= correlator.chance
        ):
            places.append(corner + center_of(tile.shape))
            shifts.append(shift_between(tile, reference_tile))
    if len(places) < _LEAST_TILES:
        return PlacementLikelihood.none()
    design, values = (
        placement.terms(np.transpose(places)).reshape(4, -1),
        np.transpose(shifts).ravel(),
    )
    kept = np.ones(len(values), bool)
    for _ in range(3):
        residuals = values - np.linalg.lstsq(design.T[kept], values[kept])[0] @ design
        scatter = np.sqrt(np.sum(residuals[kept] ** 2) / (kept.sum() - 4) + _LEAST_SCATTER**2)
        kept = np.abs(residuals) < _OUTLIER * max(1.5 * np.median(np.abs(residuals)), scatter / 2)
    weighted = design * kept / scatter**2
    return PlacementLikelihood(weighted @ design.T, weighted @ values)

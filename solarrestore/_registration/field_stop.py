"""Finds a field stop: a dark border that stays on the detector while the Sun moves behind it.

A limb looks the same in one frame, so the motion decides. The Sun's shift s between two frames is
measured well inside the lit field. The frames' misfit at a point p is then

    m(a) = (frame_1(p) - frame_2(p + a s))**2

summed over some pairs of frames. At a stop's edge m(0) is far below m(1), and at a limb it is not.
Right beside the edge, the Sun must also move by the whole of s: m(1) is below m(0) and m(1/2).
That tells a stop from the steady limb of a rotating globe, toward which the motion dies away.

Each stretch of the edge is judged on its own, so the sky beyond a limb inside a stop is kept. If
the Sun does not move, nothing is taken for a stop.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, median_image, ratio
from solarrestore._kernels.smoothing import box_mean
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.dark_border import DarkBorder, dark_border

_LEAST_SIDE, _SAMPLE = 48, 8  # pixels, and frames: enough to measure the motion, and to average it
_FLATTENED = 0.1  # of its steepest rise: an edge ends where the light rises by less
_WIDEST_EDGE = 1 / 8  # of the frame; a slower fall is vignetting, which a flat field corrects
_STRETCH, _BESIDE = 9, 5  # binned pixels: the length of edge in one verdict, and the band beside it
_LEAST_MOTION = 0.5  # pixels; the correlation does not tell a smaller shift from none
# A globe's features all move one way, so that their net shift exceeds this share of their path.
# Then the band must begin within this share of the radius from the edge, where a globe's motion is
# under half of that at its centre, and must fit the whole shift better than this share of it.
_ONE_WAY, _NEAR_LIMB, _MOST_LAG = 0.8, 0.12, 0.85
# A stretch stays on the detector if following the Sun raises its misfit by the first factor. It
# moves with the Sun if that lowers it by the second. The doubt is in favour of a limb.
_STAYS, _MOVES = 4, 1.25
_LEAST_STAYING = 0.2  # of the edge; the seeing can hold a shorter stretch of a limb still
# An edge that wavers by more than this share of its height, everywhere, is no stop's. The Sun's own
# contrast at half transmission is less.
_STEADY = 0.12


def find_stop(frames: Frames, correlator: Correlator) -> Array | None:
    """Return the mask of the pixels that a field stop darkens, or None if there is none."""
    if min(frames.shape) < _LEAST_SIDE or len(frames) < 2:
        return None
    binning, field = correlator.binning, whole(frames.shape)

    @cache
    def small(index: int) -> Array:
        return block_means(frames.read(index, field), binning, least=0)

    sample = spread_sample(len(frames), _SAMPLE)
    # Most bursts have no dark border, and two frames show that even if one is spoilt.
    if all(dark_border(small(index)) is None for index in (sample[0], sample[-1])):
        return None
    images = np.array([small(index) for index in sample])
    typical = median_image(images)
    if (border := dark_border(typical)) is None:
        return None
    images = _equally_bright(images, typical, border)
    edge = ndimage.binary_dilation(~border.dark) & border.dark
    wavering = median_image(np.abs(np.diff(images[:, edge], axis=0)))
    if np.mean(wavering < _STEADY * border.height) < _LEAST_STAYING:
        return None
    depth = ndimage.distance_transform_edt(~border.dark)
    if (width := _edge_width(typical, depth, border)) is None:
        return None
    inside = np.where(depth > width + 1, images, np.nan)
    moves = _moves(inside, binning)
    if not moves or not _moves_beside(inside, moves, depth, width):
        return None
    if (stopped := _staying(images, moves, edge)) is None:
        return None
    stopped &= depth <= width
    return stopped.repeat(binning, axis=0).repeat(binning, axis=1)[field]


def _equally_bright(images: Array, typical: Array, border: DarkBorder) -> Array:
    """Return images over their typical one's scale, so that haze does not pass for motion."""
    floor = border.threshold - border.height / 2
    lit = np.nansum((images - floor)[:, ~border.dark], axis=1, dtype=float)
    usual = np.nansum(
        (np.where(np.isnan(images), np.nan, typical) - floor)[:, ~border.dark], axis=1
    )
    return ((images - floor) * ratio(usual, lit)[:, None, None]).astype(np.float32)


def _edge_width(typical: Array, depth: Array, border: DarkBorder) -> int | None:
    """Return the pixels from the middle of the edge to the full light, unless it is too soft."""
    widest = max(int(_WIDEST_EDGE * min(typical.shape)), 3)
    near = (depth > 0) & (depth <= widest) & ~np.isnan(typical)
    rings = np.ceil(depth[near]).astype(int)
    profile = ratio(np.bincount(rings, typical[near]), np.bincount(rings))
    if len(profile) < 3:
        return None
    profile[0] = border.threshold
    rises = np.diff(profile)
    flat = np.flatnonzero(rises < _FLATTENED * np.maximum.accumulate(rises))
    return int(flat[0]) if flat.size else None


def _moves(inside: Array, binning: int) -> dict[int, Array]:
    """Map an image's index to the Sun's shift from there to the next, where that is plain."""
    correlator = Correlator(inside.shape[1:], binning=1)
    features = [correlator.features(image) for image in inside]
    shifts = [correlator.match(late, early)[0] for early, late in pairwise(features)]
    return {at: s for at, s in enumerate(shifts) if np.hypot(*s) * binning >= _LEAST_MOTION}


def _misfits(images: Array, moves: dict[int, Array], where: Array, shares: list[float]) -> Array:
    """Return m at some pixels for each share of the shift, from the pairs that hold all of them."""
    points, total = np.array(np.nonzero(where)), np.zeros((len(shares), where.sum()))
    for index, shift in moves.items():
        # Either frame of a pair may be the one that saw what the other has lost.
        for here, there, way in (index, index + 1, shift), (index + 1, index, -shift):
            places = (points + share * way[:, None] for share in shares)
            seen = [ndimage.map_coordinates(images[there], p, order=1, cval=np.nan) for p in places]
            squares = (np.array(seen) - images[here][where]) ** 2
            total += np.where(np.isnan(squares).any(axis=0), 0, squares)
    return total


def _moves_beside(inside: Array, moves: dict[int, Array], depth: Array, width: int) -> bool:
    """Tell whether the scene in a band beside the edge moves by the whole of the shifts."""
    shifts = np.array(list(moves.values()))
    may_rotate = np.hypot(*shifts.sum(axis=0)) > _ONE_WAY * np.hypot(*shifts.T).sum()
    if may_rotate and width > max(_NEAR_LIMB * depth.max(), 1):
        return False
    band, shares = (
        (depth > 0) & (depth <= width + _BESIDE),
        [0, _MOST_LAG if may_rotate else 0.5, 1],
    )
    # Interpolation smooths the noise, which would favour any shift over none.
    smooth = np.array([np.where(np.isnan(x), np.nan, box_mean(filled(x), 3)) for x in inside])
    still, lagging, followed = _misfits(smooth, moves, band, shares).sum(axis=1)
    return bool(followed < lagging and _MOVES * followed < still)


def _staying(images: Array, moves: dict[int, Array], edge: Array) -> Array | None:
    """Return the pixels whose nearest telling stretch of the edge stays on the detector."""
    misfits = np.zeros((2, *edge.shape), np.float32)
    misfits[:, edge] = _misfits(images, moves, edge, [0, 1])
    still, followed = (box_mean(misfit, _STRETCH) for misfit in misfits)
    stays, follows = edge & (followed > _STAYS * still), edge & (still > _MOVES * followed)
    if stays.sum() < _LEAST_STAYING * edge.sum():
        return None
    # Where the Sun moves along the edge, neither holds.
    nearest = ndimage.distance_transform_edt(~(stays | follows), None, False, return_indices=True)
    return stays[tuple(nearest)]

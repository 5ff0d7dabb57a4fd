"""Places a camera by the seeing that it shares with the first, however unlike their scenes are.

Simultaneous frames have the same image motion, and the same pattern of distortion. If the first
camera's pixel p lies at q = matrix @ (p - center) + origin on the other, then in each frame

    other_shift = matrix @ first_shift
    other_flow(q) = matrix @ first_flow(p)

`fit_motion` solves the first equation for the matrix, which gives the rotation, any mirror and
roughly the scale. `by_distortion` solves the second for the origin, by cross-correlation.

`seeing_likelihood` then refines both. Let m(p) be the first camera's whole displacement in a frame,
and e(p) the error of the placement. Once m is undone in the other camera's frame, that is still
displaced by

    e(p + m) - (e . grad) m

to first order. The mean of this over the frames cannot be told from the scene. The rest changes
with the seeing, and is fitted by the four terms of a small change of the placement.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import signal

from solarrestore._kernels.frames import Array, moved, spread_sample, whole
from solarrestore._kernels.gaps import ratio, sum_and_count
from solarrestore._registration.aligned import CELL, AlignedFrames
from solarrestore._registration.motion import MotionMeter
from solarrestore._registration.placement import (
    MIRROR,
    QUARTER_TURN,
    Placement,
    PlacementLikelihood,
    center_of,
)

# A fit must beat chance, and its own mirror image, by so many standard deviations.
_SIGMAS = 6
_WINDOW = 128  # pixels a side of the windows in which the motion is compared
_MOST_WINDOWS, _MOST_FRAMES = 4, 24  # windows along a side, and frames of a channel
# A measured shift follows the PSF's core in a scene with fine detail, and its centroid in a smooth
# one. The two differ by a few percent, so shifts give the scale no better than this.
_MOTION_SCALE = 0.03


@dataclass(frozen=True)
class MotionFit:
    """The matrix that takes the first camera's shifts to another's, and its relative error."""

    matrix: Array
    error: float

    def admits(self, matrix: Array) -> bool:
        """Tell whether another matrix agrees with this one, within the error of the fit."""
        apart = np.linalg.norm(np.linalg.solve(self.matrix, matrix) - np.eye(2), 2)
        return bool(apart < _SIGMAS * np.hypot(self.error, _MOTION_SCALE))


def fit_motion(camera_shifts: list[Array], first_shifts: list[Array]) -> MotionFit | None:
    """Fit a camera's shifts as the first camera's, turned, magnified and perhaps mirrored.

    Each list has an array of shifts for each of the camera's channels. The result is None unless
    the shifts clearly tell whether the camera is mirrored.
    """
    measured, first = (
        np.concatenate([s - s.mean(axis=0) for s in shifts])
        for shifts in (camera_shifts, first_shifts)
    )
    freedom, fits = 2 * (len(measured) - len(camera_shifts)) - 2, []
    if freedom < 2:
        return None
    for flip in np.eye(2), MIRROR:
        terms = [flip, QUARTER_TURN @ flip]
        design = np.transpose([(first @ term.T).ravel() for term in terms])
        factors = np.linalg.lstsq(design, measured.ravel())[0]
        fits.append(
            (np.sum((measured.ravel() - design @ factors) ** 2), np.tensordot(factors, terms, 1))
        )
    (misfit, matrix), (other_misfit, _) = sorted(fits, key=lambda fit: fit[0])
    variance = misfit / freedom + 1e-6
    if other_misfit - misfit < _SIGMAS**2 * variance:
        return None
    return MotionFit(matrix, float(np.sqrt(variance / np.sum((first @ matrix.T) ** 2))))


def by_distortion(
    camera_flows: list[Array],
    first_flows: list[Array],
    matrix: Array,
    shapes: tuple[tuple[int, int], ...],
) -> Placement:
    """Return the placement under which a camera's distortions best match the first camera's.

    Each list has an array of flows for each of the camera's channels. ``shapes`` are those of the
    camera and of the first. Without a clear match, the two centres are taken to coincide.
    """
    cells = [(-(-rows // CELL), -(-columns // CELL)) for rows, columns in shapes]
    coarse, match = Placement(cells[1], matrix, center_of(cells[0])), np.zeros((1, 1))
    for flows, first in zip(camera_flows, first_flows, strict=True):
        flows = np.einsum("ab,jb...->ja...", np.linalg.inv(matrix), flows).reshape(-1, *cells[0])
        first = (first - first.mean(axis=0)).reshape(-1, *cells[1])
        for component, first_component in zip(flows.astype(np.float32), first, strict=True):
            # The flows are smooth, so their gradients give a narrower peak than they do.
            for pair in zip(
                np.gradient(coarse.image(component)), np.gradient(first_component), strict=True
            ):
                match = match + signal.correlate(*map(np.nan_to_num, pair), method="fft")
    shift = np.unravel_index(match.argmax(), match.shape) - center_of(match.shape)
    shift *= match.max() > _SIGMAS * match.std()
    return Placement(shapes[1], matrix, center_of(shapes[0]) + matrix @ shift * CELL)


def seeing_likelihood(
    frames: AlignedFrames, first: AlignedFrames, placement: Placement
) -> PlacementLikelihood:
    """Return the likelihood of a change of placement, from the motion that is left in a channel.

    ``frames`` are the channel's, placed and read through the first channel's registration.
    ``first`` holds the first channel's simultaneous frames.
    """
    sides = np.minimum(frames.shape, _WINDOW)
    counts = np.minimum(frames.shape // sides, _MOST_WINDOWS)
    starts = (
        np.linspace(0, n, k).astype(int).tolist() if k > 1 else [int(n) // 2]
        for n, k in zip(frames.shape - sides, counts, strict=True)
    )
    sample, meter = spread_sample(len(frames), _MOST_FRAMES), MotionMeter(tuple(sides))
    informations, scores = [], []
    for corner in product(*starts):
        window = moved(whole(tuple(sides)), *corner)
        middles = np.s_[..., CELL // 2 :: CELL, CELL // 2 :: CELL]
        moves = np.array([frames.registration.displacement(j, window)[middles] for j in sample])
        responses = _responses(moves, np.mgrid[window][middles], placement)
        pairs, first_pairs = (
            _with_others(burst.stack(window, sample)) for burst in (frames, first)
        )
        for pair, known, response in zip(pairs, first_pairs, responses, strict=True):
            motion, cells = (
                meter.beyond(*pair, known),
                np.s_[..., : response.shape[2], : response.shape[3]],
            )
            information = np.einsum(
                "kayx,abyx,lbyx->klyx", response, motion.information[cells], response
            )
            informations.append(information.sum(axis=(2, 3)))
            scores.append(np.einsum("kayx,ayx->k", response, motion.score[cells]))
    # A frame lies farther from the mean of the others than from the mean of all, by 1 / share.
    share = 1 - 1 / len(sample)
    return _calibrated(
        np.reshape(informations, (-1, len(sample), 4, 4)),
        share * np.reshape(scores, (-1, len(sample), 4)),
    )


def _with_others(stack: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each frame, and the mean of the others."""
    total, count = sum_and_count(stack)
    for frame in stack:
        yield frame, ratio(total - np.nan_to_num(frame), count - ~np.isnan(frame))


def _responses(moves: Array, points: Array, placement: Placement) -> Array:
    """Return e(p + m) - (e . grad) m for each frame, term and cell, less the frames' mean."""
    responses = []
    for move in moves:
        terms = placement.terms(points + move)
        slopes = np.array(np.gradient(move, CELL, axis=(1, 2)))
        responses.append(terms - np.einsum("bayx,kbyx->kayx", slopes, terms))
    return np.array(responses) - np.mean(responses, axis=0)


def _calibrated(informations: Array, scores: Array) -> PlacementLikelihood:
    """Sum the likelihoods of all windows and frames, and widen the sum by their scatter.

    With A the summed information, the result has the information A B^-1 A. B is A plus the outer
    products of the scores that the best change leaves. Those are counted for each frame of each
    window, and again for each window as a whole: where the two scenes have their detail in
    different places, a window has the same error in all frames.
    """
    total = informations.sum(axis=(0, 1))
    change = np.linalg.pinv(total, 1e-9) @ scores.sum(axis=(0, 1))
    residuals = scores - informations @ change
    scatter = total + sum(
        part.T @ part for part in (residuals.reshape(-1, 4), residuals.sum(axis=1))
    )
    information = total @ np.linalg.pinv(scatter, 1e-9) @ total
    return PlacementLikelihood(information, information @ change)

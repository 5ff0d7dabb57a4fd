"""Finds which channels share a camera, and where each camera lies against the first.

A camera is first placed to a few pixels, by its scene if that resembles the first camera's
(`by_scene`), and otherwise by the seeing (`by_seeing`). Gauss-Newton steps then refine the
placement. Each solves

    (sum of the informations) @ change = sum of the scores

for the four terms of a small change. The sums run over the `PlacementLikelihood` of each of the
camera's channels, and a weak prior. The inverse of the summed information is the covariance of the
placement. A rotation or a magnification that lies within twice its error of the expected one is
set to that.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from solarrestore._kernels.frames import (
    Array,
    Frames,
    FrameView,
    Window,
    grown,
    read_beyond,
    relative,
)
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.threads import Workers
from solarrestore._registration.aligned import AlignedFrames, Registration, normalised
from solarrestore._registration.by_scene import best_match, scene_likelihood, turns_and_scales
from solarrestore._registration.by_seeing import by_distortion, fit_motion, seeing_likelihood
from solarrestore._registration.placement import ORIENTATIONS, Placement, PlacementLikelihood

_MEAN_FRAMES = 24  # the most frames in a channel's mean image
_MOST_JUDGED = 8  # the most channels of a camera that are used to place it
# There are at most so many steps. One that is under this share of the error is the last.
_ROUNDS, _SETTLED = 6, 0.5
_PLAIN = 2  # standard deviations within which a turn or a scale is taken to be the plain one
_APART = 60  # the chi-squared, far beyond chance, at which a channel has a camera of its own
# Two cameras' shifts may differ by a few pixels, as one follows the PSF's core and the other its
# centroid. They contradict each other if they differ by more than so many pixels rms, and also by
# more than this share of the image motion.
_LEAST_ASTRAY, _ASTRAY = 2.0, 0.5
_LEAST_MOVES = 5  # fewer frames are too poor a reference for each other
_DEFECT_MARGIN = 8  # pixels around a window, from which its defects are filled in


@dataclass(frozen=True, eq=False)
class Simultaneous:
    """A further channel, whose frames were exposed together with some of the first channel's.

    ``registration`` is that of its ``frames`` among themselves, and ``exposures`` gives the
    position of each among the first channel's frames in use. ``scale`` is the `Placement.scale`
    that the headers imply. ``reference`` is a mean frame on the first camera. If
    ``shows_reference`` is set, the channel must show that scene, as a camera for phase diversity
    does. Otherwise it may show any scene. Channels of another ``camera`` never share a place.
    """

    frames: Frames
    registration: Registration
    exposures: Array
    scale: float
    reference: Array
    shows_reference: bool
    camera: Hashable = None

    @cached_property
    def mended(self) -> Frames:
        """The frames in use, in their own unit, with hot pixels and cosmic rays filled in."""
        # Any cloud stays in them, since it is divided out as the first channel shows it.
        own = replace(self.registration, transparency=None)
        plain = replace(own, defects=None, cosmic_rays=None)
        masked, intact = normalised(self.frames, own), normalised(self.frames, plain)

        def read(index: int, window: Window) -> Array:
            pixels = masked.read(index, window)
            if np.isnan(pixels).any():
                wide = grown(window, _DEFECT_MARGIN)
                pixels = filled(read_beyond(masked, index, wide))[relative(window, wide)]
                pixels[np.isnan(intact.read(index, window))] = np.nan
            return (
                pixels * np.float64(self.registration.gains[index])
                + self.registration.levels[index]
            )

        return FrameView(self.frames.shape, len(self.exposures), read)

    def aligned(self, placement: Placement, first: AlignedFrames) -> AlignedFrames:
        """Return the frames on the first channel's geometry, with their own levels and gains."""
        photometry = {
            key: getattr(self.registration, key) for key in ("levels", "gains", "ceilings")
        }
        shared = replace(first.registration.subset(self.exposures), defects=None, cosmic_rays=None)
        shared = replace(shared, indices=np.arange(len(self.exposures)), **photometry)
        return AlignedFrames(placement.view(self.mended), shared)


@dataclass(frozen=True)
class Placed:
    """A camera's placement, and its standard error in pixels at the first camera's corners."""

    placement: Placement
    error: float


def place_cameras(
    channels: list[Simultaneous], first: AlignedFrames, workers: Workers
) -> list[Placed | None]:
    """Return each channel's placement, or None if it shares neither scene nor seeing.

    Channels of one shape that were never exposed together are taken to be one camera's, such as the
    tunings of a scan, unless their frames rule that out. They then lie exactly alike.
    """
    cameras: list[list[Simultaneous]] = []
    for channel in channels:
        fitting = (camera for camera in cameras if all(map(partial(_may_share, channel), camera)))
        if (camera := next(fitting, None)) is None:
            cameras.append(camera := [])
        camera.append(channel)
    placements: dict[Simultaneous, Placed | None] = {}
    for camera in cameras:
        placed = _placed(camera, first, workers)
        if placed is not None and _is_astray(camera, placed.placement, first):
            placed = None
        if len(camera) == 1:
            placements[camera[0]] = placed
            continue
        for channel in camera:
            is_apart = placed is None or (
                channel.camera is None and _is_apart(channel, placed.placement, first, workers)
            )
            placements[channel] = (
                place_cameras([channel], first, workers)[0] if is_apart else placed
            )
    return [placements[channel] for channel in channels]


def _may_share(channel: Simultaneous, other: Simultaneous) -> bool:
    """Tell whether two channels could come from one camera."""
    is_alike = (channel.frames.shape, channel.shows_reference) == (
        other.frames.shape,
        other.shows_reference,
    )
    is_alike &= channel.camera == other.camera
    return is_alike and not np.isin(channel.exposures, other.exposures).any()


def _is_astray(channels: list[Simultaneous], placement: Placement, first: AlignedFrames) -> bool:
    """Tell whether the channels' own image motion contradicts the first channel's."""
    shifts = (first.registration.shifts[channel.exposures] for channel in channels)
    expected = np.concatenate([part - part.mean(axis=0) for part in shifts])
    measured = np.concatenate([channel.registration.shifts for channel in channels])
    measured = measured @ np.linalg.inv(placement.matrix).T
    # The test is skipped for frames out of focus, which move in their own way, and for frames that
    # are too faint or too few to show their motion.
    has_moved = (
        not channels[0].shows_reference and measured.std() > 0 and len(measured) >= _LEAST_MOVES
    )
    return bool(
        has_moved and (measured - expected).std() > max(_LEAST_ASTRAY, _ASTRAY * expected.std())
    )


def _is_apart(
    channel: Simultaneous, placement: Placement, first: AlignedFrames, workers: Workers
) -> bool:
    """Tell whether a channel cannot be from the camera that others have placed."""
    if _is_astray([channel], placement, first):
        return True
    likelihood = _likelihood(channel, placement, first, workers, channel.shows_reference)
    return likelihood.chi_squared >= _APART


def _likelihood(
    channel: Simultaneous,
    placement: Placement,
    first: AlignedFrames,
    workers: Workers,
    by_scene: bool,
) -> PlacementLikelihood:
    """Return what one channel's scene and seeing say of a change of its camera's placement."""
    frames, likelihood = channel.aligned(placement, first), PlacementLikelihood.none()
    if by_scene:
        likelihood = scene_likelihood(
            frames.mean(_MEAN_FRAMES, workers), channel.reference, placement
        )
    if len(frames) > 1 and not channel.shows_reference:
        simultaneous = AlignedFrames(first.frames, first.registration.subset(channel.exposures))
        likelihood += seeing_likelihood(frames, simultaneous, placement)
    return likelihood


def _placed(camera: list[Simultaneous], first: AlignedFrames, workers: Workers) -> Placed | None:
    """Return the placement that fits a camera's channels together, or None if none is found."""
    judged = sorted(camera, key=lambda channel: -len(channel.exposures))[:_MOST_JUDGED]
    placement, alike = _roughly_placed(camera, judged, first, workers)
    if placement is None:
        return None
    # This prior keeps the placement where the data say nothing. Its standard deviation is a quarter
    # of the field's radius, so the error then shows that the placement is unknown.
    prior = PlacementLikelihood(np.eye(4) * (4 / placement.radius) ** 2, np.zeros(4))
    for _ in range(_ROUNDS):
        each = (
            _likelihood(channel, placement, first, workers, channel is alike) for channel in judged
        )
        likelihood = sum(each, prior)
        change = np.linalg.solve(likelihood.information, likelihood.score)
        placement = placement.changed(change)
        errors = np.sqrt(np.diag(np.linalg.inv(likelihood.information)))
        if (np.abs(change) < _SETTLED * errors).all():
            break
    return Placed(_plainest(placement, camera[0].scale, errors), float(np.linalg.norm(errors)))


def _plainest(placement: Placement, scale: float, errors: Array) -> Placement:
    """Return a placement without any rotation or magnification that is within twice its error.

    The plain placement is turned by a multiple of 90 degrees, and has the expected ``scale``.
    """
    turn = (placement.angle + np.pi / 4) % (np.pi / 2) - np.pi / 4
    undone = np.array([turn * (1 if placement.mirrored else -1), scale / placement.scale - 1])
    undone *= placement.radius
    return placement.changed(np.r_[0, 0, undone * (np.abs(undone) < _PLAIN * errors[2:])])


def _roughly_placed(
    camera: list[Simultaneous], judged: list[Simultaneous], first: AlignedFrames, workers: Workers
) -> tuple[Placement | None, Simultaneous | None]:
    """Return a placement to a few pixels, and the channel whose scene gave it if any did."""
    shifts = [first.registration.shifts[channel.exposures] for channel in camera]
    motion = fit_motion([channel.registration.shifts for channel in camera], shifts)
    for channel in judged:
        mean = AlignedFrames(channel.frames, channel.registration).rough_mean(_MEAN_FRAMES, workers)
        matrices = [channel.scale * turn for turn in ORIENTATIONS]
        matrices += turns_and_scales(mean, channel.reference)
        if motion is not None:
            matrices = [*filter(motion.admits, matrices), motion.matrix]
        if placement := best_match(mean, channel.reference, matrices):
            # The channel's mean frame is displaced by the mean shift of its own exposures.
            offset = first.registration.shifts[channel.exposures].mean(axis=0)
            return placement.changed(np.r_[-offset, 0, 0]), channel
    if motion is None or camera[0].shows_reference:
        return None, None
    warped = [
        channel
        for channel in judged
        if channel.registration.flows is not None and first.registration.flows is not None
    ]
    return by_distortion(
        [np.asarray(channel.registration.flows) for channel in warped],
        [np.asarray(first.registration.flows)[channel.exposures] for channel in warped],
        motion.matrix,
        (camera[0].frames.shape, camera[0].reference.shape),
    ), None

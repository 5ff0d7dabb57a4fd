"""Registers a burst: finds the shifts, flows, levels and gains of a `Registration`.

The survey gives the levels, the gains, the pattern of any thin cloud and rough shifts. `refine`
then masks the detector's defects and undoes any rotation of the field. After that it repeats one
pass until the frames stop moving:

1. Each frame is read through the present registration, and compared with the mean of the other
   frames (`motion`).
2. The measured shift is added to the frame's shift. If the burst is distorted, the frame's flow is
   solved for anew (`distortion`).
3. The mean over the frames is taken off the shifts and the flows.

The last step defines the geometry. Seeing displaces each point at random about its true place, so
the frames' mean geometry is the best estimate of the Sun's.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np

from solarrestore._kernels.frames import Array, Frames, spread_sample, whole
from solarrestore._kernels.gaps import ratio, sum_and_count
from solarrestore._kernels.memory import gathered, scratch
from solarrestore._kernels.threads import Workers
from solarrestore._registration.aligned import AlignedFrames, Registration, normalised
from solarrestore._registration.clouds import measure_transparency
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.defects import find_cosmic_rays, find_defects
from solarrestore._registration.distortion import distortion_variances, smooth_field
from solarrestore._registration.motion import Motion, MotionMeter
from solarrestore._registration.photometry import levels_and_gains
from solarrestore._registration.survey import Survey
from solarrestore._registration.tracking import rotation, turned

_REFERENCE_FRAMES, _PROBED_FRAMES = 32, 8  # enough for a mean, and for the distortion's statistics
_MOST_KEPT = 1 << 26  # pixels of the reference's frames, which then need no second reading
# There are at most so many passes. One that moves the frames by fewer pixels rms is the last.
PASSES, _SETTLED = 4, 0.04
# Distorted frames stop at this many pixels, as the next pass would move them a third as far.
_DESTRETCHED = 0.2


def register(
    frames: Frames,
    surveyed: Survey,
    workers: Workers,
    destretch: bool,
    passes: int = PASSES,
    tolerance: float = _SETTLED,
) -> Registration:
    """Register the usable frames of a surveyed burst onto their mean geometry.

    A pass that shifts rigid frames by less than ``tolerance`` pixels is the last.
    """
    rough = rough_registration(frames, surveyed)
    if len(surveyed.usable) == 1:
        return rough
    return refine(frames, rough, workers, destretch, passes=passes, tolerance=tolerance)


def rough_registration(frames: Frames, surveyed: Survey) -> Registration:
    """Return the gains, the levels and the transparency, and the shifts to about a pixel."""
    usable = surveyed.usable
    shifts = surveyed.shifts[usable] - surveyed.shifts[usable].mean(axis=0)
    transparency = measure_transparency(frames.shape, surveyed)
    return Registration(
        usable,
        shifts,
        *levels_and_gains(surveyed, transparency),
        surveyed.ceilings[usable],
        transparency=transparency and transparency.subset(usable),
    )


def refine(
    frames: Frames,
    registration: Registration,
    workers: Workers,
    destretch: bool,
    quick: bool = False,
    passes: int = PASSES,
    tolerance: float = _SETTLED,
) -> Registration:
    """Find the detector's defects, the exact shifts and the distortion.

    ``quick`` is for stacking. It skips the search for cosmic rays, and makes a single pass unless
    the field rotates.
    """
    workers = workers.for_frames(frames.shape)
    shifts = registration.shifts - registration.shifts.mean(axis=0)
    defects = find_defects(normalised(frames, registration), shifts, workers)
    registration = replace(registration, shifts=shifts, defects=defects)
    if not quick:  # a stack only dilutes a cosmic ray, but a deconvolution would amplify it
        cosmic_rays = find_cosmic_rays(normalised(frames, registration), shifts, workers)
        registration = replace(registration, cosmic_rays=cosmic_rays)
    registration = _with_rotation(frames, registration, workers)
    is_turning = registration.turning is not None
    tolerance = _SETTLED if is_turning else tolerance
    for turn in range(PASSES if is_turning else 1 if quick else passes):
        better = _improve(frames, registration, workers, destretch, turn == 0 and not is_turning)
        change = _rms_change(registration, better)
        registration, destretch = better, better.flows is not None
        if change < (_DESTRETCHED if destretch else tolerance):
            break
    if (flows := registration.turning) is None:
        return registration
    flows += 0 if registration.flows is None else registration.flows
    return replace(registration, flows=flows, turning=None)


def _with_rotation(frames: Frames, registration: Registration, workers: Workers) -> Registration:
    """Undo any rotation of the field. It misleads the rough shifts, so find those anew."""
    angles = rotation(normalised(frames, registration), registration.shifts, workers)
    if angles is None:
        return registration
    cell, field, correlator = registration.cell, whole(frames.shape), Correlator(frames.shape)
    nodes = [(np.arange(-(-n // cell)) + 0.5) * cell - n / 2 for n in frames.shape]
    turning = gathered((turned(angle, *nodes) for angle in angles), len(angles))
    aligned = AlignedFrames(frames, replace(registration, turning=turning))
    middle = correlator.features(aligned.read(len(angles) // 2, field))

    def step(index: int) -> Array:
        return correlator.match(correlator.features(aligned.read(index, field)), middle)[0]

    shifts = registration.shifts + list(workers.map(step, range(len(angles))))
    return replace(aligned.registration, shifts=shifts - shifts.mean(axis=0))


def _rms_change(old: Registration, new: Registration) -> float:
    """Return how far a pass has moved the frames, in pixels rms along one axis."""
    variance = np.mean((new.shifts - old.shifts) ** 2)
    if new.flows is not None:
        before = repeat(0) if old.flows is None else old.flows
        variance += np.mean(
            [np.mean((a - b) ** 2) for a, b in zip(new.flows, before, strict=False)]
        )
    return float(np.sqrt(variance))


def _improve(
    frames: Frames, registration: Registration, workers: Workers, destretch: bool, first: bool
) -> Registration:
    """Make one pass: measure every frame against the mean of the others, and move it.

    The ``first`` pass reads the frames at whole pixels, without interpolation.
    """
    aligned = AlignedFrames(frames, registration, interpolate=not first)
    field, meter = whole(frames.shape), MotionMeter(frames.shape)
    sample = spread_sample(len(aligned), _REFERENCE_FRAMES)
    read = partial(aligned.read, window=field, binning=meter.binning)
    images: Iterable[Array] = workers.map(read, sample)
    kept: dict[int, Array] = {}
    if len(sample) * np.prod(frames.shape) <= _MOST_KEPT * meter.binning**2:
        kept = dict(zip(sample, images := list(images), strict=True))
    total, count = sum_and_count(images)
    mean = ratio(total, count)

    def measure(index: int) -> Motion:
        frame = kept[index] if index in kept else read(index)
        # A frame is left out of its reference, where its own noise would hold it in place.
        if index in sample:
            missing = np.isnan(frame)
            others = ratio(total - np.where(missing, 0, frame), count - ~missing)
        else:
            others = mean
        motion = meter.measure(frame, others, destretch)
        # A frame lies farther from the mean of the others than from the mean of all, by 1 / share.
        share = 1 - (index in sample) / len(sample)
        score = motion.score * np.float32(share)
        if destretch and registration.flows is not None:
            # The score is for the distortion that is left, but the prior is on the whole flow.
            score += (motion.information * registration.flows[index]).sum(axis=1)
        return Motion(share * motion.shift, score, motion.information)

    probes = spread_sample(len(aligned), _PROBED_FRAMES)
    probed = dict(zip(probes, workers.map(measure, probes), strict=True))
    variances = None
    if destretch:
        variances = distortion_variances(
            np.array([motion.score for motion in probed.values()]),
            np.array([motion.information for motion in probed.values()]),
        )
        destretch = variances is not None

    flows = None if variances is None else scratch((len(aligned), *probed[0].score.shape))

    def solve(index: int) -> Array:
        motion = probed.pop(index, None) or measure(index)
        if flows is not None and variances is not None:
            flows[index] = smooth_field(motion.score, motion.information, variances)
        return motion.shift

    steps = list(workers.map(solve, range(len(aligned)), "Aligning"))
    shifts = registration.shifts - aligned.leftover_shifts + steps
    if flows is not None:
        flows -= flows.mean(axis=0)
        drift = flows.mean(axis=(2, 3))
        flows -= drift[..., None, None]
        shifts += drift
    return replace(registration, shifts=shifts - shifts.mean(axis=0), flows=flows)

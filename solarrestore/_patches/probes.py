"""The few regions of a burst from which its noise, optics and seeing are measured."""

from dataclasses import dataclass

import numpy as np

from solarrestore._kernels.fourier import Plane
from solarrestore._kernels.frames import Array, Window, enclosing, relative, spread_sample, whole
from solarrestore._kernels.gaps import faded, filled, mean_image
from solarrestore._kernels.noise import Spectra, measure_spectra
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._optics.hypotheses import Hypotheses
from solarrestore._optics.inference import Motion, SeeingPosterior
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.settings import BurstSettings
from solarrestore._registration import AlignedFrames
from solarrestore._registration.distortion import without_turn

LARGEST_PATCH = 256  # pixels; a larger one gains no accuracy
_FINE, _BROAD = 5, 15  # pixels: structure between these scales is above noise and vignetting
_MOST_MISSING, _LEAST_AREA = 0.1, 0.25  # of a pixel's frames, unless that leaves so little area
_LEAST_SHARED, _LEAST_FRAMES = 0.6, 4  # of the field in a probed frame, unless fewer show so much
_FEW_FRAMES = 3  # which show where the structure lies
_MOST_FLOWS = 16  # of the frames; each holds many independent places
_CUTOFF_PER_REACH, _CUTOFF_PER_SPECKLE_REACH = 2, 1.8
_CUTOFFS = 0.1, 0.85  # cycles a pixel: telescopes sample lambda/D with 1.2 to 10 pixels


@dataclass(frozen=True)
class Probes:
    """Regions, those with the most structure first; some frames of each; and their spectra."""

    windows: list[Window]
    stacks: list[Array]
    spectra: Spectra

    @property
    def likely_cutoff(self) -> float:
        """A guess at the diffraction limit, from where the object sinks into the noise.

        That is at 0.4 to 0.7 of the limit. Too low a guess loses detail outright, while too high
        a one costs little, so the guess leans high.
        """
        by_mean = _CUTOFF_PER_REACH * self.spectra.reach
        by_speckles = _CUTOFF_PER_SPECKLE_REACH * self.spectra.speckle_reach
        return float(np.clip(max(by_mean, by_speckles), *_CUTOFFS))


def probe(
    frames: AlignedFrames,
    workers: Workers,
    size: int = LARGEST_PATCH,
    n_regions: int = 4,
    n_frames: int = 48,
) -> Probes:
    """Read and measure at most so many regions and frames."""
    # Frames that have drifted far would be mostly gaps, whose filling passes for signal.
    shared = np.prod(np.clip(1 - np.abs(frames.registration.shifts) / frames.shape, 0, 1), axis=1)
    near = np.flatnonzero(shared >= min(_LEAST_SHARED, np.sort(shared)[-_LEAST_FRAMES:][0]))
    windows, sample = (
        _regions(frames, size)[:n_regions],
        near[spread_sample(len(near), n_frames)].tolist(),
    )
    stacks = list(workers.map(lambda window: _without_gaps(frames.stack(window, sample)), windows))
    return Probes(windows, stacks, measure_spectra(stacks, workers))


def seeing_by_motion(
    frames: AlignedFrames, optics: Seeing, settings: BurstSettings
) -> SeeingPosterior:
    """Return what is known of the seeing from the statements and the frames' registration."""
    registration, side = frames.registration, float(np.sqrt(np.prod(frames.shape)))
    prior = SeeingPosterior(optics, Hypotheses.of(settings.stated, optics.cutoff, side))
    if len(frames) < _LEAST_FRAMES:
        return prior
    # A steady drift is the telescope's.
    trend = np.c_[np.ones(len(frames)), registration.indices]
    jitter = registration.shifts - trend @ np.linalg.lstsq(trend, registration.shifts)[0]
    distortion = None
    if (flows := registration.flows) is not None:
        sample = spread_sample(len(flows), _MOST_FLOWS)
        distortion = float(np.mean([np.mean(without_turn(flows[i]) ** 2) for i in sample]))
    freedom = 2 * (len(frames) - 2)
    return prior.given_motion(Motion(float(np.sum(jitter**2) / freedom), distortion, side, freedom))


def _regions(frames: AlignedFrames, size: int) -> list[Window]:
    sides = [min(n, size) for n in frames.shape]
    rows, columns = (
        [slice(start, start + side) for start in range(n % side // 2, n - side + 1, side)]
        for n, side in zip(frames.shape, sides, strict=True)
    )
    windows = [(down, across) for down in rows for across in columns]
    if len(windows) > 1:
        field = whole(frames.shape)
        mean = mean_image(frames.read(i, field) for i in spread_sample(len(frames), _FEW_FRAMES))
        windows.sort(key=lambda window: -_structure(mean[window]))
    return windows


def richest_of(frames: AlignedFrames, windows: list[Window]) -> Window:
    """Return the window in which the frames show the most structure."""
    around = enclosing(windows)
    mean = mean_image(frames.stack(around, spread_sample(len(frames), _FEW_FRAMES)))
    return max(windows, key=lambda window: _structure(mean[relative(window, around)]))


def _structure(image: Array) -> float:
    detail = box_mean(filled(image), _FINE) - box_mean(filled(image), _BROAD)
    return float(np.median(np.abs(detail) * ~np.isnan(image)))


def _without_gaps(stack: Array) -> Array:
    missing, mean = np.isnan(stack), filled(mean_image(stack))
    np.copyto(stack, mean, where=missing)
    # Filled pixels repeat from frame to frame and would pass for signal: fade them out.
    weight = faded(missing.mean(axis=0) > _MOST_MISSING)
    if weight.mean() < _LEAST_AREA:
        weight = faded(np.asarray(missing.all(axis=0)))
    smooth = box_mean(box_mean(mean, _BROAD), _BROAD)
    stack -= smooth
    stack *= weight / max(Plane(weight.shape).rms(weight), 0.1)
    return np.add(stack, smooth, out=stack)

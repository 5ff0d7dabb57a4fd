"""A camera's faint faults: stripes along its rows and columns, and a pattern fixed on it.

Frame j is modelled as

    frame_j(y, x) = sun_j(y, x) + rows_j(y) + columns_j(x) + pattern(y, x) + noise

Each fault is taken to be white. Its power N is measured at the finest scales, where the Sun's power
S(k) has faded. A Wiener filter in the cosine basis then estimates it:

    fault(k) = data(k) N / (S(k) + N)

For stripes, the data are each frame's means along its rows or columns; where S < N, they get the
slightly larger share 1 - S / (2 N). For the pattern, the data are the mean frame. What the filter
leaves of a fault lies below the Sun's own power in the frames, so no restorer amplifies it beyond
that.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage, special

from solarrestore._kernels.fourier import RING_WIDTH, Rings
from solarrestore._kernels.frames import (
    Array,
    Frames,
    FrameView,
    Window,
    moved,
    read_beyond,
    spread_sample,
    whole,
)
from solarrestore._kernels.gaps import filled, mean_image, robust_spread
from solarrestore._kernels.noise import finest_scale
from solarrestore._kernels.threads import Workers
from solarrestore._registration.mending import Mending
from solarrestore._registration.survey import Survey

_PROBE_SIDE, _PROBED_FRAMES, _MEAN_FRAMES = 512, 16, 256
_LEAST_SIDE, _LEAST_FRAMES = 48, 4  # with fewer rows or frames, chance hides any fault
_SIGMAS = 4  # by which a fault must stand out from chance
# The log of the ratio of two robust variances, of n values each, has this variance over n.
_LOG_VARIANCE = 14
_LEAST_PATTERN = 0.3  # of the noise's variance in the mean frame; less changes no restoration
# A pattern is the detector's if aligning the frames lowers its power by this factor.
_ON_DETECTOR = 1.5
_ORDER = 4  # of the differences that leave only the finest scales of a profile
_MOST_SIGMAS = 5  # no correction is larger, so that a sharp edge leaves no mark


@dataclass(frozen=True)
class Camera:
    """What to subtract: a fixed ``pattern``, and each frame's ``stripes`` along either axis.

    ``stripes`` maps the axis across which they alternate to a profile for each frame. ``fixed``,
    ``changing`` and ``noise`` are standard deviations in the frames' unit: of the faults that all
    frames share, of the stripes that differ between frames, and of the noise. ``needs_calibration``
    says that the fixed faults exceed the noise of the mean frame. The faults lie on the detector,
    so they are taken off before the survey's ``mending`` turns any frame back.
    """

    pattern: Array | None = None
    stripes: dict[int, Array] = field(default_factory=dict)
    fixed: float = 0.0
    changing: float = 0.0
    noise: float = 0.0
    needs_calibration: bool = False
    mending: Mending = field(default_factory=Mending)

    def removed_from(self, frames: Frames) -> Frames:
        """Return the frames without these faults, and mended."""
        frames = self.mending.masked(frames)

        def read(index: int, window: Window) -> Array:
            pixels = frames.read(index, window)
            if self.pattern is not None:
                pixels -= self.pattern[window]
            for axis, profiles in self.stripes.items():
                pixels -= np.expand_dims(profiles[index, window[axis]], 1 - axis)
            return pixels

        is_sound = self.pattern is None and not self.stripes
        clean = frames if is_sound else FrameView(frames.shape, len(frames), read)
        return Mending(turned=self.mending.turned).applied_to(clean)


def measure_camera(
    frames: Frames,
    surveyed: Survey,
    workers: Workers,
    cutoff: float | None = None,
    is_interpolated: bool = False,
) -> Camera:
    """Find a camera's faults. ``cutoff`` is the diffraction limit in cycles a pixel, if known.

    No pattern is sought in a mosaic that ``is_interpolated``, whose aliases would pass for one.
    """
    usable, mending = surveyed.usable, surveyed.mending
    if min(frames.shape) < _LEAST_SIDE or len(usable) < 2:
        return Camera(mending=mending)
    upright, frames = mending.applied_to(frames), mending.masked(frames)
    sides = np.minimum(frames.shape, _PROBE_SIDE)
    window = moved(whole(tuple(sides)), *((frames.shape - sides) // 2).tolist())
    sample = usable[spread_sample(len(usable), _PROBED_FRAMES)].tolist()
    probes = list(workers.map(lambda index: frames.read(index, window), sample))
    finest = finest_scale(probes[0] - probes[1])
    finest = finest[~np.isnan(finest)]
    noise = robust_spread(finest) / np.sqrt(2) if finest.size else 0.0
    stripes, fixed, changing = {}, 0.0, 0.0
    for axis in (axis for axis in (0, 1) if stripe_excess(probes, axis) > 1):
        stripes[axis], steady, varying = _stripes(frames, usable, axis, workers)
        fixed, changing = np.hypot(fixed, steady), np.hypot(changing, varying)
    pattern = None
    shifts = np.rint(surveyed.shifts[sample] - np.median(surveyed.shifts[sample], axis=0)).astype(
        int
    )
    may_show = len(usable) >= _LEAST_FRAMES and not is_interpolated
    if may_show and (power := _pattern_power(probes, len(usable))):
        pairs = zip(sample, shifts.tolist(), strict=True)
        aligned = [read_beyond(upright, index, moved(window, *shift)) for index, shift in pairs]
        # Without motion, only the optics can say that the finest detail is not the Sun's.
        if power > _ON_DETECTOR * _pattern_power(aligned, len(usable)) or (cutoff or 1) < 0.5:
            plain = Camera(stripes=stripes).removed_from(frames)
            some = usable[spread_sample(len(usable), _MEAN_FRAMES)].tolist()
            mean = mean_image(workers.map(lambda i: plain.read(i, whole(frames.shape)), some))
            pattern, fixed = _white_part(filled(mean), power), np.hypot(fixed, np.sqrt(power))
    needs_calibration = bool(fixed**2 > noise**2 / len(usable))
    return Camera(
        pattern, stripes, float(fixed), float(changing), noise, needs_calibration, mending
    )


def stripe_excess(images: list[Array], axis: int, order: int = _ORDER) -> float:
    """Return how strong the stripes along rows (axis 0) or columns are; above 1 they are real.

    Each row is summed plainly, and also with the weights of the first three cosines along it. A
    stripe cancels in the weighted sums, whereas noise and the Sun's fine detail do not. The result
    is the ratio of the two kinds of sums' variances from row to row, over the most that chance
    gives.
    """
    length, along = images[0].shape[axis], np.arange(images[0].shape[1 - axis]) + 0.5
    waves = np.cos(np.pi * np.outer(along, np.arange(4)) / len(along)) * np.sqrt([1, 2, 2, 2])
    profiles = [np.diff(np.moveaxis(filled(x), axis, 0) @ waves, order, axis=0) for x in images]
    plain, *weighted = (robust_spread(values) ** 2 for values in np.concatenate(profiles).T)
    floor = (np.finfo(np.float32).eps * len(along) * np.nanmax(np.abs(filled(images[0])))) ** 2
    chance = max(np.exp(_SIGMAS * np.sqrt(_LOG_VARIANCE / length)), 2)
    return float(plain / (chance * (np.mean(weighted) + floor) + 1e-300))


def _stripes(
    frames: Frames, usable: Array, axis: int, workers: Workers
) -> tuple[Array, float, float]:
    """Return each frame's stripes, and the size of those that stay and of those that change."""

    def profile(index: int) -> Array:
        return filled(frames.read(index, whole(frames.shape))).mean(axis=1 - axis, dtype=float)

    profiles = np.array(list(workers.map(profile, usable.tolist())))
    mean = profiles.mean(axis=0, keepdims=True)
    (steady, mean_variance), (varying, varying_variance) = (
        _stripes_in(part) for part in (mean, profiles - mean)
    )
    stripes = np.zeros((len(frames), profiles.shape[1]), np.float32)
    stripes[usable] = steady + varying
    # The changing stripes do not average out of the mean profile entirely.
    steady_variance = max(mean_variance - varying_variance / (len(usable) - 1), 0)
    return stripes, float(np.sqrt(steady_variance)), float(np.sqrt(varying_variance))


def _stripes_in(profiles: Array) -> tuple[Array, float]:
    """Return the part of some profiles that is not the Sun's, and its variance."""
    gain = np.linalg.norm(np.diff(np.eye(2 * _ORDER + 1)[_ORDER], _ORDER))
    variance = (robust_spread(np.diff(profiles, _ORDER)) / gain) ** 2
    modes = fft.dct(profiles, norm="ortho")
    power = np.mean(modes**2, axis=0)
    power[0] = power[1:].max()
    # The power is smoothed in its logarithm, which follows a steep spectrum and is hardly lifted by
    # a periodic stripe. The digamma term undoes the bias of a mean of logarithms.
    smooth = np.exp(ndimage.gaussian_filter1d(np.log(power + 1e-300), 2 + 4 / len(profiles)))
    smooth *= np.exp(np.log(len(profiles) / 2) - special.digamma(len(profiles) / 2))
    scene = np.maximum(np.minimum.accumulate(smooth) - variance, 0)
    share = np.where(
        scene > variance,
        variance / (scene + variance + 1e-300),
        1 - scene / (variance * 2 + 1e-300),
    )
    share[0] = 0
    limit = _MOST_SIGMAS * np.sqrt(variance)
    return np.clip(fft.idct(modes * share, norm="ortho"), -limit, limit), variance


def _pattern_power(images: list[Array], total: int) -> float:
    """Return the variance that some images share at the finest scale, or 0 if it does not matter.

    The sum of the even and the odd images holds the pattern and the noise, and their difference the
    noise alone. ``total`` is the number of frames over which a restorer averages the noise.
    """
    count = len(images) // 2 * 2
    even, odd = (finest_scale(np.mean(images[start:count:2], axis=0)) for start in (0, 1))
    seen = ~np.isnan(even + odd)
    if not seen.any():
        return 0.0
    both, noise = (robust_spread((even + sign * odd)[seen] / 2) ** 2 for sign in (1, -1))
    least = max(_LEAST_PATTERN * count / total, _SIGMAS * np.sqrt(2 * _LOG_VARIANCE / seen.sum()))
    return both - noise if both - noise > least * noise else 0.0


def _white_part(image: Array, power: float) -> Array:
    """Return the Wiener estimate of a white pattern of some variance in an image."""
    modes = fft.dctn(image.astype(float), norm="ortho")
    radius = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in image.shape)))
    rings = Rings(radius, max(RING_WIDTH / min(image.shape), 1 / 256), np.ones(1))
    share = np.minimum(1 / rings.spread(rings.mean(modes**2) / power), 1)
    share[0, 0], limit = 0, _MOST_SIGMAS * np.sqrt(power)
    return np.clip(fft.idctn(modes * share, norm="ortho"), -limit, limit).astype(np.float32)

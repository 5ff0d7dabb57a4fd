"""Whether a dark is on the scale of the frames that it is taken from.

Siril and PixInsight store masters as floats from 0 to 1, and one capture program shifts a camera's
12 bits to the top of 16 where another does not. No header says so, but the values may.
"""

from typing import NamedTuple

import numpy as np

from solarrestore._calibration import patterns
from solarrestore._calibration.masters import is_whole
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import robust_spread
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning

_SAMPLE_SIDE = 256  # pixels along each axis, from which levels are taken
_FAINTEST = 5  # percent of a frame: a whole disc leaves more sky than this in the corners
_DRIFT = 0.2  # of its level, by which a camera's bias may have moved since the dark was taken
_SIGMAS = 5  # of the noise, by which a pixel without light may lie below the dark
_EIGHT_BITS = 255  # the least range that a program scales to 1
_LEAST_FACTOR = 4  # two bits: the least by which converters and their files differ
_LEAST_VALUES = 6  # so many different whole numbers are not all multiples of 4 by chance
# A master that is right leaves a share of up to 1, and one that is off by 4 has 4 or 1/4.
_MOST_SHARE, _LEAST_SHARE = 2.5, 0.35
# A true dark is not this much rougher than a frame, which has the same pattern and more noise.
_ROUGHER = 1.1


class Sampled(NamedTuple):
    """One of the frames that a master dark was combined from, and whether it was the only one."""

    frame: Array
    is_alone: bool


def check_scale(dark: Array, name: str, source: Sampled | None, frame: Array, of: str) -> bool:
    """Warn if a dark is surely on another scale than a frame, and tell whether it passed.

    ``dark`` is the master or a level. Without its ``source``, only its level is judged.
    ``name`` and ``of`` are what the message calls the dark and the frames.
    """
    darks, values = _sample(np.broadcast_to(dark, frame.shape)), _sample(frame)
    seen = ~(np.isnan(darks) | np.isnan(values))
    if not seen.any() or np.median(darks[seen]) <= 0:
        return True
    darks, values = darks[seen], values[seen]
    sign = _above(darks, values, patterns.roughness(frame), of)
    if source is not None:
        sign = sign or _up_to_one(darks, values, of) or _in_steps(source, values, of)
        sign = sign or _by_pattern(dark, frame, of)
    if sign:
        warn(
            f"The {name} seems to be on another scale than {of}: {sign}. Multiply it onto their "
            "scale, or take darks with the same program, bit depth, gain and offset.",
            CalibrationWarning,
        )
    return not sign


def _sample(image: Array) -> Array:
    # An odd step meets all the colours of a mosaic.
    down, across = (length // _SAMPLE_SIDE | 1 for length in image.shape)
    return image[::down, ::across].astype(float).ravel()


def _above(darks: Array, values: Array, noise: float, of: str) -> str:
    """Return what shows a dark that is brighter than the frames."""
    is_lit = values > values.min()  # the lowest value may be a centring program's padding
    darks, values = (darks[is_lit], values[is_lit]) if is_lit.any() else (darks, values)
    below = darks - values > np.maximum(_DRIFT * darks, _SIGMAS * noise)
    if 100 * below.mean() <= _FAINTEST:
        return ""
    return (
        f"it lies at {np.median(darks):.4g}, but {below.mean():.0%} of the pixels of {of} lie "
        f"around {np.median(values[below]):.4g}, and so become negative"
    )


def _up_to_one(darks: Array, values: Array, of: str) -> str:
    """Return what shows a bias that was scaled from 0 to 1, beside frames in counts.

    A faint dark current may also lie under 1. But it scatters about as much as its level, or else
    would be brighter than the frames if it were multiplied by their range.
    """
    level, floor = float(np.median(darks)), np.percentile(values, _FAINTEST)
    if darks.min() < 0 or darks.max() > 1 or robust_spread(darks) > level / 2 or is_whole(darks):
        return ""
    full_range = max(2 ** np.ceil(np.log2(max(values.max(), 1))), _EIGHT_BITS)
    if values.max() < _LEAST_FACTOR or (1 - _DRIFT) * level * full_range > floor:
        return ""
    return (
        f"it runs from 0 to 1, as Siril and PixInsight store masters, beside values of up to "
        f"{values.max():.5g} in {of}, so the bias stays. For 16 bits the factor is 65535"
    )


def _in_steps(source: Sampled, values: Array, of: str) -> str:
    """Return what shows that the bits of the dark and of the frames were shifted differently."""
    dark_step, frame_step = _step(_sample(source.frame)), _step(values)
    # A lone dark may be an average that was rounded, which has finer steps than its frames had.
    is_finer = frame_step >= _LEAST_FACTOR * dark_step and not source.is_alone
    if not (dark_step and frame_step and (is_finer or dark_step >= _LEAST_FACTOR * frame_step)):
        return ""
    return f"its values come in steps of {dark_step}, but those of {of} in steps of {frame_step}"


def _step(values: Array) -> int:
    """Return the highest power of two that divides some whole numbers, or 0 if they do not tell."""
    distinct = np.unique(values[np.abs(values) < np.iinfo(np.int32).max])
    if len(distinct) < _LEAST_VALUES or not is_whole(distinct):
        return 0
    bits = int(np.bitwise_or.reduce(distinct.astype(np.int64)))
    return bits & -bits


def _by_pattern(dark: Array, frame: Array, of: str) -> str:
    """Return what shows that the frames hold the dark's fine structure at another strength."""
    share = patterns.share_of(dark, frame)
    if share is None or share.value < patterns.SURE * share.error:
        return ""
    is_weak = share.value > max(_MOST_SHARE, 1 + _SIGMAS * share.error)
    # A noisy dark also has a small share, but it is no rougher than the frames.
    is_rough = patterns.roughness(dark) > _ROUGHER * patterns.roughness(frame)
    if not (is_weak or (is_rough and share.value < _LEAST_SHARE)):
        return ""
    return f"its pattern from pixel to pixel is {share.value:.2g} times as strong in {of}"

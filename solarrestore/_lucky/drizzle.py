"""Adds to a stack the detail that its frames' pixels hold, but that interpolation loses.

What the stack S leaves of each frame's own pixels d_j is drizzled onto the image's grid
(`solarrestore._registration.drizzle`), under the stack's weights w:

    F = S + c sum_j w_j W_j' (d_j - W_j S) / sum_j w_j,  where c = upsample**2 / share.

The aliases cancel in that sum, since each frame falls on the pixels in another way. The same sum
with alternating signs holds only the noise N of F. A Wiener filter then keeps the detail that
stands above it, and undoes the blur M of a pixel's area:

    image = S + (1 - P_N / P_F) (F / M - S).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import RING_WIDTH, Rings, cosine_frequencies
from solarrestore._kernels.frames import Array, grown, magnified, moved, whole
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.noise import last_signal
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.upsampling import repeated, upsampled
from solarrestore._lucky.stack import weights_of
from solarrestore._registration import AlignedFrames
from solarrestore._registration.drizzle import Drops, pixel_mtf
from solarrestore._registration.resample import REACH

_RINGS = 48  # for each cycle a pixel of the frames; more would only be noisier
# A pixel's MTF has this value at the corner of the frames' spectrum. Dividing by less adds noise.
_LEAST_MTF = 0.4


class Drizzled(NamedTuple):
    """An image and its standard error, and the period down to which it shows the Sun.

    That period counts the frames' pixels.
    """

    image: Array
    error: Array
    finest: float


def drizzle(
    frames: AlignedFrames,
    chosen: Array,
    stack: tuple[Array, Array],
    upsample: int,
    workers: Workers,
) -> Drizzled:
    """Refine the stack of the chosen frames, given as its image and its standard error."""
    registration = frames.registration
    level, gain = registration.levels.mean(), registration.gains.mean()
    plain = upsampled(((filled(stack[0]) - level) / gain).astype(np.float32), upsample)
    detail, noise = _residuals(frames, chosen, plain, upsample, workers)

    radius, step = cosine_frequencies(plain.shape), max(1 / _RINGS, RING_WIDTH / min(frames.shape))
    rings = Rings(radius, step / upsample, np.ones(1))
    before, detail, noise = (fft.dctn(part, norm="ortho") for part in (plain, detail, noise))
    snr = rings.mean((before + detail) ** 2) / (rings.mean(noise**2) + 1e-30)
    last = last_signal(snr, rings.counts)
    shares = np.maximum(1 - 1 / np.maximum(snr, 1), 0) * (np.arange(len(snr)) <= last)
    passed = np.interp(radius, rings.radii, shares).astype(np.float32)
    blur = np.maximum(pixel_mtf(radius[:, 0], radius[0], upsample), _LEAST_MTF)
    image = plain + fft.idctn(passed * ((before + detail) / blur - before), norm="ortho")

    # The stack's noise is that of F within the frames' own spectrum, and an interpolated mosaic's
    # is about as large.
    in_stack = np.maximum(radius[:, :1], radius[:1]) < 0.5 * np.sqrt(frames.share) / upsample
    old, new = (
        np.sum((part * noise) ** 2) for part in (in_stack, passed / blur + (1 - passed) * in_stack)
    )
    error = repeated(stack[1], upsample) * np.sqrt(new / old if old else 1)
    image = np.where(repeated(np.isnan(stack[0]), upsample), np.nan, image)
    return Drizzled(registration.restored_units(image), error, 1 / (upsample * rings.radii[last]))


def _residuals(
    frames: AlignedFrames, chosen: Array, plain: Array, upsample: int, workers: Workers
) -> tuple[Array, Array]:
    """Return F - S and N."""
    # The drops along the edges need the stack a little beyond them.
    field, wide = grown(whole(frames.shape), REACH), np.pad(plain, upsample * REACH, "symmetric")
    inside = magnified(moved(whole(frames.shape), REACH, REACH), upsample)

    # Each region adds every second of its frames to the noise, and subtracts the others.
    signs = np.where(np.cumsum(chosen, axis=0) % 2, 1, -1).astype(np.int8) * chosen

    def dropped(index: int) -> tuple[Array, Array, Array]:
        drops, weight = Drops.of(frames, index, field, upsample), weights_of(chosen[index], frames)
        left = np.nan_to_num(drops.values - drops.sampled(wide)) * np.pad(weight, REACH)
        part, sign = drops.drizzled(left)[inside], weights_of(signs[index], frames) / weight
        return part, part * repeated(sign, upsample), weight

    detail, noise = np.zeros((2, *plain.shape), np.float32)
    weights = np.zeros(frames.shape, np.float32)
    for part, signed, weight in workers.map(dropped, range(len(frames)), "Drizzling"):
        detail += part
        noise += signed
        weights += weight
    scale = repeated(np.float32(upsample**2 / frames.share) / weights, upsample)
    return detail * scale, noise * scale

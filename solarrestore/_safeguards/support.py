"""Finds where the frames do not support a restored image, and returns to their plain stack there.

A restoration O amplifies what the frames hold. So in each octave of frequency, and around each
point, it should correlate with the stack S. And what S holds there should be the Sun's, so the
stacks A and B of the burst's early and late halves should agree on it. With < > a local mean,

    likeness = <O S> / sqrt(<O**2> <S**2>),    agreement = <A B> / <S**2>,

    unsupported = sum over the octaves of <O**2> (1 - likeness sqrt(agreement)).

Amplified noise and a Sun that changed fail the second test, and a method's own artefacts the first.
If the unsupported variance is an error, O is truer than S as long as that is under half of
<(O - S)**2>. Beyond that, the image fades into the stack.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, ratio, sum_and_count
from solarrestore._kernels.strips import cosine_modes, for_strips, from_modes
from solarrestore._kernels.threads import ONE_THREAD, Workers
from solarrestore._kernels.tiling import interpolated
from solarrestore._registration import AlignedFrames, Registration

CELL = 8
"""Pixels between the points at which support is judged."""
_OCTAVES = 0.7, 0.35, 0.175, 0.0875  # their middles, over the cut-off
_WINDOW, _LEAST_WINDOW = 5, 12  # the local mean's standard deviation, in lambda/D and in pixels
# Over this range of the unsupported share the image fades into the stack. What is all artefact
# reaches its end, though some of that lies outside the octaves.
_FADING = 0.5, 0.7
# The seeing is inferred from the whole field, and a changing Sun passes for poor seeing. So over
# this range of the share of the field that has changed, the rest of the image fades too.
_MOSTLY = 0.25, 0.5
# A stack of few frames keeps their speckles, which a restoration rightly does not. At so many
# frames, half of what the stack fails to support is forgiven. Poor seeing has more speckles, and
# adds the square of D/r0 over the second number to that count.
_FEW_FRAMES, _SPECKLED = 2.5, 3
_NEGLIGIBLE = 0.04  # of the field's contrast; a smaller error can hardly be seen or measured
_MOST_FRAMES = 256  # more would not improve the stack
_CHANGED = 0.6  # an agreement that speckles hardly fall below, in an octave clear of the noise


@dataclass(frozen=True)
class Stack:
    """The ``mean`` of ``count`` aligned frames, and half the ``difference`` of their halves."""

    mean: Array
    difference: Array
    count: int

    @classmethod
    def of(cls, frames: AlignedFrames, workers: Workers) -> Self:
        """Average the frames."""
        field, sample = whole(frames.shape), spread_sample(len(frames), _MOST_FRAMES)
        halves = sample[: len(sample) // 2] or sample, sample[len(sample) // 2 :]
        sums = [
            sum_and_count(workers.map(lambda index: frames.stack(field, [index])[0], half))
            for half in halves
        ]
        totals, counts = map(np.array, zip(*sums, strict=True))
        return cls.from_sums(totals, counts, frames.registration, workers)

    @classmethod
    def from_sums(
        cls, totals: Array, counts: Array, registration: Registration, workers: Workers
    ) -> Self:
        """Take each half's sum of normalised frames, and its number of them at each pixel."""
        mean, difference = np.empty(totals.shape[1:]), np.empty_like(totals[0])

        def divide(rows: slice) -> None:
            total, count = totals[:, rows], counts[:, rows]
            early, late = ratio(total, count)
            mean[rows] = registration.restored_units(ratio(total.sum(axis=0), count.sum(axis=0)))
            difference[rows] = np.nan_to_num(early - late) * (float(registration.gains.mean()) / 2)

        for_strips(divide, mean.shape, workers)
        return cls(mean, difference, len(registration.indices))


@dataclass(frozen=True)
class Fallback:
    """The stack's share in each `CELL` of an image.

    ``share`` is their mean over the Sun's structure, to which a featureless place adds nothing.
    ``has_changed`` tells that a change of the Sun is the likeliest cause, and the ``rejected``
    image may show another.
    """

    weights: Array
    share: float
    has_changed: bool = False
    rejected: Array | None = None

    def blend(self, image: Array, stack: Array) -> Array:
        """Return the image, faded into the stack."""
        return image + stack_weight(self, image.shape) * (filled(stack) - image)


def stack_weight(fallback: Fallback | None, shape: tuple[int, ...]) -> Array:
    """Return the stack's share in each pixel of an image."""
    if fallback is None:
        return np.zeros(shape, np.float32)
    return interpolated(fallback.weights[None], CELL, whole(shape))[0]


def fallback_for(
    image: Array,
    stack: Stack,
    cutoff: float,
    d_over_r0: float = 0.0,
    least: Fallback | None = None,
    workers: Workers = ONE_THREAD,
) -> Fallback | None:
    """Return where an image must give way to its stack, at ``least`` where another one does."""
    cutoff, seen = min(cutoff, 0.5), ~np.isnan(image + stack.mean)
    if not seen.any() or not (unit := float(stack.mean[seen].std())):
        return None
    width, level = max(_WINDOW / cutoff, _LEAST_WINDOW) / CELL, stack.mean[seen].mean()
    restored, mean, difference = (np.empty(image.shape, np.float32) for _ in range(3))

    def normalise(rows: slice) -> None:
        for part, out in (image, restored), (stack.mean, mean):
            out[rows] = np.where(seen[rows], (part[rows] - level) / unit, np.nan)
        difference[rows] = stack.difference[rows] / unit

    def local(term: Callable[..., Array], *images: Array) -> Array:
        cells = np.empty([-(-n // CELL) for n in image.shape], np.float32)

        def average(rows: slice) -> None:
            means = block_means(term(*(x[rows] for x in images)) * seen[rows], CELL, least=0)
            cells[rows.start // CELL :][: len(means)] = means

        for_strips(average, image.shape, workers)
        return ndimage.gaussian_filter(cells, width)

    def in_octave(middle: float) -> Sequence[Array]:
        """Return the unsupported variance, the stack's power and its halves' scatter."""
        sharp, plain, apart = from_modes(modes, partial(_octave, middle * cutoff), workers)
        power, plain_power, scatter = (local(np.square, x) for x in (sharp, plain, apart))
        plain_power += 1e-20
        likeness = local(np.multiply, sharp, plain) / np.sqrt(power * plain_power + 1e-30)
        agreement = np.maximum(1 - scatter / plain_power, 0)
        return power * (1 - np.maximum(likeness, 0) * np.sqrt(agreement)), plain_power, scatter

    for_strips(normalise, image.shape, workers)
    restored, mean = workers.map(filled, [restored, mean])
    modes = cosine_modes([restored, mean, difference], workers)
    unsupported, plain_powers, scatters = zip(*map(in_octave, _OCTAVES), strict=True)
    departure = local(lambda sharp, plain: (sharp - plain) ** 2, restored, mean)
    share = np.sum(unsupported, axis=0) / (departure + _NEGLIGIBLE**2)
    few = _FEW_FRAMES + (d_over_r0 / _SPECKLED) ** 2
    weights = np.interp(share * stack.count / (stack.count + few), _FADING, [0, 1])
    # Smoothing leaves the blend no steeper than the window.
    weights = ndimage.gaussian_filter(weights, 1).astype(np.float32)
    # Noise is strongest in the finest octave, which holds the most frequencies.
    steady = np.maximum((1 - _CHANGED) * np.array(plain_powers), scatters[0])
    changed = np.mean(weights * np.any(scatters > steady, axis=0))
    has_changed = bool(changed > weights.mean() / 2)
    weights = np.maximum(weights, np.interp(changed, _MOSTLY, [0, 1]), dtype=np.float32)
    weights = np.maximum(weights, least.weights) if least else weights
    if not weights.any():
        return None
    structure = np.sum(plain_powers, axis=0, dtype=float)
    return Fallback(weights, float(np.average(weights, weights=structure)), has_changed, restored)


def _octave(middle: float, frequency: Array) -> Array:
    """Return the window of an octave. The squares of neighbouring ones add up to 1."""
    distance = np.log2(np.maximum(frequency, 1e-9) / np.float32(middle))
    return np.cos(np.float32(np.pi / 2) * np.clip(distance, -1, 1))

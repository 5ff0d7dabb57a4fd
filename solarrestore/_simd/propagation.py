"""The compiled versions of `solarrestore._optics.propagation`.

A pupil has few samples, so the transforms are those of `parity`. Inside the kernels, OTFs are
folded as there.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numba import types

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import subroutine
from solarrestore._simd.lanes import LANES, empty, in_whole_groups, rint, zeros
from solarrestore._simd.parity import (
    fold_squares,
    folded,
    load_four,
    mixed,
    store_four,
    transform,
    unfold_squares,
    unfolded,
)
from solarrestore._simd.products import product

if TYPE_CHECKING:
    from solarrestore._optics.pupil import Pupil

_AT_ONCE = 8 * LANES  # wavefronts; the fields of many more would be large


def transfer_functions(pupil: "Pupil", modes: Array, count: int) -> Array:
    """Return the OTFs of some wavefronts."""
    optics = make_propagator(pupil, count, modes.shape[1])
    otfs = np.empty((modes.shape[2], 2 * count - 1, 2 * count - 1), np.complex64)
    for first in range(0, len(otfs), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        in_lanes, _ = forward(optics, in_whole_groups(modes[..., part]))
        unfold_squares(in_lanes, otfs[part].view(np.float32))
    otfs[:, count - 1, count - 1] = 1
    return otfs


def phase_gradient(pupil: "Pupil", modes: Array, slopes: Array) -> Array:
    """Carry a gradient from the OTFs back to the wavefronts' modes."""
    count = (slopes.shape[1] + 1) // 2
    optics = make_propagator(pupil, count, modes.shape[1])
    _, fields = forward(optics, in_whole_groups(modes))
    in_lanes = fold_squares(as_real(slopes), 2 * folded_shares(count))
    return by_wavefront(backward(optics, fields, in_lanes), modes.shape[2])


def as_real(otfs: Array) -> Array:
    """Return complex values as pairs of real ones along the last axis."""
    return np.ascontiguousarray(otfs, np.complex64).view(np.float32)


@lru_cache(maxsize=16)
def folded_shares(count: int) -> Array:
    """Return each folded frequency's share of the half plane: the axes are folded in twice."""
    along = np.where(np.arange(count), 1, 0.5)
    return np.outer(along, along).astype(np.float32).ravel()


def by_wavefront(gradient: Array, count: int) -> Array:
    """Return what `backward` gives as (parity, mode, wavefront)."""
    return gradient.swapaxes(1, 2).reshape(4, gradient.shape[2], -1)[..., :count]


class Propagator(NamedTuple):
    """The matrices that take a pupil's modes to the first few frequencies of its grid.

    ``clear`` are the samples of a quadrant that pass light. ``to_focus`` and ``to_frequency`` each
    stack a cosine and a sine transform; ``from_`` are the transposes.
    """

    clear: Array
    amplitude: Array
    to_phase: Array
    from_phase: Array
    to_focus: Array
    from_focus: Array
    to_frequency: Array
    from_frequency: Array


# numba's type for one of them.
PROPAGATOR = types.NamedTuple(
    [types.intp[::1], types.float32[::1], *6 * [types.float32[:, :, ::1]]], Propagator
)


@lru_cache(maxsize=16)
def make_propagator(pupil: "Pupil", frequencies: int, n_modes: int) -> Propagator:
    """Build the transforms for frequencies 0 to ``frequencies - 1``, in steps of 1 / across."""
    half_focus = (pupil.across + frequencies) // 2  # the least that does not alias
    focus = np.pi * (np.arange(half_focus) + 0.5) / half_focus

    def both_ways(matrices: Array) -> list[Array]:
        return [np.ascontiguousarray(m, np.float32) for m in (matrices, matrices.swapaxes(1, 2))]

    def waves(phase: Array, scale: float) -> list[Array]:
        return both_ways(scale * np.array([np.cos(phase), np.sin(phase)]))

    # Normalised by the true area, since partly covered samples would square too low.
    unit = 1 / (2 * half_focus * np.sqrt(4 * pupil.amplitude.sum()))
    clear = np.flatnonzero(pupil.amplitude)
    return Propagator(
        clear,
        pupil.amplitude[clear],
        *both_ways(pupil.modes[:, :n_modes, clear]),
        *waves(np.outer(np.arange(pupil.across // 2) + 0.5, focus), np.sqrt(unit)),
        *waves(np.outer(focus, np.arange(frequencies)), 1),
    )


@subroutine
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@subroutine
def _phasor(angle: Any, amplitude: float) -> Any:
    """Return the real and imaginary parts of a field, by series for half its angle."""
    turns = angle * (0.5 / np.pi)
    half = (turns - rint(turns)) * np.pi
    x = half * half
    sine = half * (1 - x * (1 / 6 - x * (1 / 120 - x * (1 / 5040 - x * (1 / 362880)))))
    tail = 1 / 720 - x * (1 / 40320 - x * (1 / 3628800))
    cosine = 1 - x * (1 / 2 - x * (1 / 24 - x * tail))
    return (cosine * cosine - sine * sine) * amplitude, sine * cosine * (amplitude + amplitude)


@kernel
def forward(optics: Propagator, coefficients: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return OTFs as (group, 4, frequency, lane), and the fields that `backward` needs.

    ``coefficients`` are shaped (parity, mode, frame), for a whole number of groups.
    """
    groups, samples = coefficients.shape[2] // LANES, len(optics.clear)
    across, wide = optics.to_focus.shape[1:]
    points, size = wide * wide, optics.to_frequency.shape[2] ** 2
    phase = empty((4, groups * samples * LANES))
    for parity in range(4):
        product(optics.to_phase[parity], coefficients[parity].ravel(), phase[parity], groups)
    in_pupil = empty((groups, 2 * 4 * samples * LANES))
    in_focus = empty((groups, 4, 2 * points * LANES))
    otfs = empty((groups, 4, size * LANES))
    parts = zeros((4, 2 * across * across * LANES))
    power = empty((4, points * LANES))
    halfway = empty(2 * points * LANES)
    for group in range(groups):
        pupil, focus, otf = in_pupil[group], in_focus[group], otfs[group]
        for i in range(samples):
            angles = mixed(load_four(phase, group * samples + i, groups * samples))
            amplitude, at = optics.amplitude[i], 2 * optics.clear[i]
            p, q = _phasor(angles[0], amplitude), _phasor(angles[1], amplitude)
            r, s = _phasor(angles[2], amplitude), _phasor(angles[3], amplitude)
            x, y = (p[0], q[0], r[0], s[0]), (p[1], q[1], r[1], s[1])
            store_four(pupil, 8 * i, 1, x)
            store_four(pupil, 8 * i + 4, 1, y)
            x, y = mixed(x), mixed(y)
            # Each axis along which a parity is odd brings a factor of -i.
            store_four(parts, at, 2 * across * across, (x[0], y[1], y[2], 0 - x[3]))
            store_four(parts, at + 1, 2 * across * across, (y[0], 0 - x[1], 0 - x[2], 0 - y[3]))
        transform(optics.to_focus, optics.to_focus, parts, focus, halfway)
        for i in range(points):
            x = mixed(load_four(focus, i, 2 * points))
            y = mixed(load_four(focus, points + i, 2 * points))
            store_four(focus, i, 2 * points, x)
            store_four(focus, points + i, 2 * points, y)
            x, y = _times(x, x), _times(y, y)
            light = x[0] + y[0], x[1] + y[1], x[2] + y[2], x[3] + y[3]
            store_four(power, i, points, mixed(light))
        transform(optics.to_frequency, optics.to_frequency, power, otf, halfway)
        for k in range(size):
            store_four(otf, k, size, folded(load_four(otf, k, size)))
    return otfs.reshape(groups, 4, size, LANES), (in_pupil, in_focus)


@kernel
def backward(optics: Propagator, fields: tuple[Array, Array], slope: Array) -> Array:
    """Carry a gradient from the OTFs to modes shaped (parity, group, mode, lane)."""
    groups, size, samples = len(slope), slope.shape[2], len(optics.clear)
    across, wide = optics.to_focus.shape[1:]
    points, plane = wide * wide, across * across
    on_phase = empty((4, samples * groups * LANES))
    on_otf = empty((4, size * LANES))
    on_power = empty((4, points * LANES))
    on_focus = empty((4, 2 * points * LANES))
    on_pupil = empty((4, 2 * plane * LANES))
    halfway = empty(2 * points * LANES)
    for group in range(groups):
        pupil, focus = fields[0][group], fields[1][group]
        for k in range(size):
            a, b, c, d = unfolded(load_four(slope, 4 * group * size + k, size))
            store_four(on_otf, k, size, (a + a, b + b, c + c, d + d))  # a square's factor of two
        transform(optics.from_frequency, optics.from_frequency, on_otf, on_power, halfway)
        for i in range(points):
            light = mixed(load_four(on_power, i, points))
            for part in range(2):
                field = load_four(focus, part * points + i, 2 * points)
                store_four(on_focus, 2 * i + part, 2 * points, mixed(_times(light, field)))
        transform(optics.from_focus, optics.from_focus, on_focus, on_pupil, halfway)
        for i in range(samples):
            x = load_four(on_pupil, optics.clear[i], 2 * plane)
            y = load_four(on_pupil, plane + optics.clear[i], 2 * plane)
            x, y = (x[0], 0 - y[1], 0 - y[2], 0 - x[3]), (y[0], x[1], x[2], 0 - y[3])
            x = _times(mixed(x), load_four(pupil, 8 * i + 4, 1))
            y = _times(mixed(y), load_four(pupil, 8 * i, 1))
            turn = y[0] - x[0], y[1] - x[1], y[2] - x[2], y[3] - x[3]
            store_four(on_phase, i * groups + group, samples * groups, mixed(turn))
    gradient = empty((4, groups, optics.from_phase.shape[2], LANES))
    for parity in range(4):
        product(optics.from_phase[parity], on_phase[parity], gradient[parity].ravel(), groups)
    return gradient

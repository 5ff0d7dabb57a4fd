"""The compiled `~solarrestore._mfbd.wavefront.dynamics.leapfrog`.

Modes are shaped (parity, mode, exposure), and are filled up to a whole number of `lanes`.
"""

from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numba import types

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import by_address, subroutine
from solarrestore._simd.lanes import LANES, empty, in_whole_groups, load, store, total, zeros
from solarrestore._simd.parity import fold_squares, unfold_squares
from solarrestore._simd.propagation import (
    PROPAGATOR,
    Propagator,
    as_real,
    backward,
    by_wavefront,
    folded_shares,
    forward,
    make_propagator,
)

if TYPE_CHECKING:
    from solarrestore._mfbd.wavefront.dynamics import Posterior
    from solarrestore._mfbd.wavefront.likelihood import Likelihood


class _Measured(NamedTuple):
    """A likelihood's measurements, each frame's in the lane of its beam.

    An object has the entries between two of ``bounds``, one for each of the ``groups`` of beams
    that it is seen through. ``weights`` are zero in the lanes of other beams, and ``shares`` weigh
    each folded frequency.
    """

    otfs: Array
    weights: Array
    groups: Array
    bounds: Array
    shares: Array


# A likelihood serves many trajectories, so it is brought into lanes once.
_in_lanes: WeakKeyDictionary["Likelihood", _Measured] = WeakKeyDictionary()

_FIELDS = types.Tuple([types.float32[:, ::1], types.float32[:, :, ::1]])
_forward = by_address(forward, PROPAGATOR, types.float32[:, :, ::1])
_backward = by_address(backward, PROPAGATOR, _FIELDS, types.float32[:, :, :, ::1])


def leapfrog(
    posterior: "Posterior", step: Array, position: Array, momentum: Array, n_steps: int
) -> tuple[Array, ...]:
    """Move the wavefronts by some steps, and average along the way."""
    pupil, beams, likelihood, prior = posterior
    (_, n_modes, n_exposures), count = position.shape, likelihood.count
    if likelihood not in _in_lanes:
        _in_lanes[likelihood] = _arranged(likelihood)
    position, momentum = in_whole_groups(position).copy(), in_whole_groups(momentum).copy()
    otfs = np.empty((len(beams.exposures), 2 * count - 1, 2 * count - 1), np.complex64)
    power = np.empty(otfs.shape, np.float32)
    virial, slopes = _leapfrog(
        make_propagator(pupil, count, n_modes),
        (beams.exposures, beams.scales, in_whole_groups(beams.offsets)),
        _in_lanes[likelihood],
        (in_whole_groups(prior.precision), in_whole_groups(prior.static_weights)),
        (in_whole_groups(step), position, momentum),
        n_exposures,
        n_steps,
        otfs.view(np.float32),
        power,
    )
    otfs[:, count - 1, count - 1] = power[:, count - 1, count - 1] = 1
    position, momentum, virial = (
        np.ascontiguousarray(modes[..., :n_exposures]) for modes in (position, momentum, virial)
    )
    return position, momentum, otfs, power, virial, by_wavefront(slopes, len(otfs))


def _arranged(likelihood: "Likelihood") -> _Measured:
    count, otfs, weights, groups = likelihood.count, [], [], []
    for measurement in likelihood.measurements:
        used, entry = np.unique(measurement.beams // LANES, return_inverse=True)
        lanes = entry * LANES + measurement.beams % LANES
        placed = np.zeros((len(used) * LANES, *measurement.otfs.shape[1:]), np.complex64)
        placed_weights = np.zeros(len(placed), np.float32)
        placed[lanes], placed_weights[lanes] = measurement.otfs, measurement.weights
        otfs.append(fold_squares(as_real(placed), np.ones(count * count, np.float32)))
        weights.append(placed_weights.reshape(-1, LANES))
        groups.append(used)
    bounds = np.cumsum([0, *map(len, groups)])
    shares = folded_shares(count) * likelihood.used[count - 1 :, count - 1 :].ravel()
    joined = np.concatenate(otfs), np.concatenate(weights), np.concatenate(groups)
    return _Measured(*joined, bounds, shares.astype(np.float32))


@kernel
def _leapfrog(
    optics: Propagator,
    beams: tuple[Array, Array, Array],
    measured: _Measured,
    prior: tuple[Array, Array],
    state: tuple[Array, Array, Array],
    n_exposures: int,
    n_steps: int,
    mean_otfs: Array,
    mean_power: Array,
) -> tuple[Array, Array]:
    step, position, momentum = state
    modes, padded = position.shape[1:]
    groups, beam_groups, size = padded // LANES, beams[2].shape[2] // LANES, len(measured.shares)
    sums = zeros((beam_groups, 4, size, LANES))
    power = zeros((beam_groups, 2, size, LANES))
    virial, slopes = zeros(position.shape), zeros((4, beam_groups, modes, LANES))
    for _ in range(n_steps):
        otfs, fields = _forward(optics, _beam_modes(beams, position))
        _accumulate(otfs, 1 / n_steps, sums, power)
        slope = _backward(optics, fields, _misfit_slope(otfs, measured))
        for i in range(slope.size // LANES):
            store(slopes, i, load(slopes, i) + load(slope, i) * (1 / n_steps))
        force = _on_exposures(beams, slope, padded)
        brakes = _add_prior(prior, step, position, force, virial)
        for j in range(padded):
            brakes[j] = np.sqrt(4 * modes / max(brakes[j], 4 * modes))
        for first in range(0, position.size // LANES, groups):
            for group in range(groups):
                i = first + group
                speed = load(momentum, i) - load(brakes, group) * load(force, i)
                store(momentum, i, speed)
                store(position, i, load(position, i) + load(step, i) * speed)
        for parity in range(1, 3):
            tilts = np.float32(0)
            for j in range(padded):
                tilts += position[parity, 0, j]
            for j in range(n_exposures):
                position[parity, 0, j] -= tilts / n_exposures
    for i in range(virial.size // LANES):
        store(virial, i, load(virial, i) * (1 / n_steps))
    unfold_squares(sums, mean_otfs)
    unfold_squares(power, mean_power)
    return virial, slopes


@subroutine
def _beam_modes(beams: tuple[Array, Array, Array], position: Array) -> Array:
    """Return each beam's modes, given each exposure's."""
    exposures, scales, offsets = beams
    modes = empty(offsets.shape)
    for i in range(modes.size // LANES):
        store(modes, i, load(offsets, i))
    for parity in range(4):
        for mode in range(position.shape[1]):
            for beam in range(len(exposures)):
                exposure = np.uint64(exposures[beam])
                modes[parity, mode, beam] += scales[beam] * position[parity, mode, exposure]
    return modes


@subroutine
def _on_exposures(beams: tuple[Array, Array, Array], slopes: Array, count: int) -> Array:
    """Carry a gradient from `backward` back through `_beam_modes`."""
    exposures, scales, _ = beams
    sums = zeros((4, slopes.shape[2], count))
    for parity in range(4):
        for beam, exposure in enumerate(exposures):
            group, lane, scale = beam // LANES, beam % LANES, scales[beam]
            for mode in range(slopes.shape[2]):
                sums[parity, mode, np.uint64(exposure)] += scale * slopes[parity, group, mode, lane]
    return sums


@subroutine
def _accumulate(otfs: Array, share: float, sums: Array, power: Array) -> None:
    size = otfs.shape[2]
    for half in range(2 * len(otfs)):
        for k in range(size):
            i, j, at = 2 * half * size + k, (2 * half + 1) * size + k, half * size + k
            a, b = load(otfs, i), load(otfs, j)
            store(sums, i, load(sums, i) + a * share)
            store(sums, j, load(sums, j) + b * share)
            store(power, at, load(power, at) + (a * a + b * b) * share)


@subroutine
def _add_prior(
    prior: tuple[Array, Array], step: Array, position: Array, force: Array, virial: Array
) -> Array:
    """Add the prior to the force, in steps. Return each exposure's sum of its squares."""
    precision, static_weights = prior
    groups, sizes = position.shape[2] // LANES, zeros(position.shape[2])
    for first in range(0, position.size // LANES, groups):
        weighted = load(static_weights, first) * load(position, first)
        for i in range(first + 1, first + groups):
            weighted = weighted + load(static_weights, i) * load(position, i)
        static = total(weighted)
        for group in range(groups):
            i = first + group
            varying, misfit = load(position, i) - static, load(force, i)
            store(virial, i, load(virial, i) + varying * misfit)
            kick = (misfit + load(precision, i) * varying) * load(step, i)
            store(force, i, kick)
            store(sizes, group, load(sizes, group) + kick * kick)
    return sizes


@subroutine
def _misfit_slope(otfs: Array, measured: _Measured) -> Array:
    """Return the gradient of the likelihood's misfit along the folded OTFs."""
    size, slope = otfs.shape[2], zeros(otfs.shape)
    for index in range(len(measured.bounds) - 1):
        entries = slice(measured.bounds[index], measured.bounds[index + 1])
        groups, weights = measured.groups[entries], measured.weights[entries]
        factor = _common_factor(otfs, groups, measured.otfs[entries], weights)
        for entry in range(entries.start, entries.stop):
            twice = 2 * load(measured.weights, entry)
            for part in range(0, 4, 2):
                model, data = (4 * measured.groups[entry] + part) * size, (4 * entry + part) * size
                for k in range(size):
                    x, y, i, j = factor[part, k], factor[part + 1, k], model + k, model + size + k
                    power, weight = x * x + y * y, twice * measured.shares[k]
                    c, d = load(measured.otfs, data + k), load(measured.otfs, data + size + k)
                    real = load(otfs, i) * power - c * x - d * y
                    imaginary = load(otfs, j) * power - d * x + c * y
                    store(slope, i, load(slope, i) + weight * real)
                    store(slope, j, load(slope, j) + weight * imaginary)
    return slope


@subroutine
def _common_factor(otfs: Array, groups: Array, measured: Array, weights: Array) -> Array:
    """Return the factor that takes ``otfs[groups]`` nearest to their measurements."""
    size = otfs.shape[2]
    factor, sums = empty((4, size)), empty((size, 3, LANES))
    for part in range(0, 4, 2):
        for i in range(3 * size):
            store(sums, i, 0)
        for entry, group in enumerate(groups):
            model, data = (4 * group + part) * size, (4 * entry + part) * size
            weight = load(weights, entry)
            for k in range(size):
                a, b = load(otfs, model + k), load(otfs, model + size + k)
                c, d = load(measured, data + k), load(measured, data + size + k)
                store(sums, 3 * k, load(sums, 3 * k) + weight * (a * c + b * d))
                store(sums, 3 * k + 1, load(sums, 3 * k + 1) + weight * (a * d - b * c))
                store(sums, 3 * k + 2, load(sums, 3 * k + 2) + weight * (a * a + b * b))
        for k in range(size):
            power = total(load(sums, 3 * k + 2)) + np.float32(1e-6)
            factor[part, k] = total(load(sums, 3 * k)) / power
            factor[part + 1, k] = total(load(sums, 3 * k + 1)) / power
    return factor

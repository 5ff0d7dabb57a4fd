"""How much more a patch's residuals mislead a fit of its OTFs than plain noise would.

`PatchFrames.otf_statistics` takes the residuals R to be alike in all directions and places, and
independent between frequencies. The variance of each node's score, sum(conj(O) R), is then the
information. But photon noise follows the object O, and so does a blur or a distortion that changes
across the patch. The true variance is larger by the factor

    by_direction * by_place + by_sector.

The first two weigh the residuals' power by the object's, as the sandwich estimate does. The last is
for the fibrils around a spot, which put each direction of O in a place of its own. Each direction's
nodes then measure another place's blur, and a wavefront would need false speckles to fit them all.
"""

from itertools import pairwise

import numpy as np

from solarrestore._imaging.frames import Fit, PatchFrames
from solarrestore._imaging.grid import band_images
from solarrestore._imaging.operator import total_power
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore._kernels.noise import CLEAR_SNR

_LEAST_NOISE = 0.5  # of its ring's; a node holds too few frequencies to prove that it has less
_HALF_TRUSTED = 3  # frames, whose residuals tell a node's noise no better than its ring does
_FRAMES = 8  # show well enough where the residuals lie
_ABSORBED = 2.5  # the change across a patch over what the residuals show, as the OTFs take up most
_BLOCKS = 3  # along each axis, among which the object's power is shared out
_BY_CHANCE = 1.0  # granulation scatters those shares no more than white noise does


def excess_variance(frames: PatchFrames, fit: Fit) -> Array:
    """Return the factor on each node."""
    grid, rings, apodized = frames.grid, frames.grid.rings, frames.apodization(fit.object)
    # The object is whitened where it is clear, so that all its scales count alike.
    snr = fit.signal(grid) * len(frames) / fit.filter.noise
    is_clear = grid.in_reach * (rings.spread(snr) > CLEAR_SNR)
    whitened = apodized * is_clear / np.sqrt(rings.spread(rings.mean(squared(apodized))) + 1e-30)
    scene = grid.image(whitened)
    local = _by_direction(frames, fit, squared(apodized)) * _by_place(frames, fit, scene, is_clear)
    trust = (len(frames) - 1) / (len(frames) - 1 + _HALF_TRUSTED)
    factor = np.maximum(local, _LEAST_NOISE) ** trust
    factor += trust * _by_sector(frames, fit, scene, whitened)
    return factor.astype(np.float32)


def _by_direction(frames: PatchFrames, fit: Fit, power: Array) -> Array:
    grid, residuals = frames.grid, total_power(fit.residuals, frames.weights)
    relative = residuals / (grid.rings.spread(grid.rings.mean(residuals)) + 1e-30)
    weight = power * grid.in_reach / grid.rings.spread(fit.filter.noise)
    local, usual = (grid.to_nodes(part).real + 1e-12 for part in (weight * relative, weight))
    return local / usual


def _by_place(frames: PatchFrames, fit: Fit, scene: Array, is_clear: Array) -> float:
    grid, inner = frames.grid, frames.inner
    whitening = (is_clear / np.sqrt(grid.rings.spread(fit.filter.noise))).astype(np.float32)
    sample = fit.residuals[spread_sample(len(frames), _FRAMES)] * whitening
    left = np.mean(band_images(sample, grid, inner) ** 2, axis=0)
    under_object, under_window = (
        np.vdot(part, left) / (part.sum() + 1e-30) + 1e-30
        for part in (scene[inner] ** 2, frames.apodization.window[inner] ** 2)
    )
    return float(under_object / under_window)


def _by_sector(frames: PatchFrames, fit: Fit, scene: Array, spectrum: Array) -> Array:
    grid, apodization = frames.grid, frames.apodization
    parts = grid.block_spectra(scene, *map(_split, frames.inner))
    parts *= spectrum.conj()
    in_blocks = grid.to_nodes(parts).real
    power = grid.to_nodes(squared(spectrum)).real + 1e-9
    usual = np.sum(in_blocks, axis=(1, 2), keepdims=True) / power.sum()
    apart = np.sum((in_blocks - usual * power) ** 2, axis=0) / power**2
    # Such an error does not average out over a node's frequencies, nor over the nodes on a radius.
    samples = np.prod(grid.shape) * grid.nodes.step**2 * apodization.share / apodization.redundancy
    changing = np.maximum(1 - fit.filter.least_noise / fit.filter.noise, 0)
    changing = np.interp(grid.nodes.radius, grid.rings.radii, changing)
    return _ABSORBED * changing * grid.nodes.count * np.maximum(samples * apart - _BY_CHANCE, 0)


def _split(part: slice) -> list[slice]:
    edges = np.linspace(part.start, part.stop, _BLOCKS + 1).astype(int).tolist()
    return [slice(*ends) for ends in pairwise(edges)]

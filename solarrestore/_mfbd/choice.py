"""Chooses the PSF model, by telling seeing from blur that is symmetric about a point.

Streaks and discs have real OTFs. Under seeing, coma and its kin turn the phase about as much as
the other modes change the amplitude.
"""

import numpy as np

from solarrestore._imaging.grid import Grid
from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import NOISE_ONLY, Spectra
from solarrestore._mfbd.free.model import FreeModel
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.wavefront.model import WavefrontModel
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.probes import Probes

MODELS: dict[str, type[PSFModel]] = {model.name: model for model in (WavefrontModel, FreeModel)}
PSF_MODELS, DEFAULT_MODEL = ("auto", *MODELS), WavefrontModel
_LEAST_SNR, _LEAST_RADIUS = 8, 1.5  # of a node that is used: in power, and clear of the window
_LEAST_NODES, _LEAST_CHANGE = 16, 0.02  # with less, the test says nothing
_MODEL_ERROR = 0.01  # no node is trusted to a smaller variance
_MOST_ODD, _SIGMAS = 0.02, 4  # seeing gives 0.2 and more, and long exposures of it about 0.03


def choose_model(settings: Settings, probes: Probes, seeing: Seeing) -> PSFModel:
    """Return the model that the settings name, or that suits the frames."""
    kind = MODELS.get(settings.psf_model)
    if kind is None:
        stated = settings.stated
        is_told = (stated.d_over_r0 and not settings.r0_is_from_header) or stated.corrected_modes
        is_seeing = (
            is_told or settings.static or _is_seeing(probes.stacks[0], probes.spectra, seeing)
        )
        kind = DEFAULT_MODEL if is_seeing else FreeModel
    return kind(settings, seeing, probes.spectra, float(max(map(np.ptp, probes.stacks))) or 1.0)


def _is_seeing(stack: Array, spectra: Spectra, seeing: Seeing) -> bool:
    """Return False only if the frames' blur clearly varies, and clearly keeps its symmetry."""
    grid = Grid(stack.shape[1:], seeing.nodes(min(spectra.reach, NOISE_ONLY)))
    nodes, count, noise = grid.nodes, len(stack), spectra.noise_variance
    data = grid.spectrum(Plane(grid.shape).windowed(stack))
    mean = data.mean(axis=0)
    power, cells = (grid.to_nodes(part).real for part in (squared(mean), np.ones(mean.shape)))
    used = (count * power > _LEAST_SNR * noise * cells) & (
        nodes.radius > _LEAST_RADIUS * nodes.step
    )
    used &= (nodes.radius <= nodes.reach) & (power > 0)
    if used.sum() < _LEAST_NODES:
        return True
    # Each frame's OTF over their mean, scaled to a mean square of 1.
    relative = grid.to_nodes(data * mean.conj())[:, used] / power[used]
    size = squared(relative).mean(axis=0)
    variance = noise * (1 - 1 / count) / (2 * power[used] * size)
    frequency = np.array(np.meshgrid(nodes.axis, nodes.axis, indexing="ij"))[:, used]
    weight = 1 / ((variance + _MODEL_ERROR) * nodes.radius[used])
    relative = _unshifted(relative / np.sqrt(size), frequency, weight)

    odd, even = (
        np.average(part - variance, weights=weight)
        for part in ((relative.imag**2).mean(axis=0), relative.real.var(axis=0))
    )
    margin = _SIGMAS * np.linalg.norm(weight * variance) / weight.sum() / np.sqrt(count - 1)
    return not (even > _LEAST_CHANGE and odd + margin < _MOST_ODD * even)


def _unshifted(relative: Array, frequency: Array, weight: Array) -> Array:
    """Take out each frame's phase slope, which is a shift. A change of sign is none."""
    for _ in range(4):
        information = np.einsum("jk,ak,bk->jab", weight * squared(relative), frequency, frequency)
        score = (weight * (relative**2).imag / 2) @ frequency.T
        slopes = np.linalg.solve(information + 1e-12 * np.eye(2), score[..., None])[..., 0]
        relative = relative * np.exp(-1j * slopes @ frequency)
    return relative

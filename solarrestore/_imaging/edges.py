"""Finds edges that are too strong for a linear filter, which would ring beside them.

The object is taken as a Gaussian texture of the power P_O, plus an image E of a few steps, such as
the limb. The texture then acts as further noise, and E minimises

    sum_k |A' D - T E|**2 / (T (P_N + T P_O)) + lambda sum_pixels |grad E|,

where A' D is the matched sum and T the OTFs' power. The second term is the total variation. Its
weight is so large that texture alone never makes a step. The steps only continue the spectrum where
the frames say nothing; what the frames measured is left as it is.
"""

import numpy as np
from scipy import fft

from solarrestore._imaging.grid import Grid
from solarrestore._imaging.wiener import Apodization, WienerFilter
from solarrestore._kernels.frames import Array

_THRESHOLD = 3.0  # standard deviations of the texture that a step must exceed
_STEEPEST, _ORDINARY, _EDGE_RATIO = 0.998, 0.85, 8  # quantiles of slopes; 1.8 apart in a Gaussian
_ROUNDS, _STEPS, _SHRINKAGE = 3, 30, 20  # of ADMM; the last, in typical slopes, sets only its pace


def _gradient(image: Array) -> Array:
    return np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])


def _gradient_adjoint(field: Array) -> Array:
    return np.roll(field[0], 1, 0) - field[0] + np.roll(field[1], 1, 1) - field[1]


def has_strong_edge(image: Array, apodization: Apodization) -> bool:
    """Tell whether a restored patch has slopes far steeper than its texture's."""
    slopes = np.hypot(*_gradient(image))[apodization.window > 0.01]
    steepest, ordinary = np.quantile(slopes, [_STEEPEST, _ORDINARY]) if slopes.size else (0, 0)
    return bool(steepest > _EDGE_RATIO * ordinary)


def strong_edges(
    matched: Array, otf_power: Array, noise: Array, apodization: Apodization, strength: float
) -> tuple[Array, WienerFilter]:
    """Return an image of the steps alone, by ADMM, and the filter for the texture that is left."""
    grid = apodization.grid
    laplacian = _laplacian(grid)
    variance = grid.rings.spread(noise)
    slopes, slack = np.zeros((2, 2, *grid.shape), np.float32)
    texture = apodization.filter(matched, otf_power, noise, False).stronger(strength)
    for turn in range(_ROUNDS):
        power = grid.rings.spread(texture.object_power)
        weight = grid.in_reach / (variance + otf_power * power)
        precision, measured = grid.padded(otf_power * weight), grid.padded(matched * weight)
        measured[0, 0] = 0
        typical_slope = np.sqrt(
            np.mean(grid.padded(power * (power * otf_power * weight)) * laplacian)
        )
        shrink = _SHRINKAGE * typical_slope
        penalty = _THRESHOLD * np.sqrt(np.mean(precision / laplacian)) / shrink
        for _ in range(_STEPS):
            wanted = fft.rfft2(_gradient_adjoint(slopes - slack), norm="ortho")
            steps = (measured + penalty * wanted) / (precision + penalty * laplacian)
            trial = _gradient(fft.irfft2(steps, grid.shape, norm="ortho")) + slack
            slopes = trial * np.maximum(1 - shrink / (np.hypot(*trial) + 1e-20), 0)
            slack = trial - slopes
        image = fft.irfft2(fft.rfft2(_gradient_adjoint(slopes)) / laplacian, grid.shape)
        rest = matched - otf_power * grid.spectrum(image)
        texture = apodization.filter(rest, otf_power, noise, turn == _ROUNDS - 1).stronger(strength)
    return image, texture


def _laplacian(grid: Grid) -> Array:
    down, across = fft.fftfreq(grid.shape[0])[:, None], fft.rfftfreq(grid.shape[1])
    laplacian = 4 * np.sin(np.pi * down) ** 2 + 4 * np.sin(np.pi * across) ** 2
    laplacian[0, 0] = 1
    return laplacian.astype(np.float32)

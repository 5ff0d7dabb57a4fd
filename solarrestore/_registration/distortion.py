"""A frame's smooth field of distortion, from the noisy likelihood in each cell.

`motion` gives each cell a score g and an information H for its displacement u. The prior on each
component of u is a Gaussian process with the covariance

    C(r) = sum_i v_i exp(-r**2 / (2 L_i**2)),    L = 12, 24, 48 and 96 pixels

The most probable field then solves

    (H + C^-1) u = g

The variances v_i come from the burst itself. The score is g = H u + noise, and the noise is
independent between cells. So for cells that lie r apart

    mean of g(p) g(p + r) = H(p) H(p + r) C(r)
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, optimize

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import lagged_sum
from solarrestore._registration.aligned import CELL, Registration

_SCALES = np.array([12.0, 24.0, 48.0, 96.0]) / CELL  # the L_i, in cells
_LAGS = np.array([2, 3, 4, 6, 8, 12, 16, 24])  # the r at which C is measured, in cells
_MOST_BY_MATRIX = 128  # cells; on fewer, a matrix product is faster than a fast transform
# Distortion is undone if it has so many pixels rms, and its variance so many standard errors.
_NEGLIGIBLE, _SIGMAS = 0.1, 6

Transform = Callable[[Array], Array]


def distortion_variances(scores: Array, informations: Array) -> Array | None:
    """Return the variances v_i in square pixels, or None if the frames show no distortion.

    The arguments hold the scores and the informations of some frames, along their first axis.
    """
    diagonal = np.stack([informations[:, 0, 0], informations[:, 1, 1]], axis=1)
    # Cells with much information are weighted down, so that one strong edge cannot decide for the
    # whole field.
    weight = 1 / (1 + diagonal / (np.quantile(diagonal, 0.75) + 1e-9))
    scores, diagonal = scores * weight, diagonal * weight
    lags = _LAGS[max(scores.shape[2:]) > 2 * _LAGS]
    weights = np.array([lagged_sum(diagonal, lag) for lag in lags])
    if not len(lags) or not weights.all():
        return None
    covariance = np.array([lagged_sum(scores, lag) for lag in lags]) / weights
    error = np.sqrt(lagged_sum(scores**2, lags[0])) / weights[0]
    if covariance[0] < max(_NEGLIGIBLE**2, _SIGMAS * error):
        return None
    shapes = np.exp(-0.5 * (lags[:, None] / _SCALES) ** 2)
    # Each frame's mean shift is already undone, which lowers the covariance at every lag. The fit
    # has a negative constant for that.
    variances = optimize.nnls(np.c_[shapes, -np.ones(len(lags))], covariance)[0][:-1]
    return np.minimum(variances, 10 * covariance[0]) + 0.01 * covariance[0]


def smooth_field(score: Array, information: Array, variances: Array) -> Array:
    """Return the most probable distortion u, with the shape (2, rows, columns) of the cells.

    The equation is solved by conjugate gradients in the cosine basis, where C is taken to be
    diagonal.
    """
    squared = sum(k**2 for k in np.ix_(*(np.pi * np.arange(n) / n for n in score.shape[1:])))
    spectrum = sum(
        variance * 2 * np.pi * scale**2 * np.exp(-0.5 * scale**2 * squared)
        for variance, scale in zip(variances, _SCALES, strict=True)
    )
    precision = (1 / (spectrum + 1e-9 * variances.sum())).astype(np.float32)
    preconditioner = 1 / (precision + np.float32(np.einsum("iiyx->", information) / score.size))

    forward, inverse = _cosine_transforms(score.shape[1:])
    residual = forward(score)
    modes, direction = np.zeros_like(residual), residual * preconditioner
    size = start = np.vdot(residual, direction)
    for _ in range(30):
        if size <= 1e-5 * start:
            break
        answer = precision * direction + forward((information * inverse(direction)).sum(axis=1))
        step = size / np.vdot(direction, answer)
        modes += step * direction
        residual -= step * answer
        previous, size = size, np.vdot(residual, residual * preconditioner)
        direction = residual * preconditioner + size / previous * direction
    return inverse(modes)


def without_turn(flow: Array) -> Array:
    """Take out a flow's shift and the field's rotation, which are no distortion."""
    rows, columns = (axis - axis.mean() for axis in np.indices(flow.shape[1:]))
    flow, turn = flow - flow.mean(axis=(1, 2), keepdims=True), np.array([columns, -rows])
    return flow - turn * np.vdot(turn, flow) / np.vdot(turn, turn)


def _cosine_transforms(shape: tuple[int, ...]) -> tuple[Transform, Transform]:
    """Return the orthonormal transform of the last two axes, and its inverse."""
    if max(shape) > _MOST_BY_MATRIX:
        options = {"axes": (1, 2), "norm": "ortho"}
        return partial(fft.dctn, **options), partial(fft.idctn, **options)
    down, across = (fft.dct(np.eye(n, dtype=np.float32), norm="ortho") for n in shape)
    return lambda field: down.T @ field @ across, lambda modes: down @ modes @ across.T


def linear_parts(registration: Registration) -> Array | None:
    """Return the matrix of each flow's mean gradient, by least squares, if the frames have flows.

    It holds what turns, magnifies or shears the whole field.
    """
    if (flows := registration.flows) is None or min(flows.shape[2:]) < 2:
        return None
    levers = [(np.arange(n) - (n - 1) / 2) * registration.cell for n in flows.shape[2:]]
    profiles = flows.mean(axis=3), flows.mean(axis=2)
    slopes = [mean @ lever / (lever @ lever) for mean, lever in zip(profiles, levers, strict=True)]
    return np.stack(slopes, axis=-1)

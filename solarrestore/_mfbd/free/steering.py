"""The edge-preserving step of Shi et al. (2011): steering-kernel regression, then sharpening.

Each pixel becomes the mean of its neighbours i, at the offsets d, under the weights

    sqrt(det C_i) exp(-d' C_i d / (2 h**2)).

C_i follows the gradients around i, so that the mean runs along an edge and not across it. Then
kappa times the Laplacian is subtracted.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean

RADIUS = 2  # of the windows for the gradients and for the regression
GREY_LEVELS = 255.0  # the paper's constants are for 8-bit data
_ELONGATION_DAMPING, _SCALE_DAMPING = 1.0, 0.01
_LAPLACIAN = np.array([[1.0, 1, 1], [1, -8, 1], [1, 1, 1]])


def edge_preserved(image: Array, span: float, h: float, kappa: float) -> Array:
    """Smooth along the edges and sharpen. ``span`` is the range that counts as 8 bits."""
    if h:
        image = steered(image * (GREY_LEVELS / span), h) * (span / GREY_LEVELS)
    if kappa:
        image = image - kappa * ndimage.correlate(image, _LAPLACIAN)
    return image.astype(np.float32)


def steered(image: Array, h: float) -> Array:
    """Return the mean of each pixel's neighbours, each weighted by its own steering kernel."""
    padded = np.pad(image.astype(float), RADIUS, "symmetric")
    return _regress(padded, *_covariances(padded), h)


def _covariances(image: Array) -> tuple[Array, Array, Array, Array]:
    """Return the entries (row, mixed, column) of each kernel's matrix, and its root determinant.

    The structure tensor's eigenvalues are the squared singular values of a window's gradients.
    """
    count = (2 * RADIUS + 1) ** 2
    down, across = np.gradient(image)
    rows, mixed, columns = (
        count * box_mean(product, 2 * RADIUS + 1, real=float)
        for product in (down * down, down * across, across * across)
    )
    mean, gap = (rows + columns) / 2, np.hypot((rows - columns) / 2, mixed)
    larger, lesser = (np.sqrt(np.maximum(mean + sign * gap, 0)) for sign in (1, -1))
    elongation = (larger + _ELONGATION_DAMPING) / (lesser + _ELONGATION_DAMPING)
    scale = np.sqrt((larger * lesser + _SCALE_DAMPING) / count)
    # The kernel is narrow along the gradient, and so long along the edge.
    even = scale * (elongation + 1 / elongation) / 2
    odd = scale * (elongation - 1 / elongation) / 2 / np.maximum(gap, 1e-30)
    return even + odd * (rows - columns) / 2, odd * mixed, even - odd * (rows - columns) / 2, scale


@kernel
def _regress(
    padded: Array, rows: Array, mixed: Array, columns: Array, scale: Array, h: float
) -> Array:
    result = np.empty((padded.shape[0] - 2 * RADIUS, padded.shape[1] - 2 * RADIUS))
    for y in range(result.shape[0]):
        for x in range(result.shape[1]):
            total = weights = 0.0
            for down in range(-RADIUS, RADIUS + 1):
                for across in range(-RADIUS, RADIUS + 1):
                    at = y + RADIUS + down, x + RADIUS + across
                    distance = (
                        rows[at] * down**2 + 2 * mixed[at] * down * across + columns[at] * across**2
                    )
                    weight = scale[at] * np.exp(-distance / (2 * h * h))
                    total += weight * padded[at]
                    weights += weight
            result[y, x] = total / weights
    return result

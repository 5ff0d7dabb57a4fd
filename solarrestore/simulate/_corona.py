"""A generated coronagraph image."""

from typing import Any

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._parameters import check_number, check_seed
from solarrestore.simulate._scene import check_shape

_BIAS, _BRIGHTEST, _OCCULTER = 400.0, 30000.0, 0.17


def coronagraph(
    shape: int | tuple[int, int] = 512, *, front: float | None = None, random_state: Any = None
) -> Array:
    """Draw a white-light corona with streamers behind an occulter, with photon noise.

    It is a picture with roughly the counts of a raw frame, not a physical model.

    Parameters
    ----------
    shape : int or tuple of int, default 512
        The side of a square, or the rows and columns.
    front : float, optional
        The distance in pixels from the centre of a bright arc, as a mass ejection has.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    `~numpy.ndarray` of float32
        Counts.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> simulate.coronagraph(128, front=50, random_state=0).shape
    (128, 128)
    """
    size = check_shape(shape)
    rng = np.random.default_rng(check_seed(random_state))
    rows, columns = (axis - (n - 1) / 2 for axis, n in zip(np.indices(size), size, strict=True))
    radius, turn = np.hypot(rows, columns), np.arctan2(rows, columns) / (2 * np.pi) % 1
    edge, steps = _OCCULTER * min(size), 4 * min(size)

    def rays(width: float) -> Array:
        profile = ndimage.gaussian_filter(rng.normal(size=steps), width, mode="wrap")
        return np.interp(turn, np.arange(steps) / steps, profile / profile.std(), period=1)

    height = np.maximum(radius / edge, 1)
    streamers = 0.2 * np.exp(0.7 * rays(steps / 50)) * (1 + 0.12 * rays(8))
    if front is not None:
        along = np.exp(-(((turn - 0.12) / 0.09) ** 2))
        across = (radius - check_number("front", front, 0) * (0.75 + 0.25 * along)) / 3
        streamers += 0.35 * along * np.exp(-(across**2) / 2)
    light = (0.6 * height**-1.6 + streamers * height**-2) * (1 + np.tanh((radius - edge) / 1.5)) / 2
    return rng.poisson(_BIAS + _BRIGHTEST * light).astype(np.float32)

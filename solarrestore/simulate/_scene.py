"""Generated solar scenes: the photosphere, and the corona as a coronagraph shows it."""

from typing import Any

import numpy as np
from scipy import ndimage, spatial

from solarrestore._kernels.frames import Array
from solarrestore._parameters import check_flag, check_integer, check_number, check_seed

_BIAS, _BRIGHTEST = 400.0, 30000.0  # counts: the coronagraph's bias, and the corona's scale
_OCCULTER = 0.17  # the occulter's radius, over the image's shorter side


def scene(
    shape: int | tuple[int, int] = 256,
    *,
    sunspot: bool = True,
    granule_size: float = 22.0,
    random_state: Any = None,
) -> Array:
    """Draw granulation with bright points, and a sunspot.

    It is a picture with roughly the Sun's contrast and spectrum, not a physical model.

    Parameters
    ----------
    shape : int or tuple of int, default 256
        The side of a square, or the rows and columns.
    sunspot : bool, default True
        Whether to add a spot, with an umbra and a filamentary penumbra, near the centre.
    granule_size : float, default 22
        The typical width of a granule in pixels; 22 suits 0.06 arcseconds a pixel.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    `~numpy.ndarray` of float32
        The intensity, about 1 in the quiet Sun.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> simulate.scene((64, 96), random_state=0).shape
    (64, 96)
    """
    size = check_shape(shape)
    width = check_number("granule_size", granule_size, 3)
    rng = np.random.default_rng(check_seed(random_state))
    image = _granulation(size, width, rng)
    if check_flag("sunspot", sunspot):
        image = _with_sunspot(image, width, rng)
    return ndimage.gaussian_filter(image, width / 16).astype(np.float32)


def check_shape(shape: Any) -> tuple[int, int]:
    """Return the rows and columns of a side, or of a pair."""
    sides = (shape, shape) if np.ndim(shape) == 0 else tuple(np.ravel(shape).tolist())
    if len(sides) != 2:
        raise ValueError(f"shape must be a side or (rows, columns), not {shape!r}.")
    return check_integer("shape", sides[0], 8), check_integer("shape", sides[1], 8)


def smooth_noise(shape: tuple[int, ...], width: Any, rng: np.random.Generator) -> Array:
    """Return blurred white noise of zero mean and unit variance."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def _granulation(shape: tuple[int, int], width: float, rng: np.random.Generator) -> Array:
    """Draw bright cells around scattered centres, with dark lanes where two meet."""
    lattice = np.mgrid[-width : shape[0] + width : width, -width : shape[1] + width : width]
    centers = (lattice + rng.normal(0, 0.33 * width, lattice.shape)).reshape(2, -1).T
    bent = [axis + 0.08 * width * smooth_noise(shape, width / 4, rng) for axis in np.indices(shape)]
    distances, nearest = spatial.KDTree(centers).query(np.stack(bent, axis=-1), k=2)
    from_lane = (distances[..., 1] - distances[..., 0]) / width
    cells = np.tanh(3 * from_lane) * rng.uniform(0.6, 1.3, len(centers))[nearest[..., 0]]
    image = 0.36 * cells + 0.025 * smooth_noise(shape, width / 8, rng)
    points = (from_lane < 0.04) & (rng.random(shape) < 3 / width**2)
    image += ndimage.gaussian_filter(points * 0.014 * width**2, width / 24)
    return 1 + image - image.mean()


def _with_sunspot(image: Array, width: float, rng: np.random.Generator) -> Array:
    outer = 0.27 * min(image.shape)
    rows, columns = (
        axis - n * rng.uniform(0.45, 0.55)
        for axis, n in zip(np.indices(image.shape), image.shape, strict=True)
    )
    radius, turn = np.hypot(rows, columns), np.arctan2(rows, columns) / (2 * np.pi) % 1

    def in_polar(along: float, around: float) -> Array:
        """Return noise that is drawn out along the radius."""
        steps = int(2 * np.pi * outer)
        field = smooth_noise((int(2 * outer) + 2, steps), (along, around), rng)
        return ndimage.map_coordinates(field, [radius, turn * steps], order=1, mode="grid-wrap")

    filaments = in_polar(width / 2, width / 11)
    distance = radius / outer + 0.05 * in_polar(4 * outer, outer / 4)
    umbra = 0.25 + 0.08 * np.maximum(smooth_noise(image.shape, width / 10, rng) - 1, 0)
    in_umbra = (1 - np.tanh((distance - 0.42 + 0.03 * filaments) / 0.04)) / 2
    in_spot = (1 - np.tanh((distance - 1 + 0.03 * filaments) / 0.04)) / 2
    spot = in_umbra * umbra + (1 - in_umbra) * (0.74 + 0.11 * filaments)
    return in_spot * spot + (1 - in_spot) * image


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

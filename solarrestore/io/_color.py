"""Reduces a colour picture to its luminance or to one colour."""

from typing import Any

import numpy as np

from solarrestore._containers.color import LUMINANCE
from solarrestore._kernels.frames import Array

WEIGHTS: dict[str, Array] = {
    "luminance": LUMINANCE,
    **dict(zip(("red", "green", "blue"), np.eye(3), strict=True)),
}
COLOR_CHOICES = (*WEIGHTS, "rgb", "mosaic")
BAYER_PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")


def float_type(dtype: Any) -> np.dtype[Any]:
    """Return the floats that hold a type's values."""
    return np.result_type(np.float32, dtype)


def transparent(pixels: Array) -> Array | None:
    """Return where a picture with colours last is fully transparent, if anywhere."""
    has_alpha = pixels.shape[-1] in (2, 4)
    return pixels[..., -1] == 0 if has_alpha and not pixels[..., -1].all() else None


def is_grey(pixels: Array) -> bool:
    """Tell whether a picture with colours last has no colour."""
    return pixels.shape[-1] < 3 or bool((pixels[..., 1:3] == pixels[..., :1]).all())


def one_color(pixels: Array, color: str) -> Array:
    """Return the luminance or one colour, as floats that are exact where the picture is grey."""
    planes = np.moveaxis(pixels, -1, 0)[:3].astype(float_type(pixels.dtype), order="C")
    if len(planes) < 3:
        return planes[0]
    if color != "luminance":
        return planes[WEIGHTS[color].argmax()].copy()
    red, green, blue = planes
    return green + LUMINANCE[0] * (red - green) + LUMINANCE[2] * (blue - green)


def moved_pattern(pattern: str, rows: int, columns: int) -> str:
    """Return the filters on the 2 x 2 pixels that begin so far from those of a pattern."""
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), (rows, columns), (0, 1)).ravel())

"""Finds the dark regions at an image's rim: the sky beyond a limb, or a field stop.

They are the pixels that are connected to the rim, and lie below the level halfway between the rim's
darkest pixel and the lit field.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled, robust_spread

# A border is dark if it is under this share of the lit level or, for frames with a large bias, so
# many times the scene's contrast below it. Intergranular lanes are neither.
_DARK, _DARK_SIGMAS = 0.5, 6


@dataclass(frozen=True)
class DarkBorder:
    """The ``dark`` part of an image, which ends at ``threshold``, half of its ``height`` up."""

    dark: Array
    threshold: float
    height: float


def dark_border(image: Array) -> DarkBorder | None:
    """Return the dark regions that reach an image's rim, if there are any."""
    rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    values = image[::3, ::3][~np.isnan(image[::3, ::3])]
    if np.isnan(rim).all() or not values.size:
        return None
    low = float(np.nanmin(rim))
    lit = values[values > (low + np.quantile(values, 0.9)) / 2]
    if not lit.size:
        return None
    level = float(np.median(lit))
    if low > _DARK * level and level - low < _DARK_SIGMAS * robust_spread(lit):
        return None
    threshold = (low + level) / 2
    regions, _ = ndimage.label(np.pad(filled(image) < threshold, 1, constant_values=True))
    dark = regions[1:-1, 1:-1] == regions[0, 0]
    return DarkBorder(dark, threshold, level - low) if dark.any() and not dark.all() else None

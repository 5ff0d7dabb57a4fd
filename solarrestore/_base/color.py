"""Joins the restorations of red, green and blue into one colour image."""

from typing import Any

import numpy as np
from astropy.nddata import StdDevUncertainty
from scipy import ndimage

from solarrestore._containers import Step, unpack
from solarrestore._containers.parts import in_place_of, new_parts
from solarrestore._registration import shift_between, unshifted


def joined(images: list[Any], axis: int) -> Any:
    """Return the colours along an axis, on the geometry and with the header of the clearest.

    The air and the optics disperse the colours, so each was restored in a place of its source.
    """
    sources = [unpack(image).bursts[0] for image in images]
    planes = [source.frame(0) * source.conversion_to(sources[0]) for source in sources]
    anchor = int(np.argmax([np.nanstd(plane) for plane in planes]))
    shifts = [
        np.zeros(2) if plane is planes[anchor] else shift_between(plane, planes[anchor])
        for plane in planes
    ]
    container, factor = sources[anchor].container(0), sources[0].conversion_to(sources[anchor])
    data = np.stack([unshifted(*pair) for pair in zip(planes, shifts, strict=True)], axis) * factor
    moves = "; ".join(f"{-rows:.2f}, {-columns:.2f}" for rows, columns in shifts)
    note = f"Red, green and blue were moved by (rows, columns): {moves}."
    step = Step("colours", {}, (note,), processing="SPATIAL-ALIGNMENT")
    parts = new_parts(container, data.astype(container.data.dtype), step)
    if container.uncertainty is not None:
        errors = [
            ndimage.shift(source.container(0).uncertainty.array, -shift, order=0, mode="nearest")
            * source.conversion_to(sources[anchor])
            for source, shift in zip(sources, shifts, strict=True)
        ]
        parts.uncertainty = StdDevUncertainty(
            np.where(np.isnan(data), np.nan, np.stack(errors, axis))
        )
    return in_place_of(container, parts)

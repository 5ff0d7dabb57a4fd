"""Works out, frame by frame, which pixels of a burst get which values."""

from collections.abc import Iterator

import numpy as np

from solarrestore._containers import Burst, Patch
from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.detector import Finding
from solarrestore._despiking.image import TILE, despike, smooth
from solarrestore._despiking.sequence import despike_sequence
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning

_TOO_MANY = 0.45


def replacements(
    burst: Burst, design: SoftMorphDesign, temporal: bool, workers: Workers
) -> Iterator[Patch]:
    """Yield each frame's patch."""
    if temporal:
        findings = despike_sequence(burst, _times(burst), design, workers)
        patches = (_patch(burst, index, found) for index, found in enumerate(findings))
        patches_shown = workers.shown(patches, len(burst), "Despiking")
    else:
        # Threads share the tiles of a large image, or else the images.
        large = max(burst.frame_shape(0)) > TILE
        outer, inner = (Workers(1, workers.progress), workers) if large else (workers, Workers())
        patches_shown = outer.map(
            lambda i: _alone(burst, i, design, inner), range(len(burst)), "Despiking"
        )
    for index, patch in enumerate(patches_shown):
        if design.replace == "hits" and (share := len(patch.values) / patch.where.size) > _TOO_MANY:
            warn(
                f"{share:.0%} of {burst.name(index)} was taken for hits, "
                "which leaves too little to "
                "fill them from. If this is noise, raise the threshold.",
                QualityWarning,
            )
        yield patch


def _alone(burst: Burst, index: int, design: SoftMorphDesign, workers: Workers) -> Patch:
    image = burst.frame(index)
    if design.replace == "hits":
        return _patch(burst, index, despike(image, design, workers))
    present = ~np.isnan(image)
    return burst.patch(index, present, smooth(image, design, workers)[present])


def _patch(burst: Burst, index: int, found: Finding) -> Patch:
    return burst.patch(index, found.hits, found.clean[found.hits], found.spread[found.hits])


def _times(burst: Burst) -> Array:
    """Return the frames' times if all differ, or else their positions."""
    if len(burst) < 2:
        raise ValueError(
            "temporal=True needs a sequence, but got one image. Pass two or more frames of one "
            "field together, or leave temporal out."
        )
    starts = burst.frame_times()
    if starts is None or len(np.unique(starts)) < len(burst):
        return np.arange(float(len(burst)))
    return (starts - starts[0]) / np.timedelta64(1, "s")

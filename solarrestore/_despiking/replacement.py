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

_TOO_MANY = 0.35
_NOTABLE_SHARE, _NOTABLE_COUNT = 0.002, 100


def replacements(
    burst: Burst, design: SoftMorphDesign, temporal: bool, workers: Workers
) -> Iterator[Patch]:
    """Yield each frame's patch, and warn of those that should not be trusted."""
    if temporal:
        findings = despike_sequence(burst, _times(burst), design, workers)
        each = (_patch(burst, index, found) for index, found in enumerate(findings))
        outcomes = workers.shown(each, len(burst), "Despiking")
    else:
        # Threads share the tiles of a large image, or else the images.
        large = max(burst.frame_shape(0)) > TILE
        outer, inner = (Workers(1, workers.progress), workers) if large else (workers, Workers())
        outcomes = outer.map(
            lambda i: _alone(burst, i, design, inner), range(len(burst)), "Despiking"
        )
    doubts: dict[str, list[int]] = {}
    for index, (patch, doubt) in enumerate(outcomes):
        if doubt:
            doubts.setdefault(doubt, []).append(index)
        yield patch
    for doubt, indices in doubts.items():
        more = f" and {len(indices) - 1} more" if len(indices) > 1 else ""
        warn(f"In {burst.name(indices[0])}{more}, {doubt}", QualityWarning)


def _alone(
    burst: Burst, index: int, design: SoftMorphDesign, workers: Workers
) -> tuple[Patch, str]:
    image = burst.frame(index)
    if design.replace == "hits":
        return _patch(burst, index, despike(image, design, workers))
    present = ~np.isnan(image)
    return burst.patch(index, present, smooth(image, design, workers)[present]), ""


def _patch(burst: Burst, index: int, found: Finding) -> tuple[Patch, str]:
    at = np.flatnonzero(found.hits)
    return burst.patch(index, found.hits, found.clean.take(at), found.spread.take(at)), _doubt(
        found, at
    )


def _doubt(found: Finding, at: Array) -> str:
    """Return what is wrong with a finding, if anything. Particles fall evenly on a detector."""
    share = len(at) / found.hits.size
    if share > _TOO_MANY:
        return (
            f"over {_TOO_MANY:.0%} of the pixels were taken for hits, which may leave too few to "
            "fill them from. If this is noise, raise the threshold."
        )
    if share < _NOTABLE_SHARE or len(at) < _NOTABLE_COUNT:
        return ""
    flat = found.clean.ravel()

    def slopes(places: Array) -> Array:
        steps = 3, 3 * found.clean.shape[1]
        return np.hypot(
            *(
                flat.take(places + n, mode="clip") - flat.take(places - n, mode="clip")
                for n in steps
            )
        )

    everywhere = slopes(np.arange(0, flat.size, 1 + 2 * (flat.size // 20000)))
    rows, columns = np.divmod(at[:: 1 + len(at) // 5000], found.hits.shape[1])
    # A detector's outermost lines are often bright in themselves.
    at = at[:: 1 + len(at) // 5000][
        (rows % (len(found.hits) - 1) > 0) & (columns % (found.hits.shape[1] - 1) > 0)
    ]
    steep = np.maximum(np.quantile(np.nan_to_num(everywhere), 0.75), 3 * found.spread.take(at))
    charge = np.abs(found.excess.take(at))
    if charge[slopes(at) > steep].sum() <= 0.6 * charge.sum():
        return ""
    return (
        "the pixels taken for hits crowd onto the scene's structure, so real features narrower "
        "than three pixels were probably removed. Use the full resolution, temporal=True or a "
        "higher threshold."
    )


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

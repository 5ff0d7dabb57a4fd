"""Despikes each frame of a sequence with the help of its neighbours."""

from collections.abc import Iterator

import numpy as np

from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.detector import Finding
from solarrestore._despiking.image import despike, unit_of
from solarrestore._despiking.persistence import Sighting, lasting
from solarrestore._kernels.frames import Array, Frames, whole
from solarrestore._kernels.gaps import filled, mean_image, median_image
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers

_NEIGHBOURS = 4


def despike_sequence(
    frames: Frames, times: Array, design: SoftMorphDesign, workers: Workers
) -> Iterator[Finding]:
    """Yield each frame's hits. Only the frames near in time are held in memory."""
    seen: dict[int, tuple[Array, Sighting]] = {}

    def sight(index: int) -> tuple[Array, Sighting]:
        if index in seen:
            return seen[index]
        image = frames.read(index, whole(frames.shape))
        return image, Sighting(despike(image, design, workers))

    for index, time in enumerate(times):
        order = np.argsort(np.abs(times - time), kind="stable")
        seen[index] = image, own = sight(index)
        kept = {index: seen[index]}
        near: list[int] = []
        for other in order[order != index].tolist():
            if len(near) < _NEIGHBOURS:
                kept[other] = sight(other)
                # A second copy of a frame would confirm all of its hits.
                if not np.array_equal(kept[other][0], image, equal_nan=True):
                    near.append(other)
        seen = kept
        if not near:
            yield own.found
            continue
        lags = (times[near] - time) / abs(times[near[0]] - time)
        spared = lasting(own, [seen[i][1] for i in near], lags)
        scene = _steady_scene(image, own.found, [(seen[i][0], seen[i][1].found) for i in near])
        yield despike(image, design, workers, scene, spared)


def _steady_scene(image: Array, own: Finding, others: list[tuple[Array, Finding]]) -> Array | None:
    """Return the neighbours' fine structure, as far as the frame's own unhit pixels confirm it.

    Where the Sun has moved or changed, its weight falls to zero and the frame stands alone.
    """
    typical = median_image(np.array([np.where(found.hits, np.nan, raw) for raw, found in others]))
    mended = mean_image(np.where(found.hits, found.clean, raw) for raw, found in others)
    typical = np.where(np.isnan(typical), mended, typical)
    usable = ~(np.isnan(image) | np.isnan(typical) | own.hits)
    if not usable.any():
        return None
    unit = unit_of(image)
    ours = filled(np.where(own.hits, own.clean, image) / unit).astype(np.float32)
    theirs = filled(typical / unit).astype(np.float32)
    fine, known = ((part - box_mean(part, 7)) * usable for part in (ours, theirs))

    def pooled(product: Array) -> Array:
        """Average nearby, and from farther off inside a large hit."""
        near = box_mean(box_mean(product, 9), 5)
        return near + np.float32(0.05) * box_mean(near, 25)

    power = pooled(known * known)
    weight = np.clip(pooled(fine * known) / np.where(power > 0, power, np.inf), 0, 1.2)
    weight *= ~np.isnan(typical)
    return (weight * (theirs - box_mean(box_mean(theirs, 15), 15))).astype(image.dtype) * unit

"""Despikes each frame of a sequence with the help of its neighbours.

Each frame is first despiked alone. Its four nearest neighbours in time then give three hints for a
second search:

- The features that return in them are spared (`persistence`).
- The frame less their median shows the widest hits and their halos (`blobs`).
- Their fine structure is subtracted before the search and added back after it, so that it neither
  hides a hit nor is lost in a fill.

That structure is weighted by its local regression on the frame's own unhit pixels:

    weight = <frame * neighbours> / <neighbours**2>, clipped to between 0 and 1

where both are high-pass filtered, and <> is a local mean.
"""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from solarrestore._despiking.blobs import wide_hits
from solarrestore._despiking.detector import Finding
from solarrestore._despiking.features import FrameFeatures
from solarrestore._despiking.image import Hints, Search, despike, unit_of
from solarrestore._despiking.persistence import persistent
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled, mean_image, sum_and_count
from solarrestore._kernels.smoothing import box_mean

_NEIGHBOURS = 4
# Structure finer than the first size, in pixels, is compared. That finer than the second is used.
_FINE, _COARSE = 7, 15
# The local mean is over these two boxes in turn, plus a far box with a small weight.
_NEAR, _FAR, _FAR_WEIGHT = (9, 5), 25, 0.05


_ONE_NEIGHBOUR = (
    "there is only one other frame, and no drift of stars was found in it. Stars and planets that "
    "move may have been removed: pass three frames or more."
)


def despike_sequence(
    read: Callable[[int], Array], times: Array, search: Search
) -> Iterator[Finding]:
    """Yield each frame's hits. Only the frames near in time are held in memory."""
    seen: dict[int, tuple[Array, FrameFeatures]] = {}

    def features(index: int) -> tuple[Array, FrameFeatures]:
        if index in seen:
            return seen[index]
        image = read(index)
        return image, FrameFeatures(despike(image, search))

    for index, time in enumerate(times):
        order = np.argsort(np.abs(times - time), kind="stable")
        seen[index] = image, current = features(index)
        kept = {index: seen[index]}
        near: list[int] = []
        for other in order[order != index].tolist():
            if len(near) < _NEIGHBOURS:
                kept[other] = features(other)
                # A second copy of a frame would confirm all of its hits.
                if not np.array_equal(kept[other][0], image, equal_nan=True):
                    near.append(other)
        seen = kept
        if not near:
            yield current.finding
            continue
        lags = (times[near] - time) / abs(times[near[0]] - time)
        others = [seen[i][1] for i in near]
        drifts = [current.drift_to(other) for other in others[:2]]
        drifts += [current.drift_to(other) if any(drifts) else None for other in others[2:]]
        spared = persistent(current, others, lags, drifts)
        typical = _typical([(seen[i][0], seen[i][1].finding) for i in near])
        wide = _wide_hits(image, current.finding, typical, others, spared, search)
        scene = _steady_scene(image, current.finding, typical, wide)
        finding = despike(image, search, Hints(scene, spared, wide))
        if drifts == [None] and finding.hits.any() and not finding.warning:
            finding = finding._replace(warning=_ONE_NEIGHBOUR)
        yield finding


def _typical(others: list[tuple[Array, Finding]]) -> Array:
    """Return the median of up to four frames where they were not hit, or else their mean fill."""
    unhit = [np.where(finding.hits, np.nan, raw) for raw, finding in others]
    total, count = sum_and_count(unhit)
    trimmed = count > 2
    extremes = reduce(np.fmin, unhit) + reduce(np.fmax, unhit)
    typical = np.where(trimmed, total - extremes, total) / np.maximum(
        count - 2 * trimmed, 1, dtype=total.dtype
    )
    at = np.flatnonzero(count == 0)
    fills = (
        np.where(finding.hits.take(at), finding.clean.take(at), np.nan) for _, finding in others
    )
    typical.put(at, mean_image(fills))
    return typical


def _wide_hits(
    image: Array,
    alone: Finding,
    typical: Array,
    others: list[FrameFeatures],
    spared: Array,
    search: Search,
) -> Array:
    nearest = [other.finding for other in others[:2]]
    seen = np.fmax.reduce([finding.excess * ~finding.hits for finding in nearest])
    seen[spared] = np.inf
    # A wide hit that was missed has raised its own frame's noise.
    sigma = np.fmin(alone.sigma, np.fmax.reduce([finding.sigma for finding in nearest]))
    change, unit = image - typical, unit_of(image)
    change[np.isnan(change)] = 0
    with np.errstate(over="ignore"):
        image, change, seen, sigma = (
            (a / unit).astype(np.float32) for a in (image, change, seen, sigma)
        )
    return wide_hits(
        image, change, seen, alone.hits, sigma, search.point_source, search.design.threshold
    )


def _steady_scene(image: Array, alone: Finding, typical: Array, wide: Array) -> Array | None:
    """Return the neighbours' fine structure, as far as the frame's own unhit pixels confirm it.

    Where the Sun has moved or changed, its weight falls to zero and the frame stands alone.
    """
    usable = ~(np.isnan(image) | np.isnan(typical) | alone.hits | wide)
    if not usable.any():
        return None
    unit = unit_of(image)
    despiked = np.where(wide, typical, np.where(alone.hits, alone.clean, image))
    despiked, neighbours = (filled(part / unit).astype(np.float32) for part in (despiked, typical))
    fine, known = ((part - box_mean(part, _FINE)) * usable for part in (despiked, neighbours))

    def pooled(product: Array) -> Array:
        """Average nearby, and from farther off inside a large hit."""
        near = box_mean(box_mean(product, _NEAR[0]), _NEAR[1])
        return near + _FAR_WEIGHT * box_mean(near, _FAR)

    power = pooled(known * known)
    weight = np.clip(pooled(fine * known) / np.where(power > 0, power, np.inf), 0, 1)
    weight *= ~np.isnan(typical)
    structure = neighbours - box_mean(box_mean(neighbours, _COARSE), _COARSE)
    return (weight * structure).astype(image.dtype) * unit

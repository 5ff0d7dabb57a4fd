"""Despikes a whole image, a tile at a time.

Each tile is cut with a margin, and divided by a power of two near its typical value. That is exact,
and lets the `detector` work in single precision on data in any unit. The tiles' candidates are then
judged together (`population`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from solarrestore._despiking.design import DEFAULT_DESIGN, SoftMorphDesign
from solarrestore._despiking.detector import Finding, filter_everywhere, find_hits
from solarrestore._despiking.masks import LEAST_PEAK, places
from solarrestore._despiking.population import vetted
from solarrestore._despiking.sharpness import PointSource
from solarrestore._despiking.tile import Tile, holds_strays, missing_blocks, prepared
from solarrestore._kernels.frames import Array, Window, clipped, grown, relative, whole
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.jit import kernel, smaller
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import blocks

TILE, _MARGIN = 512, 16
# Scaled pixels are clipped here, so that their squares still fit in single precision.
_HEADROOM = 2.0**60
_SAMPLE = 500  # pixels from which a tile's typical value is taken
# A level of more than so many times the variation is subtracted first. Up to that, single precision
# holds the variation to a thousandth.
_MOST_LEVEL = 1e4


@dataclass(frozen=True)
class Search:
    """How hits are sought."""

    design: SoftMorphDesign = DEFAULT_DESIGN
    point_source: PointSource = field(default_factory=PointSource)
    polarity: str = "bright"
    workers: Workers = field(default_factory=Workers)


class Hints(NamedTuple):
    """What other frames show: part of the scene, the pixels to spare, and wide hits."""

    scene: Array | None = None
    spared: Array | None = None
    wide: Array | None = None


_NO_HINTS = Hints()


@dataclass(frozen=True)
class Cutout:
    """A window of an image with a margin, mirrored beyond the image, in a safe float32 range."""

    shape: tuple[int, ...]
    window: Window
    margin: int = _MARGIN

    @property
    def _outer(self) -> Window:
        rows, columns = (
            slice(part.start, part.stop + (part.start - part.stop) % 4)
            for part in grown(self.window, self.margin)
        )
        return rows, columns

    @property
    def inner(self) -> Window:
        """Where the window lies in the cutout."""
        return relative(self.window, self._outer)

    @property
    def field(self) -> Window:
        """Where the whole image lies, reckoned from the cutout."""
        return relative(whole(self.shape), self._outer)

    def of(self, image: Array) -> Array:
        """Cut an image of this shape."""
        inside = clipped(self._outer, self.shape)
        widths = [
            (a.start - b.start, b.stop - a.stop) for a, b in zip(inside, self._outer, strict=True)
        ]
        return np.ascontiguousarray(np.pad(image[inside], widths, "reflect"))


def unit_of(pixels: Array) -> float:
    """Return a power of two near the pixels' size. Dividing by it is exact."""
    sizes = np.abs(pixels[::3, ::3])
    sizes = sizes[sizes > 0][:: 1 + sizes.size // _SAMPLE]
    typical = np.median(sizes) if len(sizes) else np.fmax.reduce(np.abs(pixels), None, initial=0)
    most = int(0.9 * np.finfo(pixels.dtype).maxexp)  # so that it and its inverse are finite
    return float(2.0 ** np.clip(np.frexp(typical)[1], -most, most))


def as_tile(
    pixels: Array,
    unit: float,
    search: Search,
    field: Window | None = None,
    hints: Hints = _NO_HINTS,
) -> Tile:
    """Prepare a cutout, NaN where missing."""
    missing = np.isnan(pixels)
    with np.errstate(over="ignore"):
        scaled = pixels / unit
    scaled = np.clip(scaled, -_HEADROOM, _HEADROOM, out=scaled).astype(np.float32, copy=False)
    threshold = search.design.threshold
    return prepared(filled(scaled), missing, field, search.point_source, threshold, *hints[1:])


def despike(image: Array, search: Search, hints: Hints = _NO_HINTS) -> Finding:
    """Return the bright hits of an image."""

    def work(cutout: Cutout) -> Sequence[Array]:
        pixels = cutout.of(image)
        local_hints = Hints(*(None if a is None else cutout.of(a) for a in hints))
        blank = missing_blocks(pixels)
        if blank is None:
            return _despike_cutout(pixels, cutout.field, search, local_hints)
        # The edge of a missing block is no feature of the Sun, and must not be drawn into a fill.
        live = _despike_cutout(np.where(blank, np.nan, pixels), cutout.field, search, local_hints)
        rest = np.where(blank, pixels, np.nan)
        if not holds_strays(rest, LEAST_PEAK * np.median(live[3][::8, ::8])):
            rest.fill(np.nan)
        parts = _despike_cutout(rest, cutout.field, search, local_hints), live
        return [np.where(blank, *pair) for pair in zip(*parts, strict=True)]

    kinds = bool, image.dtype, image.dtype, image.dtype
    hits, clean, excess, sigma = _tiled(image, work, kinds, search.workers)
    return vetted(
        image,
        Finding(hits, clean, excess, sigma),
        search.point_source,
        search.design.threshold,
        search.polarity == "both",
    )


def smooth(image: Array, design: SoftMorphDesign, workers: Workers) -> Array:
    """Return a design's operations on every pixel, as the paper applies them."""
    reach = len(design.center) // 2 * len(design.operations)

    def work(cutout: Cutout) -> list[Array]:
        pixels = cutout.of(image)
        unit = unit_of(pixels)
        tile = as_tile(pixels, unit, Search())
        raw = np.where(np.isnan(pixels), tile.image, pixels / unit).astype(np.float32)
        return [filter_everywhere(tile, design, raw).astype(image.dtype) * unit]

    return _tiled(image, work, [image.dtype], workers, _MARGIN + 2 * (reach // 2))[0]


def _despike_cutout(pixels: Array, field: Window, search: Search, hints: Hints) -> Sequence[Array]:
    """Return the arrays of a `Finding`."""
    if _is_all_missing(pixels):
        return np.zeros(pixels.shape, bool), pixels, *np.zeros((2, *pixels.shape), pixels.dtype)
    pedestal = _pedestal(pixels)
    pixels = pixels - pedestal if pedestal else pixels
    unit, scene = unit_of(pixels), hints.scene
    tile = as_tile(pixels, unit, search, field, hints)
    if scene is not None:
        scene = (scene / unit).astype(np.float32)
        tile = tile.without(scene)
    finding = find_hits(tile, search.design, search.point_source, scene, hints.spared)
    clean = finding.clean if scene is None else finding.clean + scene
    _keep_from_undershooting(clean, places(finding.hits & ~tile.blobs), pixels, unit)
    clean, excess, sigma = (
        np.multiply(a, unit, out=a if a.dtype == pixels.dtype else None, dtype=pixels.dtype)
        for a in (clean, finding.excess, finding.sigma)
    )
    return finding.hits, clean + pedestal if pedestal else clean, excess, sigma


def _is_all_missing(pixels: Array) -> bool:
    # The first pixel nearly always settles it, which spares a pass over the rest.
    return bool(np.isnan(pixels[0, 0]) and np.isnan(pixels).all())


def _pedestal(pixels: Array) -> float:
    """Return the level of doubles whose variation single precision would lose, or else 0."""
    if pixels.dtype == np.float32 or np.isnan(sample := pixels[::7, ::7]).all():
        return 0.0
    low, middle, high = np.nanpercentile(sample, [25, 50, 75])
    return float(middle) if 0 < _MOST_LEVEL * (high - low) < abs(middle) else 0.0


@kernel
def _keep_from_undershooting(clean: Array, hits: Array, pixels: Array, unit: float) -> None:
    """Raise each fill to at least the lowest pixel around it.

    A stiff plate swings low beside a bright edge.
    """
    height, width = pixels.shape
    for at in hits:
        y, x = divmod(at, width)
        if 2 <= y < height - 2 and 2 <= x < width - 2:
            least = np.inf
            for row in range(max(y - 4, 0), min(y + 5, height)):
                for column in range(max(x - 4, 0), min(x + 5, width)):
                    least = smaller(pixels[row, column], least)
                if least / unit <= clean[y, x]:
                    break
            clean[y, x] = max(clean[y, x], least / unit)


def _tiled(
    image: Array,
    work: Callable[[Cutout], Sequence[Array]],
    kinds: Sequence[Any],
    workers: Workers,
    margin: int = _MARGIN,
) -> list[Array]:
    keep_freed_memory()
    results = [np.zeros(image.shape, kind) for kind in kinds]

    def place(window: Window) -> None:
        if not _is_all_missing(image[window]):
            cutout = Cutout(image.shape, window, margin)
            for result, part in zip(results, work(cutout), strict=True):
                result[window] = part[cutout.inner]

    list(workers.map(place, blocks(image.shape, TILE)))
    return results

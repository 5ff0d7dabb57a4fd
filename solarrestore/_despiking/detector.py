"""Finds and fills the hits of one tile.

The design's soft morphological filter gives a first background. A pixel's significance is then the
greater of two tests:

    excess / wide noise    and    weight * residual / close noise

The excess is its height above the smooth background, which shows wide, faint hits. The residual is
its height above what its close neighbours predict, which shows hits on texture.

The core of a hit must be sharp and lack a real source's wings (`sharpness`), and its significance
must exceed about

    threshold * 4.8 * share**(-1 / 13)

Here the share is that of the tile's pixels which are sure hits: the rarer they are, the less likely
a faint peak is to be one. Cores grow into their fringes (`fringes`), and the holes are filled
(`inpainting`).

Hits bias the background and the noise by which they are judged. So a first, lenient round uses the
excess alone, and two more rounds refit both without the hits and decide anew.
"""

from typing import NamedTuple

import numpy as np

from solarrestore._despiking.background import Background, upsample_row, upsampled
from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.fringes import find_rims, grow_hits, subtract_spill
from solarrestore._despiking.inpainting import inpaint, noise_gain, predicted
from solarrestore._despiking.masks import beyond, places, widened
from solarrestore._despiking.sharpness import PointSource, sharpness_maps
from solarrestore._despiking.tile import Tile
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger

_SURE = 12.0  # sigmas of a sure hit; noise and texture almost never reach this
# The sigmas that a core would need if every pixel were hit, and the power of the share that is.
_CORE, _CORE_POWER = 4.8, -1 / 13
_FRINGE = 3.2  # sigmas; beside a core a hit is likely anyway
# The close test's weight is the first number plus the second times the root of that share, because
# a storm of hits upsets the background more than it does the close neighbours.
_CLOSE, _CLOSE_GROWTH = 0.8, 1.5
# Where the sure hits stand high, a faint peak is less likely to be one. So a core's threshold goes
# as the cube root of their height over this many sigmas, but rises by this factor at most.
_TYPICAL_HEIGHT, _MOST_RAISED = 22.0, 1.3

# Above this share of hit pixels, hits hide each other, and the background is clipped twice.
_CROWDED = 0.005
_SWEEPS = 4  # of each fill; the next one carries on from it
# What lies deeper in a gap than so many pixels affects no fill, and keeps its first guess.
_SHORE = 6

_WING_MARGIN = 1.5  # sigmas, so that noise does not rob a real source of its wings
_FIRST_LENIENCY = 2.0  # the first round takes too much, as it is easier to give a pixel back
_HOLE_PENALTY = 0.8  # inside a hit the neighbours are themselves guesses


class Finding(NamedTuple):
    """What a search for hits returns.

    ``hits`` is their mask, and ``clean`` holds the scene in their place. ``excess`` is each pixel's
    height above the background, and ``sigma`` its local noise. ``warning`` says why the result is
    in doubt, if it is.
    """

    hits: Array
    clean: Array
    excess: Array
    sigma: Array
    warning: str = ""


def filter_everywhere(tile: Tile, design: SoftMorphDesign, image: Array) -> Array:
    """Run a design's operations, with its weights in units of the local noise."""
    scale = upsampled(tile.noise) if design._weighted else None
    return design._element.apply(design.operations, image, scale)


def find_hits(
    tile: Tile,
    design: SoftMorphDesign,
    point_source: PointSource,
    scene: Array | None = None,
    spared: Array | None = None,
) -> Finding:
    """Return the hits of a tile, from which a ``scene`` known otherwise has been subtracted."""
    image, stiffness = tile.image, design.stiffness
    eroded = tile.trend + filter_everywhere(tile, design, image - tile.trend)
    background, known = Background(image, eroded, tile.noise, tile.floor), ~tile.unknown
    background.clip(known)
    if np.count_nonzero(beyond(background.excess, background.sigma, _SURE)) > _CROWDED * image.size:
        background.clip(known)
    # Sharpness is judged on the frame itself: a difference of two real features can be sharp.
    frame = image if scene is None else image + scene
    curvature, wings = sharpness_maps(
        frame, background.excess, point_source, design.sharpness, tile.field
    )
    sure = places(beyond(background.excess, background.sigma, _SURE))
    sure = sure[2 * curvature.take(sure) > _SURE * background.sigma.take(sure)]
    levels, sharp = _thresholds(background, sure, design, tile.bands), curvature > 0

    def decide(residual: Array, raised: Array, high: Array) -> tuple[Array, Array]:
        if spared is not None:
            raised &= ~spared
        hits = grow_hits(
            sharp & raised & high, background.excess, residual, raised, sharp, background.sigma
        )
        rims = find_rims(
            (hits & known) | tile.blobs,
            sure,
            background.excess,
            tile.taken,
            background.sigma,
            _FRINGE,
        )
        rims = rims[known.take(rims) | (tile.taken.take(rims) != 0)]  # not the missing pixels
        rims = rims if spared is None else rims[~spared.take(rims)]
        hits.put(rims, True)
        return hits | tile.unknown, rims

    shore = widened(known | tile.blobs, _SHORE)
    raised, high = _first_candidates(background.excess, background.sigma, levels)
    hits, rims = decide(background.excess, raised, high & known)
    clean, at = image.copy(), places(hits & shore)
    clean.ravel()[at] = image.take(at) - background.excess.take(at) * known.take(at)
    inpaint(clean, at, stiffness, _SWEEPS)
    for _ in range(2):
        guess, residual = predicted(clean, image, stiffness)
        if len(rims):
            background.forget(rims)
        background.refit(~hits, residual)
        # Texture has longer tails than noise, so it needs more significance.
        wide = background.noise * np.sqrt(background.noise / background.close_noise)
        raised, high = _candidates(
            background.excess, residual, wide, background.close_noise, hits, wings, levels
        )
        hits, rims = decide(residual, raised, high)
        clean.ravel()[at] = image.take(at)
        at = places(hits & shore)
        clean.ravel()[at] = guess.take(at)
        inpaint(clean, at, stiffness, _SWEEPS)
    filled, hits = hits, hits & known
    hits.put(rims, True)
    at = at[hits.take(at)]
    if design.spill:
        filled = (
            subtract_spill(clean, image, hits & known, background.sigma, design.spill)
            | tile.unknown
        )
        inpaint(clean, places(filled & shore), stiffness, _SWEEPS)
    # Where the scatter is mere noise, a wide average beats any interpolation.
    noise_share = (background.close_noise / (background.noise * noise_gain(stiffness))) ** 2
    averaged = upsampled(np.minimum(design.averaging * noise_share, 1)).take(at) * filled.take(at)
    fill, observed = clean.take(at), image.take(at)
    fill += averaged * (observed - background.excess.take(at) - fill)
    clean.ravel()[at] = fill
    hits.ravel()[at] = fill < observed
    hits.put(rims, True)
    return Finding(hits | tile.blobs, clean, background.excess + tile.taken, background.sigma)


def _thresholds(background: Background, sure: Array, design: SoftMorphDesign, bands: int) -> Array:
    """Return, for each row, the sigmas of a core and of a fringe, and the close test's weight.

    They are the same throughout each of the ``bands`` windows that are stacked in a tile.
    """
    levels, size = [], background.excess.size // bands
    for at in np.split(sure, np.searchsorted(sure, size * np.arange(1, bands))):
        share = (len(at) + 0.1) / size  # none counts as a tenth of one
        core = design.threshold * _CORE * share**_CORE_POWER
        if len(at):
            height = np.median(background.excess.take(at) / background.sigma.take(at))
            core *= min(np.cbrt(height / _TYPICAL_HEIGHT), _MOST_RAISED)
        weight = design.closeness * (_CLOSE + _CLOSE_GROWTH * share**0.5)
        levels.append((core, min(design.fringe * _FRINGE, core), weight))
    single = np.minimum(levels, np.finfo(np.float32).max).astype(np.float32)
    return np.repeat(single, len(background.excess) // bands, axis=0)


@kernel
def _first_candidates(excess: Array, sigma: Array, levels: Array) -> tuple[Array, Array]:
    """Return the masks of the possible fringes and the possible cores, by the excess alone.

    ``levels`` is from `_thresholds`.
    """
    raised, high = np.empty(excess.shape, np.bool_), np.empty(excess.shape, np.bool_)
    for y in range(len(excess)):
        core, fringe = levels[y, 0], levels[y, 1]
        for x in range(excess.shape[1]):
            significance = np.float32(_FIRST_LENIENCY) * excess[y, x] / sigma[y, x]
            raised[y, x], high[y, x] = significance > fringe, significance > core
    return raised, high


@kernel
def _candidates(
    excess: Array,
    residual: Array,
    wide_noise: Array,
    close_noise: Array,
    hits: Array,
    wings: Array,
    levels: Array,
) -> tuple[Array, Array]:
    """Return the masks of the possible fringes and the possible cores, by both tests.

    A core must also lack a source's wings: ``wings`` is the light that is missing from them. The
    noise of each test is given on cells, and ``levels`` is from `_thresholds`.
    """
    height, width = excess.shape
    raised, high = np.empty(excess.shape, np.bool_), np.empty(excess.shape, np.bool_)
    wide, close = np.empty(width, np.float32), np.empty(width, np.float32)
    line, marks = np.empty(width, np.float32), hits.view(np.uint8)
    for y in range(height):
        core, fringe, weight = levels[y, 0], levels[y, 1], levels[y, 2]
        upsample_row(wide_noise, y, line, wide)
        upsample_row(close_noise, y, line, close)
        for x in range(width):
            penalty = np.float32(1) + np.float32(_HOLE_PENALTY) * np.float32(marks[y, x])
            significance = larger(
                excess[y, x] / wide[x], weight * residual[y, x] / (close[x] * penalty)
            )
            raised[y, x] = significance > fringe
            high[y, x] = (significance > core) & (wings[y, x] > np.float32(_WING_MARGIN) * close[x])
    return raised, high

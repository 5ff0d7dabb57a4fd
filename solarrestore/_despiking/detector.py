"""Finds and fills the hits of one tile."""

from dataclasses import dataclass, replace

import numpy as np

from solarrestore._despiking.background import Background, dark_specks
from solarrestore._despiking.blobs import blobs
from solarrestore._despiking.cells import expanded
from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.flats import noise_floor
from solarrestore._despiking.growth import grown
from solarrestore._despiking.sharpness import surplus_bend
from solarrestore._kernels.frames import Array
from solarrestore._kernels.inpainting import bridged, inpaint, noise_gain, predicted

_STRONG = 12.0  # spreads; noise and texture almost never reach this
_TYPICAL = 22.0
_BEND_MARGIN = 0.3
_FIRST_LENIENCY = 2.0  # the first round takes too much, as it is easier to give a pixel back
_TEXTURE_POWER = 0.4
_CLOSE_WEIGHT = 0.85
_HOLE_PENALTY = 0.8  # inside a hit the neighbours are themselves guesses


@dataclass(frozen=True)
class Tile:
    """A float32 image without gaps, of sides divisible by 4, and what no design changes.

    ``unknown`` pixels were missing, or are dark specks or ``blobs``, and hold an interpolation.
    """

    image: Array
    unknown: Array
    blobs: Array
    floor: float
    trend: Array
    noise: Array

    def without(self, scene: Array) -> "Tile":
        """Return the tile with a known part of its scene taken off."""
        rest = self.image - scene
        if self.unknown.any():
            rest = bridged(rest, self.unknown & ~self.blobs, self.blobs)
        trend, noise = Background.first_guess(rest, self.floor)
        return replace(self, image=rest, trend=trend, noise=noise)


def prepared(image: Array, missing: Array) -> Tile:
    """Return a tile whose gaps and blobs are bridged. ``image`` holds a guess in the gaps."""
    floor = noise_floor(image)
    trend, noise = Background.first_guess(image, floor)
    wide = blobs(image, 20 * float(np.median(noise[::4, ::4])) + 8 * floor) & ~missing
    guessed = missing | dark_specks(image, trend, noise)
    unknown = guessed | wide
    if unknown.any():
        image = bridged(image, guessed, wide)
        trend, noise = Background.first_guess(image, floor)
    return Tile(image, unknown, wide, floor, trend, noise)


@dataclass(frozen=True)
class Finding:
    """The hits, the scene in their place, and every pixel's excess and local spread."""

    hits: Array
    clean: Array
    excess: Array
    spread: Array


def filter_everywhere(tile: Tile, design: SoftMorphDesign, image: Array) -> Array:
    """Run a design's operations, with its weights in units of the local noise."""
    scale = expanded(tile.noise) if design._weighted else None
    return design._element.apply(design.operations, image, scale)


def find_hits(
    tile: Tile, design: SoftMorphDesign, scene: Array | None = None, spared: Array | None = None
) -> Finding:
    """Return the hits of a tile, from which a ``scene`` known otherwise has been subtracted."""
    image, stiffness = tile.image, design.stiffness
    rough = tile.trend + filter_everywhere(tile, design, image - tile.trend)
    back = Background(image, rough, tile.noise, tile.floor)
    known = ~tile.unknown
    for _ in range(2):
        back.clip(known)
    # Sharpness is judged on the frame itself: a difference of two real features can be sharp.
    whole = image if scene is None else image + scene
    bend = surplus_bend(whole, whole - back.excess, design.sharpness)
    core, fringe = _thresholds(back, bend, design)

    def decide(charge: Array, significance: Array) -> Array:
        sharp, raised = bend > _BEND_MARGIN * back.spread, significance > fringe
        if spared is not None:
            raised &= ~spared
        return grown(sharp & raised & (significance > core), charge, raised, sharp) | tile.unknown

    hits = decide(back.excess, _FIRST_LENIENCY * back.excess / back.spread)
    clean = np.where(hits & known, image - back.excess, image)
    inpaint(clean, hits, stiffness / 2, 3)
    for sweeps in 4, 8:
        guess = predicted(clean, stiffness)
        residual = image - guess
        back.refit(~hits, residual)
        # The smooth background shows wide, faint hits; the close neighbours those on texture.
        # Texture has longer tails than noise, so it needs more significance.
        texture = np.maximum(back.noise / back.close_noise, np.float32(0.5)) ** _TEXTURE_POWER
        close = expanded(back.close_noise / _CLOSE_WEIGHT) * (1 + np.float32(_HOLE_PENALTY) * hits)
        significance = np.maximum(back.excess / expanded(back.noise * texture), residual / close)
        hits = decide(np.maximum(back.excess, residual), significance)
        clean = np.where(hits, guess, image)
        inpaint(clean, hits, stiffness, sweeps)
    # Where the scatter is mere noise, a wide average beats any interpolation.
    noisy = np.minimum((back.close_noise / (back.noise * noise_gain(stiffness))) ** 2, 1)
    clean += expanded(noisy) * known * (image - back.excess - clean)
    hits = (hits & known & (clean < image)) | tile.blobs
    return Finding(hits, clean, back.excess, back.spread)


def _thresholds(back: Background, bend: Array, design: SoftMorphDesign) -> tuple[float, float]:
    """Return the significance that a core and a fringe need: the rarer hits are, the more."""
    strong = (back.excess > _STRONG * back.spread) & (2 * bend > _STRONG * back.spread)
    heights = back.excess[strong] / back.spread[strong]
    rarity = float(np.log(bend.size / (len(heights) + 0.1)))
    # Where hits stand far above the noise, a faint blip is less likely to be one of them.
    typical = float(np.median(heights)) if len(heights) > 5 else _TYPICAL
    boost = min((typical / _TYPICAL) ** 0.3, 1.3)
    core = design.threshold * boost * (4.9 + 0.28 * rarity + 0.028 * rarity**2)
    return core, min(design.fringe * (2.8 + 0.05 * rarity), core)

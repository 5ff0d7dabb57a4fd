"""Measures the fitness of designs on pairs of an image with hits and a clean one.

Let e be the filtered image less the clean one, over the range of the clean images. The fitness is

    1 - mae_weight * mean(|e|) - (1 - mae_weight) * mean(e**2)

or else the mean structural similarity (SSIM). Both are 1 for a perfect match. "The paper" is
Marshall, Fletcher & Hough (2006), A&A 457, 729, which trains with these two measures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Nesting, Samples, unpack
from solarrestore._containers.kinds import is_a, is_container
from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.detector import filter_everywhere, find_hits
from solarrestore._despiking.fringes import measured_spill
from solarrestore._despiking.image import TILE, Cutout, Search, as_tile, unit_of
from solarrestore._despiking.injection import injected, scattered
from solarrestore._despiking.tile import Tile, missing_blocks
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.tiling import blocks

Fitness = Callable[[list[SoftMorphDesign]], list[float]]
FITNESSES = ("mae_mse", "ssim")
_SIDE, _MARGIN = 152, 7  # a window holds one of the paper's images
_MOST_PIXELS = 10 * 150**2  # the paper's training set
# One window in so many is used for a quick look at each design, which one design in so many passes.
_SAMPLED, _PASSED = 5, 4
_FINALISTS = 5  # of the successive best designs, to be checked on fresh hits
_NOTHING = (
    "There is nothing to train on: the clean images are constant or missing. "
    "Pass images that show a scene."
)

_SSIM_SIDE, _K1, _K2 = 7, 0.01, 0.03  # the window and the constants of scikit-image's SSIM
_UNBIASED = _SSIM_SIDE**2 / (_SSIM_SIDE**2 - 1)


class TrainingSet:
    """Windows of some pairs, prepared once for all the designs that are to be judged on them.

    The windows are stacked into one tall tile, because on many small tiles threads only wait for
    each other.
    """

    def __init__(self, windows: list[tuple[Array, Array]], search: Search) -> None:
        self._windows, self._search = windows, search
        shape = np.max([noisy.shape for noisy, _ in windows], axis=0)
        noisy, clean = [], []
        for pixels, truth in windows:
            widths = [(0, more) for more in shape - pixels.shape]
            noisy.append(np.pad(pixels, widths, "reflect"))
            clean.append(np.pad(truth, widths, constant_values=np.nan))
        stack, truth = np.concatenate(noisy), np.concatenate(clean)
        self._scored = np.flatnonzero(~np.isnan(stack + truth))
        low, high = (float(f(truth.ravel()[self._scored])) for f in (np.min, np.max))
        if low == high:
            raise ValueError(_NOTHING)
        unit = unit_of(stack)
        self.spill = measured_spill(np.nan_to_num((stack - truth) / unit).astype(np.float32))
        self._tile = _stacked([as_tile(pixels, unit, search) for pixels in noisy])
        self._raw = np.where(np.isnan(stack), self._tile.image, stack / unit).astype(np.float32)
        self._low, self._gain = np.float32(low / unit), np.float32(unit / (high - low))
        self._truth = (truth / unit).astype(np.float32).ravel()[self._scored]
        self._similarity = Similarity(self._framed(self._truth))

    def sample(self) -> "TrainingSet | None":
        """Return a few of the windows, if there are enough for that to save time."""
        few = self._windows[: len(self._windows) // _SAMPLED]
        scored = [truth[~np.isnan(noisy + truth)] for noisy, truth in few]
        return TrainingSet(few, self._search) if any(map(np.ptp, scored)) else None

    def _framed(self, values: Array) -> Array:
        """Return the scored pixels in their places, on a scale from 0 to 1."""
        image = self._raw.copy()
        image.ravel()[self._scored] = values
        return (image - self._low) * self._gain

    def fitness(self, design: SoftMorphDesign, measure: str, mae_weight: float) -> float:
        """Return a design's fitness, which is 1 for a perfect match."""
        if design.replace == "all":
            result = filter_everywhere(self._tile, design, self._raw)
        else:
            finding = find_hits(self._tile, design, self._search.point_source)
            result = np.where(finding.hits, finding.clean, self._raw)
        values = result.ravel().take(self._scored)
        if measure == "ssim":
            index = self._similarity.map(self._framed(values))
            return float(index.take(self._scored).mean(dtype=float))
        error = np.abs(values - self._truth) * self._gain
        return 1 - mae_weight * float(error.mean()) - (1 - mae_weight) * float((error**2).mean())


def _stacked(tiles: list[Tile]) -> Tile:
    arrays = ("image", "unknown", "blobs", "taken", "floor", "trend", "noise")
    joined = {name: np.concatenate([getattr(tile, name) for tile in tiles]) for name in arrays}
    return Tile(bands=len(tiles), field=None, **joined)


@dataclass(frozen=True)
class Pairs:
    """Images with hits and their clean twins, read when needed."""

    shapes: Sequence[tuple[int, int]]
    read: Callable[[int], tuple[Array, Array]]

    def for_training(self, search: Search, rng: np.random.Generator) -> TrainingSet:
        """Return all of a few small pairs, or random windows of more."""
        return self._windows(_SIDE, lambda noisy, clean: noisy, search, rng)

    def for_checking(self, search: Search, rng: np.random.Generator) -> TrainingSet:
        """Return larger windows, with each pair's hits moved to new places on its scene."""

        def moved(noisy: Array, clean: Array) -> Array:
            return clean + scattered(np.nan_to_num(noisy - clean), clean.shape, rng)

        return self._windows(TILE, moved, search, rng)

    def _windows(
        self,
        side: int,
        add_hits: Callable[[Array, Array], Array],
        search: Search,
        rng: np.random.Generator,
    ) -> TrainingSet:
        places = [
            (i, window) for i, shape in enumerate(self.shapes) for window in blocks(shape, side)
        ]
        windows, count = [], 0
        for position in rng.permutation(len(places)):
            index, window = places[position]
            noisy, clean = self.read(index)
            # One design serves both signs, and learns from the bright hits.
            if search.polarity == "dark":
                noisy, clean = -noisy, -clean
            elif search.polarity == "both":
                noisy = np.where(noisy < clean, clean, noisy)
            cutout = Cutout(self.shapes[index], window, _MARGIN)
            pixels = cutout.of(add_hits(noisy, clean))
            if (blank := missing_blocks(pixels)) is not None:
                pixels[blank] = np.nan
            truth = np.full(pixels.shape, np.nan, clean.dtype)
            truth[cutout.inner] = clean[window]
            if valid := int(np.count_nonzero(~np.isnan(pixels + truth))):
                windows.append((pixels, truth))
                count += valid
            if count >= _MOST_PIXELS:
                break
        if not windows:
            raise ValueError(_NOTHING)
        return TrainingSet(windows, search)


def screened(quick: Fitness, thorough: Fitness, designs: list[SoftMorphDesign]) -> list[float]:
    """Evaluate thoroughly only the designs that do best at a quick look. The rest lose."""
    order = np.argsort(-np.array(quick(designs)), kind="stable")
    passed = order[: -(-len(designs) // _PASSED)]
    scores = np.full(len(designs), -np.inf)
    scores[passed] = thorough([designs[index] for index in passed])
    return scores.tolist()


def confirmed(
    bests: list[SoftMorphDesign], start: SoftMorphDesign, check: Callable[[SoftMorphDesign], float]
) -> SoftMorphDesign:
    """Return the design that does best on fresh hits, without changes that gain nothing there.

    A few large hits make most of the error, so training overfits those that it has seen. Each
    setting of the winner is therefore put back to that of ``start``, unless that scores worse.
    """
    distinct = list(dict.fromkeys(bests))
    finalists = [start, *(distinct[i] for i in spread_sample(len(distinct), _FINALISTS))]
    scores = {design: check(design) for design in dict.fromkeys(finalists)}
    best = max(scores, key=scores.__getitem__)
    element = ("center", "surround", "rank", "operations")
    for names in [element, *((f.name,) for f in fields(start) if f.name not in element)]:
        plainer = replace(best, **{name: getattr(start, name) for name in names})
        if plainer not in scores:
            scores[plainer] = check(plainer)
        best = max(plainer, best, key=scores.__getitem__)
    return best


def _frames(samples: Samples) -> list[tuple[Burst, int]]:
    return [(burst, index) for burst in samples.bursts for index in range(len(burst))]


def _holds_images(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_images, value))
    if is_container(value):
        return len(getattr(value, "shape", None) or value.data.shape) > 1
    return is_a(value, "sunpy.map", "MapSequence")


def given_pairs(samples: Samples, y: Any) -> Pairs | None:
    """Return pairs if ``y`` holds a clean image for each image.

    Return None if it holds labels or one truth for each burst, which a later step of a pipeline may
    need.
    """
    if not (_holds_images(y) or isinstance(y, str)):
        return None
    truths = unpack(y)
    noisy, clean = _frames(samples), _frames(truths)
    one_for_each_burst = len(clean) == len(samples.bursts) and truths.nesting is not Nesting.BURSTS
    if len(noisy) != len(clean):
        if one_for_each_burst:
            return None
        raise ValueError(
            f"X holds {len(noisy)} images and y {len(clean)}. To train, pass one clean image for "
            "each; otherwise one truth for each burst, or no y."
        )
    shapes = [burst.frame_shape(index) for burst, index in noisy]
    for number, (burst, index) in enumerate(clean):
        if burst.frame_shape(index) != shapes[number]:
            raise ValueError(
                f"Image {number} is {shapes[number]} in X and {burst.frame_shape(index)} in y. "
                "Crop each pair alike."
            )

    @lru_cache(maxsize=2)
    def read_pair(number: int) -> tuple[Array, Array]:
        (source, index), (truth, other) = noisy[number], clean[number]
        return source.frame(index), truth.frame(other) * truth.conversion_to(source)

    return Pairs(shapes, read_pair)


def injected_pairs(samples: Samples, rng: np.random.Generator, search: Search) -> Pairs:
    """Return pairs made by injecting hits into the images themselves."""
    frames = _frames(samples)

    @lru_cache(maxsize=2)
    def read_pair(number: int) -> tuple[Array, Array]:
        image = frames[number][0].frame(frames[number][1])
        return (image, image) if np.isnan(image).all() else injected(image, rng, search)

    return Pairs([burst.frame_shape(index) for burst, index in frames], read_pair)


class Similarity:
    """The structural similarity (SSIM) of many images to one truth, with values from 0 to 1.

    scikit-image gives the same numbers, but more than doubles the time of a training run.
    """

    def __init__(self, truth: Array) -> None:
        self._truth = truth.astype(np.float32)
        self._mean = box_mean(truth, _SSIM_SIDE)
        self._variance = box_mean(self._truth**2, _SSIM_SIDE) - self._mean**2

    def map(self, image: Array) -> Array:
        """Return the index at each pixel."""
        mean = box_mean(image, _SSIM_SIDE)
        variance = box_mean(image * image, _SSIM_SIDE) - mean**2
        covariance = box_mean(image * self._truth, _SSIM_SIDE) - mean * self._mean
        level = (2 * mean * self._mean + _K1**2) / (mean**2 + self._mean**2 + _K1**2)
        small = _K2**2 / _UNBIASED
        return level * (2 * covariance + small) / (variance + self._variance + small)

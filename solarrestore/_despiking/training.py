"""Judges designs on pairs of a spoilt and a clean image."""

from collections.abc import Callable, Sequence

import numpy as np

from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._despiking.detector import filter_everywhere, find_hits
from solarrestore._despiking.flats import dead_zone
from solarrestore._despiking.image import Cutout, as_tile, unit_of
from solarrestore._kernels.frames import Array
from solarrestore._kernels.similarity import Similarity
from solarrestore._kernels.tiling import blocks

FITNESSES = ("mae_mse", "ssim")
_SIDE, _MARGIN = 150, 8
_MOST_PIXELS = 10 * _SIDE**2  # the paper's training set


class Example:
    """A window of a pair, with all done in advance that no design changes."""

    def __init__(self, noisy: Array, clean: Array, cutout: Cutout) -> None:
        pixels, self._inner = cutout.of(noisy), cutout.inner
        if (dead := dead_zone(pixels)) is not None:
            pixels[dead] = np.nan
        unit = unit_of(pixels)
        self._tile = as_tile(pixels, unit)
        self._raw = np.where(np.isnan(pixels), self._tile.image, pixels / unit).astype(np.float32)
        self._truth = (clean[cutout.window] / unit).astype(np.float32)
        self._scored = ~np.isnan(self._truth + pixels[self._inner])
        self.count, self.unit = int(self._scored.sum()), unit

    def span(self, low: float, width: float) -> None:
        """Set the range of values that counts as 0 to 1."""
        self._low, self._gain = np.float32(low / self.unit), np.float32(self.unit / width)
        self._truth = (
            np.where(self._scored, self._truth, self._raw[self._inner]) - self._low
        ) * self._gain
        self._similarity = Similarity(self._truth)

    def fitness(self, design: SoftMorphDesign, measure: str, mae_weight: float) -> float:
        """Return a design's fitness, summed over the pixels."""
        if design.replace == "all":
            result = filter_everywhere(self._tile, design, self._raw)
        else:
            found = find_hits(self._tile, design)
            result = np.where(found.hits, found.clean, self._raw)
        result = np.where(self._scored, (result[self._inner] - self._low) * self._gain, self._truth)
        if measure == "ssim":
            return float(np.sum(self._similarity.map(result) * self._scored, dtype=float))
        error = np.abs(result - self._truth)
        return (
            self.count
            - mae_weight * float(error.sum())
            - (1 - mae_weight) * float((error * error).sum())
        )


def examples(
    shapes: Sequence[tuple[int, int]],
    read_pair: Callable[[int], tuple[Array, Array]],
    rng: np.random.Generator,
) -> list[Example]:
    """Return all of a small training set, or random windows of a large one."""
    windows = [
        (index, window) for index, shape in enumerate(shapes) for window in blocks(shape, _SIDE)
    ]
    chosen: list[Example] = []
    extremes, pair, loaded = [], (np.empty(0), np.empty(0)), -1
    for position in rng.permutation(len(windows)):
        index, window = windows[position]
        if index != loaded:
            pair, loaded = read_pair(index), index
        valid = pair[1][window][~np.isnan(pair[0][window] + pair[1][window])]
        if valid.size:
            chosen.append(Example(*pair, Cutout(shapes[index], window, _MARGIN)))
            extremes += [float(valid.min()), float(valid.max())]
        if sum(example.count for example in chosen) >= _MOST_PIXELS:
            break
    if not chosen or min(extremes) == max(extremes):
        raise ValueError(
            "There is nothing to train on: the clean images are constant or missing. "
            "Pass images that show a scene."
        )
    for example in chosen:
        example.span(min(extremes), max(extremes) - min(extremes))
    return chosen


def fitness_of(
    design: SoftMorphDesign, among: list[Example], measure: str, mae_weight: float
) -> float:
    """Return a design's fitness, which is 1 for a perfect match."""
    total = sum(example.fitness(design, measure, mae_weight) for example in among)
    return total / sum(example.count for example in among)

"""Tells what is too narrow to have come through a telescope.

Light is never negative, so behind a Gaussian PSF of variance s**2 any scene has wings. The heights
a, h, b of three pixels in a row obey

    a b >= h**2 exp(-1 / s**2)

Hits do not pass through the optics, and can break this rule. A pixel's missing wings are the light
m that must be added to both a and b to satisfy it.

A second test is the curvature, h - (a + b) / 2. A pixel is sharp if that is a greater share of its
height than a resolved source has, across one pixel, a pair of pixels or a diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.jit import kernel, larger, smaller

_SIGMA_PER_FWHM = (8 * np.log(2)) ** -0.5
_RESOLVED = 3.0  # pixels: a source this wide is kept even where it is saturated or hit
_TOLERANCE = 0.9  # of the PSF's width, which is never known exactly
_LEAK = 0.01  # of a source's height: its light that the background may have taken
_SKEW = 4.0  # the lesser drop must be at least a quarter of the mean drop


@dataclass(frozen=True)
class PointSource:
    """The image of a point, which is the narrowest real feature.

    It is a Gaussian whose FWHM in pixels is ``psf_width``. Without one, its sigma is one pixel.
    """

    psf_width: float | None = None

    @property
    def wing_ratio(self) -> float:
        """The least a b / h**2 of a real scene, along a row or a column."""
        sigma = self.psf_width * _SIGMA_PER_FWHM if self.psf_width else 1.0
        return float(np.exp(-1 / (_TOLERANCE * sigma) ** 2))

    @property
    def resolved_width(self) -> float:
        """The FWHM below which a feature's shape is looked at more closely."""
        return max(_TOLERANCE * (self.psf_width or 0), _RESOLVED)

    def curvatures(self) -> Array:
        """Return the most that such a feature curves across a pixel, a pair and a diagonal."""
        half, one, slant, pair = 0.5 ** (
            (2 * np.array([0.5, 1, 2**0.5, 1.5]) / self.resolved_width) ** 2
        )
        return 1 - np.array([one, pair / half, slant])


def sharpness_maps(
    image: Array, excess: Array, point_source: PointSource, sharpness: float, field: Window | None
) -> tuple[Array, Array]:
    """Return each pixel's curvature beyond a resolved source's, and its `missing_wings`.

    ``sharpness`` runs from 0, that source, to 1, a lone pixel. Beyond ``field`` the image is
    mirrored.
    """
    image, background = image.copy(), image - excess
    edges = [
        (axis, edge, inward)
        for axis, part in enumerate(field or ())
        for edge, inward in ((part.start, 1), (part.stop - 1, -1))
        if 4 <= edge < image.shape[axis] - 4
    ]
    # Mirrored at the field's edge, a slope that climbs toward it would become a sharp ridge. So the
    # slope is continued beyond the edge instead.
    for axis, edge, inward in edges:
        lines = image.swapaxes(0, axis)
        last, first, second = (lines[edge + n * inward] for n in range(3))
        rising = np.minimum(first + _SKEW * (first - second), 2 * last - first)
        lines[[edge - inward, edge - 2 * inward]] = np.maximum(first, rising)
    limits = (sharpness + (1 - sharpness) * point_source.curvatures()).astype(np.float32)
    # A design that was trained on wider hits takes the unknown PSF to be wider too.
    ratio = point_source.wing_ratio ** (
        1 if point_source.psf_width else min(sharpness / SoftMorphDesign.sharpness, 1)
    )
    maps = _sharpness_maps(image, background, image - background, limits, ratio)
    for axis, edge, inward in edges:
        for values in maps:
            lines, steps = values.swapaxes(0, axis), inward * np.arange(1, 5)
            lines[edge - steps] = lines[edge + steps]
    return maps


@kernel
def missing_wings(before: float, height: float, after: float, ratio: Any) -> float:
    """Return how much light two neighbours each lack for a height to be a real source's."""
    gap = before - after
    root = np.sqrt(gap * gap + np.float32(4) * ratio * height * height)
    return np.float32(0.5) * (root - before - after)


@kernel
def _curvature(before: float, value: float, after: float) -> float:
    """Return the drop to two neighbours. Both must be lower, which spares every kind of step."""
    mean = value - np.float32(0.5) * (before + after)
    return smaller(mean, np.float32(_SKEW) * (value - larger(before, after)))


@kernel
def _pair_curvature(a: float, b: float, value: float, c: float, d: float) -> float:
    """Return the curvature of the middle one of five pixels, paired with either neighbour."""
    with_b = _curvature(a, smaller(value, np.float32(0.5) * (value + b)), c)
    return larger(with_b, _curvature(b, smaller(value, np.float32(0.5) * (value + c)), d))


@kernel
def _sharpness_maps(
    image: Array, background: Array, excess: Array, limits: Array, wing_ratio: float
) -> tuple[Array, Array]:
    curvature, wings = np.zeros_like(image), np.zeros_like(image)
    (single, pair, diagonal), ratio = limits, np.float32(wing_ratio)
    heights = np.empty(image.shape[1] - 8, np.float32)
    for y in range(4, len(image) - 4):
        # A height is measured from the background on two opposite sides, which cancels a slope. The
        # lowest of four such pairs is used, as it is clear of any ridge.
        level, top, bottom = background[y], background[y - 4], background[y + 4]
        high, low, row, target = background[y - 3], background[y + 3], image[y], curvature[y]
        for x in range(len(heights)):
            feet = smaller(
                smaller(level[x] + level[x + 8], top[x + 4] + bottom[x + 4]),
                smaller(high[x + 1] + low[x + 7], high[x + 7] + low[x + 1]),
            )
            # Beside a dark pixel the background sags, and plain pixels must not pass for high.
            base = smaller(np.float32(0.5) * feet, level[x + 4])
            heights[x] = larger(row[x + 4] - base, np.float32(0))
        top, up, down, bottom = image[y - 2], image[y - 1], image[y + 1], image[y + 2]
        for x in range(len(heights)):
            left, middle, right = row[x + 3], row[x + 4], row[x + 5]
            of_pixel = larger(
                _curvature(left, middle, right), _curvature(up[x + 4], middle, down[x + 4])
            )
            of_pair = larger(
                _pair_curvature(row[x + 2], left, middle, right, row[x + 6]),
                _pair_curvature(top[x + 4], up[x + 4], middle, down[x + 4], bottom[x + 4]),
            )
            slant = larger(
                _curvature(up[x + 3], middle, down[x + 5]),
                _curvature(up[x + 5], middle, down[x + 3]),
            )
            straight = larger(of_pixel - single * heights[x], of_pair - pair * heights[x])
            target[x + 4] = larger(straight, slant - diagonal * heights[x])
        up, row, down, target = excess[y - 1], excess[y], excess[y + 1], wings[y]
        for x in range(len(heights)):
            height = heights[x]
            straight = larger(
                missing_wings(row[x + 3], height, row[x + 5], ratio),
                missing_wings(up[x + 4], height, down[x + 4], ratio),
            )
            slant = larger(
                missing_wings(up[x + 3], height, down[x + 5], ratio * ratio),
                missing_wings(up[x + 5], height, down[x + 3], ratio * ratio),
            )
            slack = height - row[x + 4] + np.float32(_LEAK) * height
            target[x + 4] = larger(straight, slant) - slack
    return curvature, wings

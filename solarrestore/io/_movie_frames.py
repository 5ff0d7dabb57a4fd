"""Draws the frames of a movie: each image on one grey scale, above a clock and a scale bar."""

import math
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from solarrestore._containers import Burst
from solarrestore._containers.cards import is_top_down
from solarrestore._containers.layouts import ListBurst
from solarrestore._containers.listed_times import time_scale
from solarrestore._containers.optics import stated_pixel_scale
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore.io._series import times_on_one_clock

WHITE = 255
# So many images, and pixels of each, fix the limits to well within a grey level or two.
_SAMPLED_IMAGES, _SAMPLED_PIXELS = 16, 100_000
_CLIPPED_PERCENT = 0.1  # at each end: more than particle hits cover, less than a pore does
_FEW_VALUES = 16  # in a map of classes or flags, whose lowest value counts as much as any other
# Data are signed if their weaker sign reaches this share of the stronger. The noise of a dark sky
# stays below it.
_LEAST_OPPOSITE = 0.1
_LEAST_SIDE = 512  # pixels, in which the caption can be read; players blur what they enlarge
_LETTERS_ACROSS = 36  # the width in units of the font's size, which leaves room for the caption
_LONGEST_BAR = 0.2  # of the width, beside the clock
_SAME_SCALE = 0.01  # relative; a pixel or so in the length of the bar
_FAST_CADENCE = np.timedelta64(10, "s")  # below it, whole seconds would hide an uneven cadence


class MovieFrames:
    """Grey pictures with an even width and height, as H.264 needs them."""

    def __init__(self, series: Burst, longest_side: int) -> None:
        self._series, longer = series, max(series.shape)
        self._zoom = math.ceil(_LEAST_SIDE / longer)
        self._binning = math.ceil(longer / longest_side)
        rows, columns = (math.ceil(n / self._binning) * self._zoom for n in series.shape)
        self.width = max(columns + columns % 2, _LEAST_SIDE)
        letter = self.width // _LETTERS_ACROSS
        self._font, self._margin = ImageFont.load_default(letter), letter // 2
        self.height = rows + rows % 2 + 2 * letter
        self._caption_row = self.height - letter
        self._clocks, self._limits = _clocks(series), grey_limits(series)
        self._scale = _pixel_scale(series)

    def __iter__(self) -> Iterator[Image.Image]:
        for index, clock in enumerate(self._clocks):
            picture, levels = Image.new("L", (self.width, self.height)), self._levels(index)
            picture.paste(Image.fromarray(levels), ((self.width - levels.shape[1]) // 2, 0))
            draw = ImageDraw.Draw(picture)
            draw.text((self._margin, self._caption_row), clock, WHITE, self._font, "lm")
            if self._scale is not None:
                self._draw_bar(draw, self._scale * self._binning / self._zoom)
            yield picture

    def _levels(self, index: int) -> Array:
        """Return an image's grey levels from the top row down, at the movie's size."""
        pixels, (low, high) = self._series.frame(index), self._limits
        if self._binning > 1:
            pixels = _binned(pixels, self._binning)
        shares = np.nan_to_num(np.clip((pixels.astype(float) - low) / (high - low), 0, 1))
        levels = np.rint(WHITE * shares).astype(np.uint8)
        if not is_top_down(self._series.container(index).cards):
            levels = levels[::-1]
        return levels.repeat(self._zoom, axis=0).repeat(self._zoom, axis=1)

    def _draw_bar(self, draw: ImageDraw.ImageDraw, arcsec_per_pixel: float) -> None:
        longest = _LONGEST_BAR * self.width * arcsec_per_pixel
        decade = 10.0 ** math.floor(math.log10(longest))
        arcsec = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest)
        right, row = self.width - self._margin, self._caption_row
        left, half = right - round(arcsec / arcsec_per_pixel), self._margin // 4
        draw.rectangle((left, row - half, right - 1, row + half), WHITE)
        draw.text((left - self._margin, row), f"{arcsec:g} arcsec", WHITE, self._font, "rm")


def grey_limits(series: Burst) -> tuple[float, float]:
    """Return the values that are black and white in every frame."""
    values = _sample(series, spread_sample(len(series), _SAMPLED_IMAGES))
    if not values.size:
        values = _sample(series, list(range(len(series))))
    if not values.size:
        raise ValueError("Every pixel is missing, so a movie would be black. Check the masks.")
    # A border is often filled with one value far below the rest, as IRIS's is with -200.
    if len(np.unique(values)) > _FEW_VALUES:
        values = values[values > values.min()]
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT]).tolist()
    if low == high:
        low, high = float(values.min()), float(values.max())
    if low == high:  # a constant series is grey, so that missing pixels still show
        return low - (abs(low) or 1), high + (abs(high) or 1)
    if min(-low, high) > _LEAST_OPPOSITE * (largest := max(-low, high)):
        return -largest, largest
    return low, high


def _sample(series: Burst, indices: list[int]) -> Array:
    samples = []
    for index in indices:
        pixels = series.frame(index)
        seen = pixels[~np.isnan(pixels)]
        # A regular stride could fall on a few columns only.
        if seen.size > _SAMPLED_PIXELS:
            seen = np.random.default_rng(index).choice(seen, _SAMPLED_PIXELS)
        samples.append(seen.astype(float))
    return np.concatenate(samples)


def _binned(pixels: Array, side: int) -> Array:
    """Return the mean of the pixels that are there in each square block, or NaN."""
    padded = np.pad(pixels, [(0, -n % side) for n in pixels.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // side, side, -1, side)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(blocks, axis=(1, 3)) / (~np.isnan(blocks)).sum(axis=(1, 3)))


def _clocks(series: Burst) -> list[str]:
    """Return each image's number, and its time if that is known."""
    numbers = [f"#{index}" for index in range(len(series))]
    if (times := times_on_one_clock(series)) is None:
        return numbers
    is_fast = (np.abs(np.diff(times)) < _FAST_CADENCE).any()
    texts = np.datetime_as_string(times, "ms" if is_fast else "s")
    scale = time_scale(series.container(0).cards)
    pairs = zip(texts, numbers, strict=True)
    return [f"{text.replace('T', ' ')} {scale}  {number}" for text, number in pairs]


def _pixel_scale(series: Burst) -> float | None:
    """Return the arcseconds of a pixel, if one bar would be true of all images and directions."""
    sample = spread_sample(len(series), _SAMPLED_IMAGES)
    parts = [series] if series.is_cube else [ListBurst([series.container(i)], list) for i in sample]
    try:
        scales = [stated.value for stated in map(stated_pixel_scale, parts) if stated]
    except ValueError:  # the pixels are not square
        return None
    if len(scales) < len(parts) or np.ptp(scales) > _SAME_SCALE * scales[0]:
        return None
    return scales[0]

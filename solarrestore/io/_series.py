"""A series of images on its way into one file: checked, and read one plane at a time."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Container, Nesting, unpack
from solarrestore._containers.cards import FRAME_TIMES
from solarrestore._containers.classes import is_a
from solarrestore._containers.listed_times import time_scale
from solarrestore._containers.series import image_times, is_dict_series
from solarrestore._containers.stored import StoredArray
from solarrestore._containers.times import middle_time
from solarrestore._kernels.frames import Array, Window
from solarrestore._warn import warn


def is_series(value: Any) -> bool:
    """Tell whether a value holds images that each have a container."""
    return isinstance(value, list | tuple) or is_a(value, "sunpy.map", "MapSequence")


class Series:
    """Images of one shape, in the first one's unit. It is the store of a cube of them."""

    def __init__(self, images: Any) -> None:
        if is_dict_series(images):
            name = next(iter(images[0]), "wide")
            raise TypeError(
                "A file holds one channel, but this series has a dict for each time. Write each "
                f"channel on its own, as in write([images[{name!r}] for images in series], path)."
            )
        samples = unpack(images)
        if samples.nesting is not Nesting.BURST:
            raise ValueError(
                "A series is a list of 2-D images, but these items are cubes, bursts or colour "
                "images. Write each to a file of its own."
            )
        self.burst: Burst = samples.bursts[0]
        self.images = [self.burst.container(index) for index in range(len(self.burst))]
        self.frame_shape = self.burst.frame_shape(0)
        for index, image in enumerate(self.images):
            if image.data.shape != self.frame_shape:
                raise ValueError(
                    f"Image {index} has the shape {image.data.shape}, but image 0 has "
                    f"{self.frame_shape}. Crop them to one shape, and put them on one grid with "
                    "SeriesAligner."
                )
        self.shape: tuple[int, ...] = (len(self.images), *self.frame_shape)
        self.factors = [self.burst.unit_factor(index) for index in range(len(self.images))]
        self.dtype = self._common_type()

    def _common_type(self) -> np.dtype[Any]:
        """Return a type that holds every image. Integers stay so unless a pixel may be missing."""
        common = np.result_type(*{image.data.dtype for image in self.images})
        may_miss = any(image.mask is not None or image.blank is not None for image in self.images)
        if common.kind == "f" or may_miss or set(self.factors) != {1}:
            common = np.dtype(np.float32 if np.can_cast(common, np.float32) else float)
        return common.newbyteorder("=")

    @cached_property
    def times(self) -> Array | None:
        """The middle of each image's exposures, if all are known and on one clock."""
        return times_on_one_clock(self.burst)

    def loaded(self, index: int) -> Container:
        """Return an image with its pixels and mask in memory, so that it is computed only once."""
        image = copy(self.images[index])
        image.data = np.asarray(image.data)
        if image.mask is not None:
            image.mask = np.broadcast_to(image.mask, self.frame_shape).astype(bool)
        return image

    def plane(self, index: int, image: Container) -> Array:
        """Return the pixels of a `loaded` image as the cube holds them, NaN where missing."""
        is_float = self.dtype.kind == "f"
        pixels = image.pixels(..., self.factors[index]) if is_float else image.data
        return np.asarray(pixels, self.dtype)

    def window(self, index: int, window: Window) -> Array:
        """Return part of a plane."""
        return self.plane(index, self.loaded(index))[window]

    def as_cube(self) -> Container:
        """Return one container of all planes, for the formats that keep no header for each."""
        cube, first = Container(StoredArray(self, np.arange(len(self.images)))), self.images[0]
        cube.meta = {name: first.cards.get(name) for name in first.cards.names}
        cube.meta[FRAME_TIMES] = self.burst.frame_times()
        cube.meta.pop("BLANK", None)  # the planes already have NaN there
        # A picture's writer looks at these two only to warn that they are left out.
        cube.wcs_in_header = first.wcs_in_header or first.wcs is not None
        uncertainties = (image.uncertainty for image in self.images)
        cube.uncertainty = next((each for each in uncertainties if each is not None), None)
        return cube


def times_on_one_clock(series: Burst) -> Array | None:
    """Return the middle of each image's exposures, or None. Warn if only some have a time."""
    headers = [series.container(index).cards for index in range(len(series))]
    if (times := image_times(series)) is None or np.isnat(times).any():
        undated = [index for index, cards in enumerate(headers) if middle_time(cards) is None]
        if 0 < len(undated) < len(series):
            warn(
                f"Image {undated[0]} has no time, so the images are only numbered. Give each a "
                "DATE-OBS with a date and a time of day."
            )
        return None
    if len(scales := sorted({time_scale(cards) for cards in headers})) > 1:
        raise ValueError(
            f"The images' times are on different scales (TIMESYS is {' or '.join(scales)}). "
            "Convert their dates to one of them."
        )
    return times

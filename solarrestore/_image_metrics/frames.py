"""Applies a measure of one frame to an image, a burst or many bursts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Nesting, Samples

TOO_FEW = "has too few valid pixels. Check its size and its mask."


class UnmeasurableError(ValueError):
    """A frame has no value under some metric. The message goes on from the frame's name."""


def frame_name(samples: Samples, burst: Burst, index: int) -> str:
    """Return what a message calls one frame of an input."""
    return "the image" if samples.nesting is Nesting.IMAGE else burst.name(index)


@contextmanager
def naming(metric: str, frame: Callable[[], str]) -> Iterator[None]:
    """Put the metric and the frame before the reason why it has no value."""
    try:
        yield
    except UnmeasurableError as error:
        raise ValueError(f"Cannot compute {metric}: {frame()} {error}") from None


def each_frame(samples: Samples, metric: str, measure: Callable[[Burst, int], Any]) -> list[Any]:
    """Return ``measure(burst, index)`` for every frame, in a list for each burst."""

    def named(burst: Burst, index: int) -> Any:
        with naming(metric, lambda: frame_name(samples, burst, index)):
            return measure(burst, index)

    return [[named(burst, index) for index in range(len(burst))] for burst in samples.bursts]


def per_frame(samples: Samples, metric: str, measure: Callable[[Burst, int], float]) -> Any:
    """Return a float for an image, an array for a burst, and a list of them for bursts."""
    scores = [np.array(of_burst, float) for of_burst in each_frame(samples, metric, measure)]
    return float(scores[0][0]) if samples.nesting is Nesting.IMAGE else samples.as_images(scores)

"""Applies a measure of one frame to an image, a burst or many bursts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Nesting, Samples


class UnmeasurableError(ValueError):
    """A frame has no value under some metric. The message goes on from the frame's name."""


def per_frame(samples: Samples, metric: str, measure: Callable[[int, int], float]) -> Any:
    """Call ``measure(burst number, frame number)`` on every frame, and nest the results."""

    def named(number: int, burst: Burst, index: int) -> float:
        try:
            return measure(number, index)
        except UnmeasurableError as error:
            name = "the image" if samples.nesting is Nesting.IMAGE else burst.name(index)
            raise ValueError(f"Cannot compute {metric}: {name} {error}") from None

    scores = [
        np.array([named(number, burst, index) for index in range(len(burst))])
        for number, burst in enumerate(samples.bursts)
    ]
    return float(scores[0][0]) if samples.nesting is Nesting.IMAGE else samples.as_images(scores)

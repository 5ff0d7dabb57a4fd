"""What the despiker replaced."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solarrestore._containers import Nesting, Replacement, Samples, Step, unpack


def masks(samples: Samples, changes: list[list[Replacement]]) -> Any:
    """Return the mask of each frame's replacement, nested as the frames were."""
    pairs = zip(samples.bursts, changes, strict=True)
    return samples.as_arrays(
        [
            [change.mask(burst.frame_shape(i)) for i, change in enumerate(frames)]
            for burst, frames in pairs
        ]
    )


@dataclass(frozen=True, eq=False)
class DespikingResult:
    """A despiked image or burst, and what it takes to get the input back.

    Attributes
    ----------
    image : image or burst
        The result, of the same kind as the input.
    mask : `~numpy.ndarray` of bool, or a list of them
        True where a pixel was replaced. A list of images gives a list.
    old_values : `~numpy.ndarray`, or a list of them
        What those pixels held, as ``data[mask]`` of the input.

    Examples
    --------
    >>> from solarrestore import SoftMorphFilter, simulate
    >>> snowy = simulate.hits(simulate.coronagraph(96, random_state=0), 0.05, random_state=0)
    >>> result = SoftMorphFilter().restore(snowy)
    >>> bool((result.old_values == snowy[result.mask]).all() and (result.undo() == snowy).all())
    True
    """

    image: Any
    mask: Any
    old_values: Any
    _old: list[list[Replacement]] = field(repr=False)

    @classmethod
    def _of(cls, samples: Samples, image: Any, old: list[list[Replacement]]) -> "DespikingResult":
        values: Any = [
            np.concatenate(parts) if burst.is_cube else parts
            for burst, parts in zip(
                samples.bursts,
                ([held.values.copy() for held in frames] for frames in old),
                strict=True,
            )
        ]
        values = values[0][0] if samples.nesting is Nesting.IMAGE else samples.as_images(values)
        return cls(image, masks(samples, old), values, old)

    def undo(self) -> Any:
        """Return a copy of `image` with the old values, and their uncertainties, put back."""
        samples, step = unpack(self.image), Step("DespikingResult.undo", {})
        pairs = zip(samples.bursts, self._old, strict=True)
        return samples.as_given([burst.replaced(old, step) for burst, old in pairs])

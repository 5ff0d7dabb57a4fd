"""What the user asks of the files that are read."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from solarrestore._parameters import check_choice
from solarrestore.io._color import BAYER_PATTERNS, COLOR_CHOICES


@dataclass(frozen=True)
class Reading:
    """The options of `~solarrestore.io.read`. ``plane`` pairs an axis's name with an index."""

    channel: str = "luminance"
    bayer: str | None = None
    plane: tuple[tuple[str, int], ...] = ()

    @classmethod
    def checked(cls, channel: str, bayer: Any, plane: Any) -> Self:
        """Return the options, or raise an error that names the bad one."""
        check_choice("channel", channel, COLOR_CHOICES)
        if bayer is not None:
            bayer = check_choice("bayer", str(bayer).upper(), BAYER_PATTERNS)
        chosen = {} if plane is None else plane
        if not isinstance(chosen, Mapping) or not all(
            isinstance(index, numbers.Integral) for index in chosen.values()
        ):
            raise TypeError(
                f"plane must map axes to indices, as {{'WAVE': 0}} does, not {plane!r}."
            )
        return cls(channel, bayer, tuple((str(k).upper(), int(i)) for k, i in chosen.items()))

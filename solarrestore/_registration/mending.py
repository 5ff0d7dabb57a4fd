"""Reads a burst's frames without their padding and field stop, and all the same way up.

What is not the Sun's becomes NaN, as any missing pixel is. No copy of the frames is kept.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from solarrestore._kernels.frames import Array, Frames, Window, opposite, spread_sample, whole
from solarrestore._registration.padding import Cut, corner_values, find_cuts

_SAMPLE = 4  # frames that show which constants are padding, and which are the scene's own
_LEAST_PADDED = 2  # of them; a single one may have been cut off


@dataclass(frozen=True)
class Mending:
    """Each padded frame's ``cuts``, the mask of the field ``stop``, and the ``turned`` frames.

    The cuts and the stop lie on the detector, before any frame is turned back.
    """

    cuts: Mapping[int, list[Cut]] = field(default_factory=dict)
    stop: Array | None = None
    turned: frozenset[int] = frozenset()

    def masked(self, frames: Frames) -> Frames:
        """Return the frames as they lie on the detector, with NaN for the padding and the stop."""
        return replace(self, turned=frozenset()).applied_to(frames)

    def applied_to(self, frames: Frames) -> Frames:
        """Return the `masked` frames, turned back."""
        is_sound = not self.cuts and self.stop is None and not self.turned
        return frames if is_sound else _Mended(frames, self)

    @property
    def notes(self) -> list[str]:
        """The header's lines on what was done."""
        notes = []
        if self.cuts:
            notes.append(f"Took the padded borders of {len(self.cuts)} frame(s) as missing.")
        if self.stop is not None:
            notes.append(f"Took a field stop over {self.stop.mean():.0%} of the frame as missing.")
        if self.turned:
            frames = " ".join(map(str, sorted(self.turned)))
            notes.append(f"Turned back by half a circle: frame(s) {frames}.")
        return notes


@dataclass(frozen=True)
class _Mended:
    """The `Frames` that a mending gives. Unlike a closure, they can go to another process."""

    frames: Frames
    mending: Mending

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames.shape

    def __len__(self) -> int:
        return len(self.frames)

    def read(self, index: int, window: Window) -> Array:
        if is_turned := index in self.mending.turned:
            window = opposite(window, self.shape)
        pixels = self.frames.read(index, window)
        for cut in self.mending.cuts.get(index, ()):
            cut.blank(pixels, window)
        if self.mending.stop is not None:
            pixels[self.mending.stop[window]] = np.nan
        return pixels[::-1, ::-1].copy() if is_turned else pixels


class PaddingSearch:
    """Frames without their padding, which is sought when each is first read.

    A survey reads every frame anyway, so the search costs no reading of its own.
    """

    def __init__(self, frames: Frames) -> None:
        self._frames, self.shape = frames, frames.shape
        self._cuts: dict[int, list[Cut]] = {}
        flat: set[float] = set()
        padded: Counter[float] = Counter()
        for index in spread_sample(len(frames), _SAMPLE):
            frame = frames.read(index, whole(self.shape))
            if (values := corner_values(frame)) and np.ptp(frame):
                flat.update(values)
                padded.update({cut.value for cut in find_cuts(frame, values)})
        self._fills = [value for value, count in padded.items() if count >= _LEAST_PADDED]
        # A black sky would be searched in vain in every frame.
        self._natural = flat - set(padded)

    def __len__(self) -> int:
        return len(self._frames)

    def _search(self, index: int, frame: Array) -> None:
        values = [value for value in corner_values(frame) if value not in self._natural]
        values += [value for value in self._fills if value not in values]
        self._cuts[index] = find_cuts(frame, values, self._fills)

    def read(self, index: int, window: Window) -> Array:
        """Return a window of a frame, NaN where it is padded."""
        pixels = self._frames.read(index, window)
        if index not in self._cuts:
            field = whole(self.shape)
            self._search(index, pixels if window == field else self._frames.read(index, field))
        for cut in self._cuts[index]:
            cut.blank(pixels, window)
        return pixels

    @property
    def cuts(self) -> dict[int, list[Cut]]:
        """Those of each padded frame. Any frame that has not been read yet is read now."""
        for index in range(len(self)):
            if index not in self._cuts:
                self.read(index, whole(self.shape))
        return {index: cuts for index, cuts in sorted(self._cuts.items()) if cuts}

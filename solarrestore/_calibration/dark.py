"""A dark, be it a master or one level, and whether it suits the frames that it is taken from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solarrestore._calibration import checks, marks, orientation, scales, sources
from solarrestore._containers import Burst
from solarrestore._kernels.frames import Array

# Of a frame's mean. A dark that has no header to say so is taken for dark current up to this.
_MOST_CURRENT = 0.05


@dataclass(frozen=True, eq=False)
class Dark:
    """The frames that a parameter gave, their master and the first of them; or else a level."""

    name: str
    frames: Burst | None = None
    image: Array | None = None
    level: Any = 0.0
    source: scales.Sampled | None = None

    @property
    def description(self) -> Any:
        """What a header's history says of it."""
        level = self.level if hasattr(self.level, "unit") else float(self.level)
        return sources.described(self.frames) or level

    def under(self, burst: Burst) -> Any:
        """Return what to take off a burst, in its unit and the same way up."""
        if self.frames is None or self.image is None:
            return sources.level_for(self.name, self.level, burst)
        turned = orientation.turned_to_match(self.image, self.frames, burst)
        return turned * self.frames.conversion_to(burst)

    def check_exposure(self, burst: Burst, of: str, remedy: str) -> None:
        """Warn if it was not exposed like a burst, which the message calls ``of``."""
        if self.frames is not None:
            checks.check_exposure(self.frames, self.name, burst, of, remedy)

    def check_against(
        self, burst: Burst, done: list[marks.Marks], frame: Array, of: str, remedy: str
    ) -> None:
        """Warn of the first thing that keeps it from suiting a burst, given one frame of that.

        ``done`` are the burst's marks, and ``remedy`` is for a bias that only one of them holds.
        """
        dark = self.under(burst)
        if not np.any(dark) or np.isnan(frame).all():
            return
        own = {} if self.frames is None else marks.marks_in(self.frames.container(0).cards)
        has_header = self.frames is not None and self.frames.container(0).has_header
        is_faint = np.nanmean(dark) < _MOST_CURRENT * np.nanmean(frame)
        is_judged = has_header or not is_faint or "dark" in done[0]
        if is_judged and not marks.check_bias(own, self.name, done, of, remedy):
            return
        # Without its bias a dark is faint, and may pass for one that was scaled down.
        holds_bias = not own and not any(done)
        source = self.source if holds_bias and self._is_in_unit_of(burst) else None
        if scales.check_scale(dark, self.name, source, frame, of) and self.frames is not None:
            orientation.check_way_up(dark, self.frames, self.name, frame, burst, of)

    def _is_in_unit_of(self, burst: Burst) -> bool:
        return self.frames is not None and self.frames.conversion_to(burst) == 1

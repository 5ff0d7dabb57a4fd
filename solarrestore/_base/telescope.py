"""What the bursts of one telescope share: its mirror, and its own aberration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from solarrestore._base.observation import AnySettings
from solarrestore._containers import Burst, unpack
from solarrestore._kernels.frames import Array, moved, whole
from solarrestore._optics.hypotheses import Mirror, Stated
from solarrestore._optics.inference import SeeingEstimate, shared_mirror

MOST_BURSTS = 4  # looking at more would not lower the errors that all bursts share
_SIDE, _FRAMES = 384, 64  # so much of each burst holds a few patches and enough wavefronts
_SAME_OPTICS = 0.02  # by which the diameter and the wavelength may differ


class Glimpse(NamedTuple):
    """What one burst shows of the seeing, and with phase diversity of the static aberration."""

    estimate: SeeingEstimate
    static: Array | None = None


@dataclass(frozen=True)
class Telescope:
    """The ``static`` aberration is in Zernike coefficients, in waves of that ``wavelength``."""

    diameter: float
    wavelength: float
    mirror: Mirror
    static: tuple[float, ...] = ()

    @classmethod
    def shown_in(cls, glimpses: Sequence[Glimpse]) -> Self | None:
        """Return the first burst's telescope, if that is known and other bursts share it."""
        stated = glimpses[0].estimate.stated if glimpses else None
        if stated is None or stated.diameter is None or stated.wavelength is None:
            return None
        first = cls(stated.diameter, stated.wavelength, stated.mirror)
        own = [one for one in glimpses if first._took(one.estimate.stated)]
        if len(own) < 2:
            return None
        statics = [one.static for one in own if one.static is not None]
        static = tuple(np.mean(statics, axis=0).tolist()) if statics else ()
        return replace(first, mirror=shared_mirror([one.estimate for one in own]), static=static)

    @property
    def corrected_modes(self) -> int:
        """The likeliest count."""
        return round(self.mirror.modes.median) if self.mirror.probability > 0.5 else 0

    def known_to(self, settings: AnySettings) -> AnySettings:
        """Return a burst's settings with what was learnt, if it has the same optics."""
        if not self._took(settings.stated):
            return settings
        stated = replace(settings.stated, learnt=self.mirror)
        return replace(settings, stated=stated, learnt_static=self.static)

    def _took(self, stated: Stated) -> bool:
        optics = stated.diameter or 0, stated.wavelength or 0
        return np.allclose(optics, (self.diameter, self.wavelength), rtol=_SAME_OPTICS, atol=0)


def excerpt(burst: Burst) -> Burst:
    """Return the middle of a burst's first frames."""
    shape = tuple(min(n, _SIDE) for n in burst.shape)
    window = moved(whole(shape), *((n - m) // 2 for n, m in zip(burst.shape, shape, strict=True)))
    frames = [burst.read(index, window) for index in range(min(len(burst), _FRAMES))]
    return unpack(np.array(frames)).bursts[0]

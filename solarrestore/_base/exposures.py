"""Notices frames whose values differ because their exposure times do."""

from collections.abc import Iterable

import astropy.units as u
import numpy as np

from solarrestore._containers import Burst
from solarrestore._containers.times import exposure


def uneven_exposures(burst: Burst, indices: Iterable[int], tolerance: float) -> str | None:
    """Return the range of some frames' exposure times, if they differ by more than a share.

    They do not matter to values that are already per second, as all physical intensities are.
    """
    if burst.unit is not None and u.s in burst.unit.decompose().bases:
        return None
    stated = (exposure(burst.container(index).cards) / np.timedelta64(1, "s") for index in indices)
    seconds = [time for time in stated if time]
    if not seconds or max(seconds) <= (1 + tolerance) * min(seconds):
        return None
    return f"from {min(seconds):.4g} to {max(seconds):.4g} s"

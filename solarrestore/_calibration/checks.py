"""Whether darks and flats suit the frames, going by their shapes and headers."""

import numpy as np

from solarrestore._calibration.sources import is_mosaic
from solarrestore._containers import Burst
from solarrestore._containers.cards import Cards
from solarrestore._containers.times import exposure
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning

_EXPOSURE_TOLERANCE = 0.05  # shutters and headers round by less


def check_match(master: Burst, name: str, burst: Burst, of: str) -> None:
    """Raise an error unless a master's frames lie on the same pixels as a burst's.

    ``name`` and ``of`` are what the message calls the master and the burst.
    """
    master_binning, binning = (_binning(source.container(0).cards) for source in (master, burst))
    if master_binning and binning and master_binning != binning:
        raise ValueError(
            f"The {name} is binned {master_binning[0]:g} x {master_binning[1]:g}, but {of} "
            f"{binning[0]:g} x {binning[1]:g}. Take it with the same binning."
        )
    if is_mosaic(burst) and master.is_interpolated:
        raise ValueError(
            f"The colours of the {name} are interpolated, unlike the mosaic of {of}. Read it with "
            "channel='mosaic' too."
        )
    if master.shape != burst.shape:
        factors = np.divide(master.shape, burst.shape)
        factor = max(factors[0], 1 / factors[0])
        is_binned = factors[0] == factors[1] and np.isclose(factor, round(factor))
        raise ValueError(
            f"The {name} has the shape {master.shape}, but {of} {burst.shape}"
            + f", as if one were binned {factor:.0f} x {factor:.0f}" * bool(is_binned)
            + ". Take it with the same binning and region of the detector."
        )


def check_exposure(dark: Burst, name: str, burst: Burst, of: str, remedy: str) -> None:
    """Warn if a dark was exposed for another time. It holds the bias, so it cannot be scaled."""
    dark_time, second = exposure(dark.container(0).cards), np.timedelta64(1, "s")
    for index in range(1 if burst.is_cube else len(burst)):
        frame_time = exposure(burst.container(index).cards)
        if dark_time and frame_time and abs(dark_time / frame_time - 1) > _EXPOSURE_TOLERANCE:
            warn(
                f"The {name} was exposed for {dark_time / second:g} s, but {of} for "
                f"{frame_time / second:g} s, so some dark current stays. {remedy}",
                CalibrationWarning,
            )
            return


def check_clipping(burst: Burst, level: float) -> None:
    """Warn if the first frame is saturated throughout, so that nothing is left of it."""
    if np.isinf(level) or burst.read(0, (slice(0, 1), slice(0, 1))) < level:  # the usual case
        return
    if np.fmin.reduce(burst.frame(0), None) >= level:
        warn(
            f"All of {burst.name(0)} is saturated, at {level:g} or more, so all of it becomes "
            "missing. Check the exposure, or pass a higher saturation.",
            CalibrationWarning,
        )


def _binning(cards: Cards) -> tuple[float, float] | None:
    for names in ("XBINNING", "YBINNING"), ("NBIN1", "NBIN2"):
        if across := cards.number(names[0]):
            return across, cards.number(names[1]) or across
    return None

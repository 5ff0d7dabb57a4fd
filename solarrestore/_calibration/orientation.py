"""Which way up frames and their masters are stored, and turning one to match the other.

Capture programs write FITS from the top row down or from the bottom up, and may say which in
ROWORDER. The reader leaves FITS as it is, but brings the bottom row of other formats first.
"""

from solarrestore._calibration.patterns import fits_only_upside_down
from solarrestore._containers import Burst
from solarrestore._containers.cards import is_top_down
from solarrestore._kernels.frames import Array, Frames, FrameView, Window
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning
from solarrestore.io._color import moved_pattern

_REMEDY = (
    "Set the card ROWORDER to 'TOP-DOWN' or 'BOTTOM-UP' in each FITS file, as it is stored, or "
    "reverse the rows of the {name}."
)


def _orders(burst: Burst) -> list[bool | None]:
    count = 1 if burst.is_cube else len(burst)
    return [is_top_down(burst.container(index).cards) for index in range(count)]


def _first_stated(orders: list[bool | None]) -> bool | None:
    return next((order for order in orders if order is not None), None)


def unlike_the_first(burst: Burst) -> list[bool]:
    """Tell of each frame whether it is stored the other way up from the first that says how."""
    orders = _orders(burst) * (len(burst) if burst.is_cube else 1)
    first = _first_stated(orders)
    return [order not in (None, first) for order in orders]


def stored_alike(frames: Frames, burst: Burst) -> Frames:
    """Return a view of a master's frames in which all are the same way up as the first."""
    height, is_reversed = frames.shape[0], unlike_the_first(burst)
    if not any(is_reversed):
        return frames

    def read(index: int, window: Window) -> Array:
        if not is_reversed[index]:
            return frames.read(index, window)
        rows, columns = window
        return frames.read(index, (slice(height - rows.stop, height - rows.start), columns))[::-1]

    return FrameView(frames.shape, len(frames), read)


def check_one_order(burst: Burst, master: Burst, name: str) -> None:
    """Raise an error if a master would have to be turned for only some of the frames."""
    if _first_stated(_orders(master)) is not None and {True, False} <= set(
        orders := _orders(burst)
    ):
        raise ValueError(
            f"The rows of {burst.name(orders.index(True))} run from the top down, but those of "
            f"{burst.name(orders.index(False))} from the bottom up, so no {name} fits both. "
            "Correct each kind on its own."
        )


def needs_turning(master: Burst, burst: Burst) -> bool:
    """Tell whether the files say that a master is stored the other way up from a burst."""
    of_master = _first_stated(_orders(master))
    return of_master is not None and _first_stated(_orders(burst)) == (not of_master)


def turned_to_match(image: Array, master: Burst, burst: Burst) -> Array:
    """Return the image that was combined from a master's frames, the same way up as a burst."""
    return image[::-1] if needs_turning(master, burst) else image


def check_way_up(
    image: Array, master: Burst, name: str, frame: Array, burst: Burst, of: str
) -> None:
    """Warn if a master's image, though turned to match a burst, fits a frame of it upside down."""
    is_turned = needs_turning(master, burst)
    if fits_only_upside_down(image, frame):
        warn(
            f"The pattern of the {name} fits {of} only upside down"
            + ", once it is turned as their files say" * is_turned
            + f", so it is doubled instead of removed. {_REMEDY.format(name=name)}",
            CalibrationWarning,
        )
        return
    own, wanted = (source.container(0).cards.get("SR_BAYER") for source in (master, burst))
    if own and wanted and (moved_pattern(own, len(image) - 1, 0) if is_turned else own) != wanted:
        warn(
            f"The colour filters of the {name} do not lie on those of {of}, as if it were upside "
            f"down. Check their Bayer patterns. {_REMEDY.format(name=name)}",
            CalibrationWarning,
        )

"""Gives a warning as from the user's own line."""

import sys
import warnings
from types import FrameType

from solarrestore.exceptions import SolarRestoreWarning

_LIBRARIES = {"solarrestore", "sklearn", "joblib", "contextlib"}


def warn(message: str, category: type[Warning] = SolarRestoreWarning) -> None:
    """Warn, pointing at the first caller outside this package and its pipelines."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""Tests for a class without importing it: its instances exist only once it is loaded.

sunpy, dask and much of astropy take longer to load than a small file takes to read and score.
"""

import sys
from typing import Any


def loaded(module: str, name: str) -> Any:
    """Return a class for `isinstance` or ``except``, or else what matches nothing there."""
    return getattr(sys.modules.get(module), name, ())


def is_a(value: Any, module: str, name: str) -> bool:
    """Tell whether a value is of some module's class."""
    return isinstance(value, loaded(module, name))


def is_fits_wcs(value: Any) -> bool:
    """Tell whether a value is astropy's FITS WCS."""
    return is_a(value, "astropy.wcs", "WCS")


def is_time(value: Any) -> bool:
    """Tell whether a value is astropy's Time."""
    return is_a(value, "astropy.time", "Time")

"""Makes Maps. sunpy is imported only then: that takes seconds, and most bursts do without."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from solarrestore._containers.cards import Cards
from solarrestore._units import parse_unit
from solarrestore._warn import quietly
from solarrestore.io._source import Contents

_SOLAR_AXES = ("HPLN", "HGLN", "CRLN", "SOLAR", "ARCSEC")
_ORIGINS = ("TELESCOP", "INSTRUME", "DETECTOR", "OBSRVTRY", "ORIGIN", "MODEL")


def as_map(contents: Contents, meta: Any) -> Any:
    """Return the Map that sunpy would, if the axes are solar or it knows the instrument."""
    cards = Cards(meta)
    axis = str(cards.get("CTYPE1") or "").upper()
    is_solar = axis.startswith(_SOLAR_AXES) or bool(
        not axis and cards.get("CDELT1") and cards.get("INSTRUME")
    )
    has_grid = any(cards.get(name) is not None for name in ("CTYPE1", "CRPIX1", "CDELT1"))
    if not (is_solar or (has_grid and any(map(cards.get, _ORIGINS)))):
        return None
    try:
        factory = _map_factory()
        with quietly():
            return _instrument_map(factory, contents, meta, is_solar)
    except Exception:  # sunpy has many ways to find a header incomplete
        return None


def _instrument_map(factory: Any, contents: Contents, meta: Any, is_solar: bool) -> Any:
    """Return a Map of the class that sunpy picks, which it does here without reading pixels."""
    like = factory(np.broadcast_to(np.zeros((), "f4"), contents.data.shape), _as_sunpy_reads(meta))
    if not is_solar and type(like).__name__ == "GenericMap":
        return None
    if Cards(meta).get("HELIOVIEWER") and (like.rotation_matrix == np.eye(2)).all():
        # Helioviewer has turned the picture upright, but left the cards as they were.
        for card in "CROTA", "CROTA1", "CROTA2":
            Cards(like.meta).update(card, 0.0)
    return type(like)(
        contents.data, like.meta, mask=contents.mask, uncertainty=contents.uncertainty
    )


def _as_sunpy_reads(meta: Any) -> Any:
    """Return a header with its comments, which sunpy keeps only when it opens the file itself."""
    if not isinstance(meta, fits.Header):
        return meta
    from sunpy.io._fits import format_comments_and_history

    read = format_comments_and_history(meta)
    name = read.get("WAVEUNIT")
    is_unknown = name and isinstance(u.Unit(name, parse_strict="silent"), u.UnrecognizedUnit)
    if is_unknown and (unit := parse_unit(name, "length")):
        read["WAVEUNIT"] = unit.to_string()
    return read


def _map_factory() -> Any:
    """Return `sunpy.map.Map`, also where there is no writable home, on which sunpy insists."""
    is_homeless = not ("sunpy" in sys.modules or "SUNPY_CONFIGDIR" in os.environ or _has_home())
    with _temporary_home() if is_homeless else nullcontext():
        import sunpy.map

    return sunpy.map.Map


@contextmanager
def _temporary_home() -> Iterator[None]:
    """Point sunpy to a temporary folder while it loads. Only the environment can tell it of one."""
    folder = tempfile.mkdtemp(prefix="sunpy-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    Path(folder, "sunpyrc").write_text(f"[general]\nworking_dir = {folder}\n")
    unset = [name for name in ("SUNPY_CONFIGDIR", "XDG_CACHE_HOME") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, folder))
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


def _has_home() -> bool:
    try:
        return Path.home().is_dir() and os.access(Path.home(), os.W_OK)
    except (OSError, RuntimeError):
        return False

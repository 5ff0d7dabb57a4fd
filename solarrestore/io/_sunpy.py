"""Imports sunpy when a Map is first needed: that takes seconds, and most bursts do without."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any


def map_factory() -> Any:
    """Return `sunpy.map.Map`, also where there is no writable home, on which sunpy insists."""
    if "sunpy" not in sys.modules and "SUNPY_CONFIGDIR" not in os.environ and not _has_home():
        os.environ["SUNPY_CONFIGDIR"] = folder = tempfile.mkdtemp(prefix="sunpy-")
        os.environ.setdefault("XDG_CACHE_HOME", folder)
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        Path(folder, "sunpyrc").write_text(f"[general]\nworking_dir = {folder}\n")
    import sunpy.map

    return sunpy.map.Map


def _has_home() -> bool:
    try:
        return Path.home().is_dir() and os.access(Path.home(), os.W_OK)
    except (OSError, RuntimeError):
        return False

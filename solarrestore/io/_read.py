"""Finds files and tells their formats apart."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from solarrestore._containers.cards import Cards, to_ascii
from solarrestore._parameters import check_choice
from solarrestore._warn import warn
from solarrestore.io._fits import is_fits, read_fits
from solarrestore.io._pictures import CHANNELS, is_picture, read_picture

PathLike = str | os.PathLike[str]
_IMAGE_SUFFIXES = {".fits", ".fit", ".fts", ".fz", ".png", ".jpg", ".jpeg"}


def read(source: PathLike | Iterable[PathLike], *, channel: str = "luminance") -> Any:
    """Read an image, or the frames of a burst.

    The format is told from a file's content, not its name.

    Parameters
    ----------
    source : path or list of paths
        A FITS, PNG or JPEG file, a folder of them, or a list of files and folders. A folder is
        read in natural order (``frame_2`` before ``frame_10``), and its other files are named
        in a warning and skipped.
    channel : {"luminance", "red", "green", "blue"}, default "luminance"
        How a colour picture becomes one channel.

    Returns
    -------
    image or list of images
        A `~sunpy.map.GenericMap` for a FITS image with solar coordinates, and an
        `~astropy.nddata.NDData` for anything else, cubes included. A folder or a list gives a
        list. The card ``SR_FILE`` holds the file's name.

    Examples
    --------
    >>> import sunpy.data.test
    >>> from solarrestore import io
    >>> type(io.read(sunpy.data.test.get_test_filepath("aia_171_level1.fits"))).__name__
    'AIAMap'
    """
    check_choice("channel", channel, CHANNELS)
    if isinstance(source, str | os.PathLike):
        if not Path(source).is_dir():
            return _read_file(Path(source), channel)
        source = [source]
    return [_read_file(path, channel) for path in image_files(source)]


def image_files(sources: Iterable[PathLike]) -> list[Path]:
    """Return the named files as they come, and the images in each folder in natural order."""
    files = []
    for source in map(Path, sources):
        if not source.is_dir():
            files.append(source)
            continue
        entries = sorted((p for p in source.iterdir() if not p.name.startswith(".")), key=_natural)
        images = [path for path in entries if path.is_file() and _claims_image(path)]
        if not images:
            raise ValueError(
                f"The folder '{source}' holds no FITS, PNG or JPEG file. Name the folder of frames."
            )
        if strays := sorted(set(entries) - set(images), key=_natural):
            warn(
                f"Skipped in '{source}', as not FITS, PNG or JPEG: "
                f"{', '.join(p.name for p in strays)}."
            )
        files += images
    return files


def _natural(path: Path) -> list[Any]:
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [[int(part) if index % 2 else part for index, part in enumerate(parts)], path.name]


def _claims_image(path: Path) -> bool:
    """Tell an image from a stray file. A damaged frame is no stray: it must get its error."""
    return path.suffix.lower() in _IMAGE_SUFFIXES or is_fits(path) or is_picture(path)


def _read_file(path: Path, channel: str) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"There is no file '{path}'. Check the path.")
    if is_fits(path):
        image = read_fits(path)
    elif is_picture(path):
        image = read_picture(path, channel)
    else:
        problem = "is empty" if not path.stat().st_size else "is not FITS, PNG or JPEG"
        raise ValueError(f"The file '{path}' {problem}. Leave it out, or convert it.")
    Cards(image.meta).set("SR_FILE", to_ascii(path.name))
    return image

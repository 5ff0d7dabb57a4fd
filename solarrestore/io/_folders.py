"""Finds the image files among paths."""

import math
import os
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._warn import warn
from solarrestore.io._formats import (
    FORMATS,
    HOW_TO_STATE,
    SUFFIXES,
    format_of,
    has_image_suffix,
    spool_number,
)
from solarrestore.io._source import Reading

PathLike = str | os.PathLike[str]
PREVIEW = ".preview.png"
_MOST_NAMED = 20
_DIGITS = re.compile("([0-9]+)")


def image_files(sources: Iterable[PathLike], reading: Reading | None = None) -> list[Path]:
    """Return the named files as they come, and the images in each folder in natural order."""
    files = []
    for source in map(Path, sources):
        if not source.is_dir():
            files.append(source)
        elif not (images := images_in(source, reading=reading)):
            raise ValueError(
                f"The folder '{source}' holds no {FORMATS} file. Name the folder of frames."
                + ("" if reading and reading.raw_shape else f" Have they no header? {HOW_TO_STATE}")
            )
        else:
            files += images
    _check_spool_order(files)
    return files


def _check_spool_order(files: list[Path]) -> None:
    """Warn if a Zyla's files were named out of their order, as a shell's ``*`` names them."""
    spools = [(path, n) for path in files if (n := spool_number(path.name)) is not None]
    for (earlier, number), (later, next_number) in pairwise(spools):
        if next_number < number and earlier.parent == later.parent:
            warn(
                f"'{later}' was taken before '{earlier}', but is named after it: a Zyla reverses "
                "the digits. Name the folder, to read its frames in the true order."
            )
            return


def images_in(
    folder: Path, folders_are_strays: bool = True, reading: Reading | None = None
) -> list[Path]:
    """Return a folder's images in natural order, and warn of what else it holds."""
    images, others = list[Path](), list[Path]()
    for entry in _entries(folder):
        path = folder / entry.name
        is_file = path.is_file() if entry.is_symlink() else entry.is_file()  # mostly needs no stat
        (images if is_file and _claims_image(path) else others).append(path)
    # A folder above those of the bursts need hold no frames of its own.
    needs_frames = not images and (folders_are_strays or not any(map(Path.is_dir, others)))
    if reading and (frames := _headerless(others, reading, needs_frames)):
        images = sorted([*images, *frames], key=lambda path: _natural(path.name))
        others = [path for path in others if path not in frames]
    if images and (strays := [p.name for p in others if folders_are_strays or not p.is_dir()]):
        more = f" and {len(strays) - _MOST_NAMED} more" if len(strays) > _MOST_NAMED else ""
        warn(f"Skipped in '{folder}', as no images: {', '.join(strays[:_MOST_NAMED])}{more}.")
    return images


def _headerless(paths: list[Path], reading: Reading, needs_frames: bool) -> set[Path]:
    """Return those files of no known format that are frames of the stated shape.

    A file with the suffix of one that fits is a frame too, so that it gets its error. If none fits
    and the folder needs frames, the largest file is taken to be meant.
    """
    if reading.raw_shape is None:
        return set()
    sizes = {path: path.stat().st_size for path in paths if path.is_file()}
    frame_bytes = math.prod(reading.raw_shape) * np.dtype(reading.raw_dtype or "u1").itemsize
    frames = [path for path, size in sizes.items() if size and not size % frame_bytes]
    if sizes and needs_frames and not frames:
        frames = [max(sizes, key=sizes.__getitem__)]
    # Some cameras put the frame's number where the suffix would be.
    suffixes = {_DIGITS.sub("0", path.suffix) for path in frames}
    return {path for path in sizes if _DIGITS.sub("0", path.suffix) in suffixes}


def stem(path: Path) -> str:
    """Return a file's name without the suffixes of its format."""
    bare = Path(re.sub(r"(?i)\.(gz|fz)$", "", path.name) or path.name)
    return bare.stem if bare.suffix.lower() in SUFFIXES else bare.name


def listed(folder: Path) -> list[Path]:
    """Return what a folder holds in natural order, without hidden files and our own previews."""
    return [folder / entry.name for entry in _entries(folder)]


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        shown = (e for e in entries if e.name[0] != "." and not e.name.endswith(PREVIEW))
        return sorted(shown, key=lambda entry: _natural(entry.name))


def _natural(name: str) -> tuple[list[Any], str]:
    parts: list[Any] = _DIGITS.split(name.lower())
    parts[1::2] = map(int, parts[1::2])
    if (number := spool_number(name)) is not None and parts[-1] == "spool.dat" and parts[1:]:
        parts[-2] = number
    return parts, name


def _claims_image(path: Path) -> bool:
    """Tell an image from a stray file. A damaged frame is no stray: it must get its error."""
    if has_image_suffix(path):
        return True
    try:
        return format_of(path) is not None
    except OSError:
        return False

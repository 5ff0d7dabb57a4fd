"""Decides where results go, and makes sure before any work that they can."""

import os
import re
from pathlib import Path

from solarrestore.io._write import check_target


def check_output(target: Path, inputs: list[Path], overwrite: bool) -> None:
    """Raise an error if a file may not be written."""
    if target.exists() and any(path.exists() and path.samefile(target) for path in inputs):
        raise ValueError(
            f"'{target}' is one of the inputs, which are never overwritten. "
            "Choose another name or folder."
        )
    check_target(target, overwrite, "--overwrite")


def outputs(inputs: list[Path], output: str, overwrite: bool) -> list[Path]:
    """Return a file for each input: ``output`` itself, or one in that folder, which is created."""
    place = Path(output)
    if len(inputs) == 1 and not (place.is_dir() or output.endswith(("/", os.sep))):
        check_output(place, inputs, overwrite)
        return [place]
    if place.is_file() or (not place.exists() and _fits_name(place) == place.name):
        raise ValueError(
            f"'{place}' names a file, but there are {len(inputs)} results. Name a folder."
        )
    sources: dict[str, Path] = {}
    for path in inputs:
        if (name := _fits_name(path).lower()) in sources:  # some file systems ignore case
            raise ValueError(
                f"'{sources[name]}' and '{path}' would both be written as '{_fits_name(path)}'. "
                "Rename one, or run them into different folders."
            )
        sources[name] = path
    try:
        place.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot create the folder '{place}': {error.strerror}. Choose another."
        ) from error
    targets = [place / _fits_name(path) for path in inputs]
    for target in targets:
        check_output(target, inputs, overwrite)
    return targets


def _fits_name(path: Path) -> str:
    name = re.sub(r"(?i)\.(gz|fz)$", "", path.name)
    if re.search(r"(?i)\.(fits|fit|fts)$", name):
        return name
    return re.sub(r"(?i)\.(png|jpe?g)$", "", name) + ".fits"

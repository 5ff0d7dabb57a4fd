"""Writes a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise an error if a file could not be written here. ``option`` names the remedy."""
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder. Name a file in it.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"'{path}' exists. Choose another name, or pass {option}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder '{path.parent}'. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder '{path.parent}' is not writable. Choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` only on success."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise OSError(
            f"Could not write '{path}': {error.strerror or error}. Check the disk and the folder."
        ) from error
    finally:
        draft.unlink(missing_ok=True)

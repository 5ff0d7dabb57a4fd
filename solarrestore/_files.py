"""Writes a file whole or not at all."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


class WriteError(OSError):
    """A file could not be written, as on a full disk."""


def check_writable(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise an error if a file could not be written here. ``option`` names the remedy."""
    if path.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise OSError(f"'{path}' is a pipe or a device. Name an ordinary file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"'{path}' exists. Choose another name, or pass {option}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder '{path.parent}'. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder '{path.parent}' is not writable. Choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` only on success."""
    draft = path.with_name(f"{_draft_prefix(path)}{uuid.uuid4().hex[:8]}{path.suffix[:16].lower()}")
    try:
        yield draft
        # The data reach the disk first, or a power cut could leave the file empty.
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise WriteError(
            f"Could not write '{path}': {error.strerror or error}. Check the disk and the folder."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _draft_prefix(path: Path) -> str:
    return f".part-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"


def remove_drafts(paths: Iterable[Path]) -> None:
    """Remove what a killed process left of writing some files."""
    prefixes: dict[Path, set[str]] = {}
    for path in paths:
        prefixes.setdefault(path.parent, set()).add(_draft_prefix(path))
    for folder, draft_prefixes in prefixes.items():
        for draft in folder.glob(".part-*"):
            if draft.name[: len(_draft_prefix(draft))] in draft_prefixes:
                with suppress(OSError):
                    draft.unlink()

"""Writes a file whole or not at all."""

import hashlib
import os
import platform
import re
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Seconds without a change, after which a draft from another computer is taken to be abandoned.
# No file takes so long to write, and no two clocks differ by so much.
_ABANDONED_AFTER = 24 * 3600
_WRITER = re.compile(r"(?P<computer>[0-9a-f]{16})-(?P<process>[0-9]{1,9})-")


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
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a draft to write to, which becomes ``path`` only on success.

    Without ``overwrite``, a file that has appeared there in the meantime stays, and is an error.
    """
    writer = f"{_digest(platform.node())}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    draft = path.with_name(f"{_draft_prefix(path)}{writer}{path.suffix[:16].lower()}")
    try:
        yield draft
        # The data reach the disk first, or a power cut could leave the file empty.
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _publish_as_new(draft, path)
    except FileExistsError:
        raise FileExistsError(
            f"'{path}' exists: another run has just written it. Choose another name, or pass "
            "overwrite=True."
        ) from None
    except OSError as error:
        raise WriteError(
            f"Could not write '{path}': {error.strerror or error}. Check the disk and the folder."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _publish_as_new(draft: Path, path: Path) -> None:
    """Give a draft its name, or raise FileExistsError. Of two that try at once, one succeeds."""
    try:
        os.link(draft, path)
    except FileExistsError:
        # NFS also says this of a link that it has made, if its first answer was lost.
        if not (path.exists() and path.samefile(draft)):
            raise
    except OSError:
        # FAT and some network disks have no hard links. An empty file claims the name instead,
        # which only one process can create.
        path.touch(exist_ok=False)
        try:
            draft.replace(path)
        except OSError:
            path.unlink()
            raise


def _digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _draft_prefix(path: Path) -> str:
    return f".part-{_digest(path.name)}-"


def remove_drafts(paths: Iterable[Path]) -> None:
    """Remove what a killed process left of writing some files. A running one keeps its drafts."""
    prefixes: dict[Path, set[str]] = {}
    for path in paths:
        prefixes.setdefault(path.parent, set()).add(_draft_prefix(path))
    for folder, draft_prefixes in prefixes.items():
        for draft in folder.glob(".part-*"):
            with suppress(OSError):
                if draft.name[: len(_draft_prefix(draft))] in draft_prefixes and _is_left(draft):
                    draft.unlink()


def _is_left(draft: Path) -> bool:
    """Tell whether the process that was writing a draft has gone."""
    import psutil  # slow to load, and seldom needed

    writer = _WRITER.match(draft.name, len(_draft_prefix(draft)))
    is_local = writer is not None and writer["computer"] == _digest(platform.node())
    if writer and is_local and not psutil.pid_exists(int(writer["process"])):
        return True
    return time.time() - draft.stat().st_mtime > _ABANDONED_AFTER

"""Decides where results go, and makes sure before any work that they can."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from solarrestore import io
from solarrestore._cli.jobs import Job, Report
from solarrestore._cli.messages import echo, explained
from solarrestore._containers.cards import STAMP, WARNED, Cards, is_result
from solarrestore._containers.samples import first_channel
from solarrestore._files import check_writable, remove_drafts, replacing
from solarrestore._version import __version__
from solarrestore._warn import warn
from solarrestore.io._fits_parts import walk
from solarrestore.io._folders import PREVIEW, stem
from solarrestore.io._formats import check_target

_FLAWED = "!"  # follows the stamp of a job that met a bad file, so that a rerun tries again
# A file up to this size is digested whole, which takes a disk no longer than a few seeks.
_MOST_DIGESTED_WHOLE = 256 << 10
# Of a larger one, so many pieces of so many bytes are digested. Each holds a few rows of pixels,
# whose noise differs between any two exposures, and not all of them can fall on a blank border.
_PIECES, _PIECE_BYTES = 4, 16 << 10


class Guard:
    """Refuses to write over an input, or over anything else unless that is asked for."""

    def __init__(self, inputs: Iterable[Path], overwrite: bool) -> None:
        self._paths, self._overwrite, self._taken = list(inputs), overwrite, set[str]()

    @cached_property
    def _inputs(self) -> set[tuple[int, int]]:
        return {_identity(path) for path in self._paths if path.exists()}

    def check(self, target: Path, is_image: bool = False, may_exist: bool = False) -> None:
        """Raise an error if a file may not be written."""
        if target.exists() and _identity(target) in self._inputs:
            raise ValueError(
                f"'{target}' is one of the inputs, which are never overwritten. "
                "Choose another name or folder."
            )
        if (name := str(target.absolute()).lower()) in self._taken:
            raise ValueError(f"Two results would both be written as '{target}'. Rename one.")
        self._taken.add(name)
        check = check_target if is_image else check_writable
        check(target, self._overwrite or may_exist, "--overwrite")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def names_folder(output: str) -> bool:
    """Tell whether OUT is a folder, or is spelt as one."""
    return Path(output).is_dir() or output.endswith(("/", os.sep))


def fits_name(path: Path) -> str:
    """Return the name under which a file's result is written."""
    name = re.sub(r"(?i)\.(gz|fz)$", "", path.name)
    return name if re.search(r"(?i)\.(fits|fit|fts)$", name) else stem(path) + ".fits"


def places(names: list[str], sources: list[Path], output: str, as_folder: bool) -> list[Path]:
    """Return a file for each name: ``output`` itself, or one in that folder."""
    place = Path(output)
    if len(names) == 1 and not (as_folder or names_folder(output)):
        return [place]
    if place.is_file() or (not place.exists() and stem(place) != place.name):
        raise ValueError(f"'{place}' names a file, but there are several results. Name a folder.")
    taken: dict[str, Path] = {}
    for name, source in zip(names, sources, strict=True):
        if name.lower() in taken:  # some file systems ignore case
            raise ValueError(
                f"'{taken[name.lower()]}' and '{source}' would both be written as '{name}'. "
                "Rename one, or run them into different folders."
            )
        taken[name.lower()] = source
    return [place / name for name in names]


def preview_of(target: Path) -> Path:
    """Return the name of a result's preview."""
    return target.with_name(stem(target) + PREVIEW)


def stamp(recipe: Any, inputs: Iterable[Path]) -> str:
    """Return a digest of the settings, and of each input's name, size, time and content."""
    marks = [_fingerprint(path) for path in inputs if path.exists()]
    return hashlib.sha256(ascii((__version__, recipe, marks)).encode()).hexdigest()[:32]


def _fingerprint(path: Path) -> tuple[str, int, int, str]:
    """Return what tells a file from any other, and stays the same when its folder is moved."""
    status, content = path.stat(), hashlib.sha256()
    size = status.st_size
    if path.is_file():  # opening a pipe would block
        # A file that cannot be read is reported by its own job.
        with suppress(OSError), path.open("rb") as file:
            if size <= _MOST_DIGESTED_WHOLE:
                content.update(file.read())
            else:
                for piece in range(_PIECES):
                    file.seek(int(size * (piece + 0.5) / _PIECES))
                    content.update(file.read(_PIECE_BYTES))
    # Archives and network disks keep a file's time only to the second.
    return path.name, size, status.st_mtime_ns // 10**9, content.hexdigest()


def is_written(job: Job) -> bool:
    """Tell whether a job has written all its targets, if only from some of its files."""
    return all(_mark(job, target) is not None for target in job.targets)


def _mark(job: Job, target: Path) -> str | None:
    """Return None unless this very job wrote the target, and else what follows its stamp."""
    try:
        # Opening a pipe would block.
        stamp: Any = next(walk(target)).cards[STAMP] if target.is_file() else ""
        return stamp.removeprefix(job.stamp) if stamp.startswith(job.stamp) else None
    except Exception:  # whatever cannot be read is not ours
        return None


@dataclass(frozen=True)
class Writer:
    """Writes a command's results. ``output`` is what the user gave as OUT."""

    output: str
    overwrite: bool
    resume: bool
    preview: bool
    on_cluster: bool

    def stamped(self, jobs: list[Job], recipe: Any) -> list[Job]:
        """Return the jobs with the digest of their settings and inputs, unless they have one."""
        return [
            replace(job, stamp=job.stamp or stamp((recipe, self.preview, job.frames), job.inputs))
            for job in jobs
        ]

    def pending(self, jobs: list[Job], recipe: Any, guard: Guard) -> list[Job]:
        """Check every target, and return the jobs that an earlier run has not finished."""
        if jobs[0].targets[0] != Path(self.output):
            try:
                Path(self.output).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise OSError(
                    f"Cannot create the folder '{self.output}': {error.strerror}. Choose another."
                ) from error
            jobs = self.stamped(jobs, recipe)
        left, written = [], []
        for job in jobs:
            may_skip = self.resume or not self.overwrite
            marks = [_mark(job, target) if may_skip else None for target in job.targets]
            for target, is_done in zip(job.targets, [m is not None for m in marks], strict=True):
                guard.check(target, is_image=True, may_exist=is_done)
                written.append(target)
                if self.preview:
                    # A preview is written before its result, so a lone one is from a broken run.
                    guard.check(preview_of(target), may_exist=is_done or _is_ours(job, target))
                    written.append(preview_of(target))
            left += [] if set(marks) == {""} else [job]
        remove_drafts(written)
        if len(left) < len(jobs):
            echo(f"Resuming: {len(jobs) - len(left)} of {len(jobs)} are already done.")
        return left

    def write(
        self,
        job: Job,
        report: Report,
        target: Path,
        result: Any,
        draw: Callable[..., Any] | None,
        write: Callable[..., None] | None = None,
        **options: Any,
    ) -> None:
        """Write an image or a whole result, after the preview that ``draw`` puts in a figure."""
        write = write or io.write  # not the default itself, which would load all the writers
        # A job is repeated after a bad file, or if a worker dies between writing and saying so.
        overwrite = self.overwrite or _mark(job, target) is not None
        failure = None
        if self.preview and draw is not None:
            failure = _write_preview(job, target, draw, overwrite or _is_ours(job, target))
        if job.stamp is not None:
            mark = job.stamp + _FLAWED * bool(report.errors or report.is_incomplete)
            for image in result if isinstance(result, list) else [result]:
                cards = Cards(first_channel(getattr(image, "image", image)).meta)
                cards.set(STAMP, mark, "digest of inputs and settings")
                if is_result(cards) and not isinstance(result, list):
                    cards.set(WARNED, len(set(report.warnings)), "warnings that its burst gave")
        try:
            write(result, target, overwrite=overwrite, **options)
        except FileExistsError:
            # Our preview must not pass for a picture of another job's result.
            if self.preview and _mark(job, target) is None:
                preview_of(target).unlink(missing_ok=True)
            raise
        if failure is not None:
            # This comes last, or the result's header would count it among its burst's warnings.
            warn(
                f"'{target}' was written, but its preview failed: {failure} "
                "Open the result itself in a viewer."
            )


def _write_preview(job: Job, target: Path, draw: Callable[..., Any], overwrite: bool) -> str | None:
    """Write a target's preview, or return why that failed, which must not cost the result."""
    try:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure((12, 6), dpi=110, layout="constrained")
        draw(figure=figure)
        with replacing(preview_of(target), overwrite) as draft:
            # savefig would obey the user's matplotlibrc, which may scale or crop the picture.
            FigureCanvasAgg(figure).print_png(draft, metadata={STAMP: job.stamp or "-"})
    except FileExistsError:
        raise  # another run is writing this very result
    except Exception as error:
        if overwrite:
            # An older preview must not pass for a picture of the new result.
            with suppress(OSError):
                preview_of(target).unlink()
        return f"{explained(error).rstrip('.')}."
    return None


def _is_ours(job: Job, target: Path) -> bool:
    """Tell whether this very job drew a target's preview."""
    try:
        if job.stamp is None or not preview_of(target).is_file():
            return False
        with preview_of(target).open("rb") as file:
            return job.stamp.encode() in file.read(1024)
    except OSError:
        return False

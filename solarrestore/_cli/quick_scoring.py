"""Scores files by MFGS straight from their readers, without the containers and their libraries."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from solarrestore._cli.jobs import Job, Report
from solarrestore._containers.cards import FRAME_TIMES, Cards
from solarrestore._containers.dates import start_time
from solarrestore._containers.stored import StoredArray
from solarrestore._image_metrics import median_gradient_numpy
from solarrestore._kernels.frames import Array
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers
from solarrestore._parameters import check_jobs
from solarrestore._warn import warn
from solarrestore.io._formats import open_source
from solarrestore.io._plain import PlainFile, open_plain
from solarrestore.io._read_ahead import ReadAhead

FEW_BYTES = 16 << 20  # NumPy scores so many in about half the time that numba takes to load
_MOST_UNPACKED = 4 * FEW_BYTES  # what lossless compression may pack into those
_TURN = 32 << 20  # bytes for a thread at a time, so that the system sees a file read in order
FrameSums = Callable[[Array], Array]
Work = Callable[[Job, Report], None]


def are_few(paths: list[Path]) -> bool:
    """Tell whether some files are not worth loading numba for."""
    sizes = (path.stat().st_size for path in paths if os.path.isfile(path))  # noqa: PTH113  (never raises)
    return all(total <= FEW_BYTES for total in accumulate(sizes))


def compiled_sums() -> FrameSums:
    """Load the fast kernel."""
    from solarrestore._image_metrics.median_gradient import frame_sums
    from solarrestore._kernels.jit import smaller

    smaller(0, 0)  # numba imports the rest at its first call, which threads must not race over
    keep_freed_memory()
    return frame_sums


@dataclass(frozen=True)
class QuickScoring:
    """Gives the scores that ``otherwise`` would, and hands it the files that need more.

    Without ``compiled`` sums the files are few and small, and are scored one after the other.
    """

    otherwise: Work
    compiled: FrameSums | None
    threads: int
    ahead: ReadAhead

    def __call__(self, job: Job, report: Report) -> None:
        if (plain := open_plain(job.inputs[0])) is not None:
            found = plain.times, self._of_plain(plain), plain.notes
        elif self.compiled or (other := _of_any_format(job.inputs[0])) is None:
            return self.otherwise(job, report)
        else:
            found = other
        times, sums, notes = found
        if not np.isfinite(sums[0]).all():
            return self.otherwise(job, report)
        for note in notes:
            warn(note)
        report.value = times, median_gradient_numpy.similarity(*sums)[None]
        return None

    def _of_plain(self, file: PlainFile) -> Array:
        count, frame_sums = file.shape[0], self.compiled or median_gradient_numpy.frame_sums
        size = math.prod(file.shape[1:]) * file.dtype.itemsize
        step = max(_TURN // size, 1)

        def turn(start: int) -> Array:
            frames = range(start, min(start + step, count))
            self.ahead.used(len(frames) * size + (0 if start else file.spare))
            return _joined(map(frame_sums, file.blocks(frames)))

        if count <= step:
            return turn(0)
        workers = Workers(self.threads, progress=True)
        return _joined(workers.map(turn, range(0, count, step), "Scoring"))


def on_worker(otherwise: Work, n_jobs: int, job: Job, report: Report) -> None:
    """Score a file on a cluster, whose client neither loads the kernel nor reads ahead."""
    QuickScoring(otherwise, compiled_sums(), check_jobs(n_jobs), ReadAhead([]))(job, report)


def _joined(parts: Iterable[Array]) -> Array:
    """Join the sums of some frames, up to the first that has missing pixels."""
    found = []
    for part in parts:
        found.append(part)
        if not math.isfinite(part[0].sum()):
            break
    return np.concatenate(found, axis=1)


def _of_any_format(path: Path) -> tuple[Array | None, Array, tuple[str, ...]] | None:
    """Return a small file's times, sums and notes, unless it needs a mask or a WCS for them."""
    source = open_source(path)
    cards = Cards(source.meta)
    times = cards.get(FRAME_TIMES) if source.lead else start_time(cards)
    may_be_dated = times is None if source.lead else not cards.get("DATE-OBS")
    if (
        (may_be_dated and cards.get("CTYPE1") and (source.lead or cards.get("MJD-OBS")))
        or source.nbytes > _MOST_UNPACKED
        or source.dtype.char not in "bBhHiIfd"
        or len(source.lead) > 1
        or min(source.frame_shape) < 2
        or not isinstance(data := source.stored().data, StoredArray)
        or (times is not None and np.shape(times) != source.lead)
    ):
        return None
    blank, sums = cards.blank(source.dtype), []
    for at in range(len(data)) if source.lead else [slice(None)]:
        frame = data[at]
        if blank is not None and (frame == blank).any():
            return None
        sums.append(median_gradient_numpy.frame_sums(frame[None]))
    return None if times is None else np.atleast_1d(times), _joined(sums), source.notes

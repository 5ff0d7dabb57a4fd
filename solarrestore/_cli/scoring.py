"""Scores files by any metric, and finds a burst's bad frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._cli.calibration import CorrectorStep
from solarrestore._cli.jobs import Job, Report
from solarrestore._cli.read_ahead import ReadAhead
from solarrestore._containers import Burst, unpack, unpack_colors
from solarrestore._containers.cache import FrameCache
from solarrestore._image_metrics.ranking import METRICS, frame_score
from solarrestore._kernels.jit import smaller
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers
from solarrestore._parameters import check_jobs
from solarrestore._warn import collected
from solarrestore.io._formats import open_source
from solarrestore.io._read import FileContainer, images_of, warn_of_notes
from solarrestore.io._source import Reading, Source

_LEAST_BURST = 4
_CHUNK = 16  # frames for one thread's turn


def load_numba() -> None:
    """Make numba's first call, in which it imports modules that threads would race over."""
    smaller(0, 0)


@dataclass(frozen=True)
class Scoring:
    """Gives a file's times and its scores, by metric and frame. A frame that fails gets NaN.

    ``metrics`` maps each one's name to its options. ``ahead`` is told how much has been read.
    """

    metrics: dict[str, dict[str, Any]]
    reading: Reading
    calibrate: CorrectorStep
    n_jobs: int
    ahead: ReadAhead | None = None

    def __call__(self, job: Job, report: Report) -> None:
        source = open_source(path := job.inputs[0], self.reading)
        needs_color = {name == "hdmha" for name in self.metrics}
        bursts = {in_color: self._burst(source, in_color) for in_color in needs_color}
        burst = next(iter(bursts.values()))
        scores = np.full((len(self.metrics), len(burst)), np.nan)
        failures: dict[str, ValueError] = {}

        def measure(frames: range) -> list[str]:
            with collected() as messages:
                for index in frames:
                    for row, (name, options) in enumerate(self.metrics.items()):
                        try:
                            scores[row, index] = frame_score(
                                bursts[name == "hdmha"], index, METRICS[name], **options
                            )
                        except ValueError as error:
                            where = f"In frame {index}: " if burst.is_cube else ""
                            failures.setdefault(name, ValueError(f"{where}{error}"))
            if self.ahead is not None:
                self.ahead.used(source.file_size * len(frames) // len(burst))
            return messages

        keep_freed_memory()
        chunks = [range(len(burst))[at : at + _CHUNK] for at in range(0, len(burst), _CHUNK)]
        # Counting the cores loads joblib, which one small file need not wait for.
        workers = Workers(check_jobs(self.n_jobs), progress=True) if len(chunks) > 1 else Workers()
        for messages in workers.map(measure, chunks, "Scoring"):
            report.warnings += [f"{path}: {message}" for message in messages]
        for failure in failures.values():
            report.fail(path, failure)
        if not np.isnan(scores).all():
            report.value = burst.frame_times(), scores

    def _burst(self, source: Source, in_color: bool) -> Burst:
        if in_color:
            if not (source.bayer or source.stored_shape[2:] >= (3,)):
                raise ValueError("It is grey, but hdmha needs colour. Leave it out.")
            source = open_source(source.path, replace(self.reading, channel="rgb"))
        if self.calibrate.corrector is None:
            warn_of_notes([source])
            frames = FileContainer(source)
        else:
            frames = self.calibrate(images_of([source], lazy=True, maps=False)[0])
        return unpack_colors(frames, -1 if in_color else None).bursts[0]


def comparable_bursts(paths: list[Path], reading: Reading) -> list[list[Path]]:
    """Return each video, and each folder's frames of one shape, if they are enough to compare."""
    groups: dict[Any, list[Path]] = {}
    for path in paths:
        source = open_source(path, reading)
        if (
            min(source.stored_shape[:2]) >= 16
            and (source.lead or [_LEAST_BURST])[0] >= _LEAST_BURST
        ):
            key = path if source.lead else (path.parent, source.stored_shape)
            groups.setdefault(key, []).append(path)
    return [files for key, files in groups.items() if key in files or len(files) >= _LEAST_BURST]


def screen(reading: Reading, threads: int, job: Job, report: Report) -> None:
    """Give the bad frames of a burst, each as its file's number and its index in that file."""
    from solarrestore._registration import survey

    cache, is_video = FrameCache(), len(job.inputs) == 1
    frames = [FileContainer(open_source(path, reading, cache)) for path in job.inputs]
    burst = unpack(frames[0] if is_video else frames).bursts[0]
    bad = sorted(survey(burst, Workers(threads, progress=True)).bad_frames.items())
    report.value = [(0, index) if is_video else (index, 0) for index, _ in bad]
    names = (f"frame {i} of {job.inputs[0]}" if is_video else job.inputs[i] for i, _ in bad)
    reasons = [f"{name} {why}" for name, (_, why) in zip(names, bad, strict=True)]
    report.warnings += [f"Sorted last: {'; '.join(reasons)}."] if bad else []

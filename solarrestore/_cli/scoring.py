"""Scores any file by any metric, and finds a burst's bad frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import NDData

from solarrestore._cli.calibration import Correction
from solarrestore._cli.jobs import Job, Report
from solarrestore._containers import Nesting, unpack, unpack_colors
from solarrestore._containers.cache import FrameCache
from solarrestore._image_metrics.ranking import METRICS, frame_score
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers
from solarrestore._parameters import check_jobs
from solarrestore._warn import collected
from solarrestore.io._formats import open_source
from solarrestore.io._read import images_of
from solarrestore.io._reading import Reading

_LEAST_BURST = 4
_CHUNK = 16  # frames for one thread's turn


@dataclass(frozen=True)
class Scoring:
    """Gives a file's times and its scores, by metric and frame. A frame that fails gets NaN."""

    metrics: dict[str, Any]
    reading: Reading
    calibrate: Correction
    n_jobs: int

    def __call__(self, job: Job, report: Report) -> None:

        path, bursts = job.inputs[0], {}
        for is_color in {name == "hdmha" for name in self.metrics}:
            source = open_source(path, self.reading)
            if is_color and not (source.bayer or source.stored_shape[2:] >= (3,)):
                raise ValueError("It is grey, but hdmha needs colour. Leave it out.")
            source = open_source(path, replace(self.reading, channel="rgb")) if is_color else source
            image = self.calibrate(images_of([source], lazy=True, maps=False)[0])
            samples = unpack_colors(image, -1 if is_color else None)
            bursts[is_color] = burst = samples.bursts[0]
        scores = np.full((len(self.metrics), len(burst)), np.nan)
        failures: dict[str, ValueError] = {}

        def measure(start: int) -> list[str]:
            with collected() as messages:
                for index in range(start, min(start + _CHUNK, len(burst))):
                    for row, (name, more) in zip(scores, self.metrics.items(), strict=True):
                        try:
                            own = bursts[name == "hdmha"]
                            row[index] = frame_score(own, index, METRICS[name], **more)
                        except ValueError as error:
                            at = "" if samples.nesting is Nesting.IMAGE else f"In frame {index}: "
                            failures.setdefault(name, ValueError(f"{at}{error}"))
            return messages

        keep_freed_memory()
        workers = Workers(check_jobs(self.n_jobs), progress=True)
        for messages in workers.map(measure, range(0, len(burst), _CHUNK), "Scoring"):
            report.warnings += [f"{path}: {message}" for message in messages]
        for error in failures.values():
            report.fail(path, error)
        if not np.isnan(scores).all():
            report.value = burst.frame_times(), scores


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
    return [own for key, own in groups.items() if key in own or len(own) >= _LEAST_BURST]


def screen(reading: Reading, threads: int, job: Job, report: Report) -> None:
    """Give the bad frames of a burst, each as the number of its file and its own in that."""
    from solarrestore._registration import survey

    cache, is_video = FrameCache(), len(job.inputs) == 1
    contents = (open_source(path, reading, cache).stored() for path in job.inputs)
    frames = [NDData(own.data, mask=own.mask) for own in contents]
    burst = unpack(frames[0] if is_video else frames).bursts[0]
    bad = sorted(survey(burst, Workers(threads, progress=True)).bad_frames.items())
    report.value = [(0, index) if is_video else (index, 0) for index, _ in bad]
    names = (f"frame {i} of {job.inputs[0]}" if is_video else job.inputs[i] for i, _ in bad)
    reasons = [f"{name} {why}" for name, (_, why) in zip(names, bad, strict=True)]
    report.warnings += [f"Sorted last: {'; '.join(reasons)}."] if bad else []

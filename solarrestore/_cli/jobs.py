"""Runs the jobs of a batch, here or on a cluster, and reports on each."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click

from solarrestore._cli.messages import BAD_INPUT, one_line, say
from solarrestore._files import WriteError
from solarrestore._kernels.threads import Workers
from solarrestore._warn import collected


@dataclass
class Report:
    """What a job has to say. A ``fatal`` error would meet all the other jobs too."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    fatal: bool = False
    value: Any = None

    def fail(self, path: Path, error: BaseException) -> None:
        """Note an error, under the name of the file that it concerns."""
        line = one_line(error) or "Out of memory. Use fewer frames, or --jobs 1."
        self.errors.append(line if path.name in line else f"{path}: {line}")
        self.fatal |= isinstance(error, WriteError)


@dataclass(frozen=True)
class Job:
    """One piece of work. ``stamp`` goes into its results, by which a rerun knows them."""

    work: Callable[["Job", Report], None]
    inputs: list[Path]
    targets: list[Path] = field(default_factory=list)
    stamp: str | None = None
    frames: range | None = None

    def run(self) -> Report:
        """Do the work, and report whatever goes wrong with it."""
        report = Report()
        with collected() as report.warnings:
            try:
                self.work(self, report)
            except (*BAD_INPUT, MemoryError) as error:
                report.fail(self.inputs[0], error)
        return report


def run(jobs: Sequence[Job], scheduler: str | None, threads: int = 1) -> Iterator[Report]:
    """Yield the jobs' reports, once they are printed, under one progress bar."""
    reports = Workers(threads).map(Job.run, jobs)
    if scheduler is not None and jobs:
        from solarrestore._cli.cluster import run_on_cluster

        reports = run_on_cluster(jobs, scheduler)
    # A lone job shows the progress of its own stages.
    for report in Workers(progress=len(jobs) > 1).shown(reports, len(jobs), "Files"):
        for message in report.warnings:
            warnings.warn(message, stacklevel=1)
        for line in report.lines:
            say(line)
        for line in report.errors:
            say(f"Error: {line}", err=True)
        if report.fatal:
            raise click.exceptions.Exit(1)
        yield report


def run_all(jobs: Sequence[Job], scheduler: str | None) -> None:
    """Run the jobs, and exit with status 1 if any had an error."""
    if sum(bool(report.errors) for report in run(jobs, scheduler)):
        raise click.exceptions.Exit(1)

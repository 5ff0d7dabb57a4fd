"""The jobs of a batch: what each reports, and how they are run here, by helpers or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli.messages import echo, explained, in_options, one_line
from solarrestore._files import WriteError
from solarrestore._kernels.threads import Workers
from solarrestore._warn import collected, warn

if TYPE_CHECKING:
    from solarrestore._cli.processes import Helpers
    from solarrestore.io._source import Reading

# Waking a thread takes a tenth as long as scoring a small file, so each turn has several jobs.
# There must still be many turns, or one thread would end long after the others.
_MOST_A_TURN, _LEAST_TURNS = 32, 50


@dataclass
class Report:
    """What a job has to say. A ``fatal`` error would meet all the other jobs too.

    A result ``is_incomplete`` if another job's error left it without some of its input.
    """

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    fatal: bool = False
    is_incomplete: bool = False
    value: Any = None
    name: str = ""

    def fail(self, path: Path, error: BaseException) -> None:
        """Note an error, under the name of the file that it concerns."""
        line = explained(error)
        self.errors.append(line if one_line(path.name) in line else one_line(f"{path}: {line}"))
        self.fatal |= isinstance(error, WriteError)


@dataclass(frozen=True)
class Job:
    """One piece of work. ``stamp`` goes into its results, by which a rerun knows them.

    ``name`` is that of its burst or file, if it is one of several.
    """

    work: Callable[["Job", Report], None]
    inputs: list[Path]
    targets: list[Path] = field(default_factory=list)
    stamp: str | None = None
    frames: range | None = None
    name: str = ""

    def burst(self, report: Report, reading: "Reading", lazy: bool | None) -> Any:
        """Return the burst in its files. In a batch, a bad frame is reported and left out."""
        from solarrestore.io._bursts import open_burst

        on_error = None if self.stamp is None else report.fail
        return open_burst(self.inputs, self.frames, reading, lazy, on_error)

    def run(self) -> Report:
        """Do the work, and report whatever goes wrong with it."""
        report = Report(name=self.name)
        with collected() as report.warnings:
            try:
                self.work(self, report)
            except Exception as error:  # no file may stop the others
                report.fail(self.inputs[0], error)
        return report


def run(
    jobs: Sequence[Job], scheduler: str | None, threads: int = 1, helpers: "Helpers | None" = None
) -> Iterator[Report]:
    """Yield the jobs' reports, once they are printed, under one progress bar."""
    size = min(len(jobs) // (_LEAST_TURNS * threads), _MOST_A_TURN if threads > 1 else 1) or 1
    turns = [jobs[at : at + size] for at in range(0, len(jobs), size)]
    reports: Iterator[Report] = chain.from_iterable(Workers(threads).map(_in_turn, turns))
    if scheduler is not None and jobs:
        from solarrestore._cli.cluster import run_on_cluster  # it imports this module

        reports = run_on_cluster(jobs, scheduler)
    elif helpers is not None:
        reports = helpers.run(jobs)
    # A warning that holds for a whole night is given once at first, and once for all the rest.
    warned: dict[str, list[str]] = {}
    try:
        # A lone job shows the progress of its own stages.
        for report in Workers(progress=len(jobs) > 1).shown(reports, len(jobs), "Files"):
            for message in dict.fromkeys(report.warnings):
                if message not in warned:
                    warn(_named([report.name], message))
                warned.setdefault(message, []).append(report.name)
            for line in report.lines:
                echo(line)
            for line in report.errors:
                echo(f"Error: {in_options(line)}", err=True)
            if report.fatal:
                raise click.exceptions.Exit(1)
            yield report
    finally:
        for message, (_, *others) in warned.items():
            if any(others):
                warn(_named(others, message))


def _named(names: list[str], message: str) -> str:
    """Return a warning after the names of the bursts or files that it concerns."""
    listed = ", ".join(f"'{name}'" for name in names if name and f"'{name}'" not in message)
    return f"In {listed}: {message}" if listed else message


def _in_turn(jobs: Sequence[Job]) -> list[Report]:
    return [job.run() for job in jobs]


def run_all(jobs: Sequence[Job], scheduler: str | None) -> None:
    """Run the jobs, and exit with status 1 if any had an error."""
    if count_failures(jobs, scheduler):
        raise click.exceptions.Exit(1)


def count_failures(
    jobs: Sequence[Job], scheduler: str | None, helpers: "Helpers | None" = None
) -> int:
    """Run the jobs, and return how many had an error."""
    return sum(bool(report.errors) for report in run(jobs, scheduler, helpers=helpers))

"""Runs the jobs of a batch here, with helpers or on a cluster, and prints their reports."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import click

from solarrestore._cli.cluster import run_on_cluster
from solarrestore._cli.jobs import Job, Report
from solarrestore._cli.messages import echo, in_options
from solarrestore._kernels.threads import Workers
from solarrestore._warn import warn

if TYPE_CHECKING:
    from solarrestore._cli.processes import Helpers

# Waking a thread takes a tenth as long as scoring a small file, so each turn has several jobs.
# There must still be many turns, or one thread would end long after the others.
_MOST_A_TURN, _LEAST_TURNS = 32, 50


def run(
    jobs: Sequence[Job], scheduler: str | None, threads: int = 1, helpers: "Helpers | None" = None
) -> Iterator[Report]:
    """Yield the jobs' reports, once they are printed, under one progress bar."""
    size = min(len(jobs) // (_LEAST_TURNS * threads), _MOST_A_TURN if threads > 1 else 1) or 1
    turns = [jobs[at : at + size] for at in range(0, len(jobs), size)]
    reports: Iterator[Report] = chain.from_iterable(Workers(threads).map(_in_turn, turns))
    if scheduler is not None and jobs:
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

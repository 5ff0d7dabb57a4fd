"""One piece of a command's work, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from solarrestore._cli.messages import explained, one_line
from solarrestore._files import WriteError
from solarrestore._warn import collected

if TYPE_CHECKING:
    from solarrestore.io._source import Reading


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

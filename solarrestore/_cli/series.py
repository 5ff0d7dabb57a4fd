"""The last stage of ``align`` and of ``restore --series``: one steady series from many images."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import click
import numpy as np

import solarrestore
from solarrestore import io
from solarrestore._cli import options, targets
from solarrestore._cli.batch import count_failures
from solarrestore._cli.jobs import Job, Report
from solarrestore._cli.messages import echo
from solarrestore._containers import unpack
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.series import image_times, images_in_cube
from solarrestore._files import replacing
from solarrestore.io._folders import stem
from solarrestore.io._formats import MOVIES, format_for, open_source
from solarrestore.io._read import images_of, series_of
from solarrestore.io._source import Reading
from solarrestore.io._write_movie import check_movie_target

OPTIONS = ("window", "normalize", "match_resolution", "movie")


@dataclass(frozen=True)
class SeriesStep:
    """The ``aligner``, and any ``reference`` and ``movie`` that were asked for."""

    aligner: Any
    reference: Path | None
    movie: Path | None

    @classmethod
    def taken_from(cls, given: dict[str, Any], reference: Any, jobs: int | None) -> Self:
        """Take the options of `options.series` out of those that were given, and check them."""
        movie, settings = given.pop("movie"), {name: given.pop(name) for name in OPTIONS[:-1]}
        settings["window"] = settings["window"] and options.literal(settings["window"])
        aligner = solarrestore.SeriesAligner(**options.parsed((), settings))
        aligner.set_params(n_jobs=options.threads(jobs, None, 1))._check_setup()
        if movie is not None and not is_movie(movie):
            raise ValueError(f"--movie writes .mp4 or .gif, but the name is '{movie}'.")
        step = cls(aligner, reference and Path(str(reference)).absolute(), movie)
        if step.reference:
            step._corrector()._check_setup()
        return step

    @property
    def paths(self) -> list[Path]:
        """The files that it reads beside the images."""
        return [self.reference] if self.reference else []

    @property
    def recipe(self) -> str:
        """What tells this stage from another with the same images."""
        settings = self.aligner.get_params() | {"n_jobs": None}
        return targets.stamp(sorted(settings.items()), self.paths)

    def _corrector(self) -> Any:
        return solarrestore.PointingCorrector(reference=io.read(*self.paths))

    def pending(
        self, job: Job, shown: list[Path], writer: targets.Writer, guard: targets.Guard
    ) -> list[Job]:
        """Check where a stamped job and its pictures will go; return it unless it is done."""
        for movie in filter(None, [self.movie, *filter(is_movie, job.targets)]):
            check_movie_target(movie, overwrite=True)
        if is_movie(job.targets[0]):
            guard.check(job.targets[0])
            left = [replace(job, stamp=None)]
        else:
            left = replace(writer, preview=False).pending([job], None, guard)
        # The pictures of a finished series stay, and missing ones are made.
        for picture in self.movie, _plot_of(shown, writer):
            if picture is not None:
                guard.check(picture, may_exist=not left or targets.is_written(job))
        return left

    def write(self, writer: targets.Writer, reading: Reading, job: Job, report: Report) -> None:
        """Align the job's images, and write them as one cube or to a target each."""
        images = _series_in(job.inputs, reading, report)
        if len(job.targets) == 1:
            steady = self._steady([images])[0]
            writer.write(job, report, job.targets[0], steady, None)
        elif len(images) == len(job.targets):
            steady = self._aligned(images)
            for target, image in zip(job.targets, steady, strict=True):
                writer.write(job, report, target, image, None)
        else:
            raise ValueError("Not every file gave one image. Leave those out, or write one cube.")
        where = job.targets[0].parent if job.targets[1:] else job.targets[0]
        report.lines.append(f"Wrote {where} from {len(steady)} images.")
        if is_movie(job.targets[0]):
            self._draw(steady, _plot_of(job.targets[:1], writer), is_new=True)

    def write_channels(
        self, writer: targets.Writer, is_incomplete: bool, job: Job, report: Report
    ) -> None:
        """Write a cube for each target. The job's inputs are each burst's results in turn."""
        report.is_incomplete, count = is_incomplete, len(job.targets)
        first = _series_in(job.inputs[::count], Reading(), report)
        others = [[io.read(p, lazy=True)[0] for p in job.inputs[n::count]] for n in range(1, count)]
        for target, steady in zip(job.targets, self._steady([first, *others]), strict=True):
            writer.write(job, report, target, steady, None)
            report.lines.append(f"Wrote {target} from {len(steady)} images.")

    def _steady(self, channels: list[list[Any]]) -> list[list[Any]]:
        """Return some channels' series in the order of time, aligned by the first."""
        times = image_times(unpack(channels[0]).bursts[0])
        order = range(len(channels[0])) if times is None else np.argsort(times, kind="stable")
        series = [{str(n): own[index] for n, own in enumerate(channels)} for index in order]
        if len(channels) == 1:
            return [self._aligned([item["0"] for item in series])]
        # One scan is a series too, with nothing to align.
        steady = self._aligned(series) if len(series) > 1 else self._placed(series)
        return [[item[name] for item in steady] for name in steady[0]]

    def _aligned(self, series: list[Any]) -> list[Any]:
        return self._placed(self.aligner.transform(series))

    def _placed(self, series: list[Any]) -> list[Any]:
        return self._corrector().transform(series) if self.reference else series

    def finish(
        self,
        job: Job,
        pending: list[Job],
        shown: list[Path],
        writer: targets.Writer,
        scheduler: str | None,
    ) -> None:
        """Run the job if it is pending, and draw the targets ``shown``, which are resampled."""
        failures = count_failures(pending, scheduler)
        if (self.movie or writer.preview) and targets.is_written(job):
            self._draw(
                _series_in(shown, Reading(), Report()), _plot_of(shown, writer), bool(pending)
            )
        if failures:
            raise click.exceptions.Exit(1)

    def _draw(self, steady: list[Any], plot: Path | None, is_new: bool) -> None:
        if self.movie is not None and (is_new or not self.movie.exists()):
            io.write(steady, self.movie, overwrite=True)
            echo(f"Wrote {self.movie}.")
        if plot is not None and (is_new or not plot.exists()):
            from matplotlib.figure import Figure

            figure = solarrestore.plotting.night(steady, figure=Figure((10, 11), layout="tight"))
            with replacing(plot, overwrite=True) as draft:
                figure.savefig(draft, format="png", dpi=110)


@dataclass(frozen=True)
class Night:
    """Where ``restore --series`` writes: ``output`` is the cube, or a folder for the cubes."""

    step: SeriesStep
    output: Path
    is_folder: bool

    @classmethod
    def at(cls, step: SeriesStep, output: str) -> Self:
        """Check OUT."""
        place, is_folder = Path(output), targets.names_folder(output)
        if not is_folder and (is_movie(place) or format_for(place) != "FITS"):
            raise ValueError(
                f"--series writes a FITS cube, but the name is '{place}'. End it in .fits; "
                "--movie adds a movie."
            )
        return cls(step, place, is_folder or not place.suffix)

    @property
    def folder(self) -> Path:
        """The folder for each burst's results."""
        beside = self.output.parent / f"{stem(self.output)}_bursts"
        return self.output / "bursts" if self.is_folder else beside

    def run(
        self,
        names: list[str],
        bursts: list[Job],
        restore: Callable[[], int],
        writer: targets.Writer,
        guard: targets.Guard,
        scheduler: str | None,
    ) -> None:
        """Check the cubes' places, ``restore`` the stamped bursts, and align those that succeed."""
        files = [f"{name}.fits" for name in names]
        cubes = targets.places(files, list(map(Path, files)), str(self.output), self.is_folder)
        stamp = targets.stamp((self.step.recipe, [job.stamp for job in bursts]), [])
        writer = replace(writer, output=str(cubes[0].parent))
        job, failures = Job(partial(self.step.write_channels, writer, False), [], cubes, stamp), 0
        if pending := self.step.pending(job, cubes[:1], writer, guard):
            failures = restore()
            results = [
                path for burst in bursts if targets.is_written(burst) for path in burst.targets
            ]
            if not results:
                raise ValueError("No burst could be restored, so there is no series.")
            work = partial(self.step.write_channels, writer, failures > 0)
            pending = [replace(job, work=work, inputs=results)]
        self.step.finish(job, pending, cubes[:1], writer, scheduler)
        if failures:
            raise click.exceptions.Exit(1)


def is_movie(path: Path) -> bool:
    """Tell whether a name asks for a movie."""
    return path.suffix.lower() in MOVIES


def _plot_of(shown: list[Path], writer: targets.Writer) -> Path | None:
    """Return the name of the night's plot, if one is wanted."""
    named = shown[0].with_name("night") if shown[1:] else shown[0]
    return targets.preview_of(named) if writer.preview else None


def _series_in(paths: list[Path], reading: Reading, report: Report) -> list[Any]:
    """Return the images in some files, which stay there. A bad file is reported and left out."""
    cache, sources = FrameCache(), []
    for path in paths:
        try:
            sources.append(open_source(path, reading, cache))
        except Exception as error:
            if len(paths) == 1:
                raise
            report.fail(path, error)
    images = []
    for source in sources:
        if (found := series_of(source, lazy=True)) is None:
            found = images_of([source], lazy=True)
            found = images_in_cube(found[0]) if source.lead else found
        images += found
    return images

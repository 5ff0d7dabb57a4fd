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
from solarrestore._cli.batch import Job, Report, count_failures
from solarrestore._cli.messages import echo
from solarrestore._containers import unpack
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.series import image_times, images_in_cube
from solarrestore._files import replacing
from solarrestore.io._folders import stem
from solarrestore.io._formats import MOVIES, format_for, open_source
from solarrestore.io._read import images_of, series_of
from solarrestore.io._source import Reading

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

    def pending(self, job: Job, writer: targets.Writer, guard: targets.Guard) -> list[Job]:
        """Check where a stamped job and its pictures will go; return it unless it is done."""
        if is_movie(job.targets[0]):
            guard.check(job.targets[0])
            left = [replace(job, stamp=None)]
        else:
            left = replace(writer, preview=False).pending([job], None, guard)
        # The pictures of a finished series stay, and missing ones are made.
        for picture in self.movie, _plot_of(job, writer):
            if picture is not None:
                guard.check(picture, may_exist=not left or targets.is_written(job))
        return left

    def write(
        self,
        writer: targets.Writer,
        reading: Reading,
        job: Job,
        report: Report,
        is_incomplete: bool = False,
    ) -> None:
        """Align the job's images, and write them as one cube or to a target each."""
        report.is_incomplete = is_incomplete
        images = _series_in(job.inputs, reading, report)
        if len(job.targets) > 1 and len(images) != len(job.targets):
            raise ValueError("Not every file gave one image. Leave those out, or write one cube.")
        if len(job.targets) == 1 and (times := image_times(unpack(images).bursts[0])) is not None:
            images = [images[index] for index in np.argsort(times, kind="stable")]
        steady = self.aligner.transform(images)
        steady = self._corrector().transform(steady) if self.reference else steady
        plain = replace(writer, preview=False)
        for target, content in zip(
            job.targets, steady if job.targets[1:] else [steady], strict=True
        ):
            plain.write(job, report, target, content, None)
        where = job.targets[0].parent if job.targets[1:] else job.targets[0]
        report.lines.append(f"Wrote {where} from {len(steady)} images.")
        if is_movie(job.targets[0]):
            self._draw(steady, job, writer, is_new=True)

    def finish(
        self, job: Job, pending: list[Job], writer: targets.Writer, scheduler: str | None
    ) -> None:
        """Run the job if it is pending, and draw from what it wrote, which is resampled already."""
        failures = count_failures(pending, scheduler)
        if (self.movie or writer.preview) and targets.is_written(job):
            self._draw(_series_in(job.targets, Reading(), Report()), job, writer, bool(pending))
        if failures:
            raise click.exceptions.Exit(1)

    def _draw(self, steady: list[Any], job: Job, writer: targets.Writer, is_new: bool) -> None:
        if self.movie is not None and (is_new or not self.movie.exists()):
            io.write(steady, self.movie, overwrite=True)
            echo(f"Wrote {self.movie}.")
        if (plot := _plot_of(job, writer)) and (is_new or not plot.exists()):
            from matplotlib.figure import Figure

            figure = solarrestore.plotting.night(steady, figure=Figure((10, 11), layout="tight"))
            with replacing(plot, overwrite=True) as draft:
                figure.savefig(draft, format="png", dpi=110)


@dataclass(frozen=True)
class Night:
    """Where ``restore --series`` puts its ``cube``, and the ``folder`` of each burst's image."""

    step: SeriesStep
    cube: Path
    folder: Path

    @classmethod
    def at(cls, step: SeriesStep, output: str, name: str) -> Self:
        """Take OUT for the cube, or for a folder in which the cube has a channel's name."""
        place = Path(output)
        if targets.names_folder(output):
            return cls(step, place / f"{name}.fits", place / "bursts")
        if not is_movie(place) and format_for(place) != "FITS":
            raise ValueError(f"--series writes a FITS cube, but the name is '{place}'.")
        return cls(step, place, place.with_name(f"{stem(place)}_bursts"))

    def run(
        self,
        bursts: list[Job],
        restore: Callable[[], int],
        writer: targets.Writer,
        guard: targets.Guard,
        scheduler: str | None,
    ) -> None:
        """Check the cube's place, ``restore`` the stamped bursts, and align those that succeed."""
        stamp = targets.stamp((self.step.recipe, [job.stamp for job in bursts]), [])
        writer = replace(writer, output=str(self.cube.parent))
        write = partial(self.step.write, writer, Reading())
        job = Job(write, [], [self.cube], stamp)
        if not (pending := self.step.pending(job, writer, guard)):
            self.step.finish(job, [], writer, scheduler)
            return
        failures = restore()
        images = [burst.targets[0] for burst in bursts if targets.is_written(burst)]
        if len(images) < 2:
            raise ValueError(f"A series needs at least 2 images, but {len(images)} were restored.")
        work = partial(write, is_incomplete=failures > 0)
        pending = [replace(pending[0], work=work, inputs=images)]
        self.step.finish(job, pending, writer, scheduler)
        if failures:
            raise click.exceptions.Exit(1)


def is_movie(path: Path) -> bool:
    """Tell whether a name asks for a movie."""
    return path.suffix.lower() in MOVIES


def _plot_of(job: Job, writer: targets.Writer) -> Path | None:
    """Return the name of the night's plot, if one is wanted."""
    named = job.targets[0].with_name("night") if job.targets[1:] else job.targets[0]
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

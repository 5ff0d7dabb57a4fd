"""The jobs of ``solarrestore restore``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from solarrestore import plotting
from solarrestore._cli import targets
from solarrestore._cli.calibration import CorrectorStep
from solarrestore._cli.channels import Cameras
from solarrestore._cli.jobs import Job, Report
from solarrestore._cli.scans import Scans
from solarrestore._cli.targets import Writer
from solarrestore._containers.channels import Channels
from solarrestore._containers.given_optics import warn_of_other_scale, with_optics
from solarrestore._containers.optics import Optics
from solarrestore.io._bursts import Splitter
from solarrestore.io._source import Reading


class Work(NamedTuple):
    """The ``jobs``, and the names of the ``images`` that each writes.

    ``paths`` and ``recipe`` are the further files and the options on which they all depend, and
    ``sample`` opens one job's frames.
    """

    jobs: list[Job]
    images: list[str]
    paths: list[Path]
    recipe: Any
    sample: Callable[[int], Any] | None = None


@dataclass(frozen=True)
class Planner:
    """Makes the jobs for plain bursts, for one burst of several cameras, or for scans."""

    files: tuple[Path, ...]
    splitter: Splitter
    steps: list[Any]
    writer: Writer
    reading: Reading
    masters: dict[str, tuple[str, ...]]
    save_psfs: bool

    def of_bursts(self, name: str, optics: Optics, threads: int) -> Work:
        """Return a job for each burst of one camera."""
        bursts, reading = self.splitter.bursts(self.files), self.reading
        calibrate = CorrectorStep.taken_from(self.masters, reading, threads)
        names, firsts = [f"{b.name}.fits" for b in bursts], [b.paths[0] for b in bursts]
        places = targets.places(names, firsts, self.writer.output, self.splitter.splits)
        work = partial(
            _restore, self.steps, optics, self.writer, reading, calibrate, self.save_psfs
        )
        jobs = [
            Job(work, b.paths, [place], frames=b.frames, name=b.name if len(bursts) > 1 else "")
            for b, place in zip(bursts, places, strict=True)
        ]

        def sample(index: int) -> Any:
            return calibrate(jobs[index].burst(Report(), reading, lazy=None))

        return Work(jobs, [name], calibrate.paths, calibrate.recipe, sample)

    def of_cameras(self, cameras: Channels) -> Work:
        """Return the job for one burst of each of several cameras."""
        first, *more = self.splitter.bursts(self.files)
        if more:
            raise ValueError(
                f"--with takes one burst of each camera, but the first has {1 + len(more)}. Pass "
                "--join if they are one, or else split them by time with --gap."
            )
        taken = Cameras.parsed(cameras, first, self.masters, self.reading)
        names = [f"{image}.fits" for image in taken.images]
        places = targets.places(names, list(map(Path, names)), self.writer.output, as_folder=False)
        work = partial(taken.restore, self.steps, self.writer, self.reading, self.save_psfs)
        return Work([Job(work, first.paths, places)], taken.images, taken.paths, taken.recipe)

    def of_scans(self, cameras: Channels, given: dict[str, Any]) -> Work:
        """Return a job for each scan, given the options of scans."""
        bursts = None
        if self.splitter.splits:
            bursts = [burst.paths for burst in self.splitter.bursts(self.files)]
            if len({path for paths in bursts for path in paths}) < sum(map(len, bursts)):
                raise ValueError("With --with, a burst must be whole files. Split between them.")
        if self.save_psfs:
            raise ValueError("--save-psfs is for one burst of each camera, not for scans.")
        taken, plan = Scans.planned(cameras, given, self.masters, self.reading, bursts)
        jobs = taken.jobs(plan, self.steps, self.writer, self.writer.output)

        def sample(index: int) -> Any:
            return taken.opened(replace(plan.scans[index], states={}))

        return Work(jobs, taken.images, taken.paths, taken.recipe, sample)


def _restore(
    steps: list[Any],
    optics: Optics,
    writer: Writer,
    reading: Reading,
    calibrate: CorrectorStep,
    save_psfs: bool,
    job: Job,
    report: Report,
) -> None:
    # Patches that go to other workers must carry the files' names, not their pixels.
    burst = kept = calibrate(job.burst(report, reading, lazy=writer.on_cluster or None))
    axis = steps[-1].channel_axis
    total = len(steps[-1]._unpack(burst).bursts[0])
    for step in steps[:-1]:
        kept = step.transform(kept)
    if save_psfs:
        result = steps[-1].restore(kept)
        image = result.image
    else:
        result = image = with_optics(steps[-1].transform(kept), optics, axis)
    warn_of_other_scale(image)
    draw = partial(plotting.preview, kept, image, channel_axis=axis)
    if axis is None:
        writer.write(job, report, job.targets[0], result, draw)
    else:
        writer.write(job, report, job.targets[0], _colors_first(image), draw, channel_axis=0)
    report.lines.append(_written(job.targets[0], image.meta, total))


def _written(target: Path, header: Any, total: int) -> str:
    """Return the line that tells how many frames went into an image."""
    used, each = header["NCOMBINE"], header.get("SR_BEST") or header.get("SR_STACK")
    if each and each < used:
        return f"Wrote {target}: each region used its best {each} of {total} frames."
    return f"Wrote {target} from {used} of {total} frames."


def _colors_first(image: Any) -> Any:
    """Return a colour image as planes, which is how FITS holds one."""
    errors = image.uncertainty and type(image.uncertainty)(
        image.uncertainty.array.transpose(2, 0, 1)
    )
    from astropy.nddata import NDData  # slow to load

    return NDData(image.data.transpose(2, 0, 1), errors, None, image.wcs, image.meta, image.unit)

"""``solarrestore score``."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import echo, plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.calibration import CorrectorStep
    from solarrestore._cli.jobs import Report
    from solarrestore.io._source import Reading

_METRICS = ("mfgs", "rms_contrast", "gradient_sharpness", "helmli_scherer", "hdmha")
_metric = click.Choice(_METRICS)


@click.command()
@options.files
@click.option(
    "--metric",
    "metrics",
    type=_metric,
    multiple=True,
    help="What to measure. May be repeated; hdmha needs colour.  [default: mfgs]",
)
@click.option(
    "--sort", type=_metric, help="Put the best frames by this metric first, and bad ones last."
)
@click.option(
    "--operator",
    type=click.Choice(["difference", "roberts", "prewitt", "sobel"]),
    default="difference",
    show_default=True,
    help="What measures the gradient for mfgs.",
)
@click.option("--data-range", type=float, help="The value of white for hdmha, such as 4095.")
@click.option(
    "-o",
    "--output",
    metavar="TABLE",
    type=options.PATH,
    help="Write the table to a .csv or .ecsv file, instead of printing it.",
)
@click.option(
    "--plot",
    metavar="PICTURE",
    type=options.PATH,
    help="Draw the scores against time, as .png, .pdf or .svg.",
)
@options.calibration
@options.reading()
@options.jobs
@options.scheduler
@options.overwrite
def score(
    files: tuple[Path, ...],
    metrics: tuple[str, ...],
    sort: str | None,
    operator: str,
    data_range: float | None,
    output: Path | None,
    plot: Path | None,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Rate every frame for sharpness or haze.

    FILE... are images, cubes, videos, or folders of them.
    """
    with plain_messages():
        from solarrestore._cli import tables
        from solarrestore._cli.calibration import CorrectorStep
        from solarrestore._cli.targets import Guard
        from solarrestore._parameters import check_jobs
        from solarrestore.io._folders import image_files

        names = list(dict.fromkeys([*metrics, *filter(None, [sort])])) or ["mfgs"]
        reading = options.checked_reading(given)
        paths = image_files(files, reading)
        if names == ["hdmha"] and reading.channel != "luminance":
            raise ValueError("hdmha takes all three colours. Leave --channel out.")
        calibrate = CorrectorStep.taken_from(given, reading, options.threads(jobs, None, 1))
        if calibrate.corrector and "hdmha" in names:
            raise ValueError("--dark and --flat correct one channel, but hdmha takes three.")
        guard = Guard([*paths, *calibrate.paths], overwrite)
        for path, suffixes in (output, tables.TABLES), (plot, tables.PICTURES):
            if path is not None:
                if path.suffix.lower() not in suffixes:
                    raise ValueError(f"End the name '{path}' in one of {', '.join(suffixes)}.")
                guard.check(path)
        settings = {"mfgs": {"operator": operator}, "hdmha": {"data_range": data_range}}
        chosen = {name: settings.get(name, {}) for name in names}
        if jobs is not None:
            check_jobs(jobs)
        n_jobs = options.threads(jobs, scheduler, len(paths))
        reports = _score_files(paths, chosen, reading, calibrate, n_jobs, scheduler)
        scored = [
            (path, report.value[0], report.value[1])
            for path, report in zip(paths, reports, strict=True)
            if report.value
        ]
        if scored:
            table = tables.ScoreTable.of(scored, names)
            if plot is not None:
                table.plot(plot, overwrite)
            if sort is not None:
                screened = [] if sort == "hdmha" else [path for path, *_ in scored]
                table = table.sorted_by(sort, _bad_frames(screened, reading, n_jobs, scheduler))
            if output is None:
                echo(*table.lines())
            else:
                table.write(output, overwrite)
                echo(f"Wrote {output}: {len(table.files)} frames.")
    if any(report.errors for report in reports):
        raise click.exceptions.Exit(1)


def _score_files(
    paths: list[Path],
    metrics: dict[str, Any],
    reading: "Reading",
    calibrate: "CorrectorStep",
    n_jobs: int,
    scheduler: str | None,
) -> list["Report"]:
    """Return each file's report. Threads share the files if there are enough, or else frames."""
    from solarrestore._cli.read_ahead import ReadAhead

    with ReadAhead([] if scheduler else paths) as ahead:  # the disk works while numba loads
        from solarrestore._cli.batch import run
        from solarrestore._cli.jobs import Job
        from solarrestore._cli.scoring import Scoring, load_numba
        from solarrestore._parameters import check_jobs

        threads = 1
        if not scheduler:
            load_numba()
            if len(paths) > 1 and len(paths) > check_jobs(n_jobs):
                threads, n_jobs = check_jobs(n_jobs), 1
        work = Scoring(metrics, reading, calibrate, n_jobs, None if scheduler else ahead)
        return list(run([Job(work, [path]) for path in paths], scheduler, threads))


def _bad_frames(
    paths: list[Path], reading: "Reading", n_jobs: int, scheduler: str | None
) -> set[tuple[str, int]]:
    """Return the file and the index of each frame that is bad beside the others of its burst."""
    from solarrestore._cli.batch import run
    from solarrestore._cli.jobs import Job
    from solarrestore._cli.scoring import comparable_bursts, screen
    from solarrestore._parameters import check_jobs

    bursts = comparable_bursts(paths, reading)
    jobs = [Job(partial(screen, reading, check_jobs(n_jobs)), files) for files in bursts]
    return {
        (str(files[number]), index)
        for files, report in zip(bursts, run(jobs, scheduler), strict=True)
        for number, index in report.value or ()
    }

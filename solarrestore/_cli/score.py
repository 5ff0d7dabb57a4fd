"""``solarrestore score``."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import echo, plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.jobs import Job, Report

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
        from solarrestore._cli import quick_scoring, tables
        from solarrestore._cli.batch import run
        from solarrestore._cli.calibration import Correction
        from solarrestore._cli.guard import Guard
        from solarrestore._cli.jobs import Job
        from solarrestore._parameters import check_jobs
        from solarrestore.io._folders import image_files
        from solarrestore.io._read_ahead import ReadAhead
        from solarrestore.io._reading import Reading

        names = list(dict.fromkeys([*metrics, *filter(None, [sort])])) or ["mfgs"]
        paths, reading = image_files(files), options.checked_reading(given)
        if names == ["hdmha"] and reading.channel != "luminance":
            raise ValueError("hdmha takes all three colours. Leave --channel out.")
        calibrate = Correction.taken_from(given, reading, options.threads(jobs, None, 1))
        if calibrate.corrector and "hdmha" in names:
            raise ValueError("--dark and --flat correct one channel, but hdmha takes three.")
        guard = Guard([*paths, *calibrate.paths], overwrite)
        for path, suffixes in (output, tables.TABLES), (plot, tables.PICTURES):
            if path is not None:
                if path.suffix.lower() not in suffixes:
                    raise ValueError(f"End the name '{path}' in one of {', '.join(suffixes)}.")
                guard.check(path)
        is_quick = (names, operator, reading) == (["mfgs"], "difference", Reading())
        is_quick &= not calibrate.corrector
        are_few = is_quick and not scheduler and quick_scoring.are_few(paths)
        # Threads share the files if there are enough, or else the frames.
        n_jobs = options.threads(jobs, scheduler, len(paths))
        threads = 1 if are_few and jobs in (None, 1) else check_jobs(n_jobs)
        shares_files = len(paths) > threads and not (scheduler or are_few)
        outer, inner = (threads, 1) if shares_files else (1, threads)
        settings = {"mfgs": {"operator": operator}, "hdmha": {"data_range": data_range}}
        chosen = {name: settings.get(name, {}) for name in names}
        work: Any = partial(_score_file, (chosen, reading, calibrate, n_jobs if are_few else inner))
        with ReadAhead(paths if is_quick and not (are_few or scheduler) else []) as ahead:
            if is_quick and scheduler:
                work = partial(quick_scoring.on_worker, work, n_jobs)
            elif is_quick:
                compiled = None if are_few else quick_scoring.compiled_sums()
                work = quick_scoring.QuickScoring(work, compiled, inner, ahead)
            reports = list(run([Job(work, [path]) for path in paths], scheduler, outer))
        found = [
            (p, r.value[0], r.value[1]) for p, r in zip(paths, reports, strict=True) if r.value
        ]
        if found:
            table = tables.ScoreTable.of(found, names)
            if plot is not None:
                table.plot(plot)
            if sort is not None:
                from solarrestore._cli.scoring import comparable_bursts, screen

                scored = [] if sort == "hdmha" else [path for path, *_ in found]
                bursts = comparable_bursts(scored, reading)
                screens = [Job(partial(screen, reading, check_jobs(n_jobs)), own) for own in bursts]
                flagged = zip(bursts, run(screens, scheduler), strict=True)
                bad = {(str(own[at]), i) for own, r in flagged for at, i in r.value or ()}
                table = table.sorted_by(sort, bad)
            if output is None:
                echo(table.text())
            else:
                table.write(output)
                echo(f"Wrote {output}: {len(table.files)} frames.")
    if any(report.errors for report in reports):
        raise click.exceptions.Exit(1)


def _score_file(settings: tuple[Any, ...], job: "Job", report: "Report") -> None:
    from solarrestore._cli.scoring import Scoring  # loads NDData, WCS and numba

    Scoring(*settings)(job, report)

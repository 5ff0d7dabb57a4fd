"""``solarrestore align``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages


@click.command()
@options.files
@options.output(help="The FITS cube or the movie to write, or a folder for an image of each.")
@options.series
@click.option(
    "--reference", metavar="FILE", help="An image from space, on which to place the series."
)
@options.reading()
@options.batch
def align(
    files: tuple[Path, ...],
    output: str,
    preview: bool,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    resume: bool,
    **given: Any,
) -> None:
    """Steady a time series, and keep the Sun's own flows and waves.

    FILE... are its images, folders of them, or one cube or video. They are put in the order of
    their times. With --preview, a plot shows the night at a glance.
    """
    with plain_messages():
        from solarrestore._cli import targets
        from solarrestore._cli.jobs import Job
        from solarrestore._cli.series import SeriesStep
        from solarrestore.io._folders import image_files

        reading = options.checked_reading(given)
        step = SeriesStep.taken_from(given, given.pop("reference"), jobs)
        paths, places = image_files(files, reading), [Path(output)]
        if targets.names_folder(output):
            names = list(map(targets.fits_name, paths))
            places = targets.places(names, paths, output, as_folder=True)
        writer = targets.Writer(output, overwrite, resume, preview, scheduler is not None)
        job = Job(partial(step.write, writer, reading), paths, places)
        job = replace(job, stamp=targets.stamp((step.recipe, reading), paths))
        guard = targets.Guard([*paths, *step.paths], overwrite)
        step.finish(job, step.pending(job, places, writer, guard), places, writer, scheduler)

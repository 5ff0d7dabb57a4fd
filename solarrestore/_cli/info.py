"""``solarrestore info``."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages


@click.command()
@options.files
@options.scans
@options.reading()
def info(files: tuple[Path, ...], **given: Any) -> None:
    """Show what is made of each file: its frames, times and optics, and their cards.

    FILE... are images, cubes or videos, or folders, each of which is summed up.
    """
    with plain_messages():
        from solarrestore._cli.batch import run_all
        from solarrestore._cli.jobs import Job
        from solarrestore._cli.summary import describe_file, describe_folder, folders_under
        from solarrestore.io._scan_files import Labelling

        labelling = Labelling.checked(
            options.parsed(given["scan_cards"], {}), given["scan_pattern"]
        )
        reading = options.checked_reading(given)
        jobs = []
        for path in files:
            if path.is_dir():
                work = partial(describe_folder, reading, labelling)
                jobs += [Job(work, [folder]) for folder in folders_under(path, reading)]
            else:
                jobs.append(Job(partial(describe_file, reading), [path]))
        run_all(jobs, None)

"""The arguments that commands share."""

from pathlib import Path
from typing import Any

import click

files = click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
channel = click.option(
    "--channel",
    type=click.Choice(["luminance", "red", "green", "blue"]),
    default="luminance",
    show_default=True,
    help="What to take of colour pictures.",
)
jobs = click.option(
    "--jobs", type=int, default=-1, help="The number of threads.  [default: all cores]"
)
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace OUT if it exists. An input is never replaced."
)


def refuse_cubes(paths: list[Path], images: list[Any], verb: str) -> None:
    """Raise an error if one of several files that should be frames holds a whole burst."""
    cubes = [path for path, image in zip(paths, images, strict=True) if image.data.ndim > 2]
    if cubes and len(paths) > 1:
        raise ValueError(f"'{cubes[0]}' holds a whole burst. {verb} it on its own.")

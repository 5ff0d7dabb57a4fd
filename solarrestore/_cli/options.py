"""The arguments that commands share."""

import ast
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from solarrestore.io._source import Reading

METHODS = {
    "deconvolve": "MultiFrameBlindDeconvolver",
    "speckle": "SpeckleReconstructor",
    "lucky": "LuckyStacker",
    "causal-ar": "CausalARRestorer",
}
PATH = click.Path(path_type=Path, readable=False)
files = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
output = partial(click.option, "-o", "--output", metavar="OUT", required=True)
jobs = click.option(
    "--jobs",
    type=int,
    help="The number of cores to use.  [default: all cores; on a cluster, one for each task]",
)
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace results that exist. An input is never replaced."
)
resume = click.option(
    "--resume",
    is_flag=True,
    help="With --overwrite, still keep what this same command has already put in the folder OUT.",
)
preview = click.option(
    "--preview",
    is_flag=True,
    help="Draw NAME.preview.png beside each result: the whole, a part at full size before and "
    "after, and any prominences. For a series, plot it against time.",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the dask cluster at this address, whose workers must see the same files.",
)
parameters = click.option(
    "--set",
    "assignments",
    metavar="NAME=VALUE",
    multiple=True,
    help="Set any parameter of the estimator, such as random_state=1. May be repeated.",
)


def reading(*more_colors: str) -> Callable[[Any], Any]:
    """Return what adds the options on how files are read, which `checked_reading` then takes."""
    color = click.option(
        "--channel",
        type=click.Choice(["luminance", "red", "green", "blue", "mosaic", *more_colors]),
        default="luminance",
        show_default=True,
        help="What to take of colours, or of a Bayer mosaic.",
    )
    bayer = click.option(
        "--bayer", metavar="PATTERN", help="A raw mosaic's filters from the top left, such as RGGB."
    )
    plane = click.option(
        "--plane",
        metavar="AXIS=INDEX",
        multiple=True,
        help="Take one plane along a FITS axis, from 0, such as WAVE=3. May be repeated.",
    )
    raw_shape = click.option(
        "--raw-shape",
        metavar="ROWS,COLUMNS",
        help="A frame's shape, with any overscan, in files that have no header.",
    )
    raw_dtype = click.option(
        "--raw-dtype",
        metavar="TYPE",
        help="Their pixels' type, such as uint16, or '>u2' if it is big-endian.",
    )
    return lambda command: color(bayer(plane(raw_shape(raw_dtype(command)))))


def checked_reading(given: dict[str, Any]) -> "Reading":
    """Take the options of `reading` out of those that were given."""
    from solarrestore.io._source import Reading

    planes: dict[str, int] = {}
    for text in given.pop("plane"):
        parts = re.fullmatch(r"\s*([^=]+?)\s*=\s*(-?[0-9]+)\s*", text)
        if parts is None or parts[1].upper() in planes:
            raise ValueError(f"--plane takes each AXIS=INDEX once, such as WAVE=3, not '{text}'.")
        planes[parts[1].upper()] = int(parts[2])
    shape = given.pop("raw_shape")
    if shape is not None:
        # 2560x2160 is refused, because a camera's makers put the columns first in that form.
        lengths = re.fullmatch(r"\(?\s*([0-9]+)\s*,\s*([0-9]+)\s*\)?", shape)
        if lengths is None:
            raise ValueError(f"--raw-shape takes ROWS,COLUMNS, such as 2160,2560, not '{shape}'.")
        shape = int(lengths[1]), int(lengths[2])
    channel, bayer, dtype = given.pop("channel"), given.pop("bayer"), given.pop("raw_dtype")
    return Reading.checked(channel, bayer, planes, shape, dtype)


def calibration(command: Any) -> Any:
    """Add the options for raw frames, which `CorrectorStep.taken_from` then takes."""
    helps = {
        "--flat-dark": "The darks for the flats, or 0 if those have none.  [default: --dark]",
        "--flat": "Flats: a file, folder or video; or self, to find one from the Sun's drift.",
        "--dark": "Darks to subtract: a file, folder or video, or one level. May be repeated.",
    }
    for name, text in helps.items():
        command = click.option(name, metavar="FILE", multiple=True, help=text)(command)
    return command


def series(command: Any) -> Any:
    """Add the options of a time series, which `SeriesStep.taken_from` then takes."""
    added = (
        click.option("--movie", metavar="FILE", type=PATH, help="Also write an .mp4 or a .gif."),
        click.option(
            "--match-resolution", is_flag=True, default=None, help="Even out the sharpness."
        ),
        click.option(
            "--normalize/--no-normalize",
            default=None,
            help="Divide out the sky's transparency, and with it a flare's light curve.  "
            "[default: normalize]",
        ),
        click.option(
            "--window",
            metavar="DURATION",
            help="Such as 5min, or a count of images. Slower motion is the Sun's, and stays.  "
            "[default: 15 images, at most 10min]",
        ),
    )
    for option in added:
        command = option(command)
    return command


def scans(command: Any) -> Any:
    """Add the options of a filtergraph's scans."""
    added = (
        click.option(
            "--scan-pattern",
            metavar="NAME",
            help="Where file names hold the labels, such as 'nb_{scan}_{tuning}_{state}_*.fits'.",
        ),
        click.option(
            "--scan-cards",
            metavar="ROLE=CARD",
            multiple=True,
            help="The card that holds the scan, the tuning or the state. May be repeated.  "
            "[default: the SST's and DKIST's]",
        ),
    )
    for option in added:
        command = option(command)
    return command


def batch(command: Any) -> Any:
    """Add the options of every command that writes a batch of images."""
    for option in resume, overwrite, scheduler, jobs, preview:
        command = option(command)
    return command


def parsed(assignments: tuple[str, ...], given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given, and the parameters from ``--set``."""
    settings = {name: value for name, value in given.items() if value is not None}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise ValueError(f"--set takes NAME=VALUE, such as tol=0.2, not '{assignment}'.")
        if (name := name.replace("-", "_")) in settings:
            raise ValueError(f"{name} is set twice. Leave one out.")
        settings[name] = literal(text)
    return settings


def literal(text: str) -> Any:
    """Return a number, flag, None or list as such, and any other text as it is."""
    words = {"true": True, "false": False, "none": None, "null": None}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return int(text) if text.isdecimal() else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return text


def check_known(settings: dict[str, Any], known: list[str], user: str) -> None:
    """Raise an error if a setting is no parameter of what would take it."""
    if unused := [name for name in settings if name not in known]:
        raise ValueError(
            f"{unused[0]} has no use with {user}. Leave it out; the parameters are "
            f"{', '.join(sorted(set(known) - {'n_jobs'}))}."
        )


def threads(jobs: int | None, scheduler: str | None, count: int) -> int:
    """Return the threads for each of some jobs. A cluster's workers run several at once."""
    return (1 if scheduler and count > 1 else -1) if jobs is None else jobs

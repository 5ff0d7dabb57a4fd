"""``solarrestore apply``."""

from pathlib import Path
from typing import Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import echo, plain_messages


@click.command()
@click.argument("solved", metavar="RESULT", type=options.PATH)
@options.files
@options.output(type=options.PATH, help="The file to write.")
@click.option(
    "--noise-filter",
    type=click.Choice(["own", "shared"]),
    default="own",
    show_default=True,
    help="Suit the filter to this channel, or use RESULT's, which is linear.",
)
@click.option(
    "--regularization", type=float, default=1.0, help="Multiplies the noise filter's strength."
)
@options.calibration
@options.reading()
@options.overwrite
def apply(
    solved: Path,
    files: tuple[Path, ...],
    output: Path,
    noise_filter: str,
    regularization: float,
    overwrite: bool,
    **given: Any,
) -> None:
    """Restore a simultaneous channel with PSFs that were solved on another.

    RESULT was written by restore --save-psfs. FILE... are this channel's frames, one for each of
    that burst's. --dark and --flat are those of this channel's camera.
    """
    with plain_messages():
        from solarrestore import io
        from solarrestore._cli.calibration import CorrectorStep
        from solarrestore._cli.targets import Guard
        from solarrestore.io._folders import image_files
        from solarrestore.io._read import read_files

        reading = options.checked_reading(given)
        paths = image_files(files, reading)
        calibrate = CorrectorStep.taken_from(given, reading, n_jobs=-1)
        Guard([solved, *paths, *calibrate.paths], overwrite).check(output, is_image=True)
        result, frames = io.read_result(solved), read_files(paths, reading)
        burst = calibrate(frames[0] if len(frames) == 1 else frames)
        image = result.apply(burst, noise_filter=noise_filter, regularization=regularization)
        io.write(image, output, overwrite=overwrite)
        echo(f"Wrote {output}.")

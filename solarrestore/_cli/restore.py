"""``solarrestore restore``."""

from pathlib import Path
from typing import Any

import click

from solarrestore._cli.messages import plain_messages


@click.command()
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=click.Path(path_type=Path),
    help="The FITS file to write.",
)
@click.option(
    "--method",
    type=click.Choice(["deconvolve", "lucky"]),
    default="deconvolve",
    show_default=True,
    help="Blind deconvolution, or a quick stack of the best frames.",
)
@click.option(
    "--diameter", metavar="LENGTH", help="The aperture, such as 98cm.  [default: from the header]"
)
@click.option("--wavelength", metavar="LENGTH", help="Such as 656.3nm.  [default: from the header]")
@click.option(
    "--pixel-scale", metavar="ANGLE", help="Such as 0.06arcsec.  [default: from the header]"
)
@click.option("--obscuration", type=float, help="The central obscuration's share of the diameter.")
@click.option("--regularization", type=float, help="Multiplies the noise filter's strength.")
@click.option("--patch-size", type=int, help="A patch's side in pixels.  [default: from the data]")
@click.option("--max-iter", type=int, help="The most iterations for a patch.")
@click.option(
    "--keep",
    metavar="NUMBER",
    help="Use only the best frames: a count (50) or a fraction (0.2). "
    "The lucky method chooses them for each region.",
)
@click.option(
    "--channel",
    type=click.Choice(["luminance", "red", "green", "blue"]),
    default="luminance",
    show_default=True,
    help="What to take of colour pictures.",
)
@click.option("--jobs", type=int, default=-1, help="The number of threads.  [default: all cores]")
@click.option(
    "--overwrite", is_flag=True, help="Replace OUT if it exists. An input is never replaced."
)
def restore(
    files: tuple[Path, ...],
    output: Path,
    method: str,
    keep: str | None,
    channel: str,
    jobs: int,
    overwrite: bool,
    **options: Any,
) -> None:
    """Turn a burst of blurred frames into one sharp image.

    FILE... are FITS, PNG or JPEG frames, a FITS cube, or a folder of frames.
    """
    with plain_messages():
        from solarrestore import io
        from solarrestore._containers import unpack

        given = {name: value for name, value in options.items() if value is not None}
        pipeline = _pipeline(
            method, None if keep is None else _count_or_fraction(keep), jobs, given
        )
        paths = _checked_inputs(files, output, overwrite)
        paths, images = _without_results(paths, io.read(paths, channel=channel))
        cubes = [path for path, image in zip(paths, images, strict=True) if image.data.ndim > 2]
        if cubes and len(paths) > 1:
            raise ValueError(f"'{cubes[0]}' holds a whole burst. Restore it on its own.")
        burst = images[0] if cubes else images
        restored = pipeline.transform(burst)
        io.write(restored, output, overwrite=overwrite)
        total = len(unpack(burst).bursts[0])
        click.echo(f"Wrote {output} from {restored.meta['NCOMBINE']} of {total} frames.")


def _without_results(paths: list[Path], images: list[Any]) -> tuple[list[Path], list[Any]]:
    """Keep an earlier result that was written beside the frames from counting as one of them."""
    from solarrestore._warn import warn

    raw = [
        i
        for i, image in enumerate(images)
        if not ("SR_MODEL" in image.meta or "SR_STACK" in image.meta)
    ]
    if 0 < len(raw) < len(images):
        names = ", ".join(path.name for i, path in enumerate(paths) if i not in raw)
        warn(f"Skipped, as already restored: {names}.")
        return [paths[i] for i in raw], [images[i] for i in raw]
    return paths, images


def _count_or_fraction(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(
            f"--keep must be a count (50) or a fraction (0.2), not '{text}'."
        ) from None


def _pipeline(method: str, keep: float | None, jobs: int, options: dict[str, Any]) -> Any:
    from sklearn.pipeline import make_pipeline

    from solarrestore import FrameSelector, LuckyStacker, MultiFrameBlindDeconvolver

    if method == "lucky":
        if options:
            flag = "--" + next(iter(options)).replace("_", "-")
            raise ValueError(f"{flag} has no use with --method lucky. Leave it out.")
        return LuckyStacker(keep=keep, n_jobs=jobs)
    deconvolver = MultiFrameBlindDeconvolver(n_jobs=jobs, **options)
    return (
        deconvolver
        if keep is None
        else make_pipeline(FrameSelector(keep=keep, n_jobs=jobs), deconvolver)
    )


def _checked_inputs(files: tuple[Path, ...], output: Path, overwrite: bool) -> list[Path]:
    """List the input files, and make sure before any work that the output can be written."""
    from solarrestore.io._read import image_files
    from solarrestore.io._write import check_target

    paths = image_files(files)
    if output.exists() and any(path.exists() and path.samefile(output) for path in paths):
        raise ValueError(
            f"'{output}' is one of the inputs, which are never overwritten. "
            "Choose another name or folder."
        )
    check_target(output, overwrite, "--overwrite")
    return paths

"""``solarrestore restore``."""

from pathlib import Path
from typing import Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages


@click.command()
@options.files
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
    type=click.Choice(["deconvolve", "lucky", "causal-ar"]),
    default="deconvolve",
    show_default=True,
    help="Blind deconvolution, a quick stack of the best frames, or the best frame denoised.",
)
@click.option(
    "--diameter", metavar="LENGTH", help="The aperture, such as 98cm.  [default: from the header]"
)
@click.option("--wavelength", metavar="LENGTH", help="Such as 656.3nm.  [default: from the header]")
@click.option(
    "--pixel-scale", metavar="ANGLE", help="Such as 0.06arcsec.  [default: from the header]"
)
@click.option(
    "--psf-model",
    type=click.Choice(["auto", "wavefront", "free"]),
    help="Seeing through a pupil, or any blur, such as jitter or defocus.  [default: auto]",
)
@click.option(
    "--support", type=float, help="A free PSF's diameter in pixels.  [default: from the data]"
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
    "--reference",
    metavar="FRAME",
    help="For causal-ar: the frame's index from 0, or the metric that picks it.",
)
@options.channel
@options.jobs
@options.overwrite
def restore(
    files: tuple[Path, ...],
    output: Path,
    method: str,
    keep: str | None,
    channel: str,
    jobs: int,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Turn a burst of blurred frames into one sharp image.

    FILE... are FITS, PNG or JPEG frames, a FITS cube, or a folder of frames.
    """
    with plain_messages():
        from solarrestore import io
        from solarrestore._cli.targets import check_output
        from solarrestore._containers import unpack
        from solarrestore.io._read import image_files

        given = {name: value for name, value in settings.items() if value is not None}
        pipeline = _pipeline(
            method, None if keep is None else _count_or_fraction(keep), jobs, given
        )
        paths = image_files(files)
        check_output(output, paths, overwrite)
        paths, images = _without_results(paths, io.read(paths, channel=channel))
        options.refuse_cubes(paths, images, "Restore")
        burst = images[0] if images[0].data.ndim > 2 else images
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
        if not any(card in image.meta for card in ("SR_MODEL", "SR_STACK", "SR_REF"))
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


def _pipeline(method: str, keep: float | None, jobs: int, settings: dict[str, Any]) -> Any:
    from sklearn.pipeline import make_pipeline

    from solarrestore import (
        CausalARRestorer,
        FrameSelector,
        LuckyStacker,
        MultiFrameBlindDeconvolver,
    )

    takes = {"lucky": (), "causal-ar": ("reference",)}.get(method, set(settings) - {"reference"})
    if unused := [name for name in settings if name not in takes]:
        raise ValueError(
            f"--{unused[0].replace('_', '-')} has no use with --method {method}. Leave it out."
        )
    if method == "lucky":
        return LuckyStacker(keep=keep, n_jobs=jobs)
    if method == "causal-ar":
        if settings.get("reference", "").removeprefix("-").isdecimal():
            settings["reference"] = int(settings["reference"])
        if keep is not None:
            settings["keep"] = keep
        return CausalARRestorer(n_jobs=jobs, **settings)
    deconvolver = MultiFrameBlindDeconvolver(n_jobs=jobs, **settings)
    return (
        deconvolver
        if keep is None
        else make_pipeline(FrameSelector(keep=keep, n_jobs=jobs), deconvolver)
    )

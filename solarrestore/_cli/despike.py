"""``solarrestore despike``."""

from pathlib import Path
from typing import Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages, reported


@click.command()
@options.files
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    help="The FITS file to write, or the folder for the results of several files.",
)
@click.option("--mask", is_flag=True, help="Add the replaced pixels' mask as the extension HITS.")
@click.option(
    "--design", metavar="JSON", type=click.Path(path_type=Path), help="Use a saved design."
)
@click.option(
    "--threshold", type=float, default=1.0, help="Multiplies the significance that a hit needs."
)
@click.option(
    "--temporal",
    is_flag=True,
    help="Take the files, or a cube's frames, as a sequence, to spare stars and brightenings.",
)
@click.option("--self-tune", is_flag=True, help="First train on hits injected into the images.")
@click.option(
    "--save-design",
    metavar="JSON",
    type=click.Path(path_type=Path),
    help="Save what --self-tune found.",
)
@options.channel
@options.jobs
@options.overwrite
def despike(
    files: tuple[Path, ...],
    output: str,
    mask: bool,
    save_design: Path | None,
    channel: str,
    jobs: int,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Remove particle hits, and leave every other pixel as it is.

    FILE... are FITS images or cubes, PNG or JPEG pictures, or folders of them.
    """
    with plain_messages():
        from solarrestore import SoftMorphFilter, io
        from solarrestore._cli.targets import check_output, outputs
        from solarrestore.io._read import image_files

        paths, despiker = image_files(files), SoftMorphFilter(n_jobs=jobs, **settings)
        despiker._check_setup()
        if save_design and not despiker.self_tune:
            raise ValueError("--save-design has nothing to save without --self-tune. Add that.")
        if save_design:
            check_output(save_design, paths, overwrite)
        targets = outputs(paths, output, overwrite)
        for target in targets if settings["design"] else ():
            check_output(target, [settings["design"]], overwrite)
        _warn_of_extensions(paths)
        if despiker.self_tune:
            despiker.fit(_sample(paths, channel))
            if save_design:
                despiker.design_.save(save_design, overwrite=overwrite)

        def save(image: Any, hits: Any, target: Path) -> None:
            io.write(
                image, target, overwrite=overwrite, extensions={"HITS": hits} if mask else None
            )
            click.echo(f"Wrote {target}: {hits.mean():.2%} of the pixels replaced.")

        if despiker.temporal and len(paths) > 1:
            frames = io.read(paths, channel=channel)
            options.refuse_cubes(paths, frames, "Despike")
            result = despiker.restore(frames)
            for parts in zip(result.image, result.mask, targets, strict=True):
                save(*parts)
            return
        failures: list[Path] = []
        for path, target in zip(paths, targets, strict=True):
            with reported(path, failures):
                result = despiker.restore(io.read(path, channel=channel))
                save(result.image, result.mask, target)
    if failures:
        raise click.exceptions.Exit(1)


def _sample(paths: list[Path], channel: str) -> list[Any]:
    """Read enough of the files to train on, each as a burst of its own."""
    from solarrestore import io
    from solarrestore._kernels.frames import spread_sample

    images = io.read([paths[i] for i in spread_sample(len(paths), 10)], channel=channel)
    return [image if image.data.ndim == 3 else [image] for image in images]


def _warn_of_extensions(paths: list[Path]) -> None:
    from solarrestore._warn import warn
    from solarrestore.io._fits import count_data

    if names := [path.name for path in paths if count_data(path) > 1]:
        more = f" and {len(names) - 1} more files" if len(names) > 1 else ""
        warn(f"Of '{names[0]}'{more}, only the first image is despiked and written.")

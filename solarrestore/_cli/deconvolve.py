"""``solarrestore deconvolve``."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.jobs import Job, Report
    from solarrestore._cli.targets import Writer
    from solarrestore.io._source import Reading


@click.command()
@options.files
@options.output(help="The file to write, or the folder for the results of several files.")
@click.option(
    "--psf",
    metavar="PSF",
    help="The PSF's file, or a Gaussian's FWHM: 2.5 in pixels, or 1.2arcsec.",
)
@click.option("--regularization", type=float, help="Multiplies the strength of the smoothing.")
@click.option(
    "--uncertainty",
    is_flag=True,
    default=None,
    help="Add each pixel's standard deviation as the extension UNCERT.",
)
@click.option(
    "--method",
    type=click.Choice(["regularized", "richardson-lucy"]),
    help="The second is the classical iteration, and needs --n-iter.  [default: regularized]",
)
@click.option("--n-iter", type=int, metavar="COUNT", help="The iterations of Richardson-Lucy.")
@click.option(
    "--saturation", type=float, metavar="LEVEL", help="Pixels from this value up get no weight."
)
@click.option("--diameter", metavar="LENGTH", help="Use this telescope's own PSF, such as 50cm.")
@click.option("--wavelength", metavar="LENGTH", help="Such as 430.5nm.  [default: the header's]")
@click.option("--pixel-scale", metavar="ANGLE", help="Such as 0.6arcsec.  [default: the header's]")
@options.parameters
@options.reading()
@options.batch
def deconvolve(
    files: tuple[Path, ...],
    output: str,
    assignments: tuple[str, ...],
    preview: bool,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    resume: bool,
    **given: Any,
) -> None:
    """Sharpen images whose PSF is known, each on its own.

    FILE... are images, cubes, videos, or folders of them. Despike them first.
    A batch that was cut short resumes when the command is repeated.
    """
    with plain_messages():
        from solarrestore import KnownPSFDeconvolver
        from solarrestore._cli import targets
        from solarrestore._cli.batch import run_all
        from solarrestore._cli.jobs import Job
        from solarrestore._known_psf.psfs import is_width
        from solarrestore.io._folders import image_files
        from solarrestore.io._formats import format_for

        reading = options.checked_reading(given)
        if given["psf"] is not None and not Path(given["psf"]).is_file():
            given["psf"] = options.literal(given["psf"])
        paths, settings = image_files(files, reading), options.parsed(assignments, given)
        options.check_known(settings, list(KnownPSFDeconvolver().get_params()), "deconvolve")
        deconvolver = KnownPSFDeconvolver(**settings)
        deconvolver.set_params(n_jobs=options.threads(jobs, scheduler, len(paths)))
        deconvolver._check_setup()
        deconvolver._sampled_psf()  # a bad PSF is reported once, and not for every file
        psf = deconvolver.psf
        psf_files = [Path(psf).absolute()] if isinstance(psf, str) and not is_width(psf) else []
        if psf_files:  # a cluster's workers have another working folder
            deconvolver.set_params(psf=psf_files[0])
        if any(path.is_dir() and path.resolve() == Path(output).resolve() for path in files):
            raise ValueError(f"The folder '{output}' is one of the inputs. Choose another.")
        as_folder = files[0].is_dir() and not Path(output).suffix
        places = targets.places([targets.fits_name(p) for p in paths], paths, output, as_folder)
        if deconvolver.uncertainty and format_for(places[0]) != "FITS":
            raise ValueError(
                f"Only FITS holds an uncertainty, but the name is '{output}'. End it in .fits."
            )
        writer = targets.Writer(output, overwrite, resume, preview, scheduler is not None)
        work = partial(_deconvolve, deconvolver, writer, reading)
        todo = [
            Job(work, [path], [place], name=str(path) if len(paths) > 1 else "")
            for path, place in zip(paths, places, strict=True)
        ]
        recipe = targets.stamp((sorted(settings.items()), reading), psf_files)
        guard = targets.Guard([*paths, *psf_files], overwrite)
        run_all(writer.pending(todo, recipe, guard), scheduler)


def _deconvolve(
    deconvolver: Any, writer: "Writer", reading: "Reading", job: "Job", report: "Report"
) -> None:
    from solarrestore import plotting
    from solarrestore._containers.cache import FrameCache
    from solarrestore._warn import warn
    from solarrestore.io._formats import open_source
    from solarrestore.io._read import images_of

    (path,), (target,) = job.inputs, job.targets
    source = open_source(path, reading, FrameCache())
    if source.has_more:
        warn("Only the first image of a file is written, not its other extensions.")
    (image,) = images_of([source])
    sharp = deconvolver.transform(image)
    writer.write(job, report, target, sharp, partial(plotting.preview, image, sharp))
    report.lines.append(f"Wrote {target}.")

"""``solarrestore despike``."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.calibration import CorrectorStep
    from solarrestore._cli.jobs import Job, Report
    from solarrestore._cli.targets import Writer
    from solarrestore.io._source import Reading


@click.command()
@options.files
@options.output(help="The file to write, or the folder for the results of several files.")
@click.option("--mask", is_flag=True, help="Add the replaced pixels' mask as the extension HITS.")
@click.option("--design", metavar="JSON", type=options.PATH, help="Use a saved design.")
@click.option("--threshold", type=float, help="Multiplies the significance that a hit needs.")
@click.option(
    "--polarity",
    type=click.Choice(["bright", "dark", "both"]),
    help="The sign of the hits: bright by default, and both in a difference image.",
)
@click.option(
    "--psf-width",
    type=float,
    metavar="PIXELS",
    help="The FWHM of the narrowest real source, which is kept. By default 2.35.",
)
@click.option(
    "--temporal",
    is_flag=True,
    default=None,
    help="Take the files, or a cube's frames, as a sequence, to spare stars and brightenings.",
)
@click.option(
    "--self-tune", is_flag=True, default=None, help="First train on hits injected into the images."
)
@click.option(
    "--save-design", metavar="JSON", type=options.PATH, help="Save what --self-tune found."
)
@options.parameters
@options.calibration
@options.reading()
@options.batch
def despike(
    files: tuple[Path, ...],
    output: str,
    mask: bool,
    save_design: Path | None,
    assignments: tuple[str, ...],
    preview: bool,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    resume: bool,
    **given: Any,
) -> None:
    """Remove cosmic rays, and leave every other pixel as it is.

    FILE... are images, cubes, videos, or folders of them. A FITS file's other HDUs are copied.
    A batch that was cut short resumes when the command is repeated.
    """
    with plain_messages():
        from solarrestore import SoftMorphFilter
        from solarrestore._cli import targets
        from solarrestore._cli.batch import run_all
        from solarrestore._cli.calibration import CorrectorStep
        from solarrestore._cli.jobs import Job
        from solarrestore._cli.targets import Guard
        from solarrestore.io._folders import image_files
        from solarrestore.io._formats import format_for

        reading = options.checked_reading(given)
        calibrate = CorrectorStep.taken_from(given, reading, options.threads(jobs, None, 1))
        paths, settings = image_files(files, reading), options.parsed(assignments, given)
        options.check_known(settings, list(SoftMorphFilter().get_params()), "despike")
        despiker = SoftMorphFilter(**settings).set_params(n_jobs=options.threads(jobs, None, 1))
        despiker._check_setup()
        design = [Path(despiker.design)] if despiker.design else []
        # The design is read here, so that a cluster's workers need not find its file.
        if design:
            despiker.set_params(design=despiker._untrained_design())
        if save_design and not despiker.self_tune:
            raise ValueError("--save-design has nothing to save without --self-tune. Add that.")
        if any(path.is_dir() and path.resolve() == Path(output).resolve() for path in files):
            raise ValueError(f"The folder '{output}' is one of the inputs. Choose another.")
        as_folder = files[0].is_dir() and not Path(output).suffix
        places = targets.places([targets.fits_name(p) for p in paths], paths, output, as_folder)
        if mask and format_for(places[0]) != "FITS":
            raise ValueError(
                f"Only FITS holds a mask, but the name is '{output}'. End it in .fits."
            )
        writer = targets.Writer(output, overwrite, resume, preview, scheduler is not None)
        work = partial(_despike, despiker, writer, reading, calibrate, mask)
        todo = [
            Job(work, [path], [place], name=str(path) if len(paths) > 1 else "")
            for path, place in zip(paths, places, strict=True)
        ]
        todo = [Job(work, paths, places)] if despiker.temporal or calibrate.needs_a_burst else todo
        guard = Guard([*paths, *design, *calibrate.paths], overwrite)
        recipe = (
            sorted(settings.items()),
            reading,
            mask,
            targets.stamp(calibrate.recipe, calibrate.paths),
        )
        shared = targets.stamp(recipe, [*design, *(paths if despiker.self_tune else [])])
        left = writer.pending(todo, shared, guard)
        is_saved = save_design is not None and save_design.exists() and not overwrite
        if save_design:
            guard.check(save_design, may_exist=len(left) < len(todo))
        if despiker.self_tune and left:
            sample = _sample(paths, reading)
            despiker.fit(sample if calibrate.needs_a_burst else calibrate(sample))
            if save_design and not is_saved:
                despiker.design_.save(save_design, overwrite=overwrite)
        despiker.set_params(n_jobs=options.threads(jobs, scheduler, len(todo)))
        run_all(left, scheduler)


def _despike(
    despiker: Any,
    writer: "Writer",
    reading: "Reading",
    calibrate: "CorrectorStep",
    mask: bool,
    job: "Job",
    report: "Report",
) -> None:
    from solarrestore import io, plotting
    from solarrestore._containers.cache import FrameCache
    from solarrestore._warn import warn
    from solarrestore.io._fits import FitsSource
    from solarrestore.io._fits_frames import ExtensionFrames
    from solarrestore.io._formats import format_for, open_source
    from solarrestore.io._read import images_of
    from solarrestore.io._write_copy import write_copy

    cache, opened = FrameCache(), {}
    for path, target in zip(job.inputs, job.targets, strict=True):
        try:
            opened[target] = source = open_source(path, reading, cache)
            if len(job.inputs) > 1 and source.may_hide_damage:
                source.check_pixels()
        except Exception as error:
            opened.pop(target, None)
            report.fail(path, error)
    sources = list(opened.values())
    copied = {
        target: source
        for target, source in opened.items()
        if isinstance(source, FitsSource | ExtensionFrames)
        and source.has_more
        and source.is_read_whole
        if format_for(target) == "FITS" and calibrate.corrector is None
    }
    # A copy keeps the file's coordinates, so it needs no warning that reading drops them.
    for source in copied.values():
        source.notes = tuple(note for note in source.notes if note not in source.header_notes)
    if any(source.has_more and target not in copied for target, source in opened.items()):
        warn(
            "Only the first image of a file is written, not its other extensions. They are copied "
            "only from FITS to FITS, without --plane, --dark, --flat or colours."
        )
    if len(sources) > 1 and (cubes := [source.path for source in sources if source.lead]):
        raise ValueError(f"'{cubes[0]}' holds a whole burst. Despike it on its own.")
    if not sources:
        return
    images, is_one = images_of(sources), len(sources) == 1
    frames = calibrate(images[0] if is_one else images)
    result = despiker.restore(frames)
    outcomes = [[each] if is_one else each for each in (frames, result.image, result.mask)]
    for target, frame, image, hits in zip(opened, *outcomes, strict=True):
        draw = partial(plotting.preview, frame, image, replaced=hits)
        write = partial(write_copy, copied[target], hits) if target in copied else io.write
        extensions = {"HITS": hits} if mask else None
        writer.write(job, report, target, image, draw, write, extensions=extensions)
        report.lines.append(f"Wrote {target}: {hits.mean():.2%} of the pixels replaced.")


def _sample(paths: list[Path], reading: "Reading") -> list[Any]:
    """Read enough of the files to train on, each as a burst of its own."""
    from solarrestore._kernels.frames import spread_sample
    from solarrestore.io._read import read_files

    bursts, failure = [], None
    for index in spread_sample(len(paths), 10):
        try:
            image = read_files([paths[index]], reading)[0]
            bursts.append(image if image.data.ndim == 3 else [image])
        except Exception as error:  # its own job will report it
            failure = error
    if failure and not bursts:
        raise failure
    return bursts

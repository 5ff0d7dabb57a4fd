"""``solarrestore restore``."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.series import Night
    from solarrestore._containers.optics import Optics


@click.command()
@options.files
@options.output(help="The file to write, or the folder for the results of several bursts.")
@click.option(
    "--method",
    type=click.Choice(list(options.METHODS)),
    default="deconvolve",
    show_default=True,
    help="Blind deconvolution, speckle masking of a long burst, a quick stack of the best frames, "
    "or the best frame denoised.",
)
@click.option(
    "--diameter", metavar="LENGTH", help="The aperture, such as 98cm.  [default: from the header]"
)
@click.option("--wavelength", metavar="LENGTH", help="Such as 656.3nm.  [default: from the header]")
@click.option(
    "--pixel-scale", metavar="ANGLE", help="Such as 0.06arcsec.  [default: from the header]"
)
@click.option(
    "--r0",
    metavar="LENGTH",
    help="Fried's parameter at that wavelength.  [default: from the header or data]",
)
@click.option(
    "--corrected-modes",
    metavar="COUNT",
    type=int,
    help="By adaptive optics; 0 without them.  [default: from the header or data]",
)
@click.option(
    "--stray-light",
    metavar="FRACTION WIDTH",
    nargs=2,
    help="The share of light that the instrument scatters, and its FWHM: 0.1 5arcsec.",
)
@click.option(
    "--psf-model",
    type=click.Choice(["auto", "wavefront", "free"]),
    help="Seeing through a pupil, or any blur, such as jitter or defocus.  [default: auto]",
)
@click.option(
    "--support", type=float, help="A free PSF's diameter in pixels.  [default: from the data]"
)
@click.option(
    "--uncertainty",
    is_flag=True,
    default=None,
    help="Add each pixel's standard deviation, as the extension UNCERT.",
)
@click.option(
    "--upsample",
    metavar="FACTOR",
    type=int,
    help="Give the result so many pixels along each of the camera's, if those are too coarse for "
    "the telescope. For the methods deconvolve and lucky.",
)
@click.option("--obscuration", type=float, help="The central obscuration's share of the diameter.")
@click.option("--regularization", type=float, help="Multiplies the noise filter's strength.")
@click.option("--patch-size", type=int, help="A patch's side in pixels.  [default: from the data]")
@click.option("--effort", type=float, help="Below 1 is quicker and less exact; 0.25 is the least.")
@click.option("--max-iter", type=int, help="The most iterations for a patch.")
@click.option(
    "--keep",
    metavar="NUMBER",
    help="Use only the best frames: a count (50) or a fraction (0.2). "
    "The lucky method chooses them for each region.",
)
@click.option(
    "--reference",
    metavar="FILE|FRAME",
    help="With --series, an image from space on which to place it. For causal-ar: the frame's "
    "index from 0, or the metric that picks it.",
)
@click.option(
    "--with",
    "others",
    metavar="NAME=FILE",
    multiple=True,
    help="A file or folder of a simultaneous channel, to solve with FILE... May be repeated. "
    "--set NAME.defocus=1 and the like describe it.",
)
@click.option("--name", default="wide", show_default=True, help="With --with, that of FILE...")
@click.option(
    "--modulation",
    metavar="NAME=FILE",
    multiple=True,
    help="A narrow band's modulation matrix, as text or FITS. Repeat it for a second beam.",
)
@click.option(
    "--continuum",
    metavar="TUNING",
    help="Remove the crosstalk from I that this tuning shows: its index from 0, or its wavelength.",
)
@options.scans
@options.parameters
@click.option(
    "--frames", metavar="COUNT", type=click.IntRange(2), help="Split into bursts of so many frames."
)
@click.option(
    "--gap",
    metavar="SECONDS",
    type=click.FloatRange(0, min_open=True),
    help="Split wherever frames lie further apart in time.",
)
@click.option("--by-folder", is_flag=True, help="Take each folder, at any depth, as a burst.")
@click.option("--join", is_flag=True, help="Take all the cubes or videos as one run of frames.")
@click.option("--save-psfs", is_flag=True, help="Keep the PSFs and shifts, for the command apply.")
@click.option(
    "--series",
    is_flag=True,
    help="Align the bursts' images, and write them as the one cube OUT. Each also goes into the "
    "folder OUT_bursts. With --with, OUT is a folder for a cube of each camera.",
)
@options.series
@options.calibration
@options.reading("rgb")
@options.batch
def restore(
    files: tuple[Path, ...],
    output: str,
    method: str,
    others: tuple[str, ...],
    name: str,
    assignments: tuple[str, ...],
    frames: int | None,
    gap: float | None,
    by_folder: bool,
    join: bool,
    save_psfs: bool,
    series: bool,
    preview: bool,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    resume: bool,
    **given: Any,
) -> None:
    """Turn each burst of blurred frames into one sharp image.

    FILE... are frames, folders of frames, videos or cubes. Each video or cube is a burst of its
    own, unless you pass --join. With --channel rgb, colour frames give a colour image. A batch
    that was cut short resumes when the command is repeated.
    """
    with plain_messages():
        from solarrestore._cli import scans, targets
        from solarrestore._cli.batch import count_failures
        from solarrestore._cli.calibration import NAMES
        from solarrestore._cli.channels import described
        from solarrestore._cli.jobs import Job, Report
        from solarrestore._cli.planner import Planner
        from solarrestore._cli.processes import Helpers, Sharing, sharing
        from solarrestore._kernels.threads import spreading
        from solarrestore._parameters import check_jobs
        from solarrestore.io._bursts import Splitter
        from solarrestore.io._formats import format_for

        reading = options.checked_reading(given)
        masters = {kind: given.pop(kind) for kind in NAMES}
        of_scans = {key: given.pop(key) for key in scans.OPTIONS}
        night = _night(series, given, method, output, jobs)
        output = f"{night.folder}/" if night else output
        for key in "keep", "reference":
            given[key] = given[key] and options.literal(given[key])
        given["stray_light"] = given["stray_light"] and tuple(
            map(options.literal, given["stray_light"])
        )
        dotted = [text for text in assignments if others and "." in text.partition("=")[0]]
        settings = options.parsed(tuple(text for text in assignments if text not in dotted), given)
        steps, optics = _steps(method, settings)
        if save_psfs and (method != "deconvolve" or len(steps) > 1):
            raise ValueError(
                "--save-psfs needs --method deconvolve on all the frames, so that another "
                "channel's match them. Leave it out, or leave out --method and --keep."
            )
        if reading.channel == "rgb" and (save_psfs or series):
            raise ValueError("--save-psfs and --series take one colour. Choose a --channel.")
        if others and (method != "deconvolve" or reading.channel == "rgb"):
            raise ValueError("--with needs --method deconvolve, on one colour. Leave the rest out.")
        if not others and (unused := [key for key, value in of_scans.items() if value]):
            raise ValueError(f"--{unused[0].replace('_', '-')} has no use without --with.")

        of_first = reading.of_channel(name) if others else reading
        splitter = Splitter(by_folder, gap, frames, Path(output), of_first, join)
        writer = targets.Writer(output, overwrite, resume, preview, scheduler is not None)
        plan = Planner(files, splitter, steps, writer, reading, masters, save_psfs)
        cameras = described(name, files, others, dotted) if others else None
        if cameras is None:
            work = plan.of_bursts(name, optics, options.threads(jobs, None, 1))
        elif (
            series
            or splitter.splits
            or any(of_scans.values())
            or scans.shows_scans(cameras, reading)
        ):
            work = plan.of_scans(cameras, of_scans)
        else:
            work = plan.of_cameras(cameras)
        if save_psfs and format_for(work.jobs[0].targets[0]) != "FITS":
            raise ValueError(f"Only FITS holds PSFs, but the name is '{output}'. End it in .fits.")
        if night and cameras is None and len(work.jobs) < 2:
            raise ValueError(
                "--series needs several bursts, but the files make one. Split them with --gap, "
                "--frames or --by-folder."
            )
        for step in steps:
            step.set_params(channel_axis=-1 if reading.channel == "rgb" else None)
            step.set_params(n_jobs=options.threads(jobs, scheduler, len(work.jobs)))._check_setup()
        frame_files = [path for job in work.jobs for path in job.inputs]
        guard = targets.Guard([*work.paths, *frame_files], overwrite)
        inputs = targets.stamp(work.recipe, work.paths)
        recipe = method, sorted(settings.items()), reading, save_psfs, inputs
        todo = writer.stamped(work.jobs, recipe) if night else work.jobs

        def count_pixels(job: Job) -> int:
            frames = job.burst(Report(), reading, lazy=True)
            colors = steps[-1]._unpack(frames).bursts
            return sum(len(burst) * math.prod(burst.shape) for burst in colors)

        def restore_all() -> int:
            pending, cores = writer.pending(todo, recipe, guard), check_jobs(steps[-1].n_jobs)
            processes, by_patch = Sharing()
            if scheduler is None and cameras is None:
                has_patches = "patch_size" in steps[-1].get_params()
                processes, by_patch = sharing(pending, count_pixels, cores, has_patches)
            # The helpers load their libraries while the telescope is learnt.
            modules = [Planner.__module__, type(steps[-1]).__module__, "solarrestore.io._write"]
            with Helpers(processes - 1, modules) as helpers:
                if pending and len(todo) > 1:
                    _learn_telescope(steps, work.sample, len(todo))
                if by_patch:
                    with spreading(helpers.spread):
                        return count_failures(pending, scheduler)
                # Learning a telescope takes nearly all the kernels of a restoration.
                helpers.is_compiled = getattr(steps[-1], "corrected_modes_", None) is not None
                if processes > 1:
                    for step in steps:
                        step.set_params(n_jobs=cores // processes)
                return count_failures(pending, scheduler, helpers)

        if night:
            night.run(work.images, todo, restore_all, writer, guard, scheduler)
        elif restore_all():
            raise click.exceptions.Exit(1)


def _night(
    series: bool, given: dict[str, Any], method: str, output: str, jobs: int | None
) -> "Night | None":
    """Take the options of a series out of those that were given."""
    from solarrestore._cli.series import OPTIONS, Night, SeriesStep

    if not series:
        if unused := [key for key in OPTIONS if given.pop(key) is not None]:
            raise ValueError(f"--{unused[0].replace('_', '-')} has no use without --series.")
        return None
    is_frame = method == "causal-ar" and not Path(given["reference"] or "").is_file()
    reference = None if is_frame else given["reference"]
    given["reference"] = given["reference"] if is_frame else None
    return Night.at(SeriesStep.taken_from(given, reference, jobs), output)


def _learn_telescope(steps: list[Any], sample: Callable[[int], Any] | None, count: int) -> None:
    """Fit the restorer to a few of a batch's bursts, the same ones whenever the batch is run."""
    from solarrestore._base.optical import OpticalRestorer
    from solarrestore._base.telescope import MOST_BURSTS
    from solarrestore._kernels.frames import spread_sample
    from solarrestore._warn import collected

    # A static aberration is found in each burst that shows it, so only a mirror need be learnt.
    restorer = steps[-1]
    if not (sample and isinstance(restorer, OpticalRestorer) and restorer.corrected_modes is None):
        return
    bursts = []
    with collected():  # each job gives its own warnings and errors
        for index in spread_sample(count, MOST_BURSTS):
            with suppress(OSError, TypeError, ValueError):
                burst = sample(index)
                for step in steps[:-1]:
                    burst = step.transform(burst)
                restorer._unpack(burst)
                bursts.append(burst)
        if len(bursts) > 1:
            restorer.fit(bursts)


def _steps(method: str, settings: dict[str, Any]) -> tuple[list[Any], "Optics"]:
    """Return the restorer, after a selector if some settings are that's.

    A restorer that needs no optics has no parameters for them, so any are returned for the header.
    """
    import solarrestore
    from solarrestore._containers.optics import STATED, Optics

    restorer = getattr(solarrestore, options.METHODS[method])()
    parameters = restorer.get_params()
    of_selector = "keep", "metric", "metric_params", "threshold"
    known = [*parameters.keys() - {"channel_axis"}, *of_selector, *STATED]
    options.check_known(settings, known, f"--method {method}")
    restorer.set_params(**{key: value for key, value in settings.items() if key in parameters})
    selecting = {key: value for key, value in settings.items() if key not in parameters}
    optics = Optics.from_parameters(**{key: selecting.pop(key, None) for key in STATED})
    return [solarrestore.FrameSelector(**selecting), restorer] if selecting else [restorer], optics

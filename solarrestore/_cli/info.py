"""``solarrestore info``."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from solarrestore._cli import options
from solarrestore._cli.messages import plain_messages

if TYPE_CHECKING:
    from solarrestore._cli.batch import Job, Report
    from solarrestore._containers import Burst
    from solarrestore.io._source import Reading

# For each optical quantity: its factor from the adapter's unit to the one shown, and that unit.
_SHOWN = {"diameter": (1, "m"), "wavelength": (1e9, "nm"), "pixel_scale": (1, "arcsec")}


@click.command()
@options.files
@options.reading()
def info(files: tuple[Path, ...], **given: Any) -> None:
    """Show what is made of each file: its frames, times and optics, and their cards.

    FILE... are images, cubes, videos, or folders of them.
    """
    with plain_messages():
        from solarrestore._cli.batch import Job, run_all
        from solarrestore.io._folders import image_files

        work = partial(_describe, options.checked_reading(given))
        run_all([Job(work, [path]) for path in image_files(files)], None)


def _describe(reading: "Reading", job: "Job", report: "Report") -> None:
    from solarrestore._containers import unpack
    from solarrestore._containers.axes import check_exposures
    from solarrestore.io._formats import open_source
    from solarrestore.io._read import images_of, warn_of_mosaic

    def show(name: str, value: object) -> None:
        report.lines.append(f"  {name:12} {value}")

    source = open_source(job.inputs[0], reading)
    warn_of_mosaic([source])
    report.lines.append(str(source.path))
    show("Format", source.name)
    show("Shape", "{} rows x {} columns of ".format(*source.frame_shape) + source.stored_type.name)
    colors = "RGB" if source.stored_shape[2:] >= (3,) else "grey"
    show("Colour", f"{source.bayer} mosaic, from the top left" if source.bayer else colors)
    for axis, length in enumerate(source.lead[::-1], 3):
        if (name := source.cards.axis_name(axis)) or len(source.lead) > 1:
            show(f"Axis {axis}", f"{length} planes along {name or 'an unnamed axis'}")
    if len(source.lead) > 1:
        show("Frames", "Choose one plane of each axis but time, with --plane AXIS=INDEX.")
        return
    image = images_of([source], lazy=True)[0]
    burst = unpack(image).bursts[0]
    try:
        check_exposures(burst, "A restorer")
        show("Frames", len(burst))
    except ValueError as error:
        show("Frames", error)
    show("Read as", type(image).__name__)
    for row in *_times(burst), *_optics(burst), *_seeing(burst):
        show(*row)


def _times(burst: "Burst") -> Iterator[tuple[str, str]]:
    import numpy as np

    from solarrestore._containers.times import exposure, start_time

    cards, second = burst.container(0).cards, np.timedelta64(1, "s")
    if (times := burst.frame_times()) is not None and len(times) > 1:
        yield "Times", f"{times[0]} to {times[-1]}, {np.median(np.diff(times) / second):g} s apart"
    else:
        yield "Time", str((start_time(cards) if times is None else times[0]) or "unknown")
    yield "Exposure", f"{seconds:g} s" if (seconds := exposure(cards) / second) else "unknown"


def _optics(burst: "Burst") -> Iterator[tuple[str, str]]:
    from solarrestore._containers.optics import STATED, Optics

    is_read = True
    for name, (factor, unit) in _SHOWN.items():
        try:
            stated = STATED[name](burst)
            text = f"unknown; pass --{name.replace('_', '-')}"
            text = f"{stated.value * factor:.6g} {unit}, from {stated.source}" if stated else text
        except ValueError as error:
            text, is_read = str(error), False
        yield name.replace("_", " ").capitalize(), text
    try:
        if is_read and (cutoff := Optics(None, None, None).completed(burst).cutoff):
            yield "Sampling", f"{1 / cutoff:.3g} pixels per lambda/D"
    except ValueError as error:
        yield "Sampling", str(error)


def _seeing(burst: "Burst") -> Iterator[tuple[str, str]]:
    import numpy as np

    from solarrestore._containers.seeing import StatedSeeing

    stated = StatedSeeing.of(burst)
    if np.isfinite(stated.r0).any():
        centimetres = 100 * np.nanmean(stated.r0)
        yield "r0", f"{centimetres:.3g} cm at {stated.wavelength * 1e9:g} nm, from ATMOS_R0"
    if stated.corrected_modes is not None:
        yield "AO modes", f"{stated.corrected_modes}, from AO_NMODE"
    if not stated.locked.all():
        yield "AO lock", f"lost in {np.sum(~stated.locked)} of {len(burst)} frames, from AO_LOCK"

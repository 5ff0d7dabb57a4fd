"""What ``solarrestore info`` says of a file, and of all the files in a folder."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from solarrestore._cli.jobs import Job, Report
from solarrestore._containers import Burst, unpack
from solarrestore._containers.axes import check_exposures
from solarrestore._containers.cards import is_result
from solarrestore._containers.dkist import card_for
from solarrestore._containers.optics import STATED, Optics
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._containers.states import State, differences
from solarrestore._containers.times import exposure
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore._warn import collected
from solarrestore.io._folders import image_files, images_in, listed
from solarrestore.io._formats import open_source
from solarrestore.io._read import frame_times, images_of, warn_of_mosaic, warn_of_notes
from solarrestore.io._scan_files import Labelling
from solarrestore.io._scans import Band, beams_in, sorted_into_scans
from solarrestore.io._source import Reading, Source

Rows = Iterator[tuple[str, object]]
# For each optical quantity: its factor from the adapter's unit to the one shown, and that unit.
_SHOWN = {"diameter": (1, "m"), "wavelength": (1e9, "nm"), "pixel_scale": (1, "arcsec")}
_SECOND = np.timedelta64(1, "s")
_PAUSE = 10  # times the usual step between frames; a camera that drops frames loses fewer in a row
_SAMPLE = 100  # files whose whole headers are read, for the exposure and the seeing


def folders_under(top: Path, reading: Reading) -> list[Path]:
    """Return the folders that hold images, at any depth, or raise an error if there are none."""
    found: dict[Path, Path] = {}
    seen: set[Path] = set()

    def visit(folder: Path) -> None:
        if folder.resolve() not in seen:
            seen.add(folder.resolve())
            if images_in(folder, folders_are_strays=False, reading=reading):
                found[folder.resolve()] = folder
            for inner in filter(Path.is_dir, listed(folder)):
                visit(inner)

    with collected():  # each folder's own job names its strays
        visit(top)
    return list(found.values()) or image_files([top], reading)


def _show(report: Report, rows: Iterable[tuple[str, object]]) -> None:
    report.lines.extend(f"  {name:12} {value}" for name, value in rows)


def describe_file(reading: Reading, job: Job, report: Report) -> None:
    """Report on one file."""
    source = open_source(job.inputs[0], reading)
    warn_of_mosaic([source])
    report.lines.append(str(source.path))
    _show(report, [("Format", source.name), ("Shape", _shape(source)), ("Colour", _color(source))])
    _show(report, _axes(source))
    if len(source.lead) > 1:
        return
    image = images_of([source], lazy=True)[0]
    burst = unpack(image).bursts[0]
    try:
        check_exposures(burst, "A restorer")
        _show(report, [("Frames", len(burst))])
    except ValueError as error:
        _show(report, [("Frames", error)])
    _show(report, [("Read as", type(image).__name__), *_times(burst.frame_times())])
    _show(report, [*_exposures([burst]), *_optics(burst), *_seeing([burst])])


@dataclass(frozen=True)
class _File:
    """What a folder's summary keeps of each file."""

    source: Source
    times: Array | None
    state: State


def describe_folder(reading: Reading, labelling: Labelling, job: Job, report: Report) -> None:
    """Report on all the files of a folder together."""
    files, bursts, results = list[_File](), list[Burst](), 0
    paths = images_in(job.inputs[0], folders_are_strays=False, reading=reading)
    sample = set(spread_sample(len(paths), _SAMPLE))
    for index, path in enumerate(paths):
        try:
            source = open_source(path, reading)
            if is_result(source.cards):
                results += 1
                continue
            if len(source.lead) < 2 and (index in sample or not bursts):
                with collected():  # all the files' notes are given together
                    image = images_of([source], lazy=True, maps=not bursts)[0]
                bursts.append(unpack(image).bursts[0])
            files.append(_File(source, frame_times(source), State.of(source.cards)))
        except Exception as error:  # no file may stop the others
            report.fail(path, error)
    report.lines.append(str(job.inputs[0]))
    if results:
        _show(report, [("Results", f"{results} file(s), which are already restored")])
    if not files:
        return
    sources = [file.source for file in files]
    warn_of_notes(sources)
    warn_of_mosaic(sources)
    ends = dict.fromkeys([sources[0].path.name, sources[-1].path.name])
    _show(report, [("Files", f"{len(files)}: {' to '.join(ends)}")])
    for name, describe in ("Format", lambda s: s.name), ("Shape", _shape), ("Colour", _color):
        _show(report, [(name, _counted(map(describe, sources)))])
    _show(report, [("Frames", sum(math.prod(source.lead) for source in sources))])
    _show(report, [*_cadence(files), *_states(files), *_axes(sources[0])])
    _show(report, _scans(files, reading, labelling))
    if bursts:
        _show(report, [*_exposures(bursts), *_optics(bursts[0]), *_seeing(bursts)])


def _counted(texts: Iterable[str]) -> str:
    """Return what some files have in common, or how many are of each kind."""
    counts = Counter(texts).most_common()
    if len(counts) == 1:
        return counts[0][0]
    return "; ".join(f"{text} in {count} file(s)" for text, count in counts)


def _range(values: Iterable[float], form: str = "g") -> str:
    """Return the least and the greatest of some numbers, or one if they look alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, form) for value in (ordered[0], ordered[-1])))


def _shape(source: Source) -> str:
    return "{} rows x {} columns of ".format(*source.frame_shape) + source.stored_type.name


def _color(source: Source) -> str:
    if source.bayer:
        return f"{source.bayer} mosaic, from the top left"
    return "RGB" if source.stored_shape[2:] >= (3,) else "grey"


def _axes(source: Source) -> Rows:
    for axis, length in enumerate(source.lead[::-1], 3):
        if (name := source.cards.axis_name(axis)) or len(source.lead) > 1:
            yield f"Axis {axis}", f"{length} planes along {name or 'an unnamed axis'}"
    if len(source.lead) > 1:
        yield "Frames", "Choose one plane of each axis but time, with --plane AXIS=INDEX."


def _times(times: Array | None) -> Rows:
    if times is not None and len(times) > 1:
        yield "Times", f"{times[0]} to {times[-1]}, {np.median(np.diff(times) / _SECOND):g} s apart"
    else:
        yield "Time", "unknown" if times is None else times[0]


def _cadence(files: list[_File]) -> Rows:
    """Yield the frames' times, and the bursts into which their pauses divide them."""
    dated = [file.times for file in files if file.times is not None]
    times = np.sort(np.concatenate(dated)) if dated else None
    yield from _times(times)
    if times is None:
        return
    if len(dated) < len(files):
        yield "Undated", f"{len(files) - len(dated)} file(s)"
    steps = np.diff(times) / _SECOND
    if not steps.any():
        return
    # A clock that counts whole seconds gives many steps of zero.
    is_pause = steps > _PAUSE * np.median(steps[steps > 0])
    if not is_pause.any():
        yield "Bursts", "no pause divides the frames"
        return
    starts = np.r_[0, np.flatnonzero(is_pause) + 1]
    lengths, period = np.diff(np.r_[starts, len(times)]), np.diff(times[starts]) / _SECOND
    gap = np.sqrt(steps[is_pause].min() * steps[~is_pause].max())
    yield (
        "Bursts",
        f"{len(starts)} of {_range(lengths, 'd')} frames, {np.median(period):g} s apart; "
        f"split them with --gap {float(f'{gap:.2g}'):g}",
    )


def _exposures(bursts: list[Burst]) -> Rows:
    known = list(filter(None, (exposure(burst.container(0).cards) / _SECOND for burst in bursts)))
    yield "Exposure", f"{_range(known)} s" if known else "unknown"


def _states(files: list[_File]) -> Rows:
    found = differences([file.state for file in files])
    yield "States", "; ".join(found) or "one, as far as the headers say"


def _scans(files: list[_File], reading: Reading, labelling: Labelling) -> Rows:
    """Yield how the files would be sorted if they were a narrow band's, and what scans lack."""
    own = [labelling.file(file.source) for file in files]
    band = Band.of("it", beams_in([own]), reading)
    if len(band.tunings) * len(band.states) == 1 and all(file.scan is None for file in own):
        return
    scans = sorted_into_scans({}, [band], None)
    tunings = f"{len(band.tunings)} tuning(s)"
    if None not in band.wavelengths:
        tunings += f" at {_range(filter(None, band.wavelengths), '.10g')} nm"
    yield "Scans", f"{len(scans)}, of {tunings} and {len(band.states)} state(s)"
    if lacking := [scan for scan in scans if scan.missing]:
        yield "Incomplete", ", ".join(f"{s.name} lacks {len(s.missing)}" for s in lacking)


def _optics(burst: Burst) -> Rows:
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
        yield "Sampling", error


def _seeing(bursts: list[Burst]) -> Rows:
    stated, cards = [StatedSeeing.of(burst) for burst in bursts], bursts[0].container(0).cards
    if r0 := [100 * np.nanmean(each.r0) for each in stated if np.isfinite(each.r0).any()]:
        where = f"at {stated[0].wavelength * 1e9:g} nm, from {card_for(cards, 'ATMOS_R0')}"
        yield "r0", f"{_range(r0, '.3g')} cm {where}"
    if modes := [each.corrected_modes for each in stated if each.corrected_modes is not None]:
        yield "AO modes", f"{_range(modes)}, from AO_NMODE"
    if not (locked := np.concatenate([each.locked for each in stated])).all():
        lost = f"lost in {np.sum(~locked)} of {len(locked)} frames"
        yield "AO lock", f"{lost}, from {card_for(cards, 'AO_LOCK')}"

"""Sorts a filtergraph's files into scans, and opens each scan as simultaneous channels."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, is_result
from solarrestore._containers.channels import Channel, Channels
from solarrestore._containers.scans import ScanPlace
from solarrestore._containers.states import State, differences, distinct_wavelengths
from solarrestore._warn import naming, warn
from solarrestore.exceptions import SpoiltFrameWarning
from solarrestore.io._folders import image_files
from solarrestore.io._formats import open_source
from solarrestore.io._joined import JoinedSource
from solarrestore.io._read import images_of
from solarrestore.io._scan_files import Label, Labelling, ScanFile, header_wavelength, rank
from solarrestore.io._source import Reading

_LEAST_FRAMES = 2  # of a state; the deconvolver cannot tell one frame's noise from its scene
_MOST_NAMED = 6  # missing states, in a warning
_OF_ONE_STATE = re.compile("STATE|LCSTATE")


@dataclass(frozen=True)
class Band:
    """A narrow band's ``beams``, and the ``tunings`` and ``states`` of its night, in order."""

    name: str
    beams: list[list[ScanFile]]
    tunings: list[Label]
    states: list[Label]
    wavelengths: list[float | None]

    @classmethod
    def of(cls, name: str, beams: list[list[ScanFile]], reading: Reading) -> Self:
        """Return the band that some beams' files show."""
        files = [file for beam in beams for file in beam]
        firsts = {file.tuning: file for file in files[::-1]}
        if all(file.tuning == file.stated.wavelength for file in firsts.values()):
            # A measured wavelength differs a little from frame to frame.
            kept = distinct_wavelengths(file.stated for file in firsts.values())
            firsts = {tuning: firsts[tuning] for tuning in kept} or firsts
        tunings = sorted(firsts, key=rank)
        wavelengths = [
            firsts[tuning].wavelength
            or header_wavelength(open_source(firsts[tuning].path, reading))
            for tuning in tunings
        ]
        # A header that gives all tunings one wavelength gives the prefilter's.
        if None in wavelengths or len(set(wavelengths)) < len(tunings):
            wavelengths = [None] * len(tunings)
        else:
            order = np.argsort(np.array(wavelengths)).tolist()
            tunings, wavelengths = [tunings[n] for n in order], [wavelengths[n] for n in order]
        return cls(
            name, beams, tunings, sorted({file.state for file in files}, key=rank), wavelengths
        )

    def tuning_of(self, file: ScanFile) -> int | None:
        """Return the number of a file's tuning, or None if the night has no such tuning."""
        if file.tuning in self.tunings:
            return self.tunings.index(file.tuning)
        if file.tuning is None or file.tuning != file.stated.wavelength:
            return None
        for number, tuning in enumerate(self.tunings):
            if (
                isinstance(tuning, float)
                and not distinct_wavelengths([State(tuning), file.stated])[1:]
            ):
                return number
        return None

    def place(self, beam: int, tuning: int, state: int) -> ScanPlace:
        """Return a place by its numbers. One state alone is no modulator's."""
        own_state = state if len(self.states) > 1 else None
        return ScanPlace(self.name, beam, tuning, own_state, self.wavelengths[tuning])

    def place_of(self, file: ScanFile, beam: int) -> ScanPlace:
        """Return the place of one of its own files."""
        return self.place(beam, self.tuning_of(file) or 0, self.states.index(file.state))

    @property
    def places(self) -> list[ScanPlace]:
        """All that a whole scan has."""
        counts = len(self.beams), len(self.tunings), len(self.states)
        return [self.place(*numbers) for numbers in np.ndindex(counts)]

    def described(self, place: ScanPlace) -> str:
        """Return a place in the words of the files."""
        tuning = f"{place.wavelength:.10g} nm" if place.wavelength else self.tunings[place.tuning]
        parts = [self.name + f" beam {place.beam}" * (len(self.beams) > 1), tuning]
        parts += [] if place.state is None else ["state", self.states[place.state]]
        return " ".join(f"{p:g}" if isinstance(p, float) else p for p in parts if p is not None)


@dataclass(frozen=True)
class PlannedScan:
    """One scan's files: those of each whole ``cameras``, and those of each of the ``states``."""

    name: str
    cameras: dict[str, list[ScanFile]]
    states: dict[ScanPlace, list[ScanFile]]
    missing: list[str]

    @property
    def paths(self) -> list[Path]:
        """All its files."""
        groups = *self.cameras.values(), *self.states.values()
        return [file.path for files in groups for file in files]

    def absolute(self) -> Self:
        """Return the scan with paths that a cluster's workers find too."""

        def moved(groups: dict[Any, list[ScanFile]]) -> dict[Any, list[ScanFile]]:
            return {
                key: [replace(file, path=file.path.absolute()) for file in files]
                for key, files in groups.items()
            }

        return replace(self, cameras=moved(self.cameras), states=moved(self.states))


@dataclass(frozen=True)
class ScanPlan:
    """A night's ``scans``, and its narrow ``bands``."""

    scans: list[PlannedScan]
    bands: list[Band]


def labelled(
    paths: Iterable[Path], reading: Reading, labelling: Labelling, is_needed: bool = True
) -> list[ScanFile]:
    """Return what some files hold. Bad files and earlier results are named and left out."""
    files = []
    for path in paths:
        try:
            source = open_source(path, reading)
        except (OSError, ValueError) as error:
            warn(f"Left out of its scan: {error}", SpoiltFrameWarning)
            continue
        if is_result(source.cards):
            warn(f"Skipped, as already restored: {path.name}.")
        else:
            files.append(labelling.file(source, is_needed))
    return files


def beams_in(groups: list[list[ScanFile]]) -> list[list[ScanFile]]:
    """Return the files of each camera, as their cards name them or else as they were given."""
    beams: dict[Any, list[ScanFile]] = defaultdict(list)
    for number, files in enumerate(groups):
        for file in files:
            beams[file.stated.camera or number].append(file)
    return list(beams.values())


def plan_scans(
    cameras: Channels,
    reading: Reading,
    labelling: Labelling,
    bursts: list[list[Path]] | None = None,
) -> ScanPlan:
    """Sort the files and folders that each channel holds in place of a burst.

    The first camera and any defocused one are taken whole. If the first one's ``bursts`` are given,
    they are the scans.
    """
    whole, bands = dict[str, list[ScanFile]](), list[Band]()
    for name, channel in cameras.items():
        is_whole = not whole or bool(channel.shows)
        # Each folder may be a beam, but files that were named one by one belong together.
        folders = [[path] for path in channel.burst if path.is_dir()]
        sources = [*folders, [path for path in channel.burst if not path.is_dir()]]
        with naming(name):
            groups = [
                labelled(image_files(paths, reading), reading, labelling, not is_whole)
                for paths in sources
            ]
            if not any(groups):
                raise ValueError("none of its files can be read. Check the path.")
            if is_whole:
                whole[name] = [file for files in groups for file in files]
                _check_one_line(whole[name])
            else:
                bands.append(Band.of(name, beams_in(groups), reading))
    if not (scans := sorted_into_scans(whole, bands, bursts)):
        raise ValueError("No scan has frames of every camera. Check that they are of one run.")
    return ScanPlan(scans, bands)


def sorted_into_scans(
    whole: dict[str, list[ScanFile]], bands: list[Band], bursts: list[list[Path]] | None
) -> list[PlannedScan]:
    """Return the scans that have frames of each camera that is taken ``whole``."""
    streams = [*whole.values(), *(beam for band in bands for beam in band.beams)]
    scan_of = _scans_of(streams, streams[len(whole)] if bands else streams[0], bursts)
    scans = []
    for key in sorted(set(scan_of.values()), key=lambda key: list(map(rank, key))):
        name = "_".join(f"{part:05.0f}" if isinstance(part, float) else str(part) for part in key)
        own = {
            n: [file for file in files if scan_of[file.path] == key] for n, files in whole.items()
        }
        states: dict[ScanPlace, list[ScanFile]] = {p: [] for band in bands for p in band.places}
        for band in bands:
            for beam, files in enumerate(band.beams):
                for file in (file for file in files if scan_of[file.path] == key):
                    states[band.place_of(file, beam)].append(file)
        kept = {p: fs for p, fs in states.items() if sum(f.length for f in fs) >= _LEAST_FRAMES}
        missing = [b.described(p) for b in bands for p in b.places if p not in kept]
        if absent := [name for name, files in own.items() if not files]:
            warn(f"Scan {name} has no frame of '{absent[0]}', and is left out.", SpoiltFrameWarning)
        else:
            scans.append(PlannedScan(name, own, kept, missing))
    return scans


def _check_one_line(files: list[ScanFile]) -> None:
    """Refuse a wide band that changes its prefilter, as the SST's does between spectral lines."""
    found = differences([replace(f.stated, wavelength=None, polarization="") for f in files])
    if found and "hrz" not in files[0].stated.setting:
        raise ValueError(f"its files have {found[0]}. Name the files of one spectral line.")


def _scans_of(
    streams: list[list[ScanFile]], narrow: list[ScanFile], bursts: list[list[Path]] | None
) -> dict[Path, tuple[Label, ...]]:
    """Return each file's scan: by its label, or else as that of the nearest file that has one."""
    files = [file for stream in streams for file in stream]
    known: dict[Path, tuple[Label, ...]] = {f.path: f.scan for f in files if f.scan is not None}
    if bursts is not None:
        known = {path: (float(number),) for number, paths in enumerate(bursts) for path in paths}
    elif not known:
        known = _by_repeats(narrow)
    if len(set(known.values())) == 1:
        return dict.fromkeys((file.path for file in files), next(iter(known.values())))
    if not (unknown := [file for file in files if file.path not in known]):
        return known
    if undated := [file for file in files if file.times is None]:
        raise ValueError(
            f"Nothing tells the scan of '{unknown[0].path}', and '{undated[0].path}' has no time. "
            "Name the scan in scan_cards or in scan_pattern."
        )
    anchors = sorted((file for file in files if file.path in known), key=_start)
    starts = np.array([_start(file) for file in anchors])
    nearest = np.searchsorted(starts[:-1] + np.diff(starts) / 2, [_start(f) for f in unknown])
    return known | {f.path: known[anchors[n].path] for f, n in zip(unknown, nearest, strict=True)}


def _start(file: ScanFile) -> Any:
    return None if file.times is None else file.times.min()


def _by_repeats(files: list[ScanFile]) -> dict[Path, tuple[Label, ...]]:
    """Begin a new scan whenever the etalon returns to a tuning that it has left."""
    is_dated = all(file.times is not None for file in files)
    scans: dict[Path, tuple[Label, ...]] = {}
    number, seen = 0.0, list[Label]()
    for file in sorted(files, key=_start) if is_dated else files:
        tuning = float(f"{file.tuning:.7g}") if isinstance(file.tuning, float) else file.tuning
        if tuning in seen and tuning != seen[-1] and is_dated:
            number, seen = number + 1, []
        seen.append(tuning)
        scans[file.path] = (number,)
    return scans


def open_scan(scan: PlannedScan, cameras: Channels, reading: Reading) -> Channels:
    """Return a scan's channels, whose frames stay in their files."""
    if scan.missing:
        more = f" and {len(scan.missing) - _MOST_NAMED} more" * (len(scan.missing) > _MOST_NAMED)
        warn(
            f"Scan {scan.name} is incomplete: it lacks {', '.join(scan.missing[:_MOST_NAMED])}"
            f"{more}. What needs those is missing in the cube.",
            SpoiltFrameWarning,
        )
    cache, wide = FrameCache(), next(iter(scan.cameras.values()))

    def burst(files: list[ScanFile], place: ScanPlace | None) -> Any:
        sources = [open_source(file.path, reading, cache) for file in files]
        source = JoinedSource(sources, [file.times for file in files], is_one_scene=True)
        if place is None:
            Cards(source.meta).drop(_OF_ONE_STATE)
        else:
            place.mark(Cards(source.meta))
        return images_of([source], lazy=True)[0]

    channels = {n: replace(cameras[n], burst=burst(fs, None)) for n, fs in scan.cameras.items()}
    for place, files in scan.states.items():
        given = cameras[place.band]
        defaults: dict[str, Any] = {
            "frames": _paired_by_labels(files, wide),
            "noise_filter": f"{place.band}.t{place.tuning:02}",
            "destretch": True,
        }
        options = {key: value for key, value in defaults.items() if key not in given._given}
        channels[place.name] = replace(given, burst=burst(files, place), **options)
    return Channels(**channels)


def _paired_by_labels(files: list[ScanFile], wide: list[ScanFile]) -> list[int] | None:
    """Return the wide band's frames that have a state's labels, unless times can pair them."""
    if all(file.times is not None for file in (*files, *wide)):
        return None
    is_alike = [(file.tuning, file.state) == (files[0].tuning, files[0].state) for file in wide]
    frames = np.flatnonzero(np.repeat(is_alike, [file.length for file in wide]))
    return frames.tolist() if len(frames) == sum(file.length for file in files) else None


def read_scans(
    cameras: Mapping[str, Any],
    *,
    scan_cards: Mapping[str, str] | None = None,
    scan_pattern: str | None = None,
    **options: Any,
) -> list[Channels]:
    """Sort a filtergraph's files into scans, tunings and polarisation states.

    The SST's and DKIST's cards are known. A scan that lacks some states is named in a warning.

    Parameters
    ----------
    cameras : dict
        Each camera's files or folders, under its name. The first is the wide band. A narrow band
        with two beams has the folders of both. To describe a camera, pass a
        `~solarrestore.Channel` with its files in place of a burst.
    scan_cards : dict, optional
        The cards that hold the ``"scan"``, the ``"tuning"`` and the ``"state"``.
    scan_pattern : str, optional
        Where the files' names hold them, such as ``"nb_{scan}_{tuning}_{state}_*.fits"``.
    **options
        Those of `read`, such as ``raw_shape``.

    Returns
    -------
    list of `~solarrestore.Channels`
        One for each scan, as the deconvolver takes them. A state's channel has a name such as
        ``nb.b0.t03.s1``, for its beam, tuning and state. It shares its noise filter with its
        tuning, and is destretched by the wide band.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from solarrestore import io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = [pathlib.Path(folder, f"{c}_{t}.fits") for c in "wn" for t in ("-60", "+60")]
    ...     for file in files:
    ...         io.write(np.ones((3, 32, 32)), file)
    ...     cameras = {"wide": files[:2], "nb": files[2:]}
    ...     list(io.read_scans(cameras, scan_pattern="*_{tuning}.fits")[0])
    ['wide', 'nb.b0.t00', 'nb.b0.t01']
    """
    if not isinstance(cameras, Mapping):
        raise TypeError("cameras must be a dict of files or folders, with the wide band first.")
    reading = Reading.from_options("read_scans", options)
    given = Channels(**{name: _with_paths(value) for name, value in cameras.items()})
    plan = plan_scans(given, reading, Labelling.checked(scan_cards, scan_pattern))
    return [open_scan(scan, given, reading) for scan in plan.scans]


def _with_paths(value: Any) -> Channel:
    channel = value if isinstance(value, Channel) else Channel(value)
    paths = [channel.burst] if isinstance(channel.burst, str | os.PathLike) else channel.burst
    return replace(channel, burst=list(map(Path, paths)))

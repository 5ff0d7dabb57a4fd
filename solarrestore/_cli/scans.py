"""``solarrestore restore`` on a filtergraph's scans: their options, and the job for each."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import solarrestore
from solarrestore._cli import options, targets
from solarrestore._cli.calibration import NAMES, CorrectorStep, is_word
from solarrestore._cli.channels import by_name
from solarrestore._cli.jobs import Job, Report
from solarrestore._containers.channels import Channels
from solarrestore._containers.given_optics import warn_of_other_scale
from solarrestore._containers.samples import for_each_channel
from solarrestore._containers.scans import ScanPlace
from solarrestore._polarimetry.modulation import checked
from solarrestore._warn import collected, naming
from solarrestore.io._folders import image_files
from solarrestore.io._scan_files import Labelling, ScanFile
from solarrestore.io._scans import Band, PlannedScan, ScanPlan, labelled, open_scan, plan_scans
from solarrestore.io._source import Reading

OPTIONS = ("modulation", "continuum", "scan_cards", "scan_pattern")
Texts = dict[str, tuple[str, ...]]


def shows_scans(cameras: Channels, reading: Reading) -> bool:
    """Tell whether the headers give some camera several tunings or states."""
    # The restoration opens these files again, and then reports any fault in them.
    with collected(), suppress(OSError, ValueError):
        bands = plan_scans(cameras, reading, Labelling()).bands
        return any(len(band.tunings) * len(band.states) > 1 for band in bands)
    return False


@dataclass(frozen=True)
class Scans:
    """The ``cameras``' options, each channel's calibration, and the ``demodulator``."""

    cameras: Channels
    corrections: dict[str, CorrectorStep]
    demodulator: Any
    reading: Reading
    paths: list[Path]
    recipe: Any

    @classmethod
    def planned(
        cls,
        cameras: Channels,
        given: dict[str, Any],
        masters: Texts,
        reading: Reading,
        bursts: list[list[Path]] | None,
    ) -> tuple[Self, ScanPlan]:
        """Sort the cameras' files, given the `OPTIONS` and any bursts of the first."""
        cards = options.parsed(given["scan_cards"], {})
        labelling = Labelling.checked(cards, given["scan_pattern"])
        plan = plan_scans(cameras, reading, labelling, bursts)
        matrices = by_name("--modulation", given["modulation"], [band.name for band in plan.bands])
        for band in plan.bands:
            _check_matrices(band, matrices.get(band.name, []))
        modulation = {key: [Path(f).absolute() for f in files] for key, files in matrices.items()}
        continuum = given["continuum"] and options.literal(given["continuum"])
        demodulator = solarrestore.Demodulator(modulation=modulation or None, continuum=continuum)
        demodulator._check_setup()
        for band in plan.bands:
            _check_continuum(band, continuum)
        for files in modulation.values():
            checked(files)
        corrections = _corrections(cameras, plan, masters, reading, labelling)
        steps = {id(step): step for step in corrections.values()}.values()
        paths = [path for files in modulation.values() for path in files]
        paths += [path for step in steps for path in step.paths]
        layout = [(band.name, band.tunings, band.states) for band in plan.bands]
        recipe = repr(cameras), layout, continuum, [step.recipe for step in steps]
        return cls(cameras, corrections, demodulator, reading, paths, recipe), plan

    @property
    def images(self) -> list[str]:
        """The names of the wide band's image, and of each narrow band's cube."""
        return [name for name, channel in self.cameras.items() if not channel.shows]

    def jobs(
        self, plan: ScanPlan, steps: list[Any], writer: targets.Writer, output: str
    ) -> list[Job]:
        """Return a job for each scan."""
        jobs = []
        for scan in plan.scans:
            names = [f"{image}_{scan.name}.fits" for image in self.images]
            places = targets.places(names, list(map(Path, names)), output, as_folder=True)
            work = partial(self._restore, scan.absolute(), steps, writer)
            jobs.append(Job(work, scan.paths, places, name=scan.name))
        return jobs

    def opened(self, scan: PlannedScan) -> Channels:
        """Return a scan's corrected frames."""
        channels = open_scan(scan, self.cameras, self.reading)
        return for_each_channel(channels, lambda name, burst: self.corrections[str(name)](burst))

    def _restore(
        self, scan: PlannedScan, steps: list[Any], writer: targets.Writer, job: Job, report: Report
    ) -> None:
        kept = self.opened(scan)
        for step in steps[:-1]:
            kept = step.transform(kept)
        restored, wide = self.demodulator.transform(steps[-1].transform(kept)), self.images[0]
        warn_of_other_scale(restored[wide])
        for name, target in zip(self.images, job.targets, strict=True):
            if name not in restored:
                raise ValueError(f"Scan {scan.name} has no state of '{name}'. Leave its files out.")
            draw = partial(solarrestore.plotting.preview, kept[wide].burst, restored[wide])
            writer.write(job, report, target, restored[name], draw if name == wide else None)
        report.lines.append(f"Wrote {', '.join(map(str, job.targets))}.")


def _check_matrices(band: Band, files: list[str]) -> None:
    if len(band.states) > 1 and len(files) != len(band.beams):
        raise ValueError(
            f"'{band.name}' has {len(band.states)} polarisation states in {len(band.beams)} "
            f"beam(s), but {len(files)} matrices. Pass --modulation {band.name}=FILE for each "
            "beam, in their order."
        )


def _check_continuum(band: Band, continuum: Any) -> None:
    """Refuse a number beyond the night's tunings, of which each scan alone could only warn."""
    is_beyond = isinstance(continuum, int) and continuum >= len(band.tunings)
    if is_beyond and len(band.states) > 1:
        raise ValueError(
            f"--continuum is {continuum}, but '{band.name}' has {len(band.tunings)} tunings, which "
            "count from 0. Pass a lower number, or a wavelength."
        )


def _corrections(
    cameras: Channels, plan: ScanPlan, masters: Texts, reading: Reading, labelling: Labelling
) -> dict[str, CorrectorStep]:
    """Return each channel's calibration. Those with the same files share one."""
    given = {kind: by_name(f"--{kind.replace('_', '-')}", masters[kind], cameras) for kind in NAMES}
    made: dict[Any, CorrectorStep] = {}

    def step(texts: Texts) -> CorrectorStep:
        if (key := tuple(texts.items())) not in made:
            made[key] = CorrectorStep.taken_from(dict(texts), reading, -1)
        return made[key]

    corrections, bands = {}, {band.name: band for band in plan.bands}
    for name in cameras:
        with naming(name):
            texts = {kind: tuple(given[kind].get(name, ())) for kind in NAMES}
            if name not in bands:
                corrections[name] = step(texts)
                continue
            files = {
                kind: [
                    labelled(image_files([text], reading), reading, labelling, is_needed=False)
                    for text in values
                ]
                for kind, values in texts.items()
                if values and not is_word(kind, values)
            }
            for place in bands[name].places:
                own = {
                    kind: _suiting(kind, groups, bands[name], place)
                    for kind, groups in files.items()
                }
                corrections[place.name] = step(texts | own)
    return corrections


def _suiting(
    kind: str, groups: list[list[ScanFile]], band: Band, place: ScanPlace
) -> tuple[str, ...]:
    """Return the darks of a state's camera, or those of its flats that are its own."""
    files, camera = [file for group in groups for file in group], band.beams[place.beam][0].stated
    if camera.camera and any(file.stated.camera for file in files):
        files = [file for file in files if file.stated.camera == camera.camera]
    elif len(band.beams) > 1:
        files = groups[place.beam] if len(groups) == len(band.beams) else []
    if kind == "flat" and len({file.tuning for file in files}) > 1:
        files = [file for file in files if band.tuning_of(file) == place.tuning]
    if kind == "flat" and place.state is not None and len({file.state for file in files}) > 1:
        files = [file for file in files if file.state == band.states[place.state]]
    if not files:
        raise ValueError(
            f"no {kind} is for {band.described(place)}. Pass --{kind.replace('_', '-')} for each "
            "beam, with flats for every tuning or else for none in particular."
        )
    return tuple(str(file.path) for file in files)

"""The other cameras of ``solarrestore restore``: their options, and the job that solves them."""

from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from solarrestore import plotting
from solarrestore._cli import options, targets
from solarrestore._cli.calibration import NAMES, CorrectorStep
from solarrestore._cli.jobs import Job, Report
from solarrestore._containers.channels import WIDEBAND, Channel, Channels
from solarrestore._containers.given_optics import warn_of_other_scale
from solarrestore._containers.samples import for_each_channel
from solarrestore._warn import naming
from solarrestore.io._bursts import Planned
from solarrestore.io._folders import image_files
from solarrestore.io._source import Reading

_PARAMETERS = [field.name for field in fields(Channel)][1:]


@dataclass(frozen=True)
class Cameras:
    """Channels that hold their files' paths in place of a burst, and each one's calibration."""

    files: Channels
    corrections: dict[str, CorrectorStep]

    @classmethod
    def parsed(
        cls,
        cameras: Channels,
        first: Planned,
        masters: dict[str, tuple[str, ...]],
        reading: Reading,
    ) -> Self:
        """Find the files of some `described` cameras, given the ``first`` one's burst."""
        each = {key: by_name(f"--{key.replace('_', '-')}", masters[key], cameras) for key in NAMES}
        channels, corrections = dict[str, Channel](), {}
        for name, channel in cameras.items():
            with naming(name):
                files = image_files(channel.burst, reading) if channels else first.paths
                channels[name] = replace(channel, burst=files)
                texts = {kind: tuple(each[kind].get(name, ())) for kind in NAMES}
                corrections[name] = CorrectorStep.taken_from(texts, reading.of_channel(name), -1)
        return cls(Channels(**channels), corrections)

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        masters = [path for correction in self.corrections.values() for path in correction.paths]
        return [*(path for channel in self.files.values() for path in channel.burst), *masters]

    @property
    def images(self) -> list[str]:
        """The names of the images that will be made."""
        each = ((name, one) for name, one in self.files.items() if not one.shows)
        return [n for name, one in each for n in (name, name + WIDEBAND)[: 1 + one.extra_wideband]]

    @property
    def recipe(self) -> Any:
        """What tells this command from another with the same files."""
        return repr(self.files), [correction.recipe for correction in self.corrections.values()]

    def restore(
        self,
        steps: list[Any],
        writer: targets.Writer,
        reading: Reading,
        save_psfs: bool,
        job: Job,
        report: Report,
    ) -> None:
        """Solve the channels, and write each image. The first file keeps any PSFs."""

        def read(name: Any, paths: list[Path]) -> Any:
            # A frame that is left out would spoil the pairing, and a scan may not fit in memory.
            whole = replace(job, inputs=paths, stamp=None)
            return self.corrections[name](whole.burst(report, reading.of_channel(name), True))

        kept = for_each_channel(self.files, read)
        for step in steps[:-1]:
            kept = step.transform(kept)
        result, first = steps[-1].restore(kept), next(iter(kept))
        for name, target in zip(self.images, job.targets, strict=True):
            image, before = (
                result.image[name],
                kept[name if name in kept else first].burst,
            )
            with naming(name):
                warn_of_other_scale(image)
            content = result if save_psfs and name == first else image
            draw = partial(plotting.preview, before, image)
            writer.write(job, report, target, content, draw)
            report.lines.append(f"Wrote {target} from {image.meta['NCOMBINE']} frames.")
        if any(channel.shows for channel in kept.values()):
            listed = ",".join(f"{value:z.3f}" for value in result.static_zernikes)
            report.lines.append(f"The static wavefront is: --set static_zernikes={listed}")


def described(
    name: str, files: tuple[Path, ...], others: tuple[str, ...], assignments: list[str]
) -> Channels:
    """Return channels that hold files and folders, from a first one, ``--with`` and ``--set``."""
    if name in (given := by_name("--with", others, None)):
        raise ValueError(f"'{name}' is the channel of FILE... Choose another, or pass --name.")
    paths = {name: list(files)} | {key: list(map(Path, texts)) for key, texts in given.items()}
    settings: dict[str, list[str]] = {key: [] for key in paths}
    for assignment in assignments:
        left, _, value = assignment.partition("=")
        key, _, parameter = left.strip().rpartition(".")
        if key not in paths:
            raise ValueError(f"--set {assignment} names no channel. They are {list(paths)}.")
        settings[key].append(f"{parameter}={value}")
    channels = {}
    for key, sources in paths.items():
        with naming(key):
            channels[key] = _channel(sources, tuple(settings[key]), name)
    return Channels(**channels)


def by_name(option: str, texts: tuple[str, ...], known: Any) -> dict[str, list[str]]:
    """Return what follows each ``NAME=``, which must be a ``known`` one if those are given."""
    grouped: dict[str, list[str]] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not value or (known and name not in known):
            raise ValueError(
                f"With several channels, {option} takes a channel's name and a file or folder, "
                f"such as {next(iter(known or ['twin']))}=frames/, not '{text}'."
            )
        grouped.setdefault(name, []).append(str(Path(value).expanduser()))
    return grouped


def _channel(paths: list[Path], assignments: tuple[str, ...], first: str) -> Channel:
    settings = options.parsed(assignments, {})
    options.check_known(settings, _PARAMETERS, "a channel")
    if "defocus" in settings:
        settings["shows"] = settings.get("shows", first)
    # These stay text, since a channel's name may look like a number.
    for word in {"shows", "noise_filter"} & set(settings):
        settings[word] = str(settings[word])
    return Channel(paths, **settings)

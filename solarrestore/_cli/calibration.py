"""Applies ``--dark`` and ``--flat`` to the files of a job."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from solarrestore._containers.cache import FrameCache
from solarrestore.io._fits_frames import CAMERA, holds_frames
from solarrestore.io._folders import image_files
from solarrestore.io._formats import open_source
from solarrestore.io._source import Reading, Source

NAMES = ("dark", "flat", "flat_dark")


def is_word(name: str, values: tuple[str, ...]) -> bool:
    """Tell whether an option gives a level or "self", and no files."""
    is_level = len(values) == 1 and values[0].replace(".", "", 1).isdecimal()
    return (name, values) == ("flat", ("self",)) or (is_level and not Path(values[0]).exists())


def _opened(path: Path, reading: Reading, cache: FrameCache) -> Source:
    """Open a dark or flat. It has no tunings to choose among, but may have the cameras in turn."""
    camera = tuple(choice for choice in reading.plane if choice[0] == CAMERA)
    plane = camera if camera and holds_frames(path) else ()
    return open_source(path, replace(reading, plane=plane), cache)


@dataclass(frozen=True)
class CorrectorStep:
    """A fitted corrector if any was asked for, the files that it read, and the options given."""

    corrector: Any
    paths: list[Path]
    recipe: list[str]

    @classmethod
    def taken_from(cls, given: dict[str, Any], reading: Reading, n_jobs: int) -> Self:
        """Take the options out of those that were given, and combine the masters."""
        texts = {name: values for name in NAMES if (values := given.pop(name))}
        if not texts:
            return cls(None, [], [])
        from solarrestore._calibration.estimator import DarkFlatCorrector
        from solarrestore.io._read import images_of

        if reading.channel == "rgb":
            raise ValueError("--dark and --flat correct one channel. Choose it with --channel.")
        parameters: dict[str, Any] = {}
        paths, cache = list[Path](), FrameCache()
        for name, values in texts.items():
            if is_word(name, values):
                parameters[name] = values[0] if values[0] == "self" else float(values[0])
            else:
                files = image_files(values, reading)
                sources = [_opened(path, reading, cache) for path in files]
                parameters[name], paths = images_of(sources, lazy=True, maps=False), paths + files
        corrector = DarkFlatCorrector(**parameters, n_jobs=n_jobs).fit()
        return cls(corrector, paths, sorted(f"{name}={values}" for name, values in texts.items()))

    @property
    def needs_a_burst(self) -> bool:
        """Whether the flat comes from the frames themselves."""
        return self.corrector is not None and self.corrector._flat_is_self

    def __call__(self, frames: Any) -> Any:
        """Return the frames, corrected if that was asked for."""
        return frames if self.corrector is None else self.corrector.transform(frames)

"""FITS files that hold one frame in each extension, as ROSA and HiFI+ write them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards
from solarrestore._containers.states import State
from solarrestore._containers.times import read_time, start_time
from solarrestore._kernels.frames import Array
from solarrestore.io import _extras
from solarrestore.io._fits import FitsSource
from solarrestore.io._fits_parts import Part, sound_parts
from solarrestore.io._joined import JoinedSource
from solarrestore.io._limits import BadFileError, decoding
from solarrestore.io._source import Reading, Source

CAMERA = "CAMERA"
"""The name by which ``plane`` chooses among cameras that take turns."""
# What pipelines call the extensions that describe an image's pixels.
_ANCILLARY = re.compile(r"(?i).*(MASK|UNCERT|ERR|SIGMA|VAR|WEIGHT|WHT|FLAG|QUAL|HITS).*|DQ\d*")
_MOST_CAMERAS, _USUAL_CAMERAS = 4, 2
_HIFI = re.compile(r"(?i)hifi *(\+|plus)")
_SAMPLE, _LEAST_SAMPLE, _SAMPLE_SIDE = 32, 8, 128  # frames, and pixels, that show two cameras
_FALSE_ALARMS = 2e-4  # the chance that Student's test takes one camera's frames for two cameras'
_LEAST_SPREAD = 0.2  # of the log of the power, because a few frames may agree by chance
_LEVELS_DIFFER = 400  # times the usual power; the frames' mean levels must alternate by so much
_ROUNDING = 1e-10  # of the squared level, for frames that were all scaled to one mean


def open_fits(path: Path, reading: Reading, cache: FrameCache) -> Source:
    """Return a file's first image or cube; or, if more like that image follow, them all."""
    parts, is_damaged = sound_parts(path)
    images = _images(parts)
    source: Source
    if len(frames := _chosen(path, images, reading)) > 1:
        source = ExtensionFrames(path, reading, cache, parts, frames)
    else:
        source = FitsSource(path, reading, cache, parts=parts)
    if is_damaged:
        lost = f"frame {len(frames) - 1}" if len(frames) > 1 else "the image"
        source.notes += (f"What follows {lost} in '{path}' is damaged, and is left out.",)
    return source


def holds_frames(path: Path) -> bool:
    """Tell whether a file is FITS with several images that may be frames."""
    with decoding(path):
        return len(_images(sound_parts(path)[0])) > 1


def _images(parts: list[Part]) -> list[Part]:
    """Return the single images that may be frames; none if the file begins with anything else."""
    images = [part for part in parts if part.is_image]
    if len(images) < 2 or any(_extras.CHANNEL in part.cards for part in images):
        return []
    frames = [
        part
        for part in images
        if sum(length > 1 for length in part.shape) == 2
        and not _ANCILLARY.fullmatch(str(part.cards.get("EXTNAME")))
    ]
    return frames if frames[:1] == images[:1] else []


def _names(images: list[Part]) -> list[str]:
    """Return the extensions' names, without any running number."""
    names = [str(part.cards.get("EXTNAME") or "").upper() for part in images]
    if len(set(names)) == len(names):
        names = [re.sub(r"\d+$", "", name) for name in names]
    if images[0].number == 0 and names[0] in ("", "PRIMARY") and len(names) > 2:
        names[0] = names[2]  # a primary HDU needs no name, and this is its camera's next frame
    return names


def _chosen(path: Path, images: list[Part], reading: Reading) -> list[Part]:
    """Return the frames of the one camera, or of the one that was asked for."""
    if len(images) < 2:
        return images
    names = _names(images)
    states = (replace(State.of(Cards(part.cards)), polarization="") for part in images)
    kinds = list(zip(names, (part.shape for part in images), states, strict=True))
    if (count := _period(kinds)) == 1:
        images = [p for p, kind in zip(images, kinds, strict=True) if kind[:2] == kinds[0][:2]]
    choice = dict(reading.plane).get(CAMERA)
    if choice is None and count > 1:
        options = " or ".join(f"--plane {CAMERA}={index}" for index in range(count))
        raise BadFileError(
            f"The extensions of '{path}' come from {count} cameras in turn. Choose one: read with "
            f"plane={{'{CAMERA}': 0}}, or pass {options}."
        )
    if choice is None:
        return images
    count = max(count, _USUAL_CAMERAS)
    if not 0 <= choice < count or len(images) < 2 * count:
        raise BadFileError(
            f"The file '{path}' has no burst of {CAMERA} {choice}. Choose one from 0 to "
            f"{count - 1}, in a file with several frames of each."
        )
    return images[choice::count]


def _period(kinds: Sequence[Any]) -> int:
    """Return after how many unlike frames a sequence repeats itself, or 1."""
    for count in range(2, min(len(kinds) // 2, _MOST_CAMERAS) + 1):
        if len(set(kinds[:count])) == count and kinds[count:] == kinds[:-count]:
            return count
    return 1


class ExtensionFrames(JoinedSource):
    """A cube of some extensions' images. ``hdus`` maps each one's number to its index in that."""

    planes: Mapping[str, int] = {}
    tables: Mapping[str, Part] = {}
    header_notes = ()

    def __init__(
        self, path: Path, reading: Reading, cache: FrameCache, parts: list[Part], frames: list[Part]
    ) -> None:
        planes = tuple(choice for choice in reading.plane if choice[0] != CAMERA)
        self._is_one_camera = planes != reading.plane
        opened = partial(FitsSource, path, replace(reading, plane=planes), cache, is_frame=True)
        sources = [
            opened(part.number, [parts[0], part] if part.number else [part]) for part in frames
        ]
        for source in sources:
            source.stream = sources[0].stream  # each would otherwise unzip the file from its start
            source.apply_options()
        super().__init__(sources, _times(frames))
        self.hdus = {sources[at].number: (index,) for index, at in enumerate(self.order.tolist())}
        self.has_more, self.n_parts = True, len(parts)
        self.is_read_whole = all(source.is_read_whole for source in sources)

    def mosaic_doubt(self) -> str | None:
        """Return a warning if the frames seem to be of two cameras, or else of a mosaic."""
        instrument = str(self.cards.get("INSTRUME"))
        if self._is_one_camera or not (_HIFI.search(instrument) or _alternates(self._sample())):
            return super().mosaic_doubt()
        return (
            f"The frames of '{self.path}' seem to come from two cameras in turn, and are mixed. "
            f"Choose one: read with plane={{'{CAMERA}': 0}}, or pass --plane {CAMERA}=0 or 1."
        )

    def _sample(self) -> Array:
        rows, columns = (
            slice(max(n - _SAMPLE_SIDE, 0) // 2, min((n + _SAMPLE_SIDE) // 2, n))
            for n in self.stored_shape[:2]
        )
        count = min(self.lead[0], _SAMPLE) // 2 * 2
        return np.array([self.window(index, (rows, columns)) for index in range(count)], float)


def _times(frames: list[Part]) -> list[Array | None]:
    """Return each frame's start. ROSA has only DATE, and other cards may date the whole file."""
    headers = [Cards(part.cards) for part in frames]
    for read in start_time, partial(read_time, name="DATE"):
        times = [read(cards) for cards in headers]
        if all(time is not None for time in times) and len(set(times)) > 1:
            return [np.array([time]) for time in times]
    return [None] * len(frames)


def _alternates(frames: Array) -> bool:
    """Tell whether even frames differ from odd ones by far more than the seeing makes them.

    Two cameras put power at the highest frequency in time. Seeing puts about as much at each of
    the high frequencies, so the others show what chance allows.
    """
    if len(frames) < _LEAST_SAMPLE:
        return False
    from scipy.special import stdtrit  # slow to load

    waves = np.fft.rfft(np.nan_to_num(frames.reshape(len(frames), -1)), axis=0)
    others = waves[len(waves) // 4 + 1 : -1] * np.sqrt(2)
    waves = np.concatenate([waves[-1:].real, others.real, others.imag])
    pixels, levels = np.log(np.mean(waves**2, axis=1) + 1e-30), waves.mean(axis=1) ** 2
    spread = max(pixels[1:].std(ddof=1), _LEAST_SPREAD)
    return bool(
        pixels[0] > pixels[1:].mean() + stdtrit(len(pixels) - 2, 1 - _FALSE_ALARMS) * spread
        or levels[0] > _LEVELS_DIFFER * levels[1:].mean() + _ROUNDING * np.nanmean(frames) ** 2
    )

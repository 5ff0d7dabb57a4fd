"""Splits a night's files into bursts."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import Burst, Step, unpack_colors
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import is_result
from solarrestore._containers.states import State
from solarrestore._containers.times import start_time
from solarrestore._parameters import check_flag, check_integer, check_quantity
from solarrestore._warn import warn
from solarrestore.io._folders import PathLike, image_files, images_in, listed, stem
from solarrestore.io._formats import open_source
from solarrestore.io._read import frame_times, images_of, joined, warn_of_mosaic
from solarrestore.io._source import Reading, Source


@dataclass(frozen=True)
class Planned:
    """A burst's name, its files, and which frames it takes of a video or of joined cubes."""

    name: str
    paths: list[Path]
    frames: range | None = None


@dataclass(frozen=True)
class _Entry:
    """What a file's header says. A bad file counts as one frame without a time.

    Cubes of the same ``run`` are joined.
    """

    path: Path
    length: int | None = None
    times: Any = None
    is_result: bool = False
    is_bad: bool = False
    run: State | None = None


@dataclass(frozen=True)
class Splitter:
    """Splits by folder, then at gaps of some seconds, then into so many frames.

    The folder of the ``output`` holds no frames, even if it lies among them.
    """

    by_folder: bool
    gap: float | None
    count: int | None
    output: Path | None
    reading: Reading
    join: bool = False

    @property
    def splits(self) -> bool:
        """Whether any splitting was asked for."""
        return self.by_folder or self.gap is not None or self.count is not None

    def bursts(self, files: tuple[Path, ...]) -> list[Planned]:
        """Return the bursts. Each video or cube is one, or is split on its own, unless joined."""
        groups = self._folders(files) if self.by_folder else {"": image_files(files, self.reading)}
        planned = []
        for folder, paths in groups.items():
            entries = _without_results([self._entry(path) for path in paths])
            prefix = f"{folder}_" if folder else ""
            if self.gap is not None:
                entries = _dated(entries)
            frames = [entry for entry in entries if not entry.length]
            if all(entry.is_bad for entry in frames) and len(frames) < len(entries):
                # Among videos, a file that cannot be read counts as a video too.
                frames = []
            whole = folder or (files[0].resolve().name if files[0].is_dir() else "")
            if frames:
                planned += self._of_frames(frames, prefix, whole)
            runs: dict[Any, list[_Entry]] = {}
            for entry in (entry for entry in entries if entry.length or not frames):
                runs.setdefault(entry.run or entry.path, []).append(entry)
            for videos in runs.values():
                planned += self._of_videos(videos, prefix, "" if frames else whole)
        if not planned:
            raise ValueError(
                f"--gap needs each frame's time, but '{files[0]}' has none. Use --frames."
            )
        return planned

    def _folders(self, files: tuple[Path, ...]) -> dict[str, list[Path]]:
        groups: dict[Path, tuple[str, list[Path]]] = {}

        def visit(folder: Path, name: str, top: bool) -> None:
            is_output = self.output is not None and folder.resolve() == self.output.resolve()
            if folder.resolve() in groups or (is_output and not top):
                return
            images = images_in(folder, folders_are_strays=False, reading=self.reading)
            groups[folder.resolve()] = name, images
            for inner in filter(Path.is_dir, listed(folder)):
                visit(inner, inner.name if top else f"{name}_{inner.name}", False)

        for path in files:
            if path.is_dir():
                visit(path, path.resolve().name, True)
            else:
                folder = path.resolve().parent
                groups.setdefault(folder, (folder.name, []))[1].append(path)
        named: dict[str, list[Path]] = {}
        for name, paths in (group for group in groups.values() if group[1]):
            if name in named:
                raise ValueError(
                    f"'{named[name][0].parent}' and '{paths[0].parent}' would both be written as "
                    f"'{name}.fits'. Name the folder above both, or run them separately."
                )
            named[name] = paths
        if not named:
            raise ValueError(f"There are no images in or under '{files[0]}'. Check the path.")
        return named

    def _entry(self, path: Path) -> _Entry:
        try:
            return self._header_of(path)
        except Exception:  # its job will report it; here it keeps its place in the count
            return _Entry(path, is_bad=True)

    def _header_of(self, path: Path) -> _Entry:
        source = open_source(path, self.reading)
        cards = source.cards
        times: Any = None
        if source.lead and (self.gap is not None or self.join):
            times = frame_times(source)
        elif self.gap is not None:
            times = start_time(cards)
        length = source.lead[0] if source.lead else None
        return _Entry(path, length, times, is_result(cards), run=self._run_of(source))

    def _run_of(self, source: Source) -> State | None:
        """Return what a cube has in common with those that it is joined to, if any."""
        if self.join:
            return State()
        # Where the SST's cameras begin a new file is no gap in time.
        return State.of(source.cards) if source.is_piece_of_run and self.gap is not None else None

    def _runs(self, length: int, times: Any) -> Iterator[range]:
        edges = [0, length]
        if self.gap is not None:
            known = np.flatnonzero(~np.isnat(times))
            jumps = np.abs(np.diff(times[known]) / np.timedelta64(1, "s")) > self.gap
            edges[1:1] = known[1:][jumps].tolist()
        for start, stop in pairwise(edges):
            # One frame left over is no burst, so it joins the last.
            starts = range(start, max(stop - 1, start + 1), self.count or length)
            yield from (range(*ends) for ends in pairwise([*starts, stop]))

    def _of_frames(self, entries: list[_Entry], prefix: str, whole: str) -> list[Planned]:
        times = np.array([entry.times for entry in entries], "datetime64[us]")
        if self.gap is not None:  # a bad file stays behind the one before it
            before = np.maximum.accumulate(np.where(np.isnat(times), 0, np.arange(len(times))))
            order = np.argsort(times[before], kind="stable")
            entries, times = [entries[index] for index in order], times[order]
        paths = [entry.path for entry in entries]
        if self.gap is None and self.count is None:
            return [Planned(whole or stem(paths[0]), paths)]
        runs = self._runs(len(paths), times)
        return [Planned(prefix + stem(paths[r.start]), paths[r.start : r.stop]) for r in runs]

    def _of_videos(self, entries: list[_Entry], prefix: str, whole: str) -> list[Planned]:
        """Return the bursts in one video, or in several whose frames are joined in time."""
        paths, lengths = [entry.path for entry in entries], [entry.length or 0 for entry in entries]
        if not all(lengths) or (self.gap is None and self.count is None):
            return [Planned((self.join and whole) or prefix + stem(paths[0]), paths)]
        files = np.repeat(np.arange(len(paths)), lengths)
        times = None
        if all(entry.times is not None for entry in entries):
            times = np.concatenate([entry.times for entry in entries])
        if times is not None and len(entries) > 1:  # as `joined` orders them
            order = np.argsort(times, kind="stable")
            files, times = files[order], times[order]
        planned = []
        for run in self._runs(len(files), times):
            used, first, earlier = np.unique(files[run]), files[run.start], files[: run.start]
            start = int(np.isin(earlier, used).sum())
            name = f"{prefix}{stem(paths[first])}_{np.sum(earlier == first):05d}"
            planned.append(Planned(name, [paths[n] for n in used], range(start, start + len(run))))
        return planned


def _burst_in(source: Source, cube: Any) -> Burst:
    return unpack_colors(cube, -1 if source.frame_shape[2:] else None).bursts[0]


def _dated(entries: list[_Entry]) -> list[_Entry]:
    undated = [entry for entry in entries if entry.times is None and not entry.is_bad]
    if undated:
        more = f" and {len(undated) - 1} more" if len(undated) > 1 else ""
        warn(f"Skipped, for lack of the time that --gap needs: {undated[0].path}{more}.")
    return [entry for entry in entries if entry.times is not None or entry.is_bad]


def _without_results(entries: list[_Entry]) -> list[_Entry]:
    """Keep an earlier result that was written beside the frames from counting as one of them."""
    raw = [entry for entry in entries if not entry.is_result]
    if 0 < len(raw) < len(entries):
        names = ", ".join(entry.path.name for entry in entries if entry.is_result)
        warn(f"Skipped, as already restored: {names}.")
    return raw or entries


def open_burst(
    paths: list[Path],
    frames: range | None,
    reading: Reading,
    lazy: bool | None,
    on_error: Callable[[Path, Exception], None] | None = None,
) -> Any:
    """Return a planned burst. With ``on_error``, a bad frame is passed to that and left out."""
    cache, sources = FrameCache(), []
    for path in paths:
        try:
            source = open_source(path, reading, cache)
            if not source.lead and source.may_hide_damage:
                source.check_pixels()
            sources.append(source)
        except Exception as error:
            # Without one of some joined cubes, the planned frames would be others.
            if on_error is None or len(paths) == 1 or frames is not None:
                raise
            on_error(path, error)
    # The SST's cameras put the frame's number where the suffix would be.
    suffixes = [source.path.suffix.rstrip("0123456789") for source in sources]
    if odd := [s.path for s, end in zip(sources, suffixes, strict=True) if end != suffixes[0]]:
        warn(f"'{sources[0].path}' and '{odd[0]}' differ in type. Check that both are raw frames.")
    if any(source.lead for source in sources):
        sources = [joined(sources)]
    images = images_of(sources, True if frames is not None else lazy)
    warn_of_mosaic(sources)
    if len(sources) != 1 or not sources[0].lead:
        return images
    if frames is None:
        return images[0]
    step = Step("restore", {"frames": f"{frames[0]}-{frames[-1]}"})
    return _burst_in(sources[0], images[0]).selection(np.array(frames), step)


def read_bursts(
    source: PathLike | Iterable[PathLike],
    *,
    gap: Any = None,
    frames: int | None = None,
    by_folder: bool = False,
    join: bool = False,
    lazy: bool = True,
    **options: Any,
) -> list[Any]:
    """Split a night's files into bursts, as ``solarrestore restore`` does.

    They are split by folder, then at gaps in time, then by count. Each video or cube is a burst, or
    is split on its own. Earlier results among the frames are skipped, with a warning.

    Parameters
    ----------
    source : path or list of paths
        Files, or folders of them.
    gap : `~astropy.units.Quantity` or str, optional
        Split wherever frames lie further apart in time, such as ``"5 s"``.
    frames : int, optional
        Split into bursts of so many frames. A single frame left over joins the last.
    by_folder : bool, default False
        Whether each folder, at any depth, is a burst.
    join : bool, default False
        Whether all the cubes or videos are one run of frames.
    lazy : bool, default True
        Whether pixels stay in their files until they are needed.
    **options
        Those of `read`, such as ``channel`` and ``plane``.

    Returns
    -------
    list of bursts
        As a restorer takes them. Each is a list of images, or a cube.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from solarrestore import io, simulate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for index in range(7):
    ...         io.write(simulate.scene(32, random_state=0), pathlib.Path(folder, f"{index}.fits"))
    ...     [len(burst) for burst in io.read_bursts(folder, frames=3)]
    [3, 4]
    """
    reading = Reading.from_options("read_bursts", options)
    files = tuple(map(Path, [source] if isinstance(source, str | os.PathLike) else source))
    if not files:
        raise ValueError("The list of files is empty. Check the pattern or filter that made it.")
    splitter = Splitter(
        check_flag("by_folder", by_folder),
        check_quantity("gap", gap, u.s, "5 s"),
        None if frames is None else check_integer("frames", frames, 2),
        None,
        reading,
        check_flag("join", join),
    )
    lazy = check_flag("lazy", lazy)
    return [
        open_burst(burst.paths, burst.frames, reading, lazy) for burst in splitter.bursts(files)
    ]

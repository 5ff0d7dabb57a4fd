"""Reads files into Maps and NDData, or into a lighter container if they are only measured."""

import os
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, to_ascii
from solarrestore._containers.kinds import Container
from solarrestore._containers.times import start_time
from solarrestore._kernels.frames import Array
from solarrestore._parameters import check_flag
from solarrestore._warn import quietly, warn
from solarrestore.io._extras import SCANS, SERIES
from solarrestore.io._fits import FitsSource
from solarrestore.io._folders import PathLike, image_files
from solarrestore.io._formats import open_source
from solarrestore.io._headers import from_mapping
from solarrestore.io._joined import JoinedSource
from solarrestore.io._limits import decoding
from solarrestore.io._source import Contents, Reading, Source
from solarrestore.io._sunpy import as_map

if TYPE_CHECKING:
    from solarrestore._deconvolution.result import DeconvolutionResult

_MOST_LOADED, _MOST_VIDEO_LOADED = 256 << 20, 32 << 20


def read(
    source: PathLike | Iterable[PathLike],
    *,
    channel: str = "luminance",
    lazy: bool | None = None,
    raw_shape: tuple[int, int] | None = None,
    raw_dtype: Any = None,
    bayer: str | None = None,
    plane: Mapping[str | int, int] | None = None,
    join: bool = False,
) -> Any:
    """Read an image, a video, or the frames of a burst.

    The format is told from a file's content, not its name.

    Parameters
    ----------
    source : path or list of paths
        A FITS, ANA, SER, AVI, MP4, MOV, PNG, TIFF, DNG, JPEG, JPEG 2000 or headerless file, a
        folder of them, or a list of both. A folder is read in natural order (``frame_2`` before
        ``frame_10``), and its other files are named in a warning and skipped.
    channel : {"luminance", "red", "green", "blue", "rgb", "mosaic"}, default "luminance"
        How colours become one channel; a Bayer mosaic is first interpolated bilinearly. "rgb"
        keeps the colours along a last axis, and "mosaic" the camera's own pixels. A grey file
        has only a luminance.
    lazy : bool, optional
        Whether pixels stay in their files until they are needed. By default they do if they
        come to over 256 MiB, or over 32 MiB of video or TIFF. No file is held open.
    raw_shape : (int, int), optional
        The rows and columns of a frame, with any overscan, in files that have no header, such as
        a Zyla's ``*spool.dat``. Files that have one are read by it.
    raw_dtype : dtype, optional
        The type of their pixels, such as ``"uint16"``, or ``">u2"`` if it is big-endian. Only a
        Zyla's files can do without it.
    bayer : {"RGGB", "GRBG", "GBRG", "BGGR"}, optional
        The colour filters of a raw mosaic whose file states none, or the wrong ones: those on the
        top left 2 x 2 pixels, or for FITS as ``BAYERPAT`` would have them.
    plane : dict, optional
        An index from 0 for some axes of a FITS cube, such as ``{"WAVE": 3, "STOKES": 0}``. An axis
        goes by its ``CTYPE`` or its number. ``{"CAMERA": 0}`` takes one of the cameras whose frames
        alternate in a file's extensions.
    join : bool, default False
        Whether the frames of all the files become one cube, in the order of their times.

    Returns
    -------
    image or list of images
        A `~sunpy.map.GenericMap` for an image with solar coordinates, and an
        `~astropy.nddata.NDData` for anything else, cubes included. A folder or a list gives a
        list. The card ``SR_FILE`` holds the file's name, and ``FRAME_TIMES`` a video's times.
        A file that `write` made of a series gives the list of its images, or with ``join`` a cube.
        One that it made of scans gives the list of their NDCubes, which hold dask arrays if lazy.

    Examples
    --------
    >>> import sunpy.data.test
    >>> from solarrestore import io
    >>> type(io.read(sunpy.data.test.get_test_filepath("aia_171_level1.fits"))).__name__
    'AIAMap'
    """
    reading = Reading.checked(channel, bayer, plane, raw_shape, raw_dtype)
    given: Any = [source] if isinstance(source, str | os.PathLike) else source
    lazy = lazy if lazy is None else check_flag("lazy", lazy)
    sources = _opened(image_files(given, reading), reading, check_flag("join", join))
    lazy = _is_large(sources) if lazy is None else lazy
    series = [
        None if join else series_of(opened, lazy) or scans_of(opened, lazy) for opened in sources
    ]
    others = [opened for opened, found in zip(sources, series, strict=True) if found is None]
    rest = iter(images_of(others, lazy))
    images = [found[0] if found and reading.plane else found or next(rest) for found in series]
    warn_of_mosaic(sources)
    return images if not join and (given is source or Path(given[0]).is_dir()) else images[0]


def read_files(
    paths: list[Path], reading: Reading, lazy: bool | None = None, join: bool = False
) -> list[Any]:
    """Return a Map or NDData for each file, or with ``join`` one for them all."""
    sources = _opened(paths, reading, join)
    images = images_of(sources, lazy)
    warn_of_mosaic(sources)
    return images


def _opened(paths: list[Path], reading: Reading, join: bool) -> list[Source]:
    cache = FrameCache()
    sources = [open_source(path, reading, cache) for path in paths]
    return [joined(sources)] if join else sources


def _is_large(sources: list[Source]) -> bool:
    limit = _MOST_VIDEO_LOADED if any(s.is_video for s in sources) else _MOST_LOADED
    return sum(source.nbytes for source in sources) > limit


def holds_series(source: Source) -> bool:
    """Tell whether an opened file was written from a series, and is read without mixing pixels."""
    has_table = isinstance(source, FitsSource) and SERIES in source.tables
    return has_table and source.reduction() is None


def series_of(source: Source, lazy: bool | None = None, maps: bool = True) -> list[Any] | None:
    """Return the images of an opened file that was written from a series, or else None."""
    if not (isinstance(source, FitsSource) and holds_series(source)):
        return None
    from solarrestore.io._read_series import series_parts  # loads astropy's WCS

    parts = series_parts(source, _is_large([source]) if lazy is None else lazy)
    if parts is None:
        return None
    warn_of_notes([source])
    unit_of = lru_cache(_known_unit)
    return [_image(source, header, 2, contents, maps, unit_of) for header, contents in parts]


def scans_of(source: Source, lazy: bool | None = None) -> list[Any] | None:
    """Return the scans of an opened file that was written from some, unless a plane is chosen."""
    if not isinstance(source, FitsSource) or SCANS not in source.tables or source.reading.plane:
        return None
    from solarrestore.io._read_scan_cube import scans_in  # loads astropy's WCS

    lazy = _is_large([source]) if lazy is None else lazy
    return scans_in(source, lazy, partial(_wcs_of, n_axes=2), lru_cache(_known_unit))


def images_of(sources: list[Source], lazy: bool | None = None, maps: bool = True) -> list[Any]:
    """Return a Map or NDData for each opened file; without ``maps``, always NDData."""
    lazy = _is_large(sources) if lazy is None else lazy
    warn_of_notes(sources)
    unit_of = lru_cache(_known_unit)  # astropy takes milliseconds to refuse a name
    images = []
    for source in sources:
        contents, n_axes = source.stored() if lazy else source.loaded(), len(source.lead) + 2
        images.append(_image(source, deepcopy(source.meta), n_axes, contents, maps, unit_of))
    return images


class FileContainer(Container):
    """A file's frames, left in the file. It serves to measure them, and builds no results.

    An NDData with its own header and WCS takes much longer to build than a small frame takes
    to score. Here the cards are parsed, and the WCS is built, only when they are asked for.
    """

    has_header = wcs_in_header = True

    def __init__(self, source: Source) -> None:
        # A series has NaN wherever it is masked, so nothing but its pixels need be read.
        contents = Source.stored(source) if holds_series(source) else source.stored()
        super().__init__(contents.data)
        self._source, self.mask, self.meta = source, contents.mask, source.cards.meta

    @cached_property
    def wcs(self) -> Any:
        """The world coordinates, or None."""
        return _wcs_of(self._source.meta, len(self._source.lead) + 2)


def frame_times(source: Source) -> Array | None:
    """Return when each of a file's frames began, if that is known."""
    if not source.lead:
        start = start_time(source.cards)
        return None if start is None else np.array([start])
    if len(source.lead) > 1:
        return None
    return FileContainer(source).frame_times(np.arange(source.lead[0]))


def joined(sources: list[Source]) -> Source:
    """Return the frames of some files as one cube."""
    if not sources:
        raise ValueError("There are no files to join. Check the pattern or filter that chose them.")
    if len(sources) == 1 and sources[0].lead:
        return sources[0]
    return JoinedSource(sources, [frame_times(source) for source in sources])


def warn_of_notes(sources: list[Source]) -> None:
    """Give the warnings that opening some files has raised, each kind only once."""
    alike: dict[str, list[str]] = {}
    for source in sources:
        for note in source.notes:
            alike.setdefault(note.replace(str(source.path), ""), []).append(note)
    for first, *more in alike.values():
        warn(first + f" The same holds for {len(more)} more file(s)." * bool(more))


def warn_of_mosaic(sources: list[Source]) -> None:
    """Warn if the first file's pixels contradict what is known of its colour filters."""
    if sources and (doubt := sources[0].mosaic_doubt()):
        warn(doubt)


def _image(
    source: Source,
    meta: Any,
    n_axes: int,
    contents: Contents,
    maps: bool,
    unit_of: Callable[[str], Any],
) -> Any:
    Cards(meta).set("SR_FILE", to_ascii(source.path.name))
    if line := source.reduction():
        Cards(meta).add_history([line])
    if maps and len(contents.data.shape) == 2 and (made := as_map(contents, meta)) is not None:
        return made
    from astropy.nddata import NDData  # slow to load, and scoring does without it

    with quietly():
        return NDData(
            contents.data,
            mask=contents.mask,
            uncertainty=contents.uncertainty,
            meta=meta,
            wcs=_wcs_of(meta, n_axes),
            unit=unit_of(str(name)) if (name := Cards(meta).get("BUNIT")) else None,
        )


def _wcs_of(meta: Any, n_axes: int) -> Any:
    """Return the WCS that some cards describe, or None."""
    cards = Cards(meta)
    # Without units FITS means degrees, but solar files mean arcseconds: keep only the cards.
    has_units = cards.get("CUNIT1") or str(cards.get("CTYPE1")).startswith("RA")
    if not (cards.get("CTYPE1") and has_units):
        return None
    from astropy.wcs import WCS  # slow to load

    try:
        with quietly():
            return WCS(meta if isinstance(meta, fits.Header) else from_mapping(meta)).sub(n_axes)
    except Exception:  # wcslib has many ways to refuse bad cards
        return None


def _known_unit(name: str) -> Any:
    unit = u.Unit(name, parse_strict="silent")
    return None if isinstance(unit, u.UnrecognizedUnit) else unit


def read_result(path: PathLike) -> "DeconvolutionResult":
    """Read a deconvolution's result that `write` saved, to apply it to another channel.

    Parameters
    ----------
    path : path
        The FITS file.

    Returns
    -------
    `~solarrestore.DeconvolutionResult`

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from solarrestore import MultiFrameBlindDeconvolver, io, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 6, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wide.fits")
    ...     io.write(MultiFrameBlindDeconvolver(**optics).restore(frames), path)
    ...     io.read_result(path).apply(frames).shape
    (96, 96)
    """
    from solarrestore.io._results import PLAN, result_in  # loads the deconvolver

    source = open_source(Path(path))
    if not isinstance(source, FitsSource) or PLAN not in source.tables:
        raise ValueError(
            f"The file '{path}' holds no PSFs. Write the whole result of restore, not its image; "
            "on the command line, pass --save-psfs."
        )
    with decoding(source.path):
        sources = [source]
        sources += [FitsSource(source.path, Reading(), FrameCache(), n) for n in source.channels]
        return result_in(sources, images_of(list(sources), lazy=False))

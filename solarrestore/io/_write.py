"""Writes files, whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from solarrestore._containers import Container, unpack, wrap
from solarrestore._containers.cards import FRAME_TIMES
from solarrestore._containers.classes import is_a
from solarrestore._containers.kinds import is_container
from solarrestore._containers.listed_times import warn_of_unread_times
from solarrestore._containers.scan_cubes import is_scan, is_scan_series
from solarrestore._files import replacing
from solarrestore._parameters import check_integer
from solarrestore.io._formats import MOVIES, check_target, format_for
from solarrestore.io._scan_series import ScanSeries
from solarrestore.io._series import Series, is_series
from solarrestore.io._solarnet import NewFile
from solarrestore.io._write_fits import write_fits
from solarrestore.io._write_pictures import Picture
from solarrestore.io._write_series import write_series


def write(
    image: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
    channel_axis: int | None = None,
    frame_rate: float | None = None,
) -> None:
    """Write an image, a cube or a series. The file appears whole or not at all.

    FITS keeps the header, coordinates, unit, mask and uncertainty, with NaN for missing pixels.
    Each HDU gets checksums, and a processed image the file's own ``DATE`` and ``FILENAME``.
    The other formats hold less, and a warning says what is lost.

    A series becomes one cube with a time axis, or a movie. A scan from
    `~solarrestore.Demodulator`, or a list of them, becomes a cube of five axes. See :doc:`/cubes`.

    Parameters
    ----------
    image : image, 3-D container, series, scan, list of scans or result
        What to write. A series is a list of images of one shape, a `~sunpy.map.MapSequence` or a
        `~solarrestore.SeriesResult`. A `~solarrestore.DeconvolutionResult` is written as its
        image, with the PSFs and shifts for `read_result`. The images of any further channels
        follow as extensions.
    path : path
        The file. ``.ser``, ``.png``, ``.tif``, ``.jpg`` and ``.jp2`` choose those formats, and
        ``.mp4`` and ``.gif`` a movie of a series or a cube. Any other name gives FITS, gzipped if
        it ends in ``.gz``.
    overwrite : bool, default False
        Whether to replace an existing file.
    extensions : dict of arrays, optional
        Arrays of the image's shape, such as a mask of hits, each written as a named FITS extension
        with the image's coordinates. Booleans become 0 and 1.
    channel_axis : int, optional
        The axis of the colours, if the image is in colour. FITS takes the array as it is;
        other programs expect the colours just before the rows.
    frame_rate : float, optional
        The images that a movie shows in a second; 10 by default.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from solarrestore import io, simulate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.write(simulate.scene(32, random_state=0), pathlib.Path(folder, "sun.fits"))
    ...     io.read(pathlib.Path(folder, "sun.fits")).data.shape
    (32, 32)
    """
    tables: list[Any] = []
    if is_a(image, "solarrestore._deconvolution.result", "DeconvolutionResult"):
        from solarrestore.io._results import result_parts  # loads the deconvolver

        image, tables = result_parts(image)
    if is_a(image, "solarrestore._series.result", "SeriesResult"):
        image = image.images
    if is_scan(image) or is_scan_series(image):
        if format_for(Path(path)) != "FITS" or Path(path).suffix.lower() in MOVIES:
            raise ValueError(
                f"Only FITS holds scans, but '{path}' names another format. For a picture or a "
                "movie take one plane of each, as in [scan.data[0, 0] for scan in scans]."
            )
        if channel_axis is not None or frame_rate is not None:
            raise ValueError("Scans have no channel_axis and no frame_rate. Leave those out.")
        check_target(Path(path), overwrite)
        scans = ScanSeries([image] if is_scan(image) else image)
        with replacing(Path(path), overwrite) as draft:
            write_series(draft, Path(path), scans, extensions or {})
        return
    if not (is_series(image) or is_container(image)):
        raise TypeError(
            f"Cannot write {type(image).__name__}. Pass one image, cube or series, and then the "
            "path."
        )
    path, series = Path(path), Series(image) if is_series(image) else None
    if series is not None and channel_axis is not None:
        raise ValueError("A series holds grey images, so it has no channel_axis. Leave that out.")
    container = wrap(image) if series is None else series.as_cube()
    is_moving = container.data.ndim == 3 and channel_axis is None
    movie = MOVIES.get(path.suffix.lower()) if is_moving else None
    kind = movie or format_for(path)
    if movie is None:
        check_target(path, overwrite)
        if frame_rate is not None:
            raise ValueError(f"Only a movie has a frame_rate, but '{path}' names {kind}.")
    if kind != "FITS" and (extensions or tables):
        raise ValueError(f"Only FITS holds extensions and PSFs, but '{path}' names {kind}.")
    if movie is not None:
        from solarrestore.io._write_movie import write_movie  # loads the fonts' library

        frames = unpack(container).bursts[0] if series is None else series.burst
        write_movie(path, overwrite, frames, frame_rate)
    elif series is not None and kind == "FITS":
        with replacing(path, overwrite) as draft:
            write_series(draft, path, series, extensions or {})
    else:
        _write_container(container, path, overwrite, extensions or {}, tables, channel_axis)


def _write_container(
    container: Container,
    path: Path,
    overwrite: bool,
    extensions: Mapping[str, Any],
    tables: list[Any],
    channel_axis: int | None,
) -> None:
    """Write one array with its header, in the format that the name asks for."""
    if channel_axis is not None:
        check_integer("channel_axis", channel_axis, -container.data.ndim, container.data.ndim - 1)
    if container.listed_times is None and container.cards.get(FRAME_TIMES) is not None:
        warn_of_unread_times(container.data.shape)
    if (kind := format_for(path)) == "FITS":
        with replacing(path, overwrite) as draft:
            file = NewFile.at(path, container.cards)
            write_fits(draft, file, container, extensions, tables, channel_axis)
        return
    picture = Picture(container, kind, channel_axis)
    with replacing(path, overwrite) as draft:
        picture.write(draft, path)

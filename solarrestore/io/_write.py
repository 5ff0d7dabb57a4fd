"""Writes files, whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from solarrestore._containers import wrap
from solarrestore._containers.cards import FRAME_TIMES
from solarrestore._containers.classes import is_a
from solarrestore._containers.kinds import is_container
from solarrestore._containers.listed_times import warn_of_unread_times
from solarrestore._files import replacing
from solarrestore._parameters import check_integer
from solarrestore.io._formats import check_target, format_for
from solarrestore.io._solarnet import NewFile
from solarrestore.io._write_fits import write_fits
from solarrestore.io._write_pictures import Picture


def write(
    image: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
    channel_axis: int | None = None,
) -> None:
    """Write an image or a cube. The file appears whole or not at all.

    FITS keeps the header, coordinates, unit, mask and uncertainty, with NaN for missing pixels.
    Each HDU gets checksums, and a processed image the file's own ``DATE`` and ``FILENAME``.
    The other formats hold less, and a warning says what is lost.

    Parameters
    ----------
    image : image, 3-D container or `~solarrestore.DeconvolutionResult`
        What to write. A result is written as its image, with the PSFs and shifts for
        `read_result`. The images of any further channels follow as extensions.
    path : path
        The file. ``.ser``, ``.png``, ``.tif``, ``.jpg`` and ``.jp2`` choose those formats. Any
        other name gives FITS, gzipped if it ends in ``.gz``.
    overwrite : bool, default False
        Whether to replace an existing file.
    extensions : dict of arrays, optional
        Arrays of the image's shape, such as a mask of hits, each written as a named FITS extension
        with the image's coordinates. Booleans become 0 and 1.
    channel_axis : int, optional
        The axis of the colours, if the image is in colour. FITS takes the array as it is;
        other programs expect the colours just before the rows.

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
    if not is_container(image):
        raise TypeError(
            f"Cannot write {type(image).__name__}. Pass one image or cube, and then the path."
        )
    path, container = Path(path), wrap(image)
    check_target(path, overwrite)
    if channel_axis is not None:
        check_integer("channel_axis", channel_axis, -container.data.ndim, container.data.ndim - 1)
    if container.listed_times is None and container.cards.get(FRAME_TIMES) is not None:
        warn_of_unread_times(container.data.shape)
    if (kind := format_for(path)) == "FITS":
        with replacing(path, overwrite) as draft:
            file = NewFile.at(path, container.cards)
            write_fits(draft, file, container, extensions or {}, tables, channel_axis)
        return
    if extensions or tables:
        raise ValueError(f"Only FITS holds extensions and PSFs, but '{path}' names {kind}.")
    picture = Picture(container, kind, channel_axis)
    with replacing(path, overwrite) as draft:
        picture.write(draft, path)

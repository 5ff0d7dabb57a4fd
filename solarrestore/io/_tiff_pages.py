"""What TIFF and DNG share: finding a file's pages, and what their tags say of them."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from solarrestore._warn import quietly, unlogged
from solarrestore.io._limits import BadFileError, check_holds, damaged
from solarrestore.io._pictures import upright

_LOGGER = logging.getLogger("tifffile")
_CFA_SIZE, CFA_PATTERN, _CFA_COLORS = 33421, 33422, 50710  # tags
_RGB = (0, 1, 2)  # the codes of red, green and blue


@contextmanager
def opened_tiff(path: Path) -> Iterator[Any]:
    """Open a file. tifffile logs the damage that it meets, which our own errors then name."""
    with quietly(), unlogged(_LOGGER, logging.ERROR), tifffile.TiffFile(path) as file:
        yield file


def page_at(file: Any, offset: int) -> Any:
    """Return the page whose tags begin at some byte."""
    file.filehandle.seek(offset)
    return tifffile.TiffPage(file, 0)


def sub_pages(page: Any) -> list[Any]:
    """Return the pages in a page's SubIFDs, which are not among the file's own."""
    return [page_at(page.parent, offset) for offset in page.subifds or ()]


def check_whole(path: Path, page: Any) -> None:
    """Raise an error unless a file holds all of a page's pixels."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    check_holds(path, max(ends))
    if page.compression == 1:
        check_holds(path, page.size * page.bitspersample // 8)
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise damaged(path, "a page has fewer strips or tiles than its size needs")


def stated_filters(path: Path, page: Any, shape: tuple[int, int], orientation: Any) -> str:
    """Return the filters at the top left of a mosaic of some shape, once it is turned upright."""
    codes = list(page.tags.valueof(CFA_PATTERN, ()))
    if (
        tuple(page.tags.valueof(_CFA_SIZE, (2, 2))) != (2, 2)
        or tuple(page.tags.valueof(_CFA_COLORS, _RGB)) != _RGB
        or sorted(codes) != [0, 1, 1, 2]
    ):
        raise BadFileError(
            f"The file '{path}' holds a mosaic, but states no Bayer pattern. If it has one, name "
            "it, such as bayer='RGGB' (--bayer)."
        )
    filters = np.tile(np.reshape(["RGB"[code] for code in codes], (2, 2)), (2, 2))
    like_page = filters[: 2 + shape[0] % 2, : 2 + shape[1] % 2]
    return "".join(upright(like_page, orientation)[:2, :2].ravel())

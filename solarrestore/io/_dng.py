"""DNG: a TIFF that holds a sensor's own pixels, mostly behind a small preview."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from solarrestore._containers.cache import FrameCache
from solarrestore._kernels.frames import Array
from solarrestore.io._limits import BadFileError, check_size, damaged
from solarrestore.io._pictures import ORIENTATION, upright, upright_shape
from solarrestore.io._source import Reading, Source
from solarrestore.io._tiff_pages import check_whole, opened_tiff, page_at, stated_filters, sub_pages

DNG_VERSION = 50706
"""The tag that marks a DNG file."""
_LINEARIZATION, _BLACK_SHAPE, _BLACK, _WHITE, _ACTIVE_AREA = 50712, 50713, 50714, 50717, 50829
_BLACK_OF_COLUMNS, _BLACK_OF_ROWS = 50715, 50716
_EXIF, _EXPOSURE = 34665, 33434
# Each of these tags is 1 for pixels on a plain grid, in their plain order: the mosaic's layout,
# blocks within tiles, and interleaved rows and columns.
_ARRANGEMENTS = (50711, 50974, 50975, 52547)
_OPCODE_LISTS = (51008, 51009, 51022)
_OPCODE = struct.Struct(">I8xI")  # its kind, and the bytes of its parameters
_TONE_CURVES = {7, 8}  # the opcodes without which the values are not in proportion to the light
_LOSSY_JPEG = 34892
_RAW_KINDS = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
_FRACTIONS = (tifffile.DATATYPE.RATIONAL, tifffile.DATATYPE.SRATIONAL)


class DngSource(Source):
    """The sensor's active area, linear and less its black level, and turned as it is shown."""

    name, is_flipped = "DNG", True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        with opened_tiff(self._place) as file:
            page, first = self._raw_page(file), file.pages.first
            check_size(path, (page.imagelength, page.imagewidth))
            self._check_supported(page)
            check_whole(path, page)
            self._offset, self._orientation = page.offset, first.tags.valueof(ORIENTATION, 1)
            self._area = _active_area(page)
            shape = (
                self._area[0].stop - self._area[0].start,
                self._area[1].stop - self._area[1].start,
            )
            colors = (3,) if page.samplesperpixel == 3 else ()
            self.stored_shape = (*upright_shape(shape, self._orientation), *colors)
            if page.photometric == tifffile.PHOTOMETRIC.CFA:
                self.bayer = self.bayer or stated_filters(path, page, shape, self._orientation)
            black = _black_terms(page)
            # Noise falls below the black level too, and to clip it would raise a dark sky.
            self._has_black = any(term.any() for term in black)
            linear = np.uint16 if _LINEARIZATION in page.tags else page.dtype
            is_float = self._has_black or page.dtype.kind == "f"
            self.stored_type = np.result_type(np.float32, linear) if is_float else np.dtype(linear)
            self.meta = _exposure_card(first)
            if _WHITE in page.tags and page.dtype.kind != "f":
                highest_black = sum(term.max() for term in black)
                self.meta["SATURATE"] = float(_numbers(page, _WHITE, 0).min() - highest_black)
            if page.compression == _LOSSY_JPEG:
                self.notes += (
                    f"'{path}' is compressed with loss, which alters fine detail and its contrast. "
                    "Save the DNG without loss to measure on it.",
                )

    def _raw_page(self, file: Any) -> Any:
        pages = [page for top in file.pages for page in (top, *sub_pages(top))]
        # Previews, masks and enhanced copies have a subfile type.
        raw = [page for page in pages if page.photometric in _RAW_KINDS and not page.subfiletype]
        if not raw:
            raise damaged(self.path, "it holds only a preview, and no raw image")
        if len(raw) > 1:
            self.notes += (f"Only the first of {len(raw)} raw images in '{self.path}' is read.",)
        return raw[0]

    def _check_supported(self, page: Any) -> None:
        is_mosaic = page.photometric == tifffile.PHOTOMETRIC.CFA
        if page.dtype is None or page.samplesperpixel not in ((1,) if is_mosaic else (1, 3)):
            problem = "holds neither grey, a mosaic nor RGB"
        elif any((_numbers(page, tag, 1) != 1).any() for tag in _ARRANGEMENTS):
            problem = "has its pixels staggered or interleaved"
        elif _opcodes(page) & _TONE_CURVES:
            problem = "needs a tone curve to be linear, as lossy DNG does"
        else:
            return
        raise BadFileError(
            f"The DNG file '{self.path}' {problem}, which is not read. Save it as plain lossless "
            "DNG, or convert it to FITS."
        )

    def decode(self, index: int) -> Array:
        """Return the image."""
        with opened_tiff(self._place) as file:
            page = page_at(file, self._offset)
            pixels = page.asarray(maxworkers=1)
            if page.samplesperpixel > 1:
                pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
            pixels = np.atleast_3d(pixels)[self._area]
            if _LINEARIZATION in page.tags:  # its last entry also serves all higher values
                pixels = _numbers(page, _LINEARIZATION, 0).take(pixels, mode="clip")
            pixels = pixels.astype(self.stored_type, copy=False)
            if self._has_black:
                pattern, of_rows, of_columns = _black_terms(page)
                for row, column in np.ndindex(pattern.shape[:2]):
                    pixels[row :: len(pattern), column :: pattern.shape[1]] -= pattern[row, column]
                pixels -= of_rows[:, None, None]
                pixels -= of_columns[:, None]
        return upright(pixels, self._orientation)[::-1].reshape(self.stored_shape)


def _numbers(page: Any, code: int, default: Any) -> Array:
    """Return a tag's values as floats, whether they are stored as bytes, integers or fractions."""
    if (tag := page.tags.get(code)) is None:
        return np.array(default, float, ndmin=1)
    if tag.dtype not in _FRACTIONS:
        return np.array(
            list(tag.value) if isinstance(tag.value, bytes) else tag.value, float, ndmin=1
        )
    # tifffile gives only half of a long list of fractions, so they are read from the file.
    file, integers = page.parent, "i4" if tag.dtype == tifffile.DATATYPE.SRATIONAL else "u4"
    file.filehandle.seek(tag.valueoffset)
    pairs = np.frombuffer(file.filehandle.read(8 * tag.count), file.byteorder + integers)
    if not pairs[1::2].all():
        raise ValueError(f"its tag {code} divides by zero")
    return pairs[::2] / pairs[1::2]


def _active_area(page: Any) -> tuple[slice, slice]:
    """Return the rows and columns that see light. The patterns of filters and black begin there."""
    height, width = page.imagelength, page.imagewidth
    top, left, bottom, right = map(int, _numbers(page, _ACTIVE_AREA, (0, 0, height, width)))
    if not (0 <= top < bottom <= height and 0 <= left < right <= width):
        raise ValueError("its active area lies outside the image")
    return slice(top, bottom), slice(left, right)


def _black_terms(page: Any) -> tuple[Array, Array, Array]:
    """Return the black level's repeating pattern, and what each row and each column adds to it."""
    rows, columns = map(int, _numbers(page, _BLACK_SHAPE, (1, 1)))
    levels = _numbers(page, _BLACK, 0)
    shape = (1, 1, 1) if levels.size == 1 else (rows, columns, page.samplesperpixel)
    return (
        levels.reshape(shape),
        _numbers(page, _BLACK_OF_ROWS, 0),
        _numbers(page, _BLACK_OF_COLUMNS, 0),
    )


def _opcodes(page: Any) -> set[int]:
    """Return the kinds of the steps that a file asks its reader to apply."""
    kinds = set()
    for code in _OPCODE_LISTS:
        content = bytes(page.tags.valueof(code, b""))
        count, at = int.from_bytes(content[:4], "big"), 4
        for _ in range(count):
            kind, size = _OPCODE.unpack_from(content, at)
            kinds.add(kind)
            at += _OPCODE.size + size
    return kinds


def _exposure_card(first: Any) -> dict[str, Any]:
    """Return the exposure's card. The camera's clock is left out: it is in an unknown zone."""
    exif = first.tags.valueof(_EXIF) or {}
    stated = exif.get("ExposureTime") or first.tags.valueof(_EXPOSURE)
    is_fraction = isinstance(stated, tuple) and len(stated) == 2 and all(stated)
    return {"EXPTIME": stated[0] / stated[1]} if is_fraction else {}

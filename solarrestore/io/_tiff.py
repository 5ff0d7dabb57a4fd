"""TIFF, with one page or many."""

import math
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, mark_result
from solarrestore._kernels.frames import Array
from solarrestore.io._camera_raw import RAW_SUFFIXES, refusal
from solarrestore.io._dng import DNG_VERSION, DngSource
from solarrestore.io._limits import BadFileError, check_holds, check_size, damaged
from solarrestore.io._pictures import ORIENTATION, RESULT_NOTE, upright, upright_shape
from solarrestore.io._source import Reading, Source
from solarrestore.io._tiff_pages import (
    CFA_PATTERN,
    check_whole,
    opened_tiff,
    page_at,
    stated_filters,
    sub_pages,
)

_KINDS = tifffile.PHOTOMETRIC
_READABLE = (_KINDS.MINISBLACK, _KINDS.MINISWHITE, _KINDS.RGB, _KINDS.PALETTE, _KINDS.CFA)
_MOST_SAMPLES = 8
_ASSOCIATED = tifffile.EXTRASAMPLE.ASSOCALPHA
_MAKER = 271  # a tag
# Kodak, Sony, Epson, Samsung, Nikon and Pentax use these compressions only in their raw files.
_MAKERS_OWN = {262, 32767, 32769, 32770, 32772, 34713, 65535}


def open_tiff(path: Path, reading: Reading, cache: FrameCache) -> Source:
    """Open a file that begins as TIFF does, which DNG and many cameras' raw files do too."""
    with opened_tiff(path) as file:
        first = file.pages.first
        is_dng, maker = DNG_VERSION in first.tags, str(first.tags.valueof(_MAKER, "")).strip()
        if not is_dng and (path.suffix.lower() in RAW_SUFFIXES or (maker and _is_raw(file))):
            raise refusal(path, maker)
    return (DngSource if is_dng else TiffSource)(path, reading, cache)


def _is_raw(file: Any) -> bool:
    """Tell whether a camera's file holds its sensor's pixels in its maker's own way."""
    first = file.pages.first
    hidden = sub_pages(first)
    return (
        any(page.compression in _MAKERS_OWN for page in (first, *hidden))
        or any(page.photometric in (_KINDS.CFA, _KINDS.LINEAR_RAW) for page in hidden)
        or all(page.is_reduced for page in _images(file))
    )


def _images(file: Any) -> Iterator[Any]:
    """Yield each page, or the image in its SubIFDs if the page is only a preview of that."""
    for page in file.pages:
        yield max([page, *sub_pages(page)], key=lambda one: one.imagelength * one.imagewidth)


class TiffSource(Source):
    """The pages that are like the first."""

    name, is_video, is_flipped = "TIFF", True, True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        with opened_tiff(self._place) as file:
            first = next((page for page in _images(file) if not page.is_reduced), file.pages.first)
            if first.is_reduced:
                self.notes += (f"'{path}' calls its image a preview. Check that it is the frame.",)
            if first.samplesperpixel == 1:
                self._check_channels(file.imagej_metadata or {})
            self._describe(first)
            self.meta = {}
            if first.software == RESULT_NOTE:
                mark_result(Cards(self.meta))
            self._pages: list[int] = []
            self._starts: list[int | None] = []
            for page in _images(file):
                if (page.shape, page.dtype) == (first.shape, first.dtype):
                    self._add(page)
            file.filehandle.seek(file.pages.next_page_offset or 0)
            if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
                raise damaged(path, "it ends before its last page")
            if others := len(file.pages) - len(self._pages):
                self.notes += (f"Left out of '{path}': {others} page(s) unlike the first one.",)
            self._file_type = self.stored_type.newbyteorder(file.byteorder)
            if (
                len(file.pages) == 1
                and not file.pages.first.subifds
                and self._starts[0] is not None
            ):
                self._add_unlisted(file.series[0].size // first.size, self._starts[0], first.nbytes)
        count = len(self._starts)
        self.lead = (count,) if count > 1 else ()
        check_size(
            path, self.stored_shape, count, (None in self._starts) * self.stored_type.itemsize
        )

    def _check_channels(self, imagej: dict[str, Any]) -> None:
        if (channels := imagej.get("channels", 1)) == 1:
            return
        if imagej.get("images", 1) > channels:
            raise BadFileError(f"The pages of '{self.path}' interleave channels. Save each apart.")
        # tifffile labels the frames of a plain cube as channels, so they may well be frames.
        self.notes += (f"'{self.path}' calls its pages channels, but they are read as frames.",)

    def _describe(self, page: Any) -> None:
        is_jpeg = page.photometric == _KINDS.YCBCR and page.compression == 7
        colors = 3 if is_jpeg or page.photometric == _KINDS.RGB else 1
        # An extra sample is alpha only if the file says so.
        alpha = [colors + at for at, kind in enumerate(page.extrasamples) if kind][:1]
        self._samples, self._orientation = (
            [*range(colors), *alpha],
            page.tags.valueof(ORIENTATION, 1),
        )
        self._is_premultiplied = bool(alpha) and page.extrasamples[alpha[0] - colors] == _ASSOCIATED
        n_samples = 3 if page.photometric == _KINDS.PALETTE else len(self._samples)
        shape = upright_shape((page.imagelength, page.imagewidth), self._orientation)
        check_size(self.path, shape)
        if (
            (page.photometric not in _READABLE and not is_jpeg)
            or page.dtype is None
            or page.dtype.kind not in "biuf"
            or not self._samples[-1] < page.samplesperpixel <= _MOST_SAMPLES
            or page.imagedepth > 1
        ):
            raise BadFileError(
                f"The TIFF file '{self.path}' holds neither grey nor RGB pages of real numbers. "
                "Convert it."
            )
        self.stored_shape = shape if n_samples == 1 else (*shape, n_samples)
        if page.photometric == _KINDS.CFA or CFA_PATTERN in page.tags:
            unturned = page.imagelength, page.imagewidth
            self.bayer = self.bayer or stated_filters(self.path, page, unturned, self._orientation)
        kind = "u1" if page.dtype.kind == "b" else page.dtype
        self.stored_type = np.dtype("u2" if page.photometric == _KINDS.PALETTE else kind)

    def _add(self, page: Any) -> None:
        check_whole(self.path, page)
        is_plain = page.is_final and page.shape == self.stored_shape and page.dtype.kind != "b"
        is_plain &= page.photometric != _KINDS.MINISWHITE and page.planarconfig == 1
        is_plain &= self._orientation == 1 and not self._is_premultiplied
        self._pages.append(page.offset)
        self._starts.append(page.dataoffsets[0] if is_plain else None)

    def _add_unlisted(self, count: int, start: int, size: int) -> None:
        """Add the frames of a large ImageJ stack, which describes only its first page."""
        check_holds(self.path, start + count * size)
        self._starts += range(start + size, start + count * size, size)

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file unless they are compressed."""
        if (start := self._starts[index]) is None:
            return super().band(index, rows)
        height, *rest = self.stored_shape
        start += (height - rows.stop) * math.prod(rest) * self.stored_type.itemsize
        raw = self._raw(start, (rows.stop - rows.start, *rest), self._file_type)
        return raw[::-1].astype(self.stored_type, copy=False)

    def decode(self, index: int) -> Array:
        """Return a whole page."""
        if self._starts[index] is not None:
            return self.band(index, slice(0, self.stored_shape[0]))
        with tifffile.TiffFile(self._place) as file:
            page = page_at(file, self._pages[index])
            pixels = page.asarray(maxworkers=1)
            if page.samplesperpixel > 1:
                pixels = np.moveaxis(pixels, page.axes.index("S"), -1)[..., self._samples]
            pixels = np.atleast_3d(pixels)
            if page.photometric == _KINDS.PALETTE:
                pixels = page.colormap.T[pixels[..., 0].astype(int)]
            elif page.photometric == _KINDS.MINISWHITE and pixels.dtype.kind in "bu":
                pixels[..., 0] = 2**page.bitspersample - 1 - pixels[..., 0]
            elif self._is_premultiplied:
                pixels = _without_opacity(pixels, page.bitspersample)
        shown = upright(pixels, self._orientation)[::-1].reshape(self.stored_shape)
        return shown.astype(self.stored_type, copy=False)


def _without_opacity(pixels: Array, bits: int) -> Array:
    """Undo the darkening of colours that were multiplied by their alpha, which comes last."""
    opaque = 1 if pixels.dtype.kind == "f" else 2 ** (bits - (pixels.dtype.kind == "i")) - 1
    alpha = pixels[..., -1:]
    colors = pixels[..., :-1] * (opaque / np.where(alpha > 0, alpha, opaque))
    if pixels.dtype.kind != "f":
        colors = np.minimum(np.rint(colors), opaque)
    return np.dstack([colors.astype(pixels.dtype), alpha])


def write_tiff(path: Path, frames: Iterable[Array], is_big: bool, note: str) -> None:
    """Write each frame, top row first, as a page."""
    with tifffile.TiffWriter(path, bigtiff=is_big) as file:
        for frame in frames:
            kind = "rgb" if frame.ndim == 3 else "minisblack"
            file.write(frame, photometric=kind, contiguous=True, software=note or None)

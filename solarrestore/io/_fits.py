"""Reads the pixels of FITS files, as astropy scales them."""

import math
import re
from collections import ChainMap
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, is_result
from solarrestore._containers.times import summarise_cube
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly, warn
from solarrestore.io import _extras, _sst
from solarrestore.io._color import BAYER_PATTERNS, moved_pattern
from solarrestore.io._fits_axes import Axes
from solarrestore.io._fits_header import Delivered
from solarrestore.io._fits_parts import BLOCK, GzipStream, Part, read_table, sound_parts
from solarrestore.io._formats import opened
from solarrestore.io._headers import mended, with_times
from solarrestore.io._limits import BadFileError, check_size, damaged, decoding
from solarrestore.io._source import Contents, Reading, Source

TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# The keywords of an empty primary HDU.
_BARE = re.compile("SIMPLE|BITPIX|NAXIS|EXTEND|COMMENT|CHECKSUM|DATASUM|")
_SCALING = ("BSCALE", "BZERO", "BLANK")


class _Inherited(ChainMap[str, Any]):
    """An extension's cards, and behind them the primary header's."""

    has_upper_case_keys = True


class FitsSource(Source):
    """The first image or cube of a file, without its axes of length 1 and the chosen ones.

    It is sought from the HDU numbered ``first`` on, among the given ``parts`` or else all. One that
    ``is_frame`` among many in its file takes the cards of an empty primary HDU too.
    """

    name, takes_planes = "FITS", True
    header_notes: tuple[str, ...] = ()
    """Those of the notes that concern only the delivered header."""

    def __init__(
        self,
        path: Path,
        reading: Reading,
        cache: FrameCache,
        first: int = 0,
        parts: list[Part] | None = None,
        is_frame: bool = False,
    ) -> None:
        super().__init__(path, reading, cache)
        parts = sound_parts(path)[0] if parts is None else parts
        part = next((part for part in parts if part.number >= first and part.is_image), None)
        if part is None:
            raise BadFileError(f"The FITS file '{path}' holds no image. Leave it out.")
        self.number, shape, primary = part.number, part.shape, parts[0]
        self._part, self._primary, self._tiled = part, primary, part.is_tiled
        # The SST's cameras leave their cards in the primary HDU when they compress the pixels.
        is_orphan = not primary.is_image and (is_frame or "TAB_HDUS" in primary.cards)
        self._inherits = part is not primary and (is_orphan or part.cards.get("INHERIT") is True)
        self._zipped, self.stream = part.is_zipped, GzipStream(self._place)
        self._bitpix = int(part.cards["ZBITPIX" if self._tiled else "BITPIX"])
        self.may_hide_damage = self._zipped or self._tiled
        *lead, rows, columns = (length for length in shape if length != 1)
        packed = abs(self._bitpix) // 8 * self.may_hide_damage
        check_size(path, (rows, columns), math.prod(lead), packed)
        others = [other for other in parts if other.number > self.number]
        self._others, self.n_parts = [other for other in parts if other is not part], len(parts)
        self._look_beyond(part, others)
        is_bare = self.number > 0 and all(_BARE.fullmatch(key) for key in primary.cards)
        self.has_more = len(others) > len(self.tables) or self.number > is_bare
        if self._tiled:
            self._check_tiles()

        # A camera's frame can be read from a few of its cards, so its full header can wait.
        is_lone_image = (self.n_parts == 1 or is_frame) and len(shape) == 2 and not self._tiled
        header = part.cards if is_lone_image else self.file_header()
        self.is_piece_of_run = "TAB_HDUS" in header
        self._scaling = {key: header[key] for key in _SCALING if key in header}
        self._is_swapped = not self.may_hide_damage and self._is_early_chromis()
        if not self._tiled:
            self.stored_type = self._scaled(np.zeros((1, 1), TYPES[self._bitpix])).dtype
        self._axes = axes = Axes(path, header, shape, reading)
        self.lead = tuple(axes.lengths[axis] for axis in axes.lead[::-1])
        colors = [axes.color] if axes.color else []
        self.stored_shape = tuple(axes.lengths[axis] for axis in axes.image[::-1] + colors)
        if not is_lone_image:
            self.meta = self._delivered(header)
        elif self._applies_scaling or self._is_swapped or any(map(axes.is_tabulated, axes.image)):
            self.meta = self._delivered(self.file_header())
        self.bayer = None if axes.color and not self.bayer else self._filters_on_cards()

    @cached_property
    def meta(self) -> Any:
        """The header of the array that is delivered."""
        with decoding(self.path):
            return self._delivered(self.file_header())

    @property
    def cards(self) -> Cards:
        """The cards of ``meta``, straight from the file's text if that has not been built."""
        if "meta" in vars(self):
            return Cards(self.meta)
        both: list[Any] = [self._part.cards, self._primary.cards]
        return Cards(_Inherited(*both) if self._inherits else self._part.cards)

    def _is_early_chromis(self) -> bool:
        if not _sst.may_be_early_chromis(self._part.cards):
            return False
        count = min(self._part.size // 2, _sst.SAMPLE)
        return _sst.is_little_endian(self._raw(self._part.offset, (count,), ">i2"))

    def _look_beyond(self, image: Part, later: list[Part]) -> None:
        starts = [n for n, p in enumerate(later) if _extras.CHANNEL in p.cards and p.shape]
        self.channels = [self.number + 1 + start for start in starts]
        # The parts after another channel's image belong to that channel.
        attached = later[: min(starts, default=None)]
        self.tables = {p.cards["EXTNAME"]: p for p in attached if _extras.is_ours(p.cards)}
        # These are how astropy's CCDData writes a mask and an uncertainty.
        self.planes = {
            name: number
            for number, p in enumerate(attached, self.number + 1)
            if p.shape == image.shape
            and (name := p.cards.get("EXTNAME")) in ("MASK", "UNCERT")
            and (
                p.cards["BITPIX"] == 8 and len(p.header) < 15
                if name == "MASK"
                else "UTYPE" in p.cards
            )
        }
        has_tables = {_extras.MASK, _extras.UNCERTAINTY} & set(self.tables)
        self.has_mask_or_uncertainty = bool(has_tables or self.planes)

    def _check_tiles(self) -> None:
        cards = self._part.cards
        tiles = math.prod(
            -(-length // cards.get(f"ZTILE{n}", length if n == 1 else 1))
            for n, length in enumerate(self._part.shape[::-1], 1)
        )
        if tiles != cards["NAXIS2"]:
            raise damaged(self.path, f"it needs {tiles} tiles, but has {cards['NAXIS2']}")

    def file_header(self) -> fits.Header:
        """Return the image's cards and any that it inherits. If it is tiled, note its type too."""
        part = self._part
        with quietly():
            if self._tiled:
                with self._place.open("rb") as file, fits.open(file) as hdus:
                    header = mended(hdus[self.number].header.copy())
                    corner = hdus[self.number].section[(slice(1),) * len(part.shape)]
                    self.stored_type = corner.dtype
            else:
                header = mended(part.header)
            header.remove("INHERIT", ignore_missing=True)
            if self._inherits:
                inherited = mended(self._primary.header)
                for key in "CHECKSUM", "DATASUM", *_SCALING:
                    inherited.remove(key, ignore_missing=True)
                header.extend(inherited, unique=True)
        return header

    @property
    def _applies_scaling(self) -> bool:
        """Whether BSCALE, BZERO or BLANK turn the stored numbers into other floats."""
        is_scaled = (self._scaling.get("BSCALE", 1), self._scaling.get("BZERO", 0)) != (1, 0)
        return self.stored_type.kind == "f" and (self._bitpix > 0 or is_scaled)

    def _delivered(self, header: fits.Header) -> Any:
        """Make a header true of the delivered array, and note what could not be kept."""
        if self._applies_scaling:
            for key in self._scaling:  # a reader of the new header must not apply them again
                header.remove(key, remove_all=True)
            header["BITPIX"] = -8 * self.stored_type.itemsize
        axes = Axes(self.path, header, self._part.shape, self.reading)
        with quietly():
            delivered = Delivered(self.path, axes, self.named_table)
        self.header_notes = tuple(delivered.notes)
        self.notes += (*axes.notes, *delivered.notes)
        times = delivered.times
        if self._is_swapped:
            cards = Cards(delivered.header)
            cards.add_history(["Read as early CHROMIS data: little-endian, and shifted by 4 bits."])
            if (starts := _sst.early_chromis_times(cards, math.prod(self.lead))) is not None:
                summarise_cube(cards, starts)
                times = starts if self.lead else None
        if _extras.TIMES in self.tables and self.lead:
            rows = self.table(_extras.TIMES)
            times = np.array(list(rows["TIME"]), "datetime64[us]")
            delivered.varying |= _extras.listed_seeing(rows)
        if times is None:
            return delivered.header
        return with_times(delivered.header, times) | delivered.varying

    def _filters_on_cards(self) -> str | None:
        """Return the filters at the top left. A pattern begins at the first row in the file.

        ROWORDER = 'BOTTOM-UP' says that the rows were reversed after the pattern was read.
        """
        cards, pattern, rows, columns = self.cards, self.bayer, 0, 0
        if pattern is None and not is_result(cards):
            stated = [str(cards.get(name)).strip().upper() for name in ("BAYERPAT", "COLORTYP")]
            pattern = next((text for text in stated if text in BAYER_PATTERNS), None)
            if pattern is not None:
                rows, columns = (
                    int(cards.number(f"{axis}BAYROFF") or cards.number(f"BAYOFF{axis}") or 0)
                    for axis in "YX"
                )
        if pattern is None:  # a mosaic that we wrote is read as one, unless a colour is asked for
            recorded = cards.get("SR_BAYER")
            return recorded if recorded in BAYER_PATTERNS and self.color != "luminance" else None
        if str(cards.get("ROWORDER")).strip().upper() != "BOTTOM-UP":
            rows += self.stored_shape[0] - 1
        return moved_pattern(pattern, rows, columns)

    @property
    def is_read_whole(self) -> bool:
        """Whether each pixel of the file's image is delivered as it is, and in its order."""
        is_cut = any(self._axes.lengths[axis] > 1 for axis in self._axes.fixed)
        return not (is_cut or self._axes.color or self._demosaics or self._is_swapped)

    def table(self, name: str) -> Any:
        """Return the rows of one of our own tables."""
        _extras.check_version(self.path, self.tables[name].header)
        return read_table(self._place, self.tables[name]).data

    def named_table(self, name: str) -> Any:
        """Return the HDU of a table that the header points to."""
        for other in self._others:
            if str(other.cards.get("EXTNAME")).upper() == str(name).upper():
                return read_table(self._place, other)
        raise ValueError(f"the file lacks their table {name}")

    def mask_rows(self, rows: range) -> Array:
        """Return some rows of the mask's table of a series, without reading the others."""
        part = self.tables[_extras.MASK]
        row = _extras.mask_row(np.dtype(part.cards["DTYPE"]))
        with opened(self._place) as file:
            file.seek(part.offset + rows.start * row.itemsize)
            return np.frombuffer(file.read(len(rows) * row.itemsize), row, len(rows))

    def plane_source(self, name: str) -> "FitsSource":
        """Return one of the extensions in ``planes``."""
        return FitsSource(self._place, Reading(), self._cache, self.planes[name])

    def chosen_plane(self, axis: int) -> int | None:
        """Return the index that the reader asked for along an axis, or None."""
        return self._axes.fixed.get(axis) if self.reading.plane else None

    def _scaled(self, raw: Array) -> Array:
        if self._is_swapped:
            return _sst.early_chromis_counts(raw)
        scaling = self._scaling.get("BSCALE", 1), self._scaling.get("BZERO", 0)
        has_blank = self._bitpix > 0 and "BLANK" in self._scaling
        if scaling == (1, 32768) and self._bitpix == 16 and not has_blank:  # as cameras write
            return raw.view(">u2") ^ np.uint16(32768)
        if scaling == (1, 0) and not has_blank:
            return raw
        cards = {"SIMPLE": True, "BITPIX": self._bitpix, "NAXIS": 1, "NAXIS1": raw.size}
        with quietly():
            content = fits.Header(cards | self._scaling).tostring().encode() + raw.tobytes()
            hdu = fits.PrimaryHDU.fromstring(content + bytes(-raw.nbytes % BLOCK), uint=True)
            return np.require(hdu.data, requirements="W").reshape(raw.shape)

    def _rows(self, at: dict[int, int], rows: slice) -> Array:
        """Return some rows of the plane that has these indices along the further axes."""
        lengths, up = self._axes.lengths, self._axes.image[1]
        if self._tiled:
            with quietly(), self._place.open("rb") as file, fits.open(file) as hdus:
                where = tuple(at.get(axis, slice(None)) for axis in reversed(lengths))
                return hdus[self.number].section[where][rows]
        first = 0  # the number of the first pixel in the file
        for axis in reversed(lengths):
            first = first * lengths[axis] + int(rows.start if axis == up else at.get(axis, 0))
        across = [lengths[axis] for axis in range(up - 1, 0, -1) if axis not in at]
        shape, dtype = (rows.stop - rows.start, *across), np.dtype(TYPES[self._bitpix])
        start, size = self._part.offset + first * dtype.itemsize, math.prod(shape) * dtype.itemsize
        if not self._zipped:
            return self._scaled(self._raw(start, shape, dtype))
        if len(content := self.stream.read(start, size)) < size:
            raise damaged(self.path, "it ends within the pixels")
        return self._scaled(np.frombuffer(content, dtype).reshape(shape))

    def _frame_rows(self, index: int, rows: slice) -> Array:
        axes, at = self._axes, self._axes.place(index)
        if axes.color < axes.image[1]:  # no colours, or all of them in each pixel
            return self._rows(at, rows)
        return np.stack([self._rows(at | {axes.color: c}, rows) for c in range(3)], axis=-1)

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file unless it is compressed."""
        return super().band(index, rows) if self.may_hide_damage else self._frame_rows(index, rows)

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        return self._frame_rows(index, slice(0, self.stored_shape[0]))

    def stored(self) -> Contents:
        """Return the contents, to be read on demand unless they have a mask or an uncertainty."""
        return self.loaded() if self.has_mask_or_uncertainty else super().stored()

    def loaded(self) -> Contents:
        """Return the contents in memory, with any mask and uncertainty that it has."""
        contents, axes = super().loaded(), self._axes
        is_mixed, size = self._demosaics or self._is_reduced, math.prod(axes.lengths.values())
        order = [*axes.lead[::-1], *axes.image[::-1], *filter(None, [axes.color])]

        def cut(values: Array) -> Array:
            """Return the delivered part of one value for each pixel in the file."""
            whole = np.reshape(values, list(axes.lengths.values())[::-1])
            whole = whole.transpose([len(axes.lengths) - axis for axis in (*axes.fixed, *order)])
            return whole[tuple(axes.fixed.values())]

        for name in {_extras.MASK, _extras.UNCERTAINTY} & set(self.tables):
            if not is_mixed:
                header, rows = self.tables[name].header, self.table(name)
                _extras.restore(contents, self.path, header, rows, size, cut)
        for name in self.planes:
            with decoding(self.path):
                if _extras.SCANS in self.tables:  # a night's errors would not fit in memory
                    plane = FitsSource(self._place, self.reading, FrameCache(), self.planes[name])
                    values = Source.loaded(plane).data
                else:
                    plane = self.plane_source(name)
                    values = cut(Source.loaded(plane).data)
                if name == "MASK":
                    mask: Any = values.any(axis=-1) if self._is_reduced else values.astype(bool)
                    contents.mask = (
                        mask if mask.shape == contents.data.shape else mask[..., None].repeat(3, -1)
                    )
                elif not is_mixed:
                    kind = _extras.uncertainty_class(plane.meta["UTYPE"])
                    contents.uncertainty = kind(values, unit=plane.meta.get("BUNIT"))
        if is_mixed and (_extras.UNCERTAINTY in self.tables or "UNCERT" in self.planes):
            warn(f"The colours of '{self.path}' are combined, so its uncertainty is left out.")
        return contents

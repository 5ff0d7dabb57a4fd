"""Frames without a header, whose shape and type the user states. Zyla's spool files are such."""

from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore.io._formats import HOW_TO_STATE, spool_number
from solarrestore.io._limits import BadFileError, check_size, damaged
from solarrestore.io._source import Reading, Source

_SPOOL_TYPE = "<u2"
# A Zyla's pixels lie on a bias, and are never zero. Its overscan is zero, except where the camera
# notes the time in it. So more than this share of zeros marks the overscan.
_BLANK = 0.5
_SAMPLED_ROWS = 8  # show the overscan's columns, even if some of them cross a dead pixel
_MOST_WITH_ZEROS = 0.5  # of the rows; dead pixels are far too few to lie in more
_SAMPLED_PIXELS = 4096  # measure the difference between rows to a few per cent
_MOST_OVERSCAN = 16  # columns by which a user who forgets the overscan may be wrong
_CLEARLY_LESS = 0.5  # no real scene is so much smoother along a slant than down its columns


class HeaderlessSource(Source):
    """One frame, or several in a row. The file's first row is row 0, as in FITS."""

    name, may_hide_damage = "Headerless", False

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        is_spool = spool_number(path.name) is not None
        kind = reading.raw_dtype or (_SPOOL_TYPE if is_spool else None)
        if reading.raw_shape is None or kind is None:
            raise BadFileError(f"The file '{path}' has no header. {HOW_TO_STATE}")
        self._file_type, (self._rows, self._columns) = np.dtype(kind), reading.raw_shape
        self.stored_shape, self.stored_type = reading.raw_shape, self._file_type.newbyteorder("=")
        self._row_bytes = self._columns * self._file_type.itemsize
        count, spare = divmod(self.file_size, self._rows * self._row_bytes)
        if not count or (spare and not (is_spool and count == 1 and self._is_padding(spare))):
            raise self._misfit()
        check_size(path, self.stored_shape, count)
        self.lead = (count,) if count > 1 else ()
        self.meta: dict[str, Any] = {}
        if is_spool:
            self.name, self.stored_shape = "Zyla spool", self._shape_without_overscan()
        if length := self._likelier_row_length():
            self.notes = (
                f"The rows of '{path}' seem to have {length} pixels, not {self._columns}. Check "
                "raw_shape, which has the rows first and must count any overscan.",
            )

    def _misfit(self) -> BadFileError:
        return BadFileError(
            f"The file '{self.path}' has {self.file_size:,} bytes, which is no whole number of "
            f"frames of {self._rows} rows and {self._columns} columns of {self.stored_type.name}, "
            f"at {self._rows * self._row_bytes:,} bytes each. Check raw_shape, which must count "
            "any overscan, and raw_dtype; or it is truncated."
        )

    def _is_padding(self, spare: int) -> bool:
        """Tell whether the bytes after a frame are padding, and no sign of a wrong shape."""
        # With the wrong length of rows, the overscan's zeros wander from column to column.
        is_zero = self._sample() == 0
        is_zero = is_zero[is_zero.mean(axis=1) <= _BLANK]
        if len(is_zero) and (is_zero & ~is_zero.all(axis=0)).any(axis=1).mean() > _MOST_WITH_ZEROS:
            return False
        if spare < self._row_bytes:
            return True
        values = self._raw(
            self.file_size - spare, (spare // self._file_type.itemsize,), self._file_type
        )
        return bool(np.mean(values == 0) > _BLANK)

    def _row(self, row: int) -> Array:
        return self._raw(int(row) * self._row_bytes, (self._columns,), self._file_type)

    def _sample(self) -> Array:
        return np.array([self._row(row) for row in spread_sample(self._rows, _SAMPLED_ROWS)])

    def _shape_without_overscan(self) -> tuple[int, int]:
        """Return the shape that is left without the zeros at the end of each row and frame."""
        lit = np.flatnonzero(np.mean(self._sample() == 0, axis=0) <= _BLANK)
        if not lit.size:
            raise damaged(self.path, "it holds hardly anything but zeros")
        rows, columns = self._rows, int(lit[-1]) + 1
        while rows > 1 and np.mean(self._row(rows - 1)[:columns] == 0) > _BLANK:
            rows -= 1
        return rows, columns

    def _likelier_row_length(self) -> int | None:
        """Return another length of the rows, if that makes them much more like their neighbours.

        Rows and columns that are swapped fit the file's size just as well.
        """
        near = range(max(self._columns - _MOST_OVERSCAN, 1), self._columns + _MOST_OVERSCAN + 1)
        lengths, size = [*near, self._rows], self._rows * self._columns
        span = _SAMPLED_PIXELS + 2 * max(lengths)
        if span > size:
            return None
        start = (size - span) // 2 * self._file_type.itemsize
        raw = self._raw(start, (span,), self._file_type)
        with np.errstate(all="ignore"):  # a wrong type gives wild floats
            values = raw.astype(float)
            # Rows that lie two apart have the same colours, also in a Bayer mosaic.
            change = {
                length: np.abs(
                    values[2 * length :][:_SAMPLED_PIXELS] - values[:_SAMPLED_PIXELS]
                ).mean()
                for length in lengths
            }
        best = min(change, key=change.__getitem__)
        return best if change[best] < _CLEARLY_LESS * change[self._columns] else None

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file."""
        start = (index * self._rows + rows.start) * self._row_bytes
        raw = self._raw(start, (rows.stop - rows.start, self._columns), self._file_type)
        return raw[:, : self.stored_shape[1]].astype(self.stored_type, copy=False)

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        return self.band(index, slice(0, self.stored_shape[0]))

"""Reads a modulation matrix from FITS, or from text as people type it and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from astropy.io import fits

from solarrestore._kernels.frames import Array
from solarrestore._polarimetry.inversion import STOKES
from solarrestore._warn import quietly

_FITS_STARTS = b"SIMPLE  =", b"\x1f\x8b"  # plain and gzipped
# A spreadsheet's errors, such as #DIV/0!, stand in the place of a number and begin no comment.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|(?<!\S)!|//).*|^\s*%.*")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_BRACKETS = re.compile(r"[\[\]{}]")  # not the round ones, which spreadsheets use for negatives
_LIKE_A_NUMBER = re.compile(r"\W*\d[\W\ddDeE]*")
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average)\W*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_FORM = "Give a row for each state, with four numbers for I, Q, U and V"


def read_matrix(path: Path) -> Array:
    """Return the array in a file, whose format is told from its content."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file '{path}' with a modulation. Check the path.")
    with path.open("rb") as file:
        is_fits = file.read(len(_FITS_STARTS[0])).startswith(_FITS_STARTS)
    return _from_fits(path) if is_fits else _from_text(path)


def _from_fits(path: Path) -> Array:
    try:
        with quietly(), fits.open(path, memmap=False) as hdus:
            image = next((hdu.data for hdu in hdus if hdu.is_image and hdu.size), None)
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot read '{path}' as FITS ({error}). Copy it again.") from error
    if image is None:
        raise ValueError(f"The FITS file '{path}' holds no image. Save the modulation as one.")
    return np.asarray(image)


def _lines(path: Path) -> list[str]:
    """Return a file's lines without comments and brackets, and with plain signs and spaces."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Numbers are ASCII in every other encoding, so a letter that is lost does no harm.
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    text = _DASHES.sub("-", unicodedata.normalize("NFKC", text)).replace("\0", "")
    return [_BRACKETS.sub(" ", _COMMENT.sub("", line)) for line in text.splitlines()]


def _number(cell: str) -> float | None:
    """Return a cell's number, which may have a decimal comma or Fortran's exponent."""
    plain = cell.lower().replace(",", ".").replace("d", "e")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def _cells(line: str) -> list[str]:
    """Split a line. Its commas part the cells, unless they serve better as decimal commas."""

    def words(parts: list[str]) -> list[str]:
        split = (word for part in parts for word in re.split(r"[\s;|]+", part))
        return [bare for word in split if (bare := word.strip("\"'"))]

    def count(cells: list[str]) -> int:
        return sum(_number(cell) is not None for cell in cells)

    by_spaces, by_commas = words([line]), words(next(csv.reader([line], skipinitialspace=True)))
    least = 2 if re.search(r"\d[;\t]", line) else len(STOKES)
    return by_spaces if count(by_spaces) >= least else by_commas


def _is_remark(cells: list[str], is_above: bool) -> bool:
    """Tell words from a row, even a spoilt one. A title ``is_above`` all rows, and may be dated."""
    n_numbers = sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in cells)
    n_words = len(cells) - n_numbers
    if not cells or _SUMMARY.fullmatch(cells[0]):
        return True
    if is_above and [cell for cell in cells if cell.isdigit()] == cells[-len(STOKES) :]:
        return "".join(cells[-len(STOKES) :]) in ("0123", "1234")  # the numbers of the columns
    if n_numbers >= len(STOKES):
        return False
    return n_words > n_numbers or (is_above and n_numbers < len(STOKES) - 1)


def _from_text(path: Path) -> Array:
    rows: list[list[float]] = []
    columns = list(range(len(STOKES)))
    for line_number, line in enumerate(_lines(path), 1):
        cells = _cells(line)
        numbers = [number for cell in cells if (number := _number(cell)) is not None]
        names = [cell.upper()[-1] for cell in cells if re.fullmatch("(?i)(stokes_?)?[iquv]", cell)]
        if not rows and sorted(names) == sorted(STOKES):
            columns = [names.index(name) for name in STOKES]
        if _is_remark(cells, is_above=not rows):
            continue
        # Labels may stand before and after the numbers, but not among them.
        places = [index for index, cell in enumerate(cells) if _number(cell) is not None]
        is_row = len(numbers) - len(STOKES) in (0, 1) and (np.diff(places) == 1).all()
        if not is_row or (rows and len(numbers) != len(rows[0])):
            raise ValueError(
                f"Line {line_number} of '{path}' is no row of a modulation matrix: "
                f"{line.strip()[:80]!r}. {_FORM}, and begin any remark with #."
            )
        rows.append(numbers)
    if not rows:
        raise ValueError(f"The file '{path}' holds no modulation matrix. {_FORM}.")
    return _in_order_of_states(np.array(rows), path)[:, columns]


def _in_order_of_states(table: Array, path: Path) -> Array:
    """Return a table without any first column that numbers the states, from 0 or from 1."""
    if table.shape[1] == len(STOKES):
        return table
    table = table[np.argsort(table[:, 0])]
    if table[0, 0] not in (0, 1) or (np.diff(table[:, 0]) != 1).any():
        raise ValueError(
            f"The rows of '{path}' have five numbers, and the first does not count the states. "
            f"{_FORM}."
        )
    return table[:, 1:]

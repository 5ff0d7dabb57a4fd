"""Tells the formats apart, by a file's content for reading and by its name for writing."""

import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import IO, cast

from solarrestore._containers.cache import FrameCache
from solarrestore._files import check_writable
from solarrestore.io._camera_raw import RAW_SUFFIXES, raw_format, refusal
from solarrestore.io._limits import BadFileError, NeedsCodecError, decoding
from solarrestore.io._source import Reading, Source

# How the files of each format begin.
SER = b"LUCAM-RECORDER"
PNG, JPEG = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
JP2 = (b"\0\0\0\x0cjP  \r\n\x87\n", b"\xff\x4f\xff\x51")  # a file of boxes, and a bare stream
ANA = (b"\xaa\xaa\x55\x55", b"\x55\x55\xaa\xaa")  # the usual signature, and the reversed one
_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")
_SIMPLE, _GZIP = b"SIMPLE", b"\x1f\x8b"
_SIGNATURE_BYTES = 16
_SPOOL = re.compile(r"([0-9]*)spool\.dat$", re.IGNORECASE)

WRITTEN = "FITS, SER, PNG, TIFF, JPEG or JPEG 2000"
FORMATS = f"AVI, MP4, MOV, ANA, DNG, {WRITTEN}"
HOW_TO_STATE = (
    "State a frame's rows and columns with any overscan, and the pixels' type, such as "
    "raw_shape=(2160,2560) and raw_dtype='uint16'."
)
SUFFIXES = {
    **dict.fromkeys((".fits", ".fit", ".fts", ".fz"), "FITS"),
    **dict.fromkeys((".jpg", ".jpeg"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    ".png": "PNG",
    ".jp2": "JPEG 2000",
    ".ser": "SER",
}
MOVIES = {".mp4": "MP4", ".gif": "GIF"}
READ_SUFFIXES = {*SUFFIXES, *RAW_SUFFIXES, ".avi", ".mp4", ".m4v", ".mov", ".f0", ".dng"}
_FOREIGN = (".zip", ".gif", ".bmp", ".pdf", ".avi", ".mp4", ".mov", ".webp")
# Each reader is imported when a file needs it, because its library takes longer to load than a
# small file takes to read.
_FITS, _SER, _VIDEO = "_fits_frames:open_fits", "_ser:SerSource", "_video:VideoSource"
_READERS = {
    "_pictures:PictureSource": (PNG, JPEG),
    "_tiff:open_tiff": TIFF,
    "_ana:AnaSource": ANA,
    "_jp2:Jp2Source": JP2,
    _SER: (SER,),
}
_HEADERLESS, _CAMERA_RAW = "_headerless:HeaderlessSource", "_formats:_refuse_camera_raw"


def spool_number(name: str) -> int | None:
    """Return the number of a Zyla's spool file, whose name has the digits in reverse, or None."""
    found = _SPOOL.search(name)
    return int(found[1][::-1] or 0) if found else None


def is_avi(start: bytes) -> bool:
    """Tell whether a file begins as AVI does."""
    return start.startswith(b"RIFF") and start[8:12] == b"AVI "


def is_mp4(start: bytes) -> bool:
    """Tell whether a file begins as MP4 and QuickTime do."""
    return (start[4:8] in _FIRST_BOXES and start[:1] == b"\0") or start[4:8] == b"mdat"


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading, through gzip if it needs that."""
    with path.open("rb") as file:
        if file.peek(2).startswith(_GZIP):
            with gzip.open(file) as unzipped:
                yield cast(IO[bytes], unzipped)
        else:
            yield file


def _is_gzipped_fits(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            return file.read(len(_SIMPLE)) == _SIMPLE
    except Exception:  # gzip has several errors for a damaged stream
        return False


def _start_of(path: Path) -> bytes:
    with path.open("rb", buffering=0) as file:
        return file.read(_SIGNATURE_BYTES)


def _refuse_camera_raw(path: Path, *_: object) -> Source:
    raise refusal(path, raw_format(_start_of(path)))


def format_of(path: Path) -> str | None:
    """Return the module and class that read a file, or None."""
    if spool_number(path.name) is not None:  # its first pixels could pass for any signature
        return _HEADERLESS
    start = _start_of(path)
    if raw_format(start):  # some would pass for TIFF or MP4
        return _CAMERA_RAW
    if start.startswith(_SIMPLE) or (start.startswith(_GZIP) and _is_gzipped_fits(path)):
        return _FITS
    for reader, signatures in _READERS.items():
        if start.startswith(signatures):
            return reader
    if is_avi(start):
        return "_avi:AviSource"
    if is_mp4(start):
        return _VIDEO
    if start and path.suffix.lower() in RAW_SUFFIXES:
        return _CAMERA_RAW
    # Some cameras write their own name in place of SER's signature.
    return _SER if start and path.suffix.lower() == ".ser" else None


@cache
def _reader(kind: str) -> Callable[..., Source]:
    return resolve_name(f"solarrestore.io.{kind}")


def open_source(
    path: Path, reading: Reading | None = None, cache: FrameCache | None = None
) -> Source:
    """Read and check a file's header."""
    reading = reading or Reading()
    kind = format_of(path) if path.is_file() else None
    if kind is None and reading.raw_shape and path.is_file() and not has_image_suffix(path):
        kind = _HEADERLESS
    if kind is None:
        raise _unknown(path)
    reader, arguments = _reader(kind), (path, reading, cache or FrameCache())
    with decoding(path):
        try:
            source = reader(*arguments)
        except NeedsCodecError:
            source = _reader(_VIDEO)(*arguments)
        source.apply_options()
    return source


def has_image_suffix(path: Path) -> bool:
    """Tell whether a name promises one of the formats that have a header."""
    is_gzipped_fits = re.search(r"(?i)\.(fits?|fts)\.gz$", path.name)
    return path.suffix.lower() in READ_SUFFIXES or bool(is_gzipped_fits)


def _unknown(path: Path) -> Exception:
    """Return the error for a path that no reader takes."""
    if not path.exists():
        return FileNotFoundError(f"There is no file '{path}'. Check the path.")
    is_empty = path.is_file() and not path.stat().st_size
    problem = "is empty" if is_empty else f"is not {FORMATS}"
    message = f"The file '{path}' {problem}. Leave it out, or convert it."
    if path.is_file() and not is_empty and not has_image_suffix(path):
        message += f" Is it frames without a header? {HOW_TO_STATE}"
    return BadFileError(message)


def format_for(path: Path) -> str:
    """Return the format that a name asks for."""
    return SUFFIXES.get(path.suffix.lower(), "FITS")


def check_target(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise an error if an image could not be written here. ``option`` names the remedy."""
    if path.is_dir():
        raise IsADirectoryError(
            f"'{path}' is a folder. Name a file, such as '{path / 'restored.fits'}'."
        )
    if path.suffix.lower() in _FOREIGN:
        raise ValueError(
            f"Only {WRITTEN} is written, but the name is '{path}'. End it in .fits."
            + " A movie needs a series of grey images." * (path.suffix.lower() in MOVIES)
        )
    check_writable(path, overwrite, option)

"""Knows cameras' own raw formats, which are refused: all that we could read is their preview."""

from pathlib import Path

from solarrestore.io._limits import BadFileError

# For each format that can be told from its first bytes, where they lie and what they are.
_SIGNATURES = (
    ("CR2", 8, b"CR\x02\0"),
    ("CR3", 4, b"ftypcrx "),
    ("CRW", 6, b"HEAPCCDR"),
    ("IIQ", 8, (b"IIII\x43waR", b"IIII\x01waR", b"MMMMRaw")),
    ("MRW", 0, b"\0MRM\0"),
    ("ORF", 0, (b"IIRO\x08\0", b"IIRS\x08\0", b"MMOR\0\0")),
    ("RAF", 0, b"FUJIFILMCCD-RAW"),
    ("RW2", 0, (b"IIU\0\x08\0", b"IIU\0\x18\0")),
    ("X3F", 0, b"FOVb"),
)
# The others begin as any TIFF does.
_IN_TIFF = "3FR ARW DCR ERF FFF K25 KDC MEF MOS NEF NRW PEF RWL SR2 SRF SRW".split()  # noqa: SIM905
RAW_SUFFIXES = {f".{name.lower()}" for name in (*_IN_TIFF, *(entry[0] for entry in _SIGNATURES))}


def raw_format(start: bytes) -> str | None:
    """Return the name of the raw format that a file begins as, if any."""
    return next((name for name, at, marks in _SIGNATURES if start.startswith(marks, at)), None)


def refusal(path: Path, kind: str | None = None) -> BadFileError:
    """Return the error for a raw file. ``kind`` is its format or maker, if its content says so."""
    names = [kind, path.suffix[1:].upper() if path.suffix.lower() in RAW_SUFFIXES else None]
    return BadFileError(
        f"The file '{path}' is in a camera's own raw format "
        f"({', '.join(dict.fromkeys(filter(None, names)))}), which is not read. Convert it to DNG "
        "or FITS without loss, as Adobe's DNG Converter and Siril do."
    )

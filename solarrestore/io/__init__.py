"""Reads FITS, PNG and JPEG files, and writes FITS.

Row 0 of every image is its bottom row, as in FITS, so pictures are flipped on reading.
"""

from solarrestore.io._read import read
from solarrestore.io._write import write

__all__ = ["read", "write"]

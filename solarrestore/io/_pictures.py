"""Reads PNG and JPEG files."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from PIL import Image

from solarrestore._warn import warn

CHANNELS = {
    "luminance": (0.299, 0.587, 0.114),
    "red": (1.0, 0.0, 0.0),
    "green": (0.0, 1.0, 0.0),
    "blue": (0.0, 0.0, 1.0),
}


def is_picture(path: Path) -> bool:
    """Tell whether a file begins as PNG or JPEG does."""
    with path.open("rb") as file:
        return file.read(8).startswith((b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"))


def read_picture(path: Path, channel: str) -> NDData:
    """Return a picture as one channel, bottom row first, masked where fully transparent."""
    try:
        with Image.open(path) as picture:
            is_grey = picture.mode in ("L", "I", "F") or picture.mode.startswith("I;16")
            loses_depth = not is_grey and ";16" in str(picture.tile[0][3])
            pixels = np.asarray(picture if is_grey else picture.convert("RGBA"))[::-1]
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(
            f"The picture '{path}' is truncated or damaged ({error}). Leave it out, "
            "or copy it again."
        ) from error
    if loses_depth:
        warn(
            "16-bit colour PNG is read at 8 bits. Save the frames as 16-bit grey to keep their "
            "depth."
        )
    header, mask = fits.Header(), None
    if not is_grey:
        colour, alpha = pixels[..., :3], pixels[..., 3]
        mask = None if alpha.all() else alpha == 0
        if (colour == colour[..., :1]).all():
            pixels = colour[..., 0]
        else:
            pixels = colour @ np.array(CHANNELS[channel], np.float32)
            header.add_history(f"Read as the {channel} of a colour picture.")
    return NDData(np.ascontiguousarray(pixels), meta=header, mask=mask)

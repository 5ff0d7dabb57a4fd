"""PNG and JPEG."""

from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from astropy.io import fits
from PIL import Image, JpegImagePlugin, PngImagePlugin

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards, mark_result
from solarrestore._kernels.frames import Array
from solarrestore.io._formats import PNG
from solarrestore.io._limits import MOST_RATIO, check_holds, check_size
from solarrestore.io._source import Reading, Source

ORIENTATION = 274
"""The tag of Exif and TIFF that says how a viewer turns the stored picture."""
RESULT_NOTE = "solarrestore, from a burst"
"""What a picture says in place of the card that marks a result."""
_PNG_START = 33  # bytes of the signature and of the chunk that must come first


def upright(pixels: Array, orientation: Any) -> Array:
    """Return a picture, top row first, as it is shown. An invalid tag changes nothing."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


def upright_shape(shape: tuple[int, int], orientation: Any) -> tuple[int, int]:
    """Return the rows and columns of a picture as it is shown."""
    return shape[::-1] if orientation in (5, 6, 7, 8) else shape


class PictureSource(Source):
    """A PNG or JPEG picture at its full depth."""

    is_flipped = True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        start = self._raw(0, (26,), "u1").tobytes()
        self._is_png, self.meta = start.startswith(PNG), fits.Header()
        self.name = "PNG" if self._is_png else "JPEG"
        depth, kind = start[24:] if self._is_png else (8, None)
        with self._opened() as picture:
            shape, is_grey = picture.size[::-1], picture.mode in ("L", "I", "I;16")
            # Pillow would decode a whole PNG to look for Exif that it has not yet met.
            self._orientation = (
                picture.getexif().get(ORIENTATION) if "exif" in picture.info else None
            )
            shape = upright_shape(shape, self._orientation)
            if picture.info.get("Software") == RESULT_NOTE or (
                picture.info.get("comment") == RESULT_NOTE.encode()
            ):
                mark_result(Cards(self.meta))
            has_alpha = picture.has_transparency_data
        # Pillow would read these at 8 bits.
        self._deep_colors = {2: 3, 4: 2, 6: 4}.get(kind or 0) if depth == 16 else None
        colors = self._deep_colors or (4 if has_alpha else 3)
        self.stored_shape = shape if is_grey else (*shape, colors)
        self.stored_type = np.dtype("u2" if depth == 16 else "u1")
        check_size(path, self.stored_shape)
        check_holds(path, shape[0] * shape[1] * depth // 8, MOST_RATIO)

    def _opened(self) -> Image.Image:
        # Image.open would refuse sizes that we allow.
        kind = PngImagePlugin.PngImageFile if self._is_png else JpegImagePlugin.JpegImageFile
        return kind(str(self._place))

    def decode(self, index: int) -> Array:
        """Return the picture."""
        if self._deep_colors:
            pixels = imagecodecs.png_decode(self._place.read_bytes())[..., : self._deep_colors]
            return upright(pixels, self._orientation)[::-1]
        with self._opened() as picture:
            mode = {3: "RGB", 4: "RGBA"}[self.stored_shape[2]] if self.stored_shape[2:] else None
            pixels = np.asarray(picture.convert(mode) if mode else picture)
        return upright(pixels, self._orientation)[::-1].astype(self.stored_type, copy=False)


def write_png(path: Path, pixels: Array, note: str) -> None:
    """Write 8 or 16 bits, top row first, with up to three colours and alpha last."""
    content = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    with path.open("wb") as file:
        file.write(content[:_PNG_START])
        if note:  # imagecodecs writes no text, and Pillow no deep colours
            PngImagePlugin.putchunk(file, b"tEXt", b"Software\0" + note.encode())
        file.write(content[_PNG_START:])


def write_jpeg(path: Path, pixels: Array, note: str) -> None:
    """Write 8 bits of grey or colour, top row first, with as little loss as the format allows."""
    Image.fromarray(pixels).save(path, "JPEG", quality=100, subsampling=0, comment=note)

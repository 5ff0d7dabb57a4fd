"""JPEG 2000, with the header that Helioviewer keeps in an XML box."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
from astropy.io import fits

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import to_ascii
from solarrestore._kernels.frames import Array
from solarrestore.io._formats import JP2
from solarrestore.io._limits import check_holds, check_size, damaged
from solarrestore.io._source import Reading, Source

_SIZE = struct.Struct(">8x4I16xHB")  # the start of a stream
_MOST_XML = 4 << 20
_COMMENTARY = ("HISTORY", "COMMENT")


def _boxes(file: IO[bytes], size: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each box's kind, and where its content starts and stops."""
    position = 0
    while position + 8 <= size:
        file.seek(position)
        length, kind = struct.unpack(">I4s", file.read(8))
        length = struct.unpack(">Q", file.read(8))[0] if length == 1 else length or size - position
        if length < 8:
            raise ValueError("a box is shorter than its own header")
        yield kind, file.tell(), position + length
        position += length


class Jp2Source(Source):
    """A picture, the same way up as sunpy reads it."""

    name = "JPEG 2000"

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        boxes: dict[bytes, tuple[int, int]] = {}
        with path.open("rb") as file:
            is_bare = file.read(4) == JP2[1]
            for kind, start, stop in () if is_bare else _boxes(file, self._stamp[0]):
                check_holds(path, stop)
                boxes.setdefault(kind, (start, stop))
        if not is_bare and b"jp2c" not in boxes:
            raise damaged(path, "it has no image")
        stream = self._raw(0 if is_bare else boxes[b"jp2c"][0], (_SIZE.size,), "u1")
        right, bottom, left, top, colors, depth = _SIZE.unpack(stream.tobytes())
        self.stored_shape = (bottom - top, right - left, colors)[: 2 if colors == 1 else 3]
        check_size(path, self.stored_shape)
        if colors > 4 or depth % 128 > 31:
            raise damaged(path, f"it claims {colors} channels of {depth % 128 + 1} bits")
        width = (1, 2, 4, 4)[depth % 128 // 8]
        self.stored_type = np.dtype(f"{'i' if depth >= 128 else 'u'}{width}")
        start, stop = boxes.get(b"xml ", (0, 0))
        self.meta = self._header(self._raw(start, (min(stop - start, _MOST_XML),), "u1").tobytes())

    def _header(self, xml: bytes) -> dict[str, Any]:
        meta: dict[str, Any] = {}
        if not xml:
            return meta
        try:
            root = ElementTree.fromstring(xml.strip(b"\0 \n").decode("utf-8", "replace"))
        except ElementTree.ParseError:
            self.notes = (f"The header of '{self.path}' is damaged, and is left out.",)
            return meta
        for node in root.iter():
            key, text = to_ascii(node.tag).upper(), to_ascii(node.text or "", lines=True).strip()
            if key in _COMMENTARY:
                lines = meta.get(key, ""), to_ascii(node.get("comment") or text, lines=True)
                meta[key] = "\n".join(filter(None, lines))
            elif key == "HELIOVIEWER":
                meta[key] = True
            elif text and not len(node):
                meta[key] = _typed(text)
        return meta

    def decode(self, index: int) -> Array:
        """Return the picture."""
        pixels = imagecodecs.jpeg2k_decode(self._place.read_bytes())
        if pixels.shape != self.stored_shape:
            raise damaged(self.path, f"it holds the shape {pixels.shape}, not {self.stored_shape}")
        return pixels[::-1].astype(self.stored_type, copy=False)


def _typed(text: str) -> Any:
    for kind in int, float:
        try:
            return kind(text) if "_" not in text else text
        except ValueError:
            continue
    return " ".join(text.split())


def write_jp2(path: Path, pixels: Array, header: fits.Header) -> None:
    """Write 8 or 16 bits without loss, top row first, with the header in an XML box."""
    root = ElementTree.Element("meta")
    cards = ElementTree.SubElement(root, "fits")
    for key, value in header.items():
        if key in _COMMENTARY:
            ElementTree.SubElement(cards, key, comment=str(value))
        elif key.upper() == "HELIOVIEWER":
            ElementTree.SubElement(root, "helioviewer").text = "\n"
        elif re.fullmatch(r"[A-Za-z_][\w-]*", key) and value is not None:
            ElementTree.SubElement(cards, key).text = str(
                int(value) if type(value) is bool else value
            )
    xml = ElementTree.tostring(root)
    content = imagecodecs.jpeg2k_encode(
        np.ascontiguousarray(pixels), codecformat="jp2", reversible=True
    )
    stream = content.index(b"jp2c") - 4
    path.write_bytes(
        content[:stream] + struct.pack(">I4s", len(xml) + 8, b"xml ") + xml + content[stream:]
    )

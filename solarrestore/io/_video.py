"""MP4, MOV and compressed AVI, through PyAV."""

import threading
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers.cache import FrameCache
from solarrestore._kernels.frames import Array
from solarrestore.io._formats import is_avi
from solarrestore.io._limits import MOST_PIXELS, BadFileError, check_size, damaged
from solarrestore.io._source import Reading, Reopened, Source

# Threads ask for frames a little out of order, and to go back means decoding from a key frame.
_KEPT_FRAMES = 8


def _opened(path: Path, kind: str) -> Any:
    """Open a video. With its format named, the library follows no link that it may hold."""
    try:
        import av
    except ImportError:
        raise BadFileError(
            f"The video '{path}' needs PyAV. Install it: pip install 'solarrestore[video]'"
        ) from None
    video = av.open(Reopened(path), "r", format=kind, options={"max_pixels": str(MOST_PIXELS)})
    if not video.streams.video:
        raise BadFileError(f"The file '{path}' holds no video. Leave it out.")
    return video


class VideoSource(Source):
    """The first video stream, as a player shows it."""

    is_video = True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        kind = "avi" if is_avi(self._raw(0, (12,), "u1").tobytes()) else "mov"
        with _opened(self._place, kind) as video:
            stream = video.streams.video[0]
            check_size(path, (stream.height, stream.width))
            claimed, codec = stream.frames, stream.codec_context.codec
            packets = [
                (packet.dts if packet.pts is None else packet.pts, packet.is_keyframe)
                for packet in video.demux(stream)
                if packet.size and not (packet.is_corrupt or packet.is_discard)
            ]
            self.name, is_lossy = (
                f"{'AVI' if kind == 'avi' else 'MP4/MOV'} ({codec.name})",
                codec.lossy,
            )
        if not packets:
            raise damaged(path, "it holds no frame")
        self._decoder = _Decoder(self._place, kind, packets)
        first, self.meta, self.lead = self.decode(0), fits.Header(), (len(packets),)
        self.stored_shape, self.stored_type = first.shape, first.dtype
        check_size(path, self.stored_shape, len(packets))
        if len(packets) < claimed:
            self.notes += (f"Only {len(packets)} of the {claimed} frames of '{path}' are there.",)
        if is_lossy:
            self.notes += (
                f"The video '{path}' is compressed with loss ({codec.name}), which alters fine "
                "detail and its contrast. Record SER or uncompressed AVI to measure on it.",
            )

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        frame = self._decoder.frame(index)
        parts, is_grey = frame.format.components, frame.format.name.startswith("gray")
        is_deep = max(part.bits for part in parts) > 8 and not frame.format.is_bayer
        layout = (("rgb24", "rgb48le"), ("gray", "gray16le"))[is_grey][is_deep]
        return _as_shown(frame.to_ndarray(format=layout), frame)[::-1]


def _as_shown(pixels: Array, frame: Any) -> Array:
    """Apply a frame's display matrix. PyAV's ``rotation`` takes a mirror for half a turn."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return pixels
    # Column p and row q are shown at column a p + c q, and row b p + d q.
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


class _Decoder:
    """Decodes onward from the last frame where it can, and else from a key frame."""

    def __init__(self, path: Path, kind: str, packets: list[tuple[int, bool]]) -> None:
        self._path, self._kind, self._packets = path, kind, packets
        self._stamps = sorted(stamp for stamp, _ in packets)
        # AVI has no times of display, so its frames can only be counted from the start.
        can_seek = kind != "avi" or all(is_key for _, is_key in packets)
        keys = {stamp for stamp, is_key in packets if is_key and can_seek}
        self._keys = [0, *(at for at, stamp in enumerate(self._stamps) if stamp in keys)]
        self._lock, self._next, self._frames = threading.Lock(), len(packets), iter(())
        self._kept: OrderedDict[int, Any] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._kind, self._packets)

    def frame(self, index: int) -> Any:
        with self._lock:
            key = self._keys[bisect_right(self._keys, index) - 1]
            if index not in self._kept and not key <= self._next <= index:
                self._next, self._frames = key, self._from(key)
            while index not in self._kept:
                at, self._next = self._next, len(self._packets)  # after an error, start afresh
                if (frame := next(self._frames, None)) is None:
                    raise ValueError(f"frame {at} cannot be decoded")
                self._kept[at], self._next = frame, at + 1
                self._kept.move_to_end(at)
                if len(self._kept) > _KEPT_FRAMES:
                    self._kept.popitem(last=False)
            return self._kept[index]

    def _from(self, key: int) -> Iterator[Any]:
        with _opened(self._path, self._kind) as video:
            stream = video.streams.video[0]
            stream.codec_context.thread_count = 1  # its threads would not survive a fork
            if key:
                video.seek(self._stamps[key], stream=stream)
            for frame in video.decode(stream):
                if not key or frame.pts >= self._stamps[key]:
                    yield frame

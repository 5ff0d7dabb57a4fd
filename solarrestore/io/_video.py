"""MP4, MOV and compressed AVI, through PyAV."""

import os
import threading
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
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
_MOST_BITS = 16  # FFmpeg converts to no deeper integers


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[Any]:
    """Open a video. With its format named, the library follows no link that it may hold."""
    try:
        import av
    except ImportError:
        raise BadFileError(
            f"The video '{path}' needs PyAV. In your clone of solarrestore, run "
            'pip install ".[video]"'
        ) from None
    limits = {"max_pixels": str(MOST_PIXELS)}
    try:
        with av.open(Reopened(path), "r", format=kind, options=limits) as video:
            if not video.streams.video:
                raise BadFileError(f"The file '{path}' holds no video. Leave it out.")
            if video.streams.video[0].codec_context is None:
                raise damaged(path, "its codec is unknown")
            yield video
    # FFmpeg answers a wild length in a file with "out of memory", and other damage with
    # "not permitted" or "no such file". PyAV raises those as Python's errors of the same names.
    except (av.error.MemoryError, av.error.PermissionError, av.error.FileNotFoundError) as error:
        raise damaged(path, "it states impossible sizes or places") from error


class VideoSource(Source):
    """The first video stream, as a player shows it."""

    is_video, is_flipped = True, True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        kind = "avi" if is_avi(self._raw(0, (12,), "u1").tobytes()) else "mov"
        with _opened(self._place, kind) as video:
            stream = video.streams.video[0]
            check_size(path, (stream.codec_context.height, stream.codec_context.width))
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
        return _as_shown(_pixels(frame), frame)[::-1]


def _pixels(frame: Any) -> Array:
    """Return a frame as grey or RGB at its own depth, since a deeper one would stretch it."""
    is_grey = frame.format.name.startswith("gray")
    bits = min(max(part.bits for part in frame.format.components), _MOST_BITS)
    if bits <= 8 or frame.format.name.startswith("bayer"):
        return _converted(frame, "gray" if is_grey else "rgb24").to_ndarray()
    deep = _converted(frame, f"gray{bits}le" if is_grey else f"gbrp{bits}le")
    # Not every version of PyAV makes arrays of these. Their rows are padded.
    planes = [
        np.frombuffer(plane, "<u2").reshape(deep.height, -1)[:, : deep.width]
        for plane in deep.planes
    ]
    if is_grey:
        return planes[0]
    green, blue, red = planes
    return np.dstack([red, green, blue])


def _converted(frame: Any, layout: str) -> Any:
    """Return a frame in another layout, by a converter of its own.

    PyAV's shared converter keeps threads, for which a forked process would wait for ever.
    """
    from av.video.reformatter import VideoReformatter

    try:
        return VideoReformatter().reformat(frame, format=layout, threads=1)
    except TypeError:  # an older PyAV has neither the argument nor the threads
        return VideoReformatter().reformat(frame, format=layout)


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
        self._start()

    def _start(self) -> None:
        self._lock, self._process = threading.Lock(), os.getpid()
        self._next, self._frames = len(self._packets), iter(())
        self._kept: OrderedDict[int, Any] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._kind, self._packets)

    def frame(self, index: int) -> Any:
        if self._process != os.getpid():  # a thread of the parent may have held the lock
            self._start()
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

"""Writes SER files without the package, as cameras do."""

import struct

import numpy as np

TICKS = 638_000_000_000_000_000  # 2022-09-28T22:13:20, in 100 ns since the year 1


def ser(frames, color=0, flag=0, order="<", depth=None, count=None, stamps=False):
    """The bytes of a video whose frames are given from the top row down."""
    size = frames.shape[2], frames.shape[1], depth or 8 * frames.itemsize
    fields = color, flag, *size, len(frames) if count is None else count
    header = struct.pack("<14s7i40s40s40s2q", b"LUCAM-RECORDER", 0, *fields, b"Ana", b"", b"", 0, 0)
    ticks = TICKS + 100_000 * np.arange(len(frames) * stamps)
    body = frames.astype(frames.dtype.newbyteorder(order)).tobytes()
    return header + body + ticks.astype("<i8").tobytes()


def _chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def avi(
    frames,
    code=bytes(4),
    palette=None,
    top_down=False,
    padded=True,
    parts=1,
    dropped=(),
    header_size=40,
):
    """The bytes of an uncompressed AVI, from frames given from the top row down."""
    count, height, width = frames.shape[:3]
    bits, is_bitmap = 8 * frames[0, 0, 0].nbytes, code == bytes(4)
    stream = struct.pack("<4s4s10I4H", b"vids", code, 0, 0, 0, 1, 25, 0, count, *[0] * 7)
    layout = width, -height if top_down else height, 1, bits, code
    bitmap = struct.pack("<I2i2H4s5I", header_size, *layout, 0, 0, 0, 0, 0).ljust(
        header_size, b"\0"
    )
    bitmap += b"" if palette is None else np.pad(palette[:, ::-1], ((0, 0), (0, 1))).tobytes()
    main = struct.pack("<14I", 40000, 0, 0, 0, count, 0, 1, 0, width, height, 0, 0, 0, 0)
    head = _chunk(b"LIST", b"strl" + _chunk(b"strh", stream) + _chunk(b"strf", bitmap))
    content = b""
    for number, part in enumerate(np.array_split(np.arange(count), parts)):
        movie = b"movi"
        for index in part:
            frame = frames[index, :: -1 if is_bitmap and not top_down else 1]
            frame = frame[..., [2, 1, 0, 3][: frame.shape[2]]] if frame.ndim == 3 else frame
            rows = [row.tobytes() for row in frame]
            body = b"".join(row + bytes(-len(row) % 4 * padded) for row in rows)
            movie += _chunk(b"00db", b"" if index in dropped else body) + _chunk(b"JUNK", b"abc")
        start = b"AVI " + _chunk(b"LIST", b"hdrl" + _chunk(b"avih", main) + head)
        content += _chunk(b"RIFF", (b"AVIX" if number else start) + _chunk(b"LIST", movie))
    return content


def encode(path, frames, codec, layout, **options):
    """Write frames, given from the top row down, through FFmpeg."""
    import av

    given = "rgb24" if frames.ndim == 4 else "gray" if frames.itemsize == 1 else "gray16le"
    with av.open(str(path), "w") as video:
        stream = video.add_stream(codec, rate=25, options=options)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames.shape[1:3], layout
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format=given)))
        video.mux(stream.encode())


def mosaic(colors, pattern):
    """What a colour camera records of a picture, with the pattern from its first row."""
    rows, columns = np.indices(colors.shape[-3:-1]) % 2
    filters = np.array(["RGB".index(letter) for letter in pattern])[2 * rows + columns]
    return np.choose(filters, np.moveaxis(colors, -1, 0))

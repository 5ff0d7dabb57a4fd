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

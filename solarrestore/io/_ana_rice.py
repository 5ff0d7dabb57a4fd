"""Unpacks the Rice code of compressed ANA files.

Bits count from the lowest of each byte. A row begins on a new byte with its first pixel in full.
Each further pixel is a difference from the one before it,

    difference = high * 2**low_bits + low

First come the bits of ``low``. Then 0, 1, 2, 3, 4... zeros and a one stand for a ``high`` of
0, -1, 1, -2, 2... After 31 zeros and a one the whole difference follows instead, with one bit more
than a pixel has.

Where runs are coded, the rest of a row is in groups, each of which begins on a new byte. If that
byte is below 128, so many differences follow. Otherwise one difference of 16 bits follows, which is
repeated 257 times less the byte.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

_ESCAPE = 31  # zeros
_LEAST_RUN_CODE, _RUN_BASE, _RUN_BITS = 128, 257, 16
_DAMAGED = -1


def most_bytes(frame: Array, low_bits: int) -> int:
    """Return a size that no packed frame exceeds, even if each pixel is a group of its own."""
    longest_code = low_bits + _ESCAPE + 1 + 8 * frame.itemsize + 1
    return frame.size * (longest_code // 8 + 2)


@kernel
def unpack_rows(packed: Array, low_bits: int, has_runs: bool, frame: Array) -> int:
    """Fill a frame, and return how many bytes that took, or -1 if they are damaged."""
    (n_rows, width), pixel_bits, at = frame.shape, 8 * frame.itemsize, 0
    for y in range(n_rows):
        # Sums wrap around as they are stored, so neither this nor a difference needs its sign.
        value = _bits(packed, at, pixel_bits)
        frame[y, 0], x, at = value, 1, at + pixel_bits
        while x < width:
            count, is_run, difference = width - x, False, 0
            if has_runs:
                count, at = _bits(packed, at, 8), at + 8
                is_run = count >= _LEAST_RUN_CODE
            if is_run:
                count = _RUN_BASE - count
                difference, at = _bits(packed, at, _RUN_BITS), at + _RUN_BITS
            if x + count > width or at > 8 * len(packed):
                return _DAMAGED
            for column in range(x, x + count):
                if not is_run:
                    difference, at = _difference(packed, at, low_bits, pixel_bits)
                    if at == _DAMAGED:
                        return _DAMAGED
                value += difference
                frame[y, column] = value
            x, at = x + count, (at + 7) // 8 * 8
    return at // 8 if at <= 8 * len(packed) else _DAMAGED


@kernel
def _difference(packed: Array, at: int, low_bits: int, pixel_bits: int) -> tuple[int, int]:
    """Return the difference that begins at some bit, and the bit after it."""
    low, code = _bits(packed, at, low_bits), _bits(packed, at + low_bits, _ESCAPE + 1)
    if code == 0:
        return 0, _DAMAGED
    zeros = 0
    while not (code >> zeros) & 1:
        zeros += 1
    at += low_bits + zeros + 1
    if zeros == _ESCAPE:
        return _bits(packed, at, pixel_bits + 1), at + pixel_bits + 1
    high = -(zeros + 1) // 2 if zeros % 2 else zeros // 2
    return (high << low_bits) + low, at


@kernel
def _bits(packed: Array, at: int, count: int) -> int:
    """Return up to 33 bits as a number. All reads go through here, and beyond the end are zeros."""
    first, word = at >> 3, 0
    for byte in range(first, min((at + count + 7) >> 3, len(packed))):
        word |= int(np.int64(packed[byte])) << (8 * (byte - first))
    return (word >> (at & 7)) & ((1 << count) - 1)

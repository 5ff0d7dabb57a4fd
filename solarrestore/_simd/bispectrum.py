"""The compiled `~solarrestore._speckle.sums.triple_sums`.

A vector holds neighbouring frequencies, and its sums stay in registers while the frames pass.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.lanes import call_llvm, in_every_lane

_RUN = 16  # frequencies, which fill one line of the cache
_VECTOR = ir.VectorType(ir.FloatType(), _RUN)


def triple_sums(spectra: Array, factors: Array, offsets: Array) -> Array:
    """Return the sums over frames of I(u) t(v) I*(u + v), as (patch, v, real or imaginary, u)."""
    patches, frames, count = spectra.shape
    if factors.shape != (patches, len(offsets), frames) or offsets.min() < 0:
        raise ValueError("each frame needs a factor for each offset, and no offset may be negative")
    # Zeros follow each spectrum, so that no run reads the next one. An odd number of runs keeps
    # the frames from competing for the same places in the cache.
    runs = ((count + int(offsets.max())) // _RUN + 2) | 1
    parts = _on_cache_lines((frames, 2, runs * _RUN))
    spectra, factors = (np.ascontiguousarray(x, np.complex64) for x in (spectra, factors))
    sums = np.empty((patches, len(offsets), 2, count), np.float32)
    _each_patch(spectra, factors.view(np.float32), offsets, parts, sums)
    return sums


def _on_cache_lines(shape: tuple[int, int, int]) -> Array:
    """Return zeros that begin on a line of the cache, where they are read twice as fast."""
    size = shape[0] * shape[1] * shape[2]
    room = np.zeros(size + _RUN, np.float32)
    start = -(room.ctypes.data // room.itemsize) % _RUN
    return room[start : start + size].reshape(shape)


@kernel
def _each_patch(spectra: Array, factors: Array, offsets: Array, parts: Array, sums: Array) -> None:
    for patch in range(len(spectra)):
        for frame in range(len(parts)):
            values, real, imaginary = spectra[patch, frame], parts[frame, 0], parts[frame, 1]
            for u in range(len(values)):
                real[u], imaginary[u] = values[u].real, values[u].imag
        _triple_sums(parts, factors[patch], offsets, sums[patch])


@kernel
def _triple_sums(parts: Array, factors: Array, offsets: Array, sums: Array) -> None:
    count, run = sums.shape[2], np.empty((2, _RUN), np.float32)
    for u in range(0, count, _RUN):
        for v in range(len(offsets)):
            if u + _RUN <= count:
                _sum_run(parts, factors, sums, (u, u + offsets[v], v, 2 * v * count + u, count))
            else:
                _sum_run(parts, factors, run, (u, u + offsets[v], v, 0, _RUN))
                for k in range(count - u):
                    sums[v, 0, u + k], sums[v, 1, u + k] = run[0, k], run[1, k]


@intrinsic
def _sum_run(_: Any, parts: Any, factors: Any, out: Any, places: Any) -> Any:
    """Sum one run of frequencies over all frames.

    ``places`` holds u, u + v, the row of factors, the flat index in ``out`` of the real parts, and
    the distance from those to the imaginary ones.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts, factors, out = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[:3], arguments, strict=False)
        )
        near, far, row, target, apart = cgutils.unpack_tuple(builder, arguments[3])
        frames, _, length = cgutils.unpack_tuple(builder, parts.shape)

        def fused(*vectors: Any) -> Any:
            return call_llvm(builder, "fmuladd", *vectors)

        def vector_at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())

        def both_parts(index: Any) -> list[Any]:
            return [builder.add(builder.add(index, index), index.type(part)) for part in (0, 1)]

        # Each of the last four products has a sum of its own, so that none waits for another.
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(4)]
        with cgutils.for_range(builder, frames) as loop:
            starts = [builder.mul(line, length) for line in both_parts(loop.index)]
            x, y, far_x, far_y = (
                builder.load(vector_at(parts, builder.add(start, u)), align=4)
                for u in (near, far)
                for start in starts
            )
            real, imaginary = (
                in_every_lane(builder, builder.load(builder.gep(factors.data, [index])), _RUN)
                for index in both_parts(builder.add(builder.mul(row, frames), loop.index))
            )
            a = fused(x, far_x, builder.fmul(y, far_y))
            b = fused(y, far_x, builder.fneg(builder.fmul(x, far_y)))
            products = (a, real), (b, imaginary), (a, imaginary), (b, real)
            for total, pair in zip(sums, products, strict=True):
                builder.store(fused(*pair, builder.load(total)), total)
        totals = [builder.load(total) for total in sums]
        builder.store(builder.fsub(*totals[:2]), vector_at(out, target), align=4)
        second = builder.add(target, apart)
        builder.store(builder.fadd(*totals[2:]), vector_at(out, second), align=4)

    return types.void(parts, factors, out, types.UniTuple(types.intp, 5)), generate

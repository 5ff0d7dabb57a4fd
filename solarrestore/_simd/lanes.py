"""Arithmetic on eight frames at once, one in each lane of a vector register.

An array "in lanes" is contiguous float32 with a last axis of `LANES`, and kernels index it by
vectors, as if it were flat. Our matrices are so small that BLAS spends half its time on packing
them, and this layout needs none. A lane never depends on another, so neither does its rounding.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import _empty_nd_impl

from solarrestore._kernels.frames import Array

LANES = 8
VECTOR, INT32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_OPERATIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}


def in_whole_groups(values: Array) -> Array:
    """Return contiguous float32 values whose last axis is filled up with zeros to whole vectors."""
    count = values.shape[-1]
    if not count % LANES:
        return np.ascontiguousarray(values, np.float32)
    padded = np.zeros((*values.shape[:-1], count + -count % LANES), np.float32)
    padded[..., :count] = values
    return padded


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


_LANES = _Lanes()


def data_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Emit the code for the address of an array in lanes."""
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"lanes need a contiguous float32 array, not {kind}")
    return context.make_array(kind)(context, builder, array).data


def vector_at(builder: Any, data: Any, index: Any, kind: Any = VECTOR) -> Any:
    """Emit the code for the address of one vector."""
    number = builder.gep(data, [builder.mul(index, index.type(LANES))])
    return builder.bitcast(number, kind.as_pointer())


def picked(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    """Emit the code for a vector of some lanes of another."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(lanes))(list(lanes)))


def in_every_lane(builder: Any, number: Any, count: int = LANES) -> Any:
    """Emit the code for a vector that holds one number in all lanes."""
    blank = ir.VectorType(number.type, LANES)(ir.Undefined)
    return picked(builder, builder.insert_element(blank, number, INT32(0)), [0] * count)


def sum_of_lanes(builder: Any, vector: Any) -> Any:
    """Emit the code that adds up a vector's lanes."""
    for apart in 4, 2, 1:
        vector = builder.fadd(vector, picked(builder, vector, [i ^ apart for i in range(LANES)]))
    return builder.extract_element(vector, INT32(0))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    return in_every_lane(builder, context.cast(builder, value, kind, types.float32))


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call to one of LLVM's functions of vectors."""
    kind = vectors[0].type
    signature, name = ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _allocator(is_zeroed: bool) -> Any:
    """Return a kernel's way to a new float32 array, given its shape.

    For NumPy's functions, numba compiles up to three more for each number of axes.
    """

    @intrinsic
    def allocate(_: Any, shape: Any) -> Any:
        has_axes = isinstance(shape, types.BaseTuple)
        kind = types.Array(types.float32, len(shape) if has_axes else 1, "C")

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, arguments[0]) if has_axes else arguments
            array = _empty_nd_impl(context, builder, kind, lengths)
            if is_zeroed:
                cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
            return array._getvalue()

        return kind(types.UniTuple(types.intp, kind.ndim) if has_axes else types.intp), generate

    return allocate


empty, zeros = _allocator(is_zeroed=False), _allocator(is_zeroed=True)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return one vector of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = data_of(context, builder, array, arguments[0])
        return builder.load(vector_at(builder, data, arguments[1]), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Replace one vector of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        at = vector_at(builder, data_of(context, builder, array, arguments[0]), arguments[1])
        builder.store(_as_vector(context, builder, value, arguments[2]), at, align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def rint(_: Any, value: Any) -> Any:
    """Round each lane to a whole number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call_llvm(builder, "rint", *arguments)

    return _LANES(_LANES), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum over the lanes."""
    return types.float32(_LANES), lambda _, builder, __, arguments: sum_of_lanes(
        builder, *arguments
    )


def _define(operation: Any, instruction: str) -> None:
    """Let an operator combine lanes with lanes, or with a number."""

    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return getattr(builder, instruction)(*(_as_vector(context, builder, *p) for p in pairs))

    for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(operation, *kinds)(generate)


for _operation, _instruction in _OPERATIONS.items():
    _define(_operation, _instruction)

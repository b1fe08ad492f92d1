"""A vector of eight floats for the Numba kernels, held in SIMD registers.

The kernels work on eight states or directions at once. Numba's own vectoriser gives up on loops
this short, so the vector is a type of its own, with +, - and * between vectors and numbers.
LLVM splits it to fit whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import lower_builtin, models, register_model, type_callable

from reducedkf.models.base import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_intrinsic: Callable[[Any], Any] = numba.extending.intrinsic  # callers omit the first argument


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, to run without the GIL, and keep the code on disk."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable directory for the cache
        return numba.njit(**options)(function)


class Lanes(numba.types.Type):
    """Numba's type for the vector."""


_LANES = Lanes("reducedkf.Lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


def _is_packed(array: Any) -> bool:
    return array.layout == "C" and array.dtype == numba.float64


@_intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """``array.reshape(-1, LANES)[row]``, with no check of bounds."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_LANES(array, numba.intp), build) if _is_packed(array) else None


@_intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """``array.reshape(-1, LANES)[row] = value``, with no check of bounds."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (numba.void(array, numba.intp, _LANES), build) if _is_packed(array) else None


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(None), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


def _define(operation: Any, instruction: str) -> None:
    pairs = [(_LANES, _LANES), (numba.float64, _LANES), (_LANES, numba.float64)]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_spread(builder, value) for value in args]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *pair)(build)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def workspace(rows: int) -> np.ndarray:
    """Zeros of shape (rows, LANES), with each row on one cache line."""
    spare = np.zeros((rows + 1) * LANES)
    skip = -np.intp(spare.ctypes.data) // 8 % LANES
    return spare[skip : skip + rows * LANES].reshape(rows, LANES)

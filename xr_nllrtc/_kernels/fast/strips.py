"""Strips: eight pixels in a row, which the hot loops treat as one number.

Gaps are ragged, and Numba's vectoriser is slow on short loops, so a strip is made a Numba type that is an
LLVM vector. `load` and `store` check no bounds: a tile's frame keeps every strip's neighbours in the plane.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

STRIP = 8
_intrinsic: Any = intrinsic  # Numba supplies each first argument, which type checkers cannot know
_VECTOR = ir.VectorType(ir.FloatType(), STRIP)


def strips_of(marked: np.ndarray) -> np.ndarray:
    """Where the strips start that hold a marked pixel."""
    return (marked.view(np.uint64) != 0).nonzero()[0] * STRIP


class _StripType(types.Type):
    pass


_STRIP = _StripType("strip")


@register_model(_StripType)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_plane(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(start, _VECTOR.as_pointer())


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _STRIP:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), STRIP)(None))


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The strip at a flat index of a C-ordered float32 array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=4)

    return (_STRIP(array, types.intp), build) if _is_plane(array) else None


@_intrinsic
def store(typing: Any, array: Any, index: Any, strip: Any) -> Any:
    """Write a strip at a flat index of a C-ordered float32 array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)

    return (types.void(array, types.intp, _STRIP), build) if _is_plane(array) else None


@_intrinsic
def repeat(typing: Any, number: Any) -> Any:
    """A strip of one number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, number, arguments[0])

    return _STRIP(number), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Teach Numba an operator between two strips, or a strip and a number."""

    @type_callable(operation)
    def _type(context: Any) -> Callable[..., Any]:
        return lambda left, right: _STRIP if _STRIP in (left, right) else None

    @lower_builtin(operation, _StripType, _StripType)
    @lower_builtin(operation, _StripType, types.Number)
    @lower_builtin(operation, types.Number, _StripType)
    def _build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (
            _as_vector(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)
        )
        return getattr(builder, instruction)(*vectors, flags=["contract"])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)

"""The machine code of `vectors.py`, through Numba's extension interface."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fstensor._jit import vectors
from fstensor._jit.vectors import WIDTH

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_INT = ir.IntType(32)


class Packed(types.Type):
    """A vector or a mask."""


VECTOR = Packed("vector")
MASK = Packed("mask")


@register_model(Packed)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Packed) -> None:
        super().__init__(manager, kind, _FLOATS if kind == VECTOR else _FLAGS)


def _is_value(kind: Any) -> bool:
    return kind == VECTOR or isinstance(kind, types.Float | types.Integer)


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, Packed):
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float64), _INT(0))
    return _lanes(builder, first, [0] * WIDTH)


def _lanes(builder: Any, vector: Any, chosen: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(chosen))(list(chosen)))


def _define(function: Any, result_of: Callable[..., Any], emit: Callable[..., Any], *patterns: Any) -> None:
    """`emit` gets the builder and the arguments, with every number spread over a vector."""
    type_callable(function)(lambda _: result_of)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *map(partial(_as_vector, context, builder), signature.args, values))

    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _unary(function: Any, taken: Packed, given: Any, emit: Callable[..., Any]) -> None:
    _define(function, lambda a: given if a == taken else None, emit, [Packed])


def _binary(function: Any, given: Packed, emit: Callable[..., Any]) -> None:
    def result_of(a: Any, b: Any) -> Any:
        return given if VECTOR in (a, b) and _is_value(a) and _is_value(b) else None

    _define(function, result_of, emit, [Packed, Packed], [Packed, types.Number], [types.Number, Packed])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _intrinsic(name: str, builder: Any, value: Any) -> Any:
    return _call(builder, name, value.type, value)


def _count(builder: Any, mask: Any) -> Any:
    return builder.ctpop(builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64)))


def _fold(join: Callable[..., Any], builder: Any, vector: Any) -> Any:
    while (size := vector.type.count) > 1:
        halves = (_lanes(builder, vector, range(first, first + size // 2)) for first in (0, size // 2))
        vector = join(builder, *halves)
    return builder.extract_element(vector, _INT(0))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _compare(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered(sign, a, b)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), VECTOR, getattr(ir.IRBuilder, _emit))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _binary(getattr(operator, _name), MASK, partial(_compare, _sign))
for _name in ("and_", "or_"):
    _emit = getattr(ir.IRBuilder, _name)
    _define(getattr(operator, _name), lambda a, b: MASK if a == b == MASK else None, _emit, [Packed, Packed])
_unary(operator.invert, MASK, MASK, ir.IRBuilder.not_)
_unary(abs, VECTOR, VECTOR, partial(_intrinsic, f"llvm.fabs.v{WIDTH}f64"))
_unary(vectors.root, VECTOR, VECTOR, partial(_intrinsic, f"llvm.sqrt.v{WIDTH}f64"))
_unary(vectors.count, MASK, types.int64, _count)
_unary(vectors.largest, VECTOR, types.float64, partial(_fold, _larger))
_unary(vectors.total, VECTOR, types.float64, partial(_fold, ir.IRBuilder.fadd))
_define(vectors.filled, lambda a: VECTOR if _is_value(a) else None, lambda _, a: a, [types.Number])
_define(
    vectors.where,
    lambda mask, a, b: VECTOR if mask == MASK and _is_value(a) and _is_value(b) else None,
    ir.IRBuilder.select,
    [Packed, types.Any, types.Any],
)


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _finds_a_run(array: Any, index: Any) -> bool:
    return _is_contiguous(array) and array.ndim - (
        len(index) if isinstance(index, types.BaseTuple) else 1
    ) in (0, 1)


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [(kinds[1], values[1])]
    if isinstance(kinds[1], types.BaseTuple):
        index = list(zip(cast(Any, kinds[1]), cgutils.unpack_tuple(builder, values[1]), strict=True))
    offset = context.get_constant(types.intp, 0)
    for axis, (kind, value) in enumerate(index):
        offset = builder.mul(offset, builder.extract_value(array.shape, axis))
        offset = builder.add(offset, context.cast(builder, value, kind, types.intp))
    if len(index) < kinds[0].ndim:
        offset = builder.mul(offset, offset.type(WIDTH))
    return builder.bitcast(builder.gep(array.data, [offset]), _FLOATS.as_pointer())


@type_callable(vectors.fetch)
def _type_of_fetch(_: Any) -> Any:
    return lambda array, index: VECTOR if _finds_a_run(array, index) else None


@lower_builtin(vectors.fetch, types.Array, types.Any)
def _fetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=8)


@type_callable(vectors.put)
def _type_of_put(_: Any) -> Any:
    return lambda array, index, value: types.none if value == VECTOR and _finds_a_run(array, index) else None


@lower_builtin(vectors.put, types.Array, types.Any, Packed)
def _put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature.args, values), align=8)
    return context.get_dummy_value()


@type_callable(vectors.gather)
def _type_of_gather(_: Any) -> Any:
    return lambda array, places: VECTOR if places == VECTOR and _is_contiguous(array) else None


@lower_builtin(vectors.gather, types.Array, Packed)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    gathered = _FLOATS(None)
    places = builder.fptosi(values[1], ir.VectorType(ir.IntType(64), WIDTH))
    for lane in map(_INT, range(WIDTH)):
        value = builder.load(builder.gep(data, [builder.extract_element(places, lane)]))
        gathered = builder.insert_element(gathered, value, lane)
    return gathered


@type_callable(vectors.prefetch)
def _type_of_prefetch(_: Any) -> Any:
    return lambda array, index: types.none if _finds_a_run(array, index) else None


@lower_builtin(vectors.prefetch, types.Array, types.Any)
def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.bitcast(_address(context, builder, signature.args, values), cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))  # data, to be read
    return context.get_dummy_value()

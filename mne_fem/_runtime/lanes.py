"""Short vectors of floats that kernels compute with as if they were numbers.

Numba does not vectorise a loop over the columns of a block. A `Lanes` value is one
LLVM vector, which LLVM maps to the widest registers of whatever machine it runs on.
Arithmetic mixes lanes with scalars, and keeps the precision of the lanes.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

Intrinsic: TypeAlias = Callable[..., Any]  # in a kernel, it takes and gives `Lanes`
Values: TypeAlias = Sequence[ir.Value]
Lowering: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
Typed: TypeAlias = tuple[Signature, Lowering]  # what an intrinsic is for given types

WIDE, NARROW, SLIM, QUAD = 32, 16, 8, 4
_INT = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of ``count`` floats."""

    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        scalar = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, kind.count))


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, picks: Sequence[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(_INT, len(picks)), list(picks))
    return builder.shuffle_vector(vector, vector, mask)


def _convert(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    given: types.Type,
    kind: Lanes,
) -> ir.Value:
    """Turn a scalar, or lanes of any precision, into lanes of this kind."""
    vector = context.get_value_type(kind)
    if not isinstance(given, Lanes):
        scalar = context.cast(builder, value, given, kind.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, _INT(0))
        return _shuffle(builder, first, [0] * kind.count)
    if given == kind:
        return value
    widens = kind.dtype == types.float64
    return (builder.fpext if widens else builder.fptrunc)(value, vector)


def _define(operation: Callable[..., object], instruction: str) -> None:
    @type_callable(operation)
    def _type(context: Context) -> Callable[[types.Type, types.Type], Lanes | None]:
        def typer(a: types.Type, b: types.Type) -> Lanes | None:
            kinds = [kind for kind in (a, b) if isinstance(kind, Lanes)]
            return max(kinds, key=lambda kind: kind.dtype.bitwidth, default=None)

        return typer

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    @lower_builtin(operation, types.Number, Lanes)
    def _lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        a, b = (
            _convert(context, builder, value, given, signature.return_type)
            for value, given in zip(values, signature.args, strict=True)
        )
        return getattr(builder, instruction)(a, b, flags=("contract",))


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul").items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
_define(operator.truediv, "fdiv")


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    values: Values,
    kind: Lanes,
    length: int = 0,
) -> ir.Value:
    """Point to ``array[index]``, the first two arguments, as lanes of this kind.

    They may run on into the next rows, if those have a lesser ``length``.
    """
    array_type, index_type = signature.args[:2]
    pairs = [(values[1], index_type)]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(
            zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
        )
    array = context.make_array(array_type)(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = context.get_constant(types.intp, 0)
    for size, (value, given) in zip(shape, pairs, strict=False):
        step = context.cast(builder, value, given, types.intp)
        row = builder.add(builder.mul(row, size), step)
    place = builder.gep(array.data, [builder.mul(row, row.type(length or kind.count))])
    return builder.bitcast(place, context.get_value_type(kind).as_pointer())


def _loader(count: int, length: int = 0) -> Intrinsic:
    def typer(_: Context, array: types.Array, index: types.Type) -> Typed | None:
        n_indices = len(index) if isinstance(index, types.BaseTuple) else 1
        kind = Lanes(array.dtype, (count, SLIM, NARROW)[array.ndim - n_indices - 1])

        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Values,
        ) -> ir.Value:
            address = _address(context, builder, signature, values, kind, length)
            return builder.load(address, align=4)

        return (kind(array, index), lower) if array.layout == "C" else None

    return intrinsic(typer)


# ``array[index]`` of a C-ordered array whose last axis is WIDE, NARROW or QUAD long.
# Numba's types know the number of axes but not their lengths, so the shorter rows of
# a block are told apart by their shapes, (1, SLIM) and (1, 1, NARROW).
wide, narrow, quad = _loader(WIDE), _loader(NARROW), _loader(QUAD)
# The four rows from ``array[index]`` on, of an array whose last axis is QUAD long.
quads = _loader(NARROW, QUAD)


def _storer(length: int = 0) -> Intrinsic:
    def typer(
        _: Context, array: types.Array, index: types.Type, lanes: Lanes
    ) -> Typed | None:
        kind = Lanes(array.dtype, lanes.count)

        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Values,
        ) -> ir.Value:
            value = _convert(context, builder, values[2], lanes, kind)
            address = _address(context, builder, signature, values, kind, length)
            builder.store(value, address, align=4)
            return context.get_dummy_value()

        return (types.void(array, index, lanes), lower) if array.layout == "C" else None

    return intrinsic(typer)


# These set ``array[index]``, or what `quads` reads, rounding to the array's precision.
store, store_quads = _storer(), _storer(QUAD)


@intrinsic
def spread(_: Context, numbers: types.UniTuple) -> Typed:
    """Return four quads, each filled with one of four numbers."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        vector = context.get_value_type(Lanes(numbers.dtype, QUAD))(ir.Undefined)
        for k, number in enumerate(cgutils.unpack_tuple(builder, values[0])):
            vector = builder.insert_element(vector, number, _INT(k))
        return _shuffle(builder, vector, [k // QUAD for k in range(NARROW)])

    return Lanes(numbers.dtype, NARROW)(numbers), lower


@intrinsic
def spread_columns(
    _: Context, table: types.Array, rows: types.UniTuple, first: types.Integer
) -> Typed | None:
    """Return `spread` of four rows of a table, for four columns from the first on."""
    kind = Lanes(table.dtype, NARROW)

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        array = context.make_array(table)(context, builder, values[0])
        width, parts = builder.extract_value(array.shape, 1), []
        column = context.cast(builder, values[2], first, types.intp)
        pointer = context.get_value_type(Lanes(table.dtype, QUAD)).as_pointer()
        for row in cgutils.unpack_tuple(builder, values[1]):
            start = builder.mul(
                context.cast(builder, row, rows.dtype, types.intp), width
            )
            place = builder.gep(array.data, [builder.add(start, column)])
            parts.append(builder.load(builder.bitcast(place, pointer), align=4))
        while len(parts) > 1:
            a, b, *parts = parts
            picks = list(range(2 * a.type.count))
            mask = ir.Constant(ir.VectorType(_INT, len(picks)), picks)
            parts.append(builder.shuffle_vector(a, b, mask))
        columns = [
            _shuffle(builder, parts[0], [i - i % QUAD + k for i in range(NARROW)])
            for k in range(QUAD)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    found = types.UniTuple(kind, QUAD)(table, rows, first)
    return (found, lower) if table.layout == "C" else None


@intrinsic
def delayed(_: Context, before: Lanes, lanes: Lanes) -> Typed:
    """Return the last quad of ``before``, and then all but the last of ``lanes``."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        picks = [lanes.count - QUAD + k for k in range(lanes.count)]
        mask = ir.Constant(ir.VectorType(_INT, len(picks)), picks)
        return builder.shuffle_vector(*values, mask)

    return lanes(before, lanes), lower


@intrinsic
def prefetch(_: Context, array: types.Array, index: types.Integer) -> Typed:
    """Ask for ``array[index]``, of a flat array, to be brought into the cache."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.prefetch.p0"
        )
        builder.call(function, [place, _INT(0), _INT(3), _INT(1)])  # to read, as data
        return context.get_dummy_value()

    return types.void(array, index), lower


@intrinsic
def like(_: Context, lanes: Lanes, value: types.Type) -> Typed:
    """Return a scalar or other lanes with the type of ``lanes``."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        return _convert(context, builder, values[1], value, lanes)

    return lanes(lanes, value), lower


@intrinsic
def double(_: Context, lanes: Lanes) -> Typed:
    """Return the lanes in double precision."""
    kind = Lanes(types.float64, lanes.count)

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        return _convert(context, builder, values[0], lanes, kind)

    return kind(lanes), lower


@intrinsic
def sqrt(_: Context, lanes: Lanes) -> Typed:
    """Return the square root of each lane."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        vector = values[0].type
        name = f"llvm.sqrt.v{lanes.count}f{lanes.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), name
        )
        return builder.call(function, values)

    return lanes(lanes), lower


def _reducer(
    combine: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value],
) -> Intrinsic:
    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Values,
    ) -> ir.Value:
        vector = values[0]
        while (n := vector.type.count) > 1:
            halves = (range(n // 2), range(n // 2, n))
            vector = combine(builder, *(_shuffle(builder, vector, h) for h in halves))
        return builder.extract_element(vector, _INT(0))

    def typer(_: Context, lanes: Lanes) -> Typed:
        return lanes.dtype(lanes), lower

    return intrinsic(typer)


total = _reducer(lambda builder, a, b: builder.fadd(a, b))
least = _reducer(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
)

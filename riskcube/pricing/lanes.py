"""A numba number type that holds eight scenarios side by side.

A kernel written with `Lanes` reads like the scalar formula and keeps its working values in vector
registers. LLVM splits the eight lanes to fit the processor (SSE2, NEON, AVX2 or AVX-512).
Arithmetic and comparison operators mix lanes with plain numbers; a comparison gives a mask.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes: TypeAlias = Any
Table: TypeAlias = Any  # rows of lanes: a contiguous array, or a pointer into one
_intrinsic: Callable[[Any], Any] = intrinsic  # callers leave out the first parameter


class _Vector(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        self.llvm = ir.VectorType(element, WIDTH)
        super().__init__(name)

    def __reduce__(self) -> str:
        return self.name


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_LANES = _Vector("_LANES", ir.DoubleType())
_MASK = _Vector("_MASK", ir.IntType(1))
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_DOUBLES = ir.DoubleType().as_pointer()
_INDEX = ir.IntType(32)


def _spread(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(_LANES.llvm, None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INDEX(lane))
    return vector


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value
            if isinstance(kind, _Vector)
            else _spread(builder, [context.cast(builder, value, kind, types.float64)] * WIDTH)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _operation(result: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """A function of `arity` vectors whose LLVM is `emit(builder, *vectors)`."""
    generate = _lowering(emit)
    typers = {
        1: lambda _, a: (result(a), generate),
        2: lambda _, a, b: (result(a, b), generate),
        3: lambda _, a, b, c: (result(a, b, c), generate),
    }
    return intrinsic(typers[arity])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_LANES.llvm, [_LANES.llvm] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _operator(symbols: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        return result if isinstance(a, _Vector) or isinstance(b, _Vector) else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(symbol, *operands)(_lowering(emit))


_operator([operator.add, operator.iadd], _LANES, lambda build, a, b: build.fadd(a, b))
_operator([operator.sub, operator.isub], _LANES, lambda build, a, b: build.fsub(a, b))
_operator([operator.mul, operator.imul], _LANES, lambda build, a, b: build.fmul(a, b))
_operator([operator.truediv], _LANES, lambda build, a, b: build.fdiv(a, b))
_operator([operator.gt], _MASK, lambda build, a, b: build.fcmp_ordered(">", a, b))
_operator([operator.lt], _MASK, lambda build, a, b: build.fcmp_ordered("<", a, b))
_operator([operator.ge], _MASK, lambda build, a, b: build.fcmp_ordered(">=", a, b))
_operator([operator.and_], _MASK, lambda build, a, b: build.and_(a, b))
_operator([operator.or_, operator.ior], _MASK, lambda build, a, b: build.or_(a, b))
_operator([operator.xor], _MASK, lambda build, a, b: build.xor(a, b))


def _count(build: Any, mask: Any, relation: str, number: int) -> Any:
    return build.icmp_signed(
        relation, build.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(number)
    )


def _power_of_two(build: Any, exponent: Any) -> Any:
    """Adding 2^52 + 1023 leaves the biased exponent in the low bits, to be shifted into place."""
    biased = build.fadd(exponent, _LANES.llvm([2.0**52 + 1023] * WIDTH))
    return build.bitcast(build.shl(build.bitcast(biased, _BITS), _BITS([52] * WIDTH)), _LANES.llvm)


def _exponent(build: Any, value: Any) -> Any:
    """The reverse of `_power_of_two`: floor(log2(value)) for a positive, normal value."""
    field = build.lshr(build.bitcast(value, _BITS), _BITS([52] * WIDTH))
    biased = build.bitcast(build.or_(field, _BITS([0x433 << 52] * WIDTH)), _LANES.llvm)
    return build.fsub(biased, _LANES.llvm([2.0**52 + 1023] * WIDTH))


lanes = _operation(_LANES, 1, lambda _, a: a)
fma = _operation(_LANES, 3, _llvm("fmuladd"))
absolute = _operation(_LANES, 1, _llvm("fabs"))
nearest_whole = _operation(_LANES, 1, _llvm("rint"))
power_of_two = _operation(_LANES, 1, _power_of_two)
binary_exponent = _operation(_LANES, 1, _exponent)
where = _operation(_LANES, 3, lambda build, mask, a, b: build.select(mask, a, b))
# The second argument wins unless the first is larger, so a NaN there carries through.
larger = _operation(
    _LANES, 2, lambda build, a, b: build.select(build.fcmp_ordered(">", a, b), a, b)
)
some = _operation(types.boolean, 1, lambda build, mask: _count(build, mask, "!=", 0))
every = _operation(types.boolean, 1, lambda build, mask: _count(build, mask, "==", -1))


bits = _operation(
    types.int64,
    1,
    lambda build, mask: build.zext(build.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64)),
)


@_intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """The first lane that is set in a mask's `bits`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def polynomial(coefficients: Sequence[float]) -> Any:
    """A function of lanes, from its coefficients in rising powers.

    Estrin's scheme pairs the terms up level by level, so that they need not wait for one another.
    """

    def emit(build: Any, x: Any) -> Any:
        terms = [_LANES.llvm([float(coefficient)] * WIDTH) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) // 2 * 2 :]
            terms = [_llvm("fmuladd")(build, high, x, low) for low, high in pairs] + odd_one
            x = build.fmul(x, x)
        return terms[0]

    return _operation(_LANES, 1, emit)


def work_table(rows: int) -> np.ndarray:
    """An empty table in which no row straddles two cache lines."""
    memory = np.empty((rows + 1) * WIDTH)
    return memory[-(memory.ctypes.data // memory.itemsize) % WIDTH :]


def scratch(rows: int) -> Any:
    """A function that gives a table of `rows` on the stack, for `load` and `store`.

    If loops of a fixed length pick its rows, the compiler keeps them in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = cgutils.alloca_once(builder, ir.ArrayType(_LANES.llvm, rows))
        return builder.bitcast(table, _DOUBLES)

    return _intrinsic(lambda _: (types.CPointer(types.float64)(), generate))


@_intrinsic
def rows_from(_: Any, table: Any, row: Any) -> Any:
    """A table that starts at `row` of an array. Unlike a slice, it costs no reference counting.

    So it does not keep the array alive, which must be an argument of the kernel.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(_slot(context, builder, table, *values), _DOUBLES)

    return types.CPointer(types.float64)(table, types.intp), generate


def _slot(context: Any, builder: Any, kind: Any, table: Any, row: Any) -> Any:
    if isinstance(kind, types.Array):
        table = context.make_array(kind)(context, builder, table).data
    address = builder.gep(table, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(address, _LANES.llvm.as_pointer())


@_intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """Row `row` of a table, taken as WIDTH wide. Nothing checks its bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, table, *values), align=8, typ=_LANES.llvm)

    return _LANES(table, types.intp), generate


@_intrinsic
def store(_: Any, table: Any, row: Any, value: Any) -> Any:
    """Set row `row` of a contiguous work table that is WIDTH wide."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _slot(context, builder, table, *values[:2]), align=8)

    return types.void(table, types.intp, _LANES), generate


def _cells(context: Any, builder: Any, kind: Any, cube: Any, row: Any, first: Any) -> list[Any]:
    """The addresses of WIDTH scenarios from `first`. Lanes past the end repeat the last one."""
    array = context.make_array(kind)(context, builder, cube)
    last = builder.sub(builder.extract_value(array.shape, 1), first.type(1))
    columns = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
    columns = [builder.select(builder.icmp_signed("<", c, last), c, last) for c in columns]
    return [cgutils.get_item_pointer(context, builder, kind, array, [row, c]) for c in columns]


@_intrinsic
def read(_: Any, cube: Any, row: Any, first: Any) -> Any:
    """`cube[row, first : first + WIDTH]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, [builder.load(c) for c in _cells(context, builder, cube, *values)])

    return _LANES(cube, types.intp, types.intp), generate


@_intrinsic
def write(_: Any, cube: Any, row: Any, first: Any, value: Any) -> Any:
    """`cube[row, first : first + WIDTH] = value`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, cell in enumerate(_cells(context, builder, cube, *values[:3])):
            builder.store(builder.extract_element(values[3], _INDEX(lane)), cell)

    return types.void(cube, types.intp, types.intp, _LANES), generate

"""A Numba type for one number in each of several scenarios, whose arithmetic is the processor's vector arithmetic.

Each place in such a vector is a lane. Lanes never mix, so a scenario's result does not depend on its neighbours. A
comparison gives a mask, which is true in some lanes, and `where` takes the place of an `if` on it. `get` and `put` read
and write a row of the work space.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from leakkit.hydraulics.kernel.tables import LANES, SCRATCH

Lanes: TypeAlias = Any

_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# The decorators of compiled functions. An `inline` one is copied into its callers.
routine: Any = numba.njit(forceinline=False, **_OPTIONS)
inline: Any = numba.njit(forceinline=True, **_OPTIONS)
intrinsic: Any = numba.extending.intrinsic  # callers do not pass the first argument, which confuses type checkers

_INDEX, _WORD, _BITS = ir.IntType(32), ir.IntType(64), ir.IntType(LANES)
_REALS, _WORDS, _FLAGS = (ir.VectorType(one, LANES) for one in (ir.DoubleType(), _WORD, ir.IntType(1)))
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_FUSED = ("contract",)


class _Vector(types.Type):
    pass


_lanes, _mask = _Vector("lanes"), _Vector("lane_mask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _REALS if kind == _lanes else _FLAGS)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    one = builder.insert_element(_REALS(ir.Undefined), context.cast(builder, value, kind, types.float64), _INDEX(0))
    return _shuffle(builder, one, one, [0] * LANES)


def _define(function: Any, count: int, result: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba `function` of lanes. A plain number stands for itself in every lane."""

    def typer(*kinds: Any) -> Any:
        return result if any(isinstance(kind, _Vector) for kind in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(_broadcast(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        )

    type_callable(function)(lambda _: (lambda a: typer(a)) if count == 1 else (lambda a, b: typer(a, b)))
    mixed = [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]
    for kinds in [(_Vector,)] if count == 1 else mixed:
        lower_builtin(function, *kinds)(lower)


def _method(name: str, *before: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*before, *values, **options)


def _unary(name: str) -> Callable[..., Any]:
    kind = ir.FunctionType(_REALS, [_REALS])
    return lambda b, x: b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}.v{LANES}f64"), [x])


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), 2, _lanes, _method(_code, flags=_FUSED))
for _name, _code in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define(getattr(operator, _name), 2, _mask, _method("fcmp_ordered", _code))
for _name, _code in (("and_", "and_"), ("iand", "and_"), ("or_", "or_"), ("ior", "or_")):
    _define(getattr(operator, _name), 2, _mask, _method(_code))
_define(operator.invert, 1, _mask, _method("not_"))
_define(operator.neg, 1, _lanes, _method("fneg"))
_define(abs, 1, _lanes, _unary("fabs"))


def _primitive(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an intrinsic whose arguments are lanes, or numbers that stand for lanes."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in zip(values, kinds, strict=True)))

    return result(*kinds), code


def _of_one(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, value: _primitive(result, emit, value))


def _bounded(relation: str) -> Any:
    """The value, or the bound where that has this relation to it. NaN stays NaN."""

    def emit(builder: Any, value: Any, bound: Any) -> Any:
        return builder.select(builder.fcmp_ordered(relation, bound, value), bound, value)

    return intrinsic(lambda _, value, bound: _primitive(_lanes, emit, value, bound))


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _primitive(_lanes, _method("select"), mask, yes, no)


def _on_bits(*steps: tuple[str, int]) -> Callable[..., Any]:
    """An operation on the bits of each number, as a series of (instruction, operand)."""

    def emit(builder: Any, value: Any) -> Any:
        bits = builder.bitcast(value, _WORDS)
        for name, operand in steps:
            bits = getattr(builder, name)(bits, _WORDS([operand] * LANES))
        return builder.bitcast(bits, _REALS)

    return emit


broadcast = _of_one(_lanes, lambda _, x: x)  # the same number in every lane
at_least, at_most = _bounded(">"), _bounded("<")
any_lane = _of_one(types.boolean, lambda b, x: b.icmp_unsigned("!=", b.bitcast(x, _BITS), _BITS(0)))
sqrt, floor = _of_one(_lanes, _unary("sqrt")), _of_one(_lanes, _unary("floor"))
mantissa = _of_one(_lanes, _on_bits(("and_", 2**52 - 1), ("or_", 1023 << 52)))  # from 1 up to 2
# 2⁵² + 1023 + the binary exponent of a positive number, and the power of two that has such bits.
exponent_bits = _of_one(_lanes, _on_bits(("lshr", 52), ("or_", 1075 << 52)))
from_exponent_bits = _of_one(_lanes, _on_bits(("shl", 52)))


@intrinsic
def polynomial(_: Any, value: Any, coefficients: Any) -> Any:
    """Coefficients start with the constant. Even and odd terms are summed apart, so that neither waits."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def horner(x: Any, terms: list[Any]) -> Any:
            if len(terms) == 1:
                return terms[0]
            return builder.fadd(builder.fmul(horner(x, terms[1:]), x, flags=_FUSED), terms[0], flags=_FUSED)

        terms = [_broadcast(context, builder, one, types.float64) for one in cgutils.unpack_tuple(builder, values[1])]
        square = builder.fmul(values[0], values[0])
        return horner(values[0], [horner(square, terms[::2]), horner(square, terms[1::2])])

    return _lanes(value, coefficients), code


@intrinsic
def never_inline(_: Any) -> Any:
    """Keep the calling routine whole. Copies of a long one cost registers, and are slow to compile."""
    return types.none(), lambda _, builder, *__: builder.function.attributes.add("noinline")


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, _REALS.as_pointer()), [row])


@intrinsic
def get(_: Any, work: Any, row: Any) -> Any:
    return _lanes(work, row), lambda *call: call[1].load(_row(*call), align=8)


@intrinsic
def put(_: Any, work: Any, row: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            _broadcast(context, builder, values[2], value), _row(context, builder, signature, values), align=8
        )

    return types.none(work, row, value), code


@inline
def no_lane() -> Lanes:
    """A mask that is false in every lane."""
    return broadcast(0.0) > 0.0


@inline
def add(work: Any, row: int, value: Lanes) -> None:
    put(work, row, get(work, row) + value)


@routine
def gather(work: Any, rows: Lanes) -> Lanes:
    """Like `get`, where each lane has a row of its own."""
    for lane in range(LANES):
        work[SCRATCH, lane] = work[int(lane_of(rows, lane)), lane]
    return get(work, SCRATCH)


@intrinsic
def lane_of(_: Any, value: Any, lane: Any) -> Any:
    return types.float64(value, lane), lambda _, builder, __, values: builder.extract_element(*values)


@routine
def scatter_add(work: Any, rows: Lanes, value: Lanes) -> None:
    """Like `add`, where each lane has a row of its own."""
    for lane in range(LANES):
        work[int(lane_of(rows, lane)), lane] += lane_of(value, lane)


def _cells(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> list[Any]:
    """For arguments (table, lines, column): the address of that column in each lane's line."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    down, across = cgutils.unpack_tuple(builder, table.strides)
    start = builder.gep(builder.bitcast(table.data, cgutils.voidptr_t), [builder.mul(values[2], across)])
    lines = [builder.fptosi(builder.extract_element(values[1], _INDEX(lane)), _WORD) for lane in range(LANES)]
    return [builder.bitcast(builder.gep(start, [builder.mul(line, down)]), kind.as_pointer()) for line in lines]


def _transposed(builder: Any, four: list[Any]) -> list[Any]:
    """Four vectors of four numbers, with rows and columns exchanged."""
    tops, bottoms = (
        [_shuffle(builder, first, second, order) for order in ((0, 4, 2, 6), (1, 5, 3, 7))]
        for first, second in (four[:2], four[2:])
    )
    return [_shuffle(builder, tops[odd], bottoms[odd], half) for half in ((0, 1, 4, 5), (2, 3, 6, 7)) for odd in (0, 1)]


@intrinsic
def read_column(_: Any, table: Any, lines: Any, column: Any) -> Any:
    """One column of a table, from each lane's own line."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _REALS(ir.Undefined)
        for lane, cell in enumerate(_cells(context, builder, signature, values, ir.DoubleType())):
            result = builder.insert_element(result, builder.load(cell, align=1), _INDEX(lane))
        return result

    return _lanes(table, lines, types.int64), code


@intrinsic
def write_column(_: Any, table: Any, lines: Any, column: Any, value: Any) -> Any:
    """Where lanes share a line, the first of them counts."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cells = _cells(context, builder, signature, values, ir.DoubleType())
        for lane in reversed(range(LANES)):
            builder.store(builder.extract_element(values[3], _INDEX(lane)), cells[lane])

    return types.none(table, lines, types.int64, value), code


@intrinsic
def write_four_columns(_: Any, table: Any, lines: Any, column: Any, four: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cells, columns = _cells(context, builder, signature, values, _FOUR), cgutils.unpack_tuple(builder, values[3])
        for first in reversed(range(0, LANES, 4)):
            lines = _transposed(builder, [_shuffle(builder, one, one, range(first, first + 4)) for one in columns])
            for lane in reversed(range(4)):
                builder.store(lines[lane], cells[first + lane], align=8)

    return types.none(table, lines, types.int64, four), code


@intrinsic
def read_four_columns(_: Any, table: Any, lines: Any, column: Any) -> Any:
    """The columns must be next to each other in memory."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lines = [builder.load(cell, align=1) for cell in _cells(context, builder, signature, values, _FOUR)]
        low, high = (_transposed(builder, lines[first : first + 4]) for first in (0, 4))
        columns = [_shuffle(builder, *halves, range(LANES)) for halves in zip(low, high, strict=True)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_lanes, 4)(table, lines, types.int64), code


@intrinsic
def prefetch(_: Any, table: Any, lines: Any, column: Any) -> Any:
    """Start to fetch a column that will soon be used. An address beyond the table does no harm."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for cell in _cells(context, builder, signature, values, ir.IntType(8)):
            builder.call(function, [cell, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.none(table, lines, types.int64), code

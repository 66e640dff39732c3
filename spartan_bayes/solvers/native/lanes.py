"""A numba type for several float64 values that move through arithmetic together.

Vecchia factorises one small matrix a site. LAPACK is slow at that size, and the compiler does not
vectorise short triangular loops. So each site takes one lane of a vector, and the algebra is
written once, as if for scalars. LLVM maps the vectors to whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

Lanes: TypeAlias = Any  # exists only inside compiled code, where it acts as a float
_Compiler: TypeAlias = Any  # numba's and llvmlite's contexts, builders and values are untyped
_Definition: TypeAlias = tuple[_Compiler, Callable[..., _Compiler]]  # a signature and its builder

# Callers do not pass the first argument that an intrinsic declares.
intrinsic: Callable[[Callable[..., _Definition]], Callable[..., Lanes]] = numba.extending.intrinsic

WIDTH = 16
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, and biases it as an exponent
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT64, WIDTH)
_TWO, _FOUR, _HALF = (ir.VectorType(_DOUBLE, count) for count in (2, 4, WIDTH // 2))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: _Compiler, numba_type: _Compiler) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def _shuffle(
    builder: _Compiler, first: _Compiler, second: _Compiler, picks: Iterable[int]
) -> _Compiler:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _widen(
    context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
) -> list[_Compiler]:
    """The arguments, with each plain number repeated across the lanes."""
    widened = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if isinstance(kind, types.Number):
            number = context.cast(builder, value, kind, types.float64)
            single = builder.insert_element(_VECTOR(None), number, _INT32(0))
            value = _shuffle(builder, single, single, [0] * WIDTH)
        widened.append(value)
    return widened


def _operation(build: Callable[..., _Compiler]) -> Callable[..., _Compiler]:
    return lambda context, builder, *call: build(builder, *_widen(context, builder, *call))


def _define(python_operator: Callable[..., _Compiler], instruction: str) -> None:
    def build(builder: _Compiler, a: _Compiler, b: _Compiler) -> _Compiler:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    @intrinsic
    def apply(_typing: _Compiler, a: _Compiler, b: _Compiler) -> _Definition:
        return _LANES(a, b), _operation(build)

    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    overload(python_operator)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@overload(operator.neg)
def _negative(a):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return (lambda a: a * -1.0) if a == _LANES else None


@intrinsic
def spread(_typing: _Compiler, number: _Compiler) -> _Definition:
    """One number in every lane."""
    return _LANES(number), _operation(lambda _builder, vector: vector)


@intrinsic
def if_greater(
    _typing: _Compiler, a: _Compiler, b: _Compiler, then: _Compiler, otherwise: _Compiler
) -> _Definition:
    """`then` where a > b, and `otherwise` in the other lanes, those with NaN included."""

    def build(
        builder: _Compiler, a: _Compiler, b: _Compiler, then: _Compiler, otherwise: _Compiler
    ) -> _Compiler:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _operation(build)


@intrinsic
def all_greater(_typing: _Compiler, a: _Compiler, b: _Compiler) -> _Definition:
    """Whether a > b in every lane."""

    def build(builder: _Compiler, a: _Compiler, b: _Compiler) -> _Compiler:
        bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(a, b), _operation(build)


def _llvm_function(name: str) -> Callable[..., Lanes]:
    def build(builder: _Compiler, vector: _Compiler) -> _Compiler:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [vector])

    return intrinsic(lambda _typing, a: (_LANES(a), _operation(build)))


sqrt, floor = _llvm_function("sqrt"), _llvm_function("floor")


@intrinsic
def _split(_typing: _Compiler, positive: _Compiler) -> _Definition:
    """(m, e) such that the number is m 2^e, with m between sqrt(1/2) and sqrt(2)."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        bits, shift = builder.bitcast(arguments[0], _BITS), _BITS([52] * WIDTH)
        exponent = builder.ashr(builder.sub(bits, _BITS([0x3FE6A09E667F3BCD] * WIDTH)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _VECTOR)
        power = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INT32, WIDTH)), _VECTOR)
        return context.make_tuple(builder, signature.return_type, [mantissa, power])

    return types.UniTuple(_LANES, 2)(positive), build


@numba.njit(inline="always")
def log(positive: Lanes) -> Lanes:
    """The natural logarithm to 1e-14, by the series of 2 atanh((m - 1) / (m + 1))."""
    mantissa, power = _split(positive)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    s = z * z
    q = s * s
    low = (2 + s * (2 / 3)) + q * (2 / 5 + s * (2 / 7))
    high = (2 / 9 + s * (2 / 11)) + q * (2 / 13 + s * (2 / 15))
    return z * (low + q * q * high) + power * math.log(2.0)


@intrinsic
def _power_of_two(_typing: _Compiler, shifted: _Compiler) -> _Definition:
    """2^k, from k + `_ROUNDER`, whose last bits are then the exponent's."""

    def build(builder: _Compiler, vector: _Compiler) -> _Compiler:
        bits = builder.shl(builder.bitcast(vector, _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(bits, _VECTOR)

    return _LANES(shifted), _operation(build)


@numba.njit(inline="always")
def decay(x: Lanes) -> Lanes:
    """exp(-x) for x >= 0, to 1e-14 of itself or 1e-86, by Taylor's series about a power of two."""
    x = if_greater(x, 200.0, 200.0, x)  # Products of smaller results would be subnormal, and slow.
    shifted = x * (-1 / math.log(2.0)) + _ROUNDER
    t = (_ROUNDER - shifted) * math.log(2.0) - x
    series = (t * (1 / 39916800) + 1 / 3628800) * t + 1 / 362880
    series = ((series * t + 1 / 40320) * t + 1 / 5040) * t + 1 / 720
    series = ((series * t + 1 / 120) * t + 1 / 24) * t + 1 / 6
    return (((series * t + 0.5) * t + 1.0) * t + 1.0) * _power_of_two(shifted)


def _pointer(
    context: _Compiler,
    builder: _Compiler,
    kind: _Compiler,
    array: _Compiler,
    offset: _Compiler,
    to: _Compiler,
) -> _Compiler:
    assert kind.dtype == types.float64 and kind.layout == "C"
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _row(
    context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
) -> _Compiler:
    offset = builder.mul(arguments[1], arguments[1].type(WIDTH))
    return _pointer(context, builder, signature.args[0], arguments[0], offset, _VECTOR)


@intrinsic
def get(_typing: _Compiler, array: _Compiler, row: _Compiler) -> _Definition:
    """A row of a C-ordered array of shape (rows, WIDTH). No bound is checked."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        return builder.load(_row(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), build


@intrinsic
def put(_typing: _Compiler, array: _Compiler, row: _Compiler, vector: _Compiler) -> _Definition:
    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), build


def _halves(
    context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
) -> list[_Compiler]:
    array, first, second, half = arguments[:4]
    rows = (_row(context, builder, signature, (array, row)) for row in (first, second))
    return [builder.gep(builder.bitcast(row, _HALF.as_pointer()), [half]) for row in rows]


@intrinsic
def get_halves(
    _typing: _Compiler, array: _Compiler, first: _Compiler, second: _Compiler, half: _Compiler
) -> _Definition:
    """Half 0 or 1 of two rows, side by side. Twice as many such entries fit in the registers."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        pointers = _halves(context, builder, signature, arguments)
        return _join(builder, [builder.load(pointer, align=8) for pointer in pointers])

    return _LANES(array, types.intp, types.intp, types.intp), build


@intrinsic
def put_halves(
    _typing: _Compiler,
    array: _Compiler,
    first: _Compiler,
    second: _Compiler,
    half: _Compiler,
    vector: _Compiler,
) -> _Definition:
    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        for k, pointer in enumerate(_halves(context, builder, signature, arguments)):
            picks = range(k * _HALF.count, (k + 1) * _HALF.count)
            builder.store(_shuffle(builder, arguments[4], arguments[4], picks), pointer, align=8)

    return types.void(array, types.intp, types.intp, types.intp, _LANES), build


def _runs(
    context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
) -> list[_Compiler]:
    """For each lane, a pointer to the four entries that start at its index."""
    starts = builder.fptosi(arguments[1], ir.VectorType(_INT32, WIDTH))
    offsets = (builder.extract_element(starts, _INT32(lane)) for lane in range(WIDTH))
    return [_pointer(context, builder, signature.args[0], arguments[0], o, _FOUR) for o in offsets]


def _join(builder: _Compiler, vectors: list[_Compiler]) -> _Compiler:
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return vectors[0]


def _transposed(builder: _Compiler, runs: Sequence[_Compiler]) -> list[_Compiler]:
    """Four vectors, from a pointer to four entries for each lane. Loads do half the shuffling."""
    pairs, vectors = [builder.bitcast(run, _TWO.as_pointer()) for run in runs], []
    for half in (0, 1):
        loaded = [builder.load(builder.gep(pair, [_INT32(half)]), align=8) for pair in pairs]
        even, odd = _join(builder, loaded[::2]), _join(builder, loaded[1::2])
        for k in (0, 1):
            picks = (lane // 2 * 2 + k + lane % 2 * WIDTH for lane in range(WIDTH))
            vectors.append(_shuffle(builder, even, odd, picks))
    return vectors


@intrinsic
def read_four(_typing: _Compiler, table: _Compiler, start: _Compiler) -> _Definition:
    """The entries of `table` at `start` and the next three, for each lane."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        parts = _transposed(builder, _runs(context, builder, signature, arguments))
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 4)(table, _LANES), build


@intrinsic
def add_four(
    _typing: _Compiler, table: _Compiler, start: _Compiler, amounts: _Compiler
) -> _Definition:
    """The transpose of `read_four`. Lanes may share entries."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        joined = _join(builder, cgutils.unpack_tuple(builder, arguments[2]))
        for lane, run in enumerate(_runs(context, builder, signature, arguments)):
            amount = _shuffle(builder, joined, joined, range(lane, 4 * WIDTH, WIDTH))
            builder.store(builder.fadd(builder.load(run, align=8), amount), run, align=8)

    return types.void(table, _LANES, types.UniTuple(_LANES, 4)), build


@intrinsic
def take(
    _typing: _Compiler, by_site: _Compiler, column: _Compiler, sites: _Compiler, row: _Compiler
) -> _Definition:
    """`by_site[sites[row], column]`, for uint32 `sites` of shape (rows, WIDTH)."""

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        first = _pointer(context, builder, signature.args[0], arguments[0], arguments[1], _DOUBLE)
        shape = context.make_array(by_site)(context, builder, arguments[0]).shape
        width = builder.extract_value(shape, 1) if by_site.ndim == 2 else _INT64(1)
        data = context.make_array(sites)(context, builder, arguments[2]).data
        own, vector = builder.gep(data, [builder.mul(arguments[3], _INT64(WIDTH))]), _VECTOR(None)
        for lane in map(_INT32, range(WIDTH)):
            site = builder.zext(builder.load(builder.gep(own, [lane])), _INT64)
            value = builder.load(builder.gep(first, [builder.mul(site, width)]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _LANES(by_site, types.intp, sites, types.intp), build


@intrinsic
def cubic_by_bits(
    _typing: _Compiler,
    cubics: _Compiler,
    first: _Compiler,
    dropped: _Compiler,
    array: _Compiler,
    row: _Compiler,
) -> _Definition:
    """A piecewise cubic at `get(array, row)`, which must be positive. No bound is checked.

    A number's piece is its bit pattern without the last `dropped` bits, less `first`. That row of
    `cubics` has the coefficients of the powers of what those bits add to the number.
    """

    def build(
        context: _Compiler, builder: _Compiler, signature: _Compiler, arguments: Sequence[_Compiler]
    ) -> _Compiler:
        table, origin, shift, *place = arguments
        pointer = _row(context, builder, types.void(array, types.intp), place)
        words = builder.bitcast(pointer, _INT64.as_pointer())
        start = _pointer(context, builder, cubics, table, builder.mul(origin, _INT64(-4)), _FOUR)
        bits = (builder.load(builder.gep(words, [_INT32(lane)])) for lane in range(WIDTH))
        runs = [builder.gep(start, [builder.lshr(each, shift)]) for each in bits]
        coefficients = _transposed(builder, runs)
        mask = builder.insert_element(_BITS(None), builder.shl(_INT64(-1), shift), _INT32(0))
        number = builder.load(pointer, align=8)
        kept = builder.and_(
            builder.bitcast(number, _BITS), _shuffle(builder, mask, mask, [0] * WIDTH)
        )
        rest, value = builder.fsub(number, builder.bitcast(kept, _VECTOR)), coefficients.pop()
        for coefficient in reversed(coefficients):
            product = builder.fmul(value, rest, flags=["contract"])
            value = builder.fadd(product, coefficient, flags=["contract"])
        return value

    return _LANES(cubics, types.intp, types.intp, array, types.intp), build

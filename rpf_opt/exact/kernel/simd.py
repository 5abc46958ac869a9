"""A small vector machine: each instruction works on one slot of `LANES` conditions at once.

It knows no physics, so it is compiled once and cached, whatever injectors users write.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from rpf_opt.exact.kernel.cache import compiled

# The number of conditions that each instruction works on. More lanes spread the cost of
# interpreting an instruction, and fewer keep a large grid's slots in the processor's cache.
LANES = 32
# The second operand of "scale" and "add_scaled", and the only one of "constant", is the number of a
# constant.
OPERATIONS = (
    *("subtract_product", "add_product", "negated_product", "mul", "scale", "add_scaled"),
    *("accumulate", "add", "sub", "constant", "copy", "div", "neg", "sq", "twice", "inv"),
    *("sin", "cos", "pow", "sqrt", "exp", "log", "tanh", "atan"),
)
CODE = {name: code for code, name in enumerate(OPERATIONS)}
(
    _SUBTRACT_PRODUCT, _ADD_PRODUCT, _NEGATED_PRODUCT, _MUL, _SCALE, _ADD_SCALED,
    _ACCUMULATE, _ADD, _SUB, _CONSTANT, _COPY, _DIV, _NEG, _SQ, _TWICE, _INV,
    _SIN, _COS, _POW, _SQRT, _EXP, _LOG, _TANH, _ATAN,
) = range(len(OPERATIONS))  # fmt: skip

_SLOT = ir.VectorType(ir.DoubleType(), LANES)
# A number of this size has no binary digits after the point, so adding it rounds to an integer.
_ROUNDER = 1.5 * 2.0**52
# Pi in two parts, to reduce an angle without losing digits (Cody and Waite's method). The first has
# so few binary digits that its multiples are exact, and the second is the rest.
_PI_HIGH = 3.1415926218032837
_PI_LOW = 3.178650954705639e-08
# The Taylor coefficients of sin(x) / x in powers of x squared, the highest first. Eleven terms
# reach double precision within a quarter turn of 0.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


def _whole_slot(compute: Callable[..., Any]) -> Any:
    """Make the operation `memory[d] = compute(builder, memory[d], memory[a], memory[b])`.

    It is written in LLVM's vector instructions. As a loop over the lanes, each instruction would
    first test whether its slots overlap. If `b` is a float, it stands for itself in every lane.
    """

    @intrinsic
    def operation(_: Any, memory: Any, d: Any, a: Any, b: Any) -> Any:
        is_number = isinstance(b, numba.types.Float)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            data = context.make_array(memory)(context, builder, arguments[0]).data
            slots = builder.bitcast(data, _SLOT.as_pointer())
            numbers = arguments[1:3] if is_number else arguments[1:]
            places = [builder.gep(slots, [number]) for number in numbers]
            operands = [builder.load(place, align=8) for place in places]
            if is_number:
                operands.append(_in_every_lane(builder, arguments[3]))
            builder.store(compute(builder, *operands), places[0], align=8)

        last = numba.float64 if is_number else numba.int64
        return numba.void(memory, numba.int64, numba.int64, last), generate

    return operation


def _in_every_lane(builder: Any, number: Any) -> Any:
    lane = ir.IntType(32)
    in_first_lane = builder.insert_element(_SLOT(None), number, lane(0))
    return builder.shuffle_vector(in_first_lane, in_first_lane, ir.VectorType(lane, LANES)(None))


def _plus_product(on: Any, start: Any, a: Any, b: Any) -> Any:
    """Compute start + a * b, in one instruction if the processor has one."""
    return on.fadd(start, on.fmul(a, b, flags=("contract",)), flags=("contract",))


def _larger_magnitude(on: Any, largest: Any, value: Any, _: Any) -> Any:
    magnitude = on.select(on.fcmp_ordered("<", value, _SLOT([0.0] * LANES)), on.fneg(value), value)
    return on.select(on.fcmp_ordered(">", magnitude, largest), magnitude, largest)


def _sine(on: Any, _: Any, angle: Any, half_turns: Any) -> Any:
    """Compute sin(angle + half_turns * pi) by a series, as the library's does not vectorise."""

    def number(value: float) -> Any:
        return _SLOT([value] * LANES)

    def rounded(value: Any) -> Any:
        return on.fsub(on.fadd(value, number(_ROUNDER)), number(_ROUNDER))

    turns = rounded(_plus_product(on, half_turns, angle, number(1 / math.pi)))
    x = angle
    for part in (_PI_HIGH, _PI_LOW):
        x = _plus_product(on, x, on.fsub(half_turns, turns), number(part))
    square, total = on.fmul(x, x), number(_SINE_SERIES[0])
    for coefficient in _SINE_SERIES[1:]:
        total = _plus_product(on, number(coefficient), total, square)
    half = on.fmul(turns, number(0.5))
    is_even = on.fcmp_ordered("==", half, rounded(half))
    sine = on.fmul(x, total)
    return on.select(is_even, sine, on.fneg(sine))


_subtract_product = _whole_slot(lambda on, d, a, b: _plus_product(on, d, on.fneg(a), b))
_add_product = _whole_slot(_plus_product)
_negated_product = _whole_slot(lambda on, d, a, b: on.fneg(on.fmul(a, b)))
_multiply = _whole_slot(lambda on, d, a, b: on.fmul(a, b))
_add = _whole_slot(lambda on, d, a, b: on.fadd(a, b))
_subtract = _whole_slot(lambda on, d, a, b: on.fsub(a, b))
_divide = _whole_slot(lambda on, d, a, b: on.fdiv(a, b))
_divide_into = _whole_slot(lambda on, d, a, b: on.fdiv(b, a))
_negate = _whole_slot(lambda on, d, a, b: on.fneg(a))
_copy = _whole_slot(lambda on, d, a, b: b)
_shifted_sine = _whole_slot(_sine)
_keep_larger = _whole_slot(_larger_magnitude)


def new_memory(slots: int) -> np.ndarray:
    """Return zeroed slots that start on a cache line of 64 bytes."""
    raw = np.zeros(slots * LANES + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + slots * LANES].reshape(slots, LANES)


@compiled
def run(routine: np.ndarray, constants: np.ndarray, memory: np.ndarray) -> None:
    """Execute a routine, each of whose rows is (operation, target, a, b)."""
    for k in range(len(routine)):
        code, d, a, b = routine[k, 0], routine[k, 1], routine[k, 2], routine[k, 3]
        if code == _SUBTRACT_PRODUCT:
            _subtract_product(memory, d, a, b)
        elif code == _ADD_PRODUCT:
            _add_product(memory, d, a, b)
        elif code == _NEGATED_PRODUCT:
            _negated_product(memory, d, a, b)
        elif code == _MUL:
            _multiply(memory, d, a, b)
        elif code == _SCALE:
            _multiply(memory, d, a, constants[b])
        elif code == _ADD_SCALED:
            _add_product(memory, d, a, constants[b])
        elif code == _ACCUMULATE:
            _add(memory, d, d, a)
        elif code == _ADD:
            _add(memory, d, a, b)
        elif code == _SUB:
            _subtract(memory, d, a, b)
        elif code == _CONSTANT:
            _copy(memory, d, d, constants[a])
        elif code == _COPY:
            _copy(memory, d, a, a)
        elif code == _DIV:
            _divide(memory, d, a, b)
        elif code == _NEG:
            _negate(memory, d, a, a)
        elif code == _SQ:
            _multiply(memory, d, a, a)
        elif code == _TWICE:
            _add(memory, d, a, a)
        elif code == _INV:
            _divide_into(memory, d, a, 1.0)
        elif code <= _COS:
            _shifted_sine(memory, d, a, 0.5 if code == _COS else 0.0)
        else:
            for lane in range(LANES):
                memory[d, lane] = _scalar_operation(code, memory[a, lane], memory[b, lane])


@compiled
def largest(memory: np.ndarray, first: int, count: int, result: np.ndarray) -> None:
    """Set `result` to each lane's largest absolute value in `count` slots from `first`.

    It skips a NaN. It works in the last slot, which holds nothing from one routine to the next.
    """
    last = len(memory) - 1
    _copy(memory, last, last, 0.0)
    for k in range(first, first + count):
        _keep_larger(memory, last, k, k)
    result[:] = memory[last]


@compiled
def sum_of_squares(memory: np.ndarray, first: int, count: int, result: np.ndarray) -> None:
    """Likewise, set `result` to each lane's sum of squares, which does show a NaN."""
    last = len(memory) - 1
    _copy(memory, last, last, 0.0)
    for k in range(first, first + count):
        _add_product(memory, last, k, k)
    result[:] = memory[last]


@compiled
def pruned(routine: np.ndarray, is_zero: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """Drop the instructions of a solve that only add zeros, or that lead to no needed slot.

    It also marks in `is_needed` the slots that the remaining instructions read.
    """
    is_kept = np.ones(len(routine), dtype=np.bool_)
    for k in range(len(routine)):
        code, d, b = routine[k, 0], routine[k, 1], routine[k, 3]
        is_kept[k] = not (code == _SUBTRACT_PRODUCT and is_zero[b])
        is_zero[d] &= not is_kept[k]
    for k in range(len(routine) - 1, -1, -1):
        is_kept[k] &= is_needed[routine[k, 1]]
        if is_kept[k]:
            is_needed[routine[k, 2]] = is_needed[routine[k, 3]] = True
    return routine[is_kept]


@compiled
def _scalar_operation(code: int, a: float, b: float) -> float:
    if code == _POW:
        return a**b
    if code == _SQRT:
        return np.sqrt(a)
    if code == _EXP:
        return np.exp(a)
    if code == _LOG:
        return np.log(a)
    return np.tanh(a) if code == _TANH else np.arctan(a)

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
OPERATIONS = (
    *("subtract_product", "mul", "accumulate", "add", "sub", "constant", "copy", "div", "neg"),
    *("sq", "twice", "inv", "sin", "cos", "pow", "sqrt", "exp", "log", "tanh", "atan"),
)
CODE = {name: code for code, name in enumerate(OPERATIONS)}
(
    _SUBTRACT_PRODUCT, _MUL, _ACCUMULATE, _ADD, _SUB, _CONSTANT, _COPY, _DIV, _NEG,
    _SQ, _TWICE, _INV, _SIN, _COS, _POW, _SQRT, _EXP, _LOG, _TANH, _ATAN,
) = range(len(OPERATIONS))  # fmt: skip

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
    first test whether its slots overlap.
    """

    @intrinsic
    def operation(_: Any, memory: Any, d: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            data = context.make_array(memory)(context, builder, arguments[0]).data
            vector = ir.VectorType(ir.DoubleType(), LANES)
            slots = builder.bitcast(data, vector.as_pointer())
            places = [builder.gep(slots, [index]) for index in arguments[1:]]
            result = compute(builder, *(builder.load(place, align=8) for place in places))
            builder.store(result, places[0], align=8)

        return numba.void(memory, numba.int64, numba.int64, numba.int64), generate

    return operation


_subtract_product = _whole_slot(lambda on, d, a, b: on.fsub(d, on.fmul(a, b)))
_multiply = _whole_slot(lambda on, d, a, b: on.fmul(a, b))
_add = _whole_slot(lambda on, d, a, b: on.fadd(a, b))
_subtract = _whole_slot(lambda on, d, a, b: on.fsub(a, b))
_divide = _whole_slot(lambda on, d, a, b: on.fdiv(a, b))
_negate = _whole_slot(lambda on, d, a, b: on.fneg(a))
_copy = _whole_slot(lambda on, d, a, b: a)


def new_memory(slots: int) -> np.ndarray:
    """Return zeroed slots that start on a cache line of 64 bytes."""
    raw = np.zeros(slots * LANES + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + slots * LANES].reshape(slots, LANES)


@compiled
def _shifted_sine(source: np.ndarray, target: np.ndarray, half_turns: float) -> None:
    """Compute sin(x + half_turns * pi) by a series, as the library's sine does not vectorise."""
    for lane in range(LANES):
        turns = np.floor(source[lane] / np.pi + half_turns + 0.5)
        x = source[lane] - (turns - half_turns) * _PI_HIGH - (turns - half_turns) * _PI_LOW
        total = 0.0
        for coefficient in _SINE_SERIES:
            total = total * (x * x) + coefficient
        target[lane] = x * total * (1.0 - 2.0 * (turns - 2.0 * np.floor(0.5 * turns)))


@compiled
def run(routine: np.ndarray, constants: np.ndarray, memory: np.ndarray) -> None:
    """Execute a routine, each of whose rows is (operation, target, a, b)."""
    for k in range(len(routine)):
        code, d, a, b = routine[k, 0], routine[k, 1], routine[k, 2], routine[k, 3]
        if code == _SUBTRACT_PRODUCT:
            _subtract_product(memory, d, a, b)
        elif code == _MUL:
            _multiply(memory, d, a, b)
        elif code == _ACCUMULATE:
            _add(memory, d, d, a)
        elif code == _ADD:
            _add(memory, d, a, b)
        elif code == _SUB:
            _subtract(memory, d, a, b)
        elif code == _CONSTANT:
            value = constants[a]
            for lane in range(LANES):
                memory[d, lane] = value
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
            for lane in range(LANES):
                memory[d, lane] = 1.0 / memory[a, lane]
        elif code <= _COS:
            _shifted_sine(memory[a], memory[d], 0.5 if code == _COS else 0.0)
        else:
            for lane in range(LANES):
                memory[d, lane] = _scalar_operation(code, memory[a, lane], memory[b, lane])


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

"""A law recorded as a list of elementary operations.

A recording can be differentiated, run by the batch kernel, and saved as plain data, which is how
a user's injector travels in a file without any code.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi

from rpf_opt import math
from rpf_opt.errors import InputError

Law = Callable[..., Sequence[Any]]

BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
}
UNARY: dict[str, Callable[[Any], Any]] = {
    "neg": operator.neg,
    "sq": lambda x: x * x,
    "twice": lambda x: 2 * x,
    "inv": lambda x: 1 / x,
    **{name: getattr(math, name) for name in math.__all__},
}
_NAMES = {getattr(casadi, f"OP_{name.upper()}"): name for name in BINARY | UNARY}
_NAMES[casadi.OP_CONSTPOW] = "pow"


@dataclass(frozen=True)
class Formula:
    """Values are numbered: the arguments, then the constants, then each step's result."""

    arguments: int
    constants: tuple[float, ...]
    steps: tuple[tuple[str, int, int], ...]
    outputs: tuple[int, ...]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self.constants]
        for name, a, b in self.steps:
            values.append(
                BINARY[name](values[a], values[b]) if name in BINARY else UNARY[name](values[a])
            )
        return [values[k] for k in self.outputs]


def record(law: Law, arguments: int) -> Formula:
    symbols = casadi.SX.sym("a", arguments)
    return _recording(symbols, casadi.vertcat(*law(*casadi.vertsplit(symbols))))


def record_with_derivatives(
    law: Law, arguments: int, by: Sequence[int], with_values: bool = True
) -> tuple[Formula, list[tuple[int, int]]]:
    """The law's outputs, then its non-zero derivatives, each named by (output, argument)."""
    symbols = casadi.SX.sym("a", arguments)
    outputs = casadi.SX(casadi.vertcat(*law(*casadi.vertsplit(symbols))))
    jacobian = casadi.jacobian(outputs, symbols[list(by)])
    rows, columns = jacobian.sparsity().get_triplet()
    formula = _recording(symbols, casadi.vertcat(*[outputs] * with_values, *jacobian.nonzeros()))
    return formula, [(row, by[column]) for row, column in zip(rows, columns, strict=True)]


def record_curvature(
    law: Law, arguments: int, by: Sequence[int]
) -> tuple[Formula, list[tuple[int, int]]]:
    """The non-zero second derivatives of `weights . outputs`, for each pair of arguments once.

    The formula takes the law's arguments, then a weight for each output.
    """
    symbols = casadi.SX.sym("a", arguments)
    outputs = casadi.SX(casadi.vertcat(*law(*casadi.vertsplit(symbols))))
    weights = casadi.SX.sym("w", outputs.numel())
    hessian = casadi.triu(casadi.hessian(casadi.dot(weights, outputs), symbols[list(by)])[0])
    formula = _recording(casadi.vertcat(symbols, weights), casadi.vertcat(*hessian.nonzeros()))
    return formula, [(by[i], by[j]) for i, j in zip(*hessian.sparsity().get_triplet(), strict=True)]


def _recording(symbols: Any, outputs: Any) -> Formula:
    function = casadi.Function("law", [symbols], [casadi.cse(casadi.densify(casadi.SX(outputs)))])
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    arguments, first_step = symbols.numel(), symbols.numel() + codes.count(casadi.OP_CONST)
    constants: list[float] = []
    steps: list[tuple[str, int, int]] = []
    results = {}
    held: dict[int, int] = {}  # from casadi's reused registers to our numbers
    for k, code in enumerate(codes):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            results[target[1]] = held[source[0]]
        elif code == casadi.OP_INPUT:
            held[target[0]] = source[1]
        elif code == casadi.OP_CONST:
            held[target[0]] = arguments + len(constants)
            constants.append(function.instruction_constant(k))
        elif code in _NAMES:
            steps.append((_NAMES[code], held[source[0]], held[source[-1]]))
            held[target[0]] = first_step + len(steps) - 1
        else:
            raise InputError("it uses an operation other than + - * / ** and those of rpf_opt.math")
    order = tuple(results[k] for k in range(len(results)))
    return Formula(arguments, tuple(constants), tuple(steps), order)

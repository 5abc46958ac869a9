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
    """A recorded law, which is called like the law itself.

    Its values are numbered: first the arguments, then the constants, then each step's result. A
    step names an operation and the numbers of its two operands, and `outputs` holds the numbers of
    the results.
    """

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
    """Trace a law with CasADi's symbols, and return its operations."""
    symbols = casadi.SX.sym("a", arguments)
    return _recording(symbols, casadi.vertcat(*law(*casadi.vertsplit(symbols))))


def record_with_derivatives(
    law: Law, arguments: int, by: Sequence[int], with_values: bool = True
) -> tuple[Formula, list[tuple[int, int]]]:
    """Record a law with its Jacobian with respect to the arguments `by`.

    The formula returns the law's outputs, if `with_values`, and then the non-zero derivatives. The
    list gives the (output, argument) of each derivative.
    """
    symbols = casadi.SX.sym("a", arguments)
    outputs = casadi.SX(casadi.vertcat(*law(*casadi.vertsplit(symbols))))
    jacobian = casadi.jacobian(outputs, symbols[list(by)])
    rows, columns = jacobian.sparsity().get_triplet()
    results = jacobian.nonzeros()
    if with_values:
        results = [outputs, *results]
    formula = _recording(symbols, casadi.vertcat(*results))
    return formula, [(row, by[column]) for row, column in zip(rows, columns, strict=True)]


def record_hessian(
    law: Law, arguments: int, by: Sequence[int]
) -> tuple[Formula, list[tuple[int, int]]]:
    """Record the Hessian of `weights . outputs` with respect to the arguments `by`.

    The formula takes the law's arguments and then a weight for each output. It returns the non-zero
    entries of the upper triangle, and the list gives the pair of arguments of each.
    """
    symbols = casadi.SX.sym("a", arguments)
    outputs = casadi.SX(casadi.vertcat(*law(*casadi.vertsplit(symbols))))
    weights = casadi.SX.sym("w", outputs.numel())
    hessian = casadi.triu(casadi.hessian(casadi.dot(weights, outputs), symbols[list(by)])[0])
    formula = _recording(casadi.vertcat(symbols, weights), casadi.vertcat(*hessian.nonzeros()))
    return formula, [(by[i], by[j]) for i, j in zip(*hessian.sparsity().get_triplet(), strict=True)]


def _recording(symbols: Any, outputs: Any) -> Formula:
    """Translate CasADi's instructions for these outputs into a `Formula`."""
    function = casadi.Function("law", [symbols], [casadi.cse(casadi.densify(casadi.SX(outputs)))])
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    arguments = symbols.numel()
    first_step = arguments + codes.count(casadi.OP_CONST)
    constants: list[float] = []
    steps: list[tuple[str, int, int]] = []
    results = {}
    in_register: dict[int, int] = {}  # the number of the value that each CasADi register holds now
    for k, code in enumerate(codes):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            results[target[1]] = in_register[source[0]]
        elif code == casadi.OP_INPUT:
            in_register[target[0]] = source[1]
        elif code == casadi.OP_CONST:
            in_register[target[0]] = arguments + len(constants)
            constants.append(function.instruction_constant(k))
        elif code in _NAMES:
            steps.append((_NAMES[code], in_register[source[0]], in_register[source[-1]]))
            in_register[target[0]] = first_step + len(steps) - 1
        else:
            raise InputError("it uses an operation other than + - * / ** and those of rpf_opt.math")
    order = tuple(results[k] for k in range(len(results)))
    return Formula(arguments, tuple(constants), tuple(steps), order)

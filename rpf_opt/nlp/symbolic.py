"""Pyomo expressions as casadi expressions.

One pass numbers the nodes. casadi then builds all nodes of one depth and kind in one call,
since a call costs as much as a hundred nodes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pyomo

from rpf_opt.errors import InputError

# Deeper parts of an expression are visited first, on their own, to stay within Python's stack.
_MAX_RECURSION = 150
_FUNCTIONS = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    *("asinh", "acosh", "atanh", "exp", "log", "log10", "sqrt", "ceil", "floor"),
)
_WITH_A_DOMAIN = ("log", "log10", "sqrt", "asin", "acos", "acosh", "atanh")  # else NaN
_BUILD: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _FUNCTIONS},
    "abs": casadi.fabs,
    "neg": lambda a: -a,
    "mul": casadi.times,
    "div": casadi.rdivide,
    "pow": casadi.power,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "if": casadi.if_else,
    "<": casadi.lt,
    "<=": casadi.le,
    "==": casadi.eq,
}
_KINDS = (
    (pyomo.SumExpression, "sum"),
    (pyomo.ProductExpression, "mul"),
    (pyomo.NegationExpression, "neg"),
    (pyomo.DivisionExpression, "div"),
    (pyomo.PowExpression, "pow"),
    (pyomo.UnaryFunctionExpression, "function"),
    (pyomo.Expr_ifExpression, "if"),
    (pyomo.numeric_expr.MaxExpression, "max"),
    (pyomo.numeric_expr.MinExpression, "min"),
    (pyomo.EqualityExpression, "=="),
    (pyomo.InequalityExpression, "inequality"),
    (pyomo.RangedExpression, "inequality"),
)


class _TooDeep(Exception):
    """Carries a node that lies too deep for recursion, so that `add` visits it first."""


class Graph:
    """`add` gives each expression a node's number, and `build` makes casadi's expressions.

    Nodes are known by their `id`, so the Pyomo expressions must outlive the graph. The named
    expressions `as_variables` are not looked into, and count among the variables.
    """

    def __init__(self, as_variables: Iterable[Any] = ()) -> None:
        self._as_variables = set(map(id, as_variables))
        self.variables: list[Any] = []  # fixed or free
        self.parameters: list[Any] = []
        self.named: list[Any] = []
        self._numbers: dict[int, int] = {}
        self._constants: dict[float, int] = {}
        self._depth: list[int] = []
        self._groups: dict[tuple[int, str], list[tuple[int, ...]]] = defaultdict(list)
        self._factors: dict[int, list[float]] = {}  # of the terms of each sum, by its number
        self._kinds: dict[type, str] = {}

    def add(self, expression: Any) -> int:
        pending = [expression]
        while pending:
            try:
                number = self._visit(pending[-1], 0)
            except _TooDeep as deep:
                pending.append(deep.args[0])
            else:
                pending.pop()
        return number

    def difference(self, a: int, b: int) -> int:
        self._factors[number := self._node("sum", [a, b])] = [1.0, -1.0]
        return number

    def switches(self) -> list[int]:
        """The nodes which, at 0, switch off a term that may have no value: `p` in `p * log(x)`."""
        integer_constants = {
            number for value, number in self._constants.items() if value.is_integer()
        }
        may_be_nan = {
            node[0]
            for (_, kind), nodes in self._groups.items()
            if kind in _WITH_A_DOMAIN or kind == "pow"
            for node in nodes
            if kind != "pow" or node[2] not in integer_constants
        }
        if not may_be_nan:
            return []
        found = []
        for (_, kind), nodes in sorted(self._groups.items()):
            for number, *parts in nodes:
                if not may_be_nan.isdisjoint(parts):
                    may_be_nan.add(number)
                    if kind in ("mul", "div", "pow"):
                        found += [a for a, b in (parts, parts[::-1]) if b in may_be_nan]
        return found

    def build(self, leaves: Sequence[Any], symbols: Any) -> Callable[[Sequence[int]], Any]:
        """Returns a function from nodes' numbers to a column of their casadi expressions.

        `leaves` are the variables and parameters, and `symbols` has casadi's symbol for each.
        """
        pool = casadi.SX.zeros(len(self._depth))
        if leaves:
            pool.nz[[self._numbers[id(leaf)] for leaf in leaves]] = symbols
        if self._constants:
            pool.nz[list(self._constants.values())] = casadi.DM(list(self._constants))

        def column(numbers: Sequence[int]) -> Any:
            return casadi.vec(pool.nz[list(numbers)]) if numbers else casadi.SX(0, 1)

        for (_, kind), nodes in sorted(self._groups.items()):
            targets = [node[0] for node in nodes]
            if kind == "sum":
                rows = np.repeat(np.arange(len(nodes)), [len(node) - 1 for node in nodes]).tolist()
                pattern = casadi.Sparsity(len(nodes), len(rows), list(range(len(rows) + 1)), rows)
                terms = column([term for node in nodes for term in node[1:]])
                factors = [factor for number in targets for factor in self._factors[number]]
                values = casadi.mtimes(casadi.DM(pattern, factors), terms)
            else:
                values = _BUILD[kind](*map(column, list(zip(*nodes, strict=True))[1:]))
            pool.nz[targets] = casadi.densify(values)
        return column

    def _visit(self, node: Any, level: int) -> int:
        if node.__class__ in native_types:
            return self._constant(node)
        if (number := self._numbers.get(id(node))) is not None:
            return number
        if level > _MAX_RECURSION:
            raise _TooDeep(node)
        kind = self._kinds.get(node.__class__) or self._classify(node)
        if kind == "variable" or kind == "parameter":
            (self.variables if kind == "variable" else self.parameters).append(node)
            number = self._leaf()
        elif kind == "named" and id(node) in self._as_variables:
            self.variables.append(node)
            number = self._leaf()
        elif kind == "named":
            number = self._visit(node.arg(0), level + 1)
            self.named.append(node)
        elif kind == "sum":
            number = self._sum(node.args, level + 1)
        else:
            parts = [self._visit(part, level + 1) for part in node.args]
            number = self._operation(kind, node, parts)
        self._numbers[id(node)] = number
        return number

    def _sum(self, terms: Sequence[Any], level: int) -> int:
        """A number times a variable, the commonest term by far, needs no node of its own."""
        parts, factors = [], []
        for term in terms:
            factor = 1.0
            if term.__class__ is pyomo.MonomialTermExpression:
                coefficient, variable = term.args
                if coefficient.__class__ is float and math.isfinite(coefficient):
                    factor, term = coefficient, variable
            parts.append(self._visit(term, level))
            factors.append(factor)
        if not parts:
            return self._constant(0.0)
        self._factors[number := self._node("sum", parts)] = factors
        return number

    def _operation(self, kind: str, node: Any, parts: list[int]) -> int:
        if kind == "function":
            kind = node.getname()
            if kind not in _BUILD:
                raise InputError(
                    f"the in-process IPOPT does not know the function {kind}; "
                    "use an IPOPT executable for this model"
                )
        elif kind == "inequality":
            strict = node.strict if len(parts) == 3 else [node.strict]
            tests = [self._node("<" if s else "<=", parts[k : k + 2]) for k, s in enumerate(strict)]
            return tests[0] if len(tests) == 1 else self._node("mul", tests)
        elif kind in ("max", "min"):
            while len(parts) > 1:
                parts = [self._node(kind, parts[:2]), *parts[2:]]
            return parts[0]
        return self._node(kind, parts)

    def _classify(self, node: Any) -> str:
        if not hasattr(node, "is_expression_type"):
            raise InputError(f"an expression holds a {type(node).__name__}, which is not a number")
        if node.is_variable_type():
            kind = "variable"
        elif node.is_named_expression_type():
            kind = "named"
        elif not node.is_expression_type():
            kind = "parameter"
        else:
            kind = next((name for base, name in _KINDS if isinstance(node, base)), "")
        if not kind:
            raise InputError(
                f"the in-process IPOPT cannot differentiate a {type(node).__name__}; "
                "use an IPOPT executable for this model"
            )
        self._kinds[node.__class__] = kind
        return kind

    def _constant(self, value: Any) -> int:
        if (number := self._constants.get(value)) is None:
            if value is None or value != value:
                raise InputError("an expression of the model is empty or holds NaN")
            number = self._constants[float(value)] = self._leaf()
        return number

    def _leaf(self) -> int:
        self._depth.append(0)
        return len(self._depth) - 1

    def _node(self, kind: str, parts: list[int]) -> int:
        depths = self._depth
        depth, number = max(map(depths.__getitem__, parts)) + 1, len(depths)
        depths.append(depth)
        self._groups[depth, kind].append((number, *parts))
        return number

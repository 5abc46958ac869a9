"""The value of a user's expression, as a solver computes it."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr


def value_of(expression: Any) -> float:
    """The expression's value, or NaN if it has none.

    `pyo.value` fails if any part has none. A solver ignores the branch of an `Expr_if` that is not
    taken, and a term that a parameter at 0 switches off, as in `p * log(x)`.
    """
    try:
        return float(pyo.value(expression, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        return _value_by_parts(expression)


def has_branches(expression: Any) -> bool:
    """Whether it holds an `Expr_if`."""
    return any(isinstance(node, expr.Expr_ifExpression) for node in _leaves_first(expression))


def _value_by_parts(expression: Any) -> float:
    values: dict[int, Any] = {}
    for node in _leaves_first(expression):
        if _is_leaf(node):
            value = node if node.__class__ in native_types else pyo.value(node, exception=False)
            values[id(node)] = math.nan if value is None else value
        else:
            values[id(node)] = _operate(node, [values[id(part)] for part in node.args])
    return float(values[id(expression)])


def _operate(node: Any, arguments: list[Any]) -> Any:
    if node.is_named_expression_type():
        return arguments[0]
    if isinstance(node, expr.Expr_ifExpression):
        condition, if_true, if_false = arguments
        if math.isnan(condition):
            return math.nan
        return if_true if condition else if_false
    if _is_switched_off(node, arguments):
        return 0.0
    if any(isinstance(each, float) and math.isnan(each) for each in arguments):
        return math.nan
    try:
        return float(pyo.value(node.create_node_with_local_data(tuple(arguments)), exception=False))
    except OverflowError:
        return math.inf if node.getname() in ("exp", "cosh") else math.nan
    except (TypeError, ValueError, ArithmeticError):
        return math.nan


def _is_switched_off(node: Any, arguments: list[Any]) -> bool:
    """Whether a fixed factor, or a fixed numerator, is 0."""
    if isinstance(node, expr.ProductExpression):
        factors = [0, 1]
    elif isinstance(node, expr.DivisionExpression) and arguments[1] != 0:
        factors = [0]
    else:
        return False
    return any(arguments[k] == 0 and pyo.is_fixed(node.arg(k)) for k in factors)


def _leaves_first(expression: Any) -> list[Any]:
    """Each node once, after its arguments. An expression may be too deep for recursion."""
    ordered = []
    seen = set()
    pending = [(expression, False)]
    while pending:
        node, has_its_arguments = pending.pop()
        if has_its_arguments:
            ordered.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            if not _is_leaf(node):
                pending += [(part, False) for part in node.args]
    return ordered


def _is_leaf(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_expression_type()

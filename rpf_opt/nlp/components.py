"""Make, read and write Pyomo components in bulk."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import LinearExpression, MonomialTermExpression, NumericValue, SumExpression
from scipy.sparse.linalg import splu


def index_set(keys: Iterable[Any]) -> Any:
    """A Set of these keys. An empty one gets a dimension too, since Pyomo's slices need one."""
    members = list(keys)
    dimension = len(members[0]) if members and isinstance(members[0], tuple) else 1
    return pyo.Set(initialize=members, dimen=dimension)


def indexed(kind: Any, index: Any, items: Sequence[Any]) -> Any:
    """An Expression or a Constraint with one given item for each index."""
    return kind(index, rule=dict(zip(index, items, strict=True)))


def total(terms: Sequence[Any]) -> Any:
    """The sum of the terms, built in one step."""
    return SumExpression(list(terms)) if terms else 0.0


def weighted_sum(terms: Iterable[tuple[float, Any]]) -> Any:
    """Of variables, each after its factor. It takes a third of the time of Pyomo's operators."""
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def read(variables: Sequence[Any]) -> np.ndarray:
    """The variables' values, with NaN for those that have none."""
    return np.array([variable.value for variable in variables], dtype=float)


def read_bounds(variables: Iterable[Any]) -> np.ndarray:
    # One flat list, since a pair for each variable would set off Python's collector.
    return as_bounds([end for variable in variables for end in variable.bounds])


def as_bounds(pairs: Sequence[Any]) -> np.ndarray:
    """A row of lower bounds and a row of upper bounds. A bound of None becomes infinite."""
    bounds = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


def excess(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How far each value lies outside its bounds, relative to the bound where that exceeds 1."""
    nearest = np.clip(values, lower, upper)
    return np.abs(values - nearest) / np.maximum(1, np.abs(nearest))


def bound(value: float) -> float | None:
    """A bound as Pyomo takes it, which is None if it is infinite."""
    return float(value) if np.isfinite(value) else None


def between(low: float, body: Any, high: float) -> Any:
    """`low <= body <= high`, without an end that is infinite. Equal ends give an equation."""
    if low == high:
        return body == float(low)
    if np.isfinite(low) and np.isfinite(high):
        return float(low), body, float(high)
    return body >= float(low) if np.isfinite(low) else body <= float(high)


class ComputedBound(NumericValue):
    """A variable's bound that is `function(*arguments)` whenever it is read."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Callable[..., float], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, exception: bool = True) -> float:
        return self.function(*self.arguments)

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def __str__(self) -> str:
        return str(self())


def variables_in(expression: Any) -> list[Any]:
    """Each variable in the expression once, whether fixed or free.

    Pyomo's own `identify_variables` shares one walker, so it is not safe in two threads.
    """
    found = []
    seen = set()
    pending = [expression]
    while pending:
        node = pending.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            pending += reversed(node.args)
        elif node.is_variable_type():
            found.append(node)
    return found


def same_objects(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def write(variables: Sequence[Any], values: Any) -> None:
    """Set the values without Pyomo's validation: IPOPT may end a rounding error outside a bound."""
    numbers = values.tolist() if isinstance(values, np.ndarray) else values
    for variable, number in zip(variables, numbers, strict=True):
        variable.set_value(number, True)


@contextmanager
def switched(component: Any, active: bool) -> Iterator[None]:
    """Activate or deactivate a component for the length of a `with` block."""
    was_active = component.active
    _set_active(component, active)
    try:
        yield
    finally:
        _set_active(component, was_active)


def _set_active(component: Any, active: bool) -> None:
    if active:
        component.activate()
    else:
        component.deactivate()


def is_positive_definite(matrix: Any) -> bool:
    """SciPy has no sparse Cholesky, so ask for a symmetric LU whose pivots are all positive."""
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        return False
    try:
        factors = splu(matrix.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())

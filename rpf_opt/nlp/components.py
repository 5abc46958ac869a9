"""Make, read and write Pyomo components in bulk."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_
from typing import Any

import numpy as np
from pyomo.core.expr import SumExpression


def indexed(kind: Any, index: Any, items: Sequence[Any]) -> Any:
    """An Expression or a Constraint with one given item for each index."""
    return kind(index, rule=dict(zip(index, items, strict=True)))


def total(terms: Sequence[Any]) -> Any:
    return SumExpression(list(terms)) if terms else 0.0


def read(variables: Sequence[Any]) -> np.ndarray:
    return np.array([variable.value for variable in variables], dtype=float)


def read_bounds(variables: Iterable[Any]) -> np.ndarray:
    return as_bounds([variable.bounds for variable in variables])


def as_bounds(pairs: Sequence[Any]) -> np.ndarray:
    """The lower bounds, then the upper ones, infinite where there is none."""
    bounds = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


def same_objects(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def write(variables: Sequence[Any], values: Any) -> None:
    numbers = values.tolist() if isinstance(values, np.ndarray) else values
    for variable, number in zip(variables, numbers, strict=True):
        variable.set_value(number, True)  # IPOPT may end a rounding error outside a bound


@contextmanager
def switched(component: Any, active: bool) -> Iterator[None]:
    before = component.active
    component.activate() if active else component.deactivate()
    try:
        yield
    finally:
        component.activate() if before else component.deactivate()

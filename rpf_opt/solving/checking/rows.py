"""Users' constraints as functions of a grid's quantities, and the tolerance that follows.

A row has no unit, and its bound says little: `flow <= 0.015` and `1e3 * (flow - 0.015) <= 0` are
one limit. Its size is therefore read from its derivatives in the voltages and the powers.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn
from scipy import sparse

from rpf_opt.nlp.components import as_bounds
from rpf_opt.nlp.values import value_of
from rpf_opt.solving.checking.limits import (
    FLOOR_SHARE,
    LIMIT_SHARE,
    VOLTAGE_TOLERANCE,
    ZERO_SHARE,
)

ROUNDING = 1e-9  # in a row's own unit: the `constr_viol_tol` that `solve` gives IPOPT
_STEP = 1e-6  # of a value, for central differences: near the cube root of a float's precision
_SMALLEST_STEP = 1e-10  # for a value of 0
_LONG_STEP = 1e-4  # its square still shows beside a value of 1


class Quantity(NamedTuple):
    """A variable or a flow of a checked block, which the exact power flow sets."""

    block: int  # its position among the checked blocks
    scale: float  # p.u.: the grid's load for a power, and otherwise 1
    is_voltage: bool = False


class Row(NamedTuple):
    """`low <= body <= high`, from a constraint or from the bounds of a variable."""

    source: Any
    body: Any
    low: float
    high: float
    leaves: list[Any]  # the grid's quantities and the other variables that it reads

    @property
    def is_equality(self) -> bool:
        return self.low == self.high


def constraint_row(constraint: Any, quantities: Mapping[int, Quantity]) -> Row:
    low, high = as_bounds([(constraint.lb, constraint.ub)])[:, 0].tolist()
    return Row(constraint, constraint.body, low, high, _leaves(constraint.body, quantities))


def bound_row(variable: Any) -> Row:
    """A fixed variable has its value as both bounds."""
    ends = (variable.value, variable.value) if variable.fixed else variable.bounds
    low, high = as_bounds([ends])[:, 0].tolist()
    return Row(variable, variable, low, high, [variable])


def _leaves(expression: Any, quantities: Mapping[int, Quantity]) -> list[Any]:
    """A flow counts as one quantity, and not as the voltages that it is made of."""
    found, seen, pending = [], set(), [expression]
    while pending:
        node = pending.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if id(node) in quantities or node.is_variable_type():
            found.append(node)
        elif node.is_expression_type():
            pending += node.args
    return found


class RowSystem:
    """Some rows, copied onto variables of their own, so that the user's model is left alone.

    The columns are the user's variables that may move, `followers`, and then the grid's
    quantities. Make it while the model stands at the exact power flow.
    """

    def __init__(
        self, rows: Sequence[Row], followers: Sequence[Any], quantities: Mapping[int, Quantity]
    ) -> None:
        leaves = {id(leaf): leaf for row in rows for leaf in row.leaves}
        of_grid = [leaf for key, leaf in leaves.items() if key in quantities]
        self.rows, self.follower_count = rows, len(followers)
        self.low, self.high = np.array([(row.low, row.high) for row in rows]).T
        self.quantities = [quantities[id(leaf)] for leaf in of_grid]
        self._copies = pyo.Var(range(len(leaves)))  # its entries live only as long as it does
        self._copies.construct()
        copy_of = dict(zip(leaves, self._copies.values(), strict=True))
        column_of = {id(leaf): k for k, leaf in enumerate([*followers, *of_grid])}
        for key, leaf in leaves.items():
            copy_of[key].set_value(float(np.nan_to_num(value_of(leaf))))
            copy_of[key].fixed = key not in column_of
        self._variables = [copy_of[key] for key in column_of]
        self._bodies = [replace_expressions(row.body, copy_of) for row in rows]
        self._columns = [
            [column_of[id(leaf)] for leaf in row.leaves if id(leaf) in column_of] for row in rows
        ]
        self.is_linear = np.array([_degree(body) in (0, 1) for body in self._bodies])

        self._exact = np.array([each.value for each in self._variables[len(followers) :]])
        self._scales = np.array([each.scale for each in self.quantities])
        of_powers = np.maximum(LIMIT_SHARE * np.abs(self._exact), FLOOR_SHARE * self._scales)
        is_voltage = [each.is_voltage for each in self.quantities]
        self._allowed_errors = np.where(is_voltage, VOLTAGE_TOLERANCE, of_powers)

    @property
    def position(self) -> np.ndarray:
        """The followers' values."""
        return np.array([each.value for each in self._variables[: self.follower_count]])

    def move_to(self, position: np.ndarray) -> None:
        for variable, value in zip(self._variables, position.tolist(), strict=False):
            variable.set_value(value)

    def values(self) -> np.ndarray:
        return np.array([value_of(body) for body in self._bodies])

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Positive above a row's upper bound, and negative below its lower one."""
        return values - values.clip(self.low, self.high)

    def jacobians(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """In the followers, and in the grid's quantities."""
        slopes: list[float] = []
        for body, columns, linear in zip(self._bodies, self._columns, self.is_linear, strict=True):
            variables = [self._variables[k] for k in columns]
            if linear:
                parts = generate_standard_repn(body, quadratic=False)
                known = dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True))
                slopes += [known.get(id(variable), 0.0) for variable in variables]
            else:
                slopes += [_derivative(body, variable) for variable in variables]
        starts = np.cumsum([0, *map(len, self._columns)])
        places = [k for columns in self._columns for k in columns]
        shape = len(self.rows), len(self._variables)
        matrix = sparse.csr_array((slopes, places, starts), shape=shape, dtype=float)
        matrix.eliminate_zeros()
        return matrix[:, : self.follower_count], matrix[:, self.follower_count :]

    def tolerance(self, gradient: np.ndarray, excess: float) -> float:
        """For a limit with this gradient in the grid's quantities, which they exceed by `excess`.

        Written as `gradient @ quantities <= size`, it may be exceeded by a share of that size, and
        by no more than the quantities' allowed errors explain. With a size of 0, as in `p <= 0` or
        `p_1 <= p_2`, its largest term decides.
        """
        explained = np.abs(gradient) * self._allowed_errors
        level = float(gradient @ self._exact)
        size = abs(level - excess)
        # A ratio such as `q / p` has a level of 0, whatever its bound.
        if min(size, abs(level)) <= ZERO_SHARE * (np.abs(gradient) @ self._scales):
            return float(explained.max(initial=0.0))
        return min(LIMIT_SHARE * size, float(explained.sum()))


def _degree(body: Any) -> int | None:
    return 0 if body.__class__ in native_types else body.polynomial_degree()


def _derivative(body: Any, variable: Any) -> float:
    """By differences, since Pyomo's own derivatives lack `Expr_if` and several functions."""
    short = max(_STEP * abs(variable.value), _SMALLEST_STEP)
    # Near a stationary point, such as that of x**2 at 0, rounding hides a short step's effect.
    return _difference(body, variable, short) or _difference(body, variable, max(short, _LONG_STEP))


def _difference(body: Any, variable: Any, step: float) -> float:
    middle, levels = variable.value, []
    for value in (middle + step, middle - step, middle):
        variable.set_value(value)
        levels.append(value_of(body))
    above, below, here = levels
    # At the edge of its domain, a function has a value on one side only.
    for slope in ((above - below) / (2 * step), (above - here) / step, (here - below) / step):
        if np.isfinite(slope):
            return slope
    return 0.0

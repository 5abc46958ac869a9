"""How users' own rows and objectives read our named expressions: the costs, and the balances."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from rpf_opt.blocks.costs import tighten_costs
from rpf_opt.errors import InputError
from rpf_opt.nlp.components import variables_in
from rpf_opt.nlp.roles import users_constraints
from rpf_opt.nlp.routes import ACCEPTED_VIOLATION, violation
from rpf_opt.nlp.structure import active
from rpf_opt.nlp.values import value_of

Dual = Callable[[Any], float | None]
_STEP = 1e-6  # share of a value, for central differences: near the cube root of a float's precision
_LEAST_WEIGHT = 1e-8  # a smaller one is the barrier's remnant in a row that does not bind


def settle_costs(model: Any, blocks: Sequence[Any]) -> None:
    """Put each piecewise cost on its curve, and refuse a model that needs it to lie above."""
    objectives = active(model, pyo.Objective)
    if not any(len(getattr(block, "piecewise_cost", ())) for block in blocks):
        return
    before = [value_of(each) for each in objectives]
    if not (loose := [cost for block in blocks for cost in tighten_costs(block)]):
        return
    broken = [row for row in users_constraints(model) if violation(row) > ACCEPTED_VIOLATION]
    for goal, value in zip(objectives, before, strict=True):
        if float(goal.sense) * (value_of(goal) - value) > ACCEPTED_VIOLATION * max(1.0, abs(value)):
            broken.append(goal)
    if broken:
        raise InputError(
            f"{broken[0].name} gains from a higher cost, but {loose[0].name} is only held above "
            "its curve; write that cost with binaries, or as a polynomial"
        )


def cost_weights(objective: Any, costs: Sequence[Any], users: list[Any], dual: Dual) -> list[float]:
    """For each named expression, the growth of the minimised objective per unit of it.

    Users' constraints that read it count by their duals: a risk measure's, or `z == cost` with `z`
    in the objective. The weight is 0 where the objective does not minimise it, as under a budget.
    """
    weights = [0.0] * len(costs)
    with _as_variables(costs) as places:
        sign = 0.0 if objective is None else float(objective.sense)
        if objective is not None:
            for k, derivative in _derivatives(objective.expr, places):
                weights[k] = max(sign * derivative, 0.0)
        is_minimised = [bool(weight) for weight in weights]
        for constraint in users:
            for k, derivative in _derivatives(constraint.body, places):
                if is_minimised[k] or _passes_a_cost_on(constraint, places):
                    weights[k] -= sign * (dual(constraint) or 0.0) * derivative
    return [weight if weight > _LEAST_WEIGHT else 0.0 for weight in weights]


def _passes_a_cost_on(constraint: Any, places: dict[int, int]) -> bool:
    """Whether it ties the costs to another free variable, and is not a mere budget."""
    return any(not v.fixed and id(v) not in places for v in variables_in(constraint.body))


def balance_duals(sums: list[Any], rows: list[Any], users: list[Any], dual: Dual) -> np.ndarray:
    """For sums of currents that users hold themselves: the dual that `sum == 0` would have.

    A row that was rewritten without its sum is taken to be in the same unit.
    """
    duals = np.array(
        [0.0 if row is None or not row.active else dual(row) for row in rows], dtype=float
    )
    if not sums:
        return duals
    with _as_variables(sums) as places:
        for constraint in users:
            for k, derivative in _derivatives(constraint.body, places):
                counted = 1.0 if constraint is rows[k] else 0.0  # its own row is in already
                duals[k] += np.array(dual(constraint), dtype=float) * (derivative - counted)
    return duals


@contextmanager
def _as_variables(costs: Sequence[Any]) -> Iterator[dict[int, int]]:
    """Stand a variable in for each expression. Yields each variable's position, by its id."""
    variables = pyo.Var(range(len(costs)), initialize=dict(enumerate(map(value_of, costs))))
    variables.construct()
    with ExitStack() as stack:
        for cost, variable in zip(costs, variables.values(), strict=True):
            stack.callback(cost.set_value, cost.arg(0))
            cost.set_value(variable)
        yield {id(variable): k for k, variable in variables.items()}


def _derivatives(expression: Any, places: dict[int, int]) -> Iterator[tuple[int, float]]:
    read = [variable for variable in variables_in(expression) if id(variable) in places]
    if not read:
        return
    parts = generate_standard_repn(expression, quadratic=False)
    linear = dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True))
    nonlinear = set(map(id, parts.nonlinear_vars))
    for variable in read:
        derivative = linear.get(id(variable), 0.0)
        if id(variable) in nonlinear:
            middle, ends = variable.value, []
            step = _STEP * max(1.0, abs(middle))
            for value in (middle + step, middle - step, middle):
                variable.value = value
                ends.append(value_of(parts.nonlinear_expr))
            derivative += (ends[0] - ends[1]) / (2 * step)
        yield places[id(variable)], float(derivative)

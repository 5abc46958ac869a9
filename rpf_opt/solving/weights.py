"""What a dollar of each block's cost counts for in the model, so that prices can be in dollars."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from rpf_opt.solving.additions import users_constraints

_STEP = 1e-6  # of a cost, for central differences


def cost_weights(
    model: Any, objective: Any, costs: Sequence[Any], dual: Callable[[Any], float | None]
) -> list[float | None]:
    """For each named expression, the growth of the minimised objective per unit of it.

    Users' constraints that read it, such as a risk measure's, count by their duals. The weight
    is 0 where the objective does not minimise it, and None where nothing reads it.
    """
    weights: list[float | None] = [None] * len(costs)
    with _as_variables(costs) as places:
        sign = 0.0 if objective is None else float(objective.sense)
        if objective is not None:
            for k, slope in _slopes(objective.expr, places):
                weights[k] = max(sign * slope, 0.0)
        held = [bool(weight) for weight in weights]
        for constraint in users_constraints(model):
            for k, slope in _slopes(constraint.body, places):
                share = -sign * (dual(constraint) or 0.0) * slope if held[k] else 0.0
                weights[k] = (weights[k] or 0.0) + share
    return weights


@contextmanager
def _as_variables(costs: Sequence[Any]) -> Iterator[dict[int, int]]:
    """Stand a variable in for each expression. Yields each variable's position, by its id."""
    variables = pyo.Var(range(len(costs)), initialize=dict(enumerate(map(pyo.value, costs))))
    variables.construct()
    with ExitStack() as stack:
        for cost, variable in zip(costs, variables.values(), strict=True):
            stack.callback(cost.set_value, cost.arg(0))
            cost.set_value(variable)
        yield {id(variable): k for k, variable in variables.items()}


def _slopes(expression: Any, places: dict[int, int]) -> Iterator[tuple[int, float]]:
    read = [variable for variable in identify_variables(expression) if id(variable) in places]
    if not read:
        return
    parts = generate_standard_repn(expression, quadratic=False)
    linear = dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True))
    curved = set(map(id, parts.nonlinear_vars))
    for variable in read:
        slope = linear.get(id(variable), 0.0)
        if id(variable) in curved:
            middle, ends = variable.value, []
            step = _STEP * max(1.0, abs(middle))
            for value in (middle + step, middle - step, middle):
                variable.value = value
                ends.append(pyo.value(parts.nonlinear_expr))
            slope += (ends[0] - ends[1]) / (2 * step)
        yield places[id(variable)], float(slope)

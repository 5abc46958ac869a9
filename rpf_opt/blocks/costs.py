"""Cost curves as Pyomo components."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from rpf_opt.grid.costs import Cost
from rpf_opt.nlp.components import index_set
from rpf_opt.nlp.roles import Role, constraints, role_of

_ON_THE_CURVE = 1e-7  # share of a cost: the solver's barrier leaves it this far above its curve


def cost_terms(
    block: Any, curves: dict[Any, Cost], powers: dict[Any, Any], statuses: Mapping[Any, Any] = {}
) -> dict[Any, Any]:
    """Each curve's cost. A piecewise linear one is a variable above each segment's line.

    `statuses` has the variable that says whether a curve's unit runs, where it may be off.
    """
    piecewise = [key for key, curve in curves.items() if len(curve.pieces) > 1]
    block.piecewise_cost = pyo.Var(index_set(piecewise))
    terms = {}
    segments: dict[Any, Any] = {}
    for key, curve in curves.items():
        lines = curve.piece_values(powers[key], statuses.get(key, 1.0))
        if len(lines) == 1:
            terms[key] = lines[0]
            continue
        terms[key] = cost = block.piecewise_cost[key]
        cost.set_value(max(curve.piece_values(powers[key].value)))
        segments |= {(*key, k): cost >= line for k, line in enumerate(lines, start=1)}
    block.cost_segment = constraints(Role.LAW, segments)
    return terms


def tighten_costs(block: Any) -> list[Any]:
    """Lower each piecewise cost onto its segments, and return those that had risen above them.

    Only an objective that minimises a cost holds it there itself.
    """
    lines, loose = defaultdict(list), []
    for (*key, _), row in getattr(block, "cost_segment", {}).items():
        if row.active and role_of(row) == Role.LAW:
            lines[tuple(key)].append(pyo.value(row.expr.args[0]))
    for key, levels in lines.items():
        cost = block.piecewise_cost[key]
        level = max([*levels, cost.lb] if cost.has_lb() else levels)
        if not cost.fixed and cost.value - level > _ON_THE_CURVE * max(1.0, abs(level)):
            cost.set_value(level, True)
            loose.append(cost)
    return loose

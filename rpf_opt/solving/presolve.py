"""A power flow by Newton's method on arrays, before any solver sees its block.

Without an objective, any point that meets every constraint is a solution. So on a large grid the
model need not be compiled at all, and with reactive limits IPOPT starts on the right side of each.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager

from rpf_opt.blocks.layout import is_learned, layout
from rpf_opt.blocks.physics import equation_parts
from rpf_opt.exact.flows import flow_solver
from rpf_opt.grid.residual import equations, generator_q
from rpf_opt.nlp.components import read, read_bounds, same_objects, write
from rpf_opt.nlp.handover import require_smooth
from rpf_opt.nlp.routes import violation
from rpf_opt.nlp.structure import active

LARGE = 500  # buses: from this size on, compiling the model for IPOPT takes most of the time
BY_NEWTON = "Newton's method succeeded"
_TOLERANCE = 1e-8  # p.u.: of the equations, and of the rest of the model at Newton's point


def start_from_flows(blocks: Sequence[Any]) -> None:
    for block in blocks:
        if layout(block).q_limits:
            _load_flow(block)


def solves_alone(model: Any, blocks: Sequence[Any]) -> bool:
    """If so, the solution is in the model."""
    if len(blocks) != 1 or active(model, pyo.Objective) or model.component_map(pyo.Suffix):
        return False
    block, own = blocks[0], layout(blocks[0])
    if own.slack is None or len(own.case.buses) < LARGE or is_learned(block):
        return False
    if not (block.exact.active and same_objects(equation_parts(block, block.exact), own.as_built)):
        return False
    require_smooth(model)
    variables = active(model, pyo.Var)
    before = [variable.value for variable in variables]
    if _load_flow(block) and _holds(model, block, variables):
        StaleFlagManager.mark_all_as_stale(delayed=True)
        return True
    write(variables, before)
    return False


def _load_flow(block: Any) -> bool:
    own = layout(block)
    assert own.slack is not None and own.task.slack is not None
    case, moved = own.case, dict(block.setpoint.items())
    given = zip(case.control_names, own.controls, strict=True)
    controls = read([moved.get(name, variable) for name, variable in given])
    if not np.isfinite(controls).all():
        return False
    solver = flow_solver(case, own.slack, own.holds_voltage)
    flows = solver.solve(controls[None], own.q_limits, alone=True)
    if np.isnan(flows.rho[0]):
        return False
    values = np.concatenate([flows.voltages[0], flows.states[0], flows.controls[0]])
    slacks = block.component(own.task.slack.name)
    variables = [*own.variables, *block.gen_q.values(), *slacks.values()]
    values = np.concatenate(
        [values, generator_q(case, values), own.task.slack.at_rest + flows.slack[0]]
    )
    free = [k for k, variable in enumerate(variables) if not variable.fixed]
    write([variables[k] for k in free], values[free])
    return True


def _holds(model: Any, block: Any, variables: list[Any]) -> bool:
    own, values, (low, high) = layout(block), read(variables), read_bounds(variables)
    if ((values < low - _TOLERANCE) | (values > high + _TOLERANCE)).any():
        return False
    residual = equations(own.case, read(own.variables)[None])[0, : len(own.residuals)]
    others = (
        each for each in active(model, pyo.Constraint) if each.parent_block() is not block.exact
    )
    return np.abs(residual).max() < _TOLERANCE and all(violation(c) < _TOLERANCE for c in others)

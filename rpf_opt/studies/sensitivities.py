"""How voltages, flows and losses move with the controls, from the exact Jacobian."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rpf_opt.errors import InputError
from rpf_opt.exact.flows import flow_solver
from rpf_opt.exact.sensitivity import equation_jacobian, term_jacobian
from rpf_opt.exact.system import System
from rpf_opt.grid.case import Case, joined_buses, require_case
from rpf_opt.grid.regulation import converter_controls, regulating
from rpf_opt.grid.residual import term_outputs
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import branch_order
from rpf_opt.grid.vectors import control_vector, decided_controls
from rpf_opt.studies.options import checks_options

_COLUMNS = 256  # solved for at once


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """In per unit and radians, with a column for each control. `losses` are the branches'."""

    vm: pd.DataFrame
    p_from: pd.DataFrame
    losses: pd.Series

    def __repr__(self) -> str:
        return f"<Sensitivities of vm, p_from and losses to {len(self.losses)} controls>"


@checks_options
def sensitivities(
    case: Case,
    *,
    controls: Any = None,
    slack: Any = None,
    hold_voltage: bool = False,
    q_limits: bool = False,
    by: str | Iterable[str] | None = None,
) -> Sensitivities:
    """Differentiate a power flow by its controls, while the slack keeps the balance.

    Where voltages are held, `gen_vref` is the voltage to hold, and a generator at a reactive limit
    stays there.

    Args:
        case: The grid, from `load_case`.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        slack: As for `PowerFlow`.
        hold_voltage: As for `PowerFlow`.
        q_limits: As for `PowerFlow`.
        by: The controls, by kind or by name, as an OPF's `decide` takes them. By default all.

    Returns:
        The tables `vm` and `p_from` and the Series `losses`, by control name, in p.u. and radians.

    Examples:
        >>> slopes = rpf.sensitivities(rpf.load_case("case9"), by="load_q")
        >>> print(slopes.vm.loc[5, "load_q[5]"] < 0)
        True
    """
    require_case(case)
    names, holds = case.control_names, bool(hold_voltage or q_limits)
    chosen = list(range(len(names))) if by is None else decided_controls(case, by)
    solver = flow_solver(case, power_slack(case, slack), holds)
    flows = solver.solve(control_vector(case, controls)[None], bool(q_limits), alone=True)
    if np.isnan(flows.rho[0]):
        raise InputError(
            f"{case.name} has no power flow at these controls; solving its PowerFlow says why"
        )
    system, point = solver.system, np.concatenate([flows.unknowns[0], flows.given[0]])
    try:
        factors = system.factorise(system.linearise(point)[1])
    except RuntimeError:
        raise InputError(f"{case.name}: the power flow is singular at this point") from None

    values, n = system.values(point), len(case.buses)
    moves = _moves(system, values, holds)[:, chosen]
    pushes = equation_jacobian(case, values, system.wires) @ moves
    p_from, p_to = _flow_jacobians(system, values)
    read = sparse.vstack(
        [sparse.eye_array(n, len(values)), p_from, (p_from + p_to).sum(axis=0)[None]], "csc"
    )
    found = (read @ moves).toarray()
    for first in range(0, len(chosen), _COLUMNS):
        part = slice(first, first + _COLUMNS)
        steps = factors.solve(pushes[:, part].toarray())[: system.voltages]
        found[:, part] -= read[:, : system.voltages] @ steps
    columns = pd.Index([names[k] for k in chosen], name="control")
    joined = joined_buses(case)
    buses = sorted([*case.buses.number.tolist(), *joined]) if joined else case.buses.number.tolist()
    rows = [case.require("bus", bus) for bus in buses]
    return Sensitivities(
        pd.DataFrame(found[rows], pd.Index(buses, name="bus"), columns),
        pd.DataFrame(found[n:-1], pd.Index(case.branches.number, name="branch"), columns),
        pd.Series(found[-1], columns, name="losses"),
    )


def _moves(system: System, values: np.ndarray, holds: bool) -> sparse.csc_array:
    """The values by the controls. A held bus follows the set point of its last source."""
    case, count = system.case, len(system.slack.shift)
    places, sizes = system.first_slack + np.arange(count), np.ones(count)
    if holds:
        sizes[converter_controls(case)] = 0.0
        supplied, gens = system.wires.supplied, len(case.generators)
        for bus, (*_, last) in regulating(case).items():
            is_held = system.first_slack + count + np.searchsorted(supplied, bus)
            if last < gens and values[is_held]:
                places[gens + last] = is_held + len(supplied)
    return sparse.csc_array((sizes, (places, np.arange(count))), shape=(len(values), count))


def _flow_jacobians(system: System, values: np.ndarray) -> list[sparse.csr_array]:
    """Of p_from and p_to, each of which is -vm times a real current."""
    terms, found = system.wires.of_kind("branch"), []
    for end in (0, 1):
        parts = []
        for term in terms:
            count, buses = len(term.rows), term.inputs[:, end]
            slopes = term_jacobian(term, values)[2 * end * count : (2 * end + 1) * count]
            current = term_outputs(term, values)[2 * end]
            own = sparse.csr_array((current, (np.arange(count), buses)), shape=slopes.shape)
            parts.append(-sparse.diags_array(values[buses]) @ slopes - own)
        found.append(sparse.vstack(parts, "csr")[branch_order(terms)])
    return found

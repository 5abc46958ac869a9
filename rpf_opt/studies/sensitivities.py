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
from rpf_opt.grid.connectivity import require_whole
from rpf_opt.grid.regulation import converter_controls, regulating
from rpf_opt.grid.residual import term_outputs
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import branch_order
from rpf_opt.grid.vectors import control_vector, decided_controls
from rpf_opt.studies.options import checks_options

# The right-hand sides that are solved for at once. They are dense, so more would take more memory.
_CONTROLS_PER_SOLVE = 256


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Derivatives in per unit and radians, by control. `losses` is the sum over all branches."""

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
        >>> derivatives = rpf.sensitivities(rpf.load_case("case9"), by="load_q")
        >>> print(derivatives.vm.loc[5, "load_q[5]"] < 0)
        True
    """
    require_case(case)
    names = case.control_names
    holds_voltage = bool(hold_voltage or q_limits)
    chosen = list(range(len(names))) if by is None else decided_controls(case, by)
    solver = flow_solver(case, power_slack(case, slack), holds_voltage)
    vector = control_vector(case, controls)
    require_whole(case, vector)
    flows = solver.solve(vector[None], bool(q_limits), alone=True)
    if np.isnan(flows.rho[0]):
        raise InputError(
            f"{case.name} has no power flow at these controls; solve its PowerFlow to see why"
        )
    point = np.concatenate([flows.unknowns[0], flows.given[0]])
    derivatives = _total_derivatives(solver.system, point, chosen, holds_voltage)

    columns = pd.Index([names[k] for k in chosen], name="control")
    buses = case.buses.number.tolist()
    if joined := joined_buses(case):
        buses = sorted([*buses, *joined])
    vm = derivatives[[case.require("bus", bus) for bus in buses]]
    p_from = derivatives[len(case.buses) : -1]
    return Sensitivities(
        pd.DataFrame(vm, pd.Index(buses, name="bus"), columns),
        pd.DataFrame(p_from, pd.Index(case.branches.number, name="branch"), columns),
        pd.Series(derivatives[-1], columns, name="losses"),
    )


def _total_derivatives(
    system: System, point: np.ndarray, chosen: list[int], holds_voltage: bool
) -> np.ndarray:
    """The derivatives of each vm, each p_from and the losses, by the chosen controls.

    For the equations g(x, u) = 0 and the outputs y(x, u), dy/du = y_u - y_x g_x^-1 g_u.
    """
    case = system.case
    try:
        factors = system.factorise(system.linearise(point)[1])
    except RuntimeError:
        raise InputError(
            f"{case.name}: the power flow is singular at this point, so it has no sensitivities"
        ) from None
    values = system.values(point)
    values_by_controls = _values_by_controls(system, values, holds_voltage)[:, chosen]
    equations_by_controls = equation_jacobian(case, values, system.wires) @ values_by_controls
    vm = sparse.eye_array(len(case.buses), len(values))
    p_from, p_to = _flow_jacobians(system, values)
    losses = (p_from + p_to).sum(axis=0)[None]
    outputs_by_values = sparse.vstack([vm, p_from, losses], "csc")

    derivatives = (outputs_by_values @ values_by_controls).toarray()
    for first in range(0, len(chosen), _CONTROLS_PER_SOLVE):
        part = slice(first, first + _CONTROLS_PER_SOLVE)
        steps = factors.solve(equations_by_controls[:, part].toarray())[: system.voltages]
        derivatives[:, part] -= outputs_by_values[:, : system.voltages] @ steps
    return derivatives


def _values_by_controls(
    system: System, values: np.ndarray, holds_voltage: bool
) -> sparse.csc_array:
    """The matrix that says which of the system's values each control sets directly.

    At a bus whose voltage is held, the last generator's `gen_vref` sets the voltage to hold.
    """
    case = system.case
    control_count = len(system.slack.shift)
    rows = system.first_slack + np.arange(control_count)
    entries = np.ones(control_count)
    if holds_voltage:
        entries[converter_controls(case)] = 0.0
        # After the controls, the values have a flag for each regulated bus, which says whether its
        # voltage is held, and then each of those buses' set point.
        regulated = system.wires.supplied
        generator_count = len(case.generators)
        for bus, sources in regulating(case).items():
            last_source = sources[-1]
            flag = system.first_slack + control_count + np.searchsorted(regulated, bus)
            if last_source < generator_count and values[flag]:
                rows[generator_count + last_source] = flag + len(regulated)
    columns = np.arange(control_count)
    return sparse.csc_array((entries, (rows, columns)), shape=(len(values), control_count))


def _flow_jacobians(system: System, values: np.ndarray) -> list[sparse.csr_array]:
    """The Jacobians of p_from and p_to, by the product rule: each is -vm times a real current."""
    terms = system.wires.of_kind("branch")
    jacobians = []
    for end in (0, 1):
        parts = []
        for term in terms:
            count = len(term.rows)
            buses = term.inputs[:, end]
            current = term_outputs(term, values)[2 * end]
            current_jacobian = term_jacobian(term, values)[2 * end * count : (2 * end + 1) * count]
            through_vm = sparse.csr_array(
                (current, (np.arange(count), buses)), shape=current_jacobian.shape
            )
            parts.append(-sparse.diags_array(values[buses]) @ current_jacobian - through_vm)
        jacobians.append(sparse.vstack(parts, "csr")[branch_order(terms)])
    return jacobians

"""AC optimal power flow."""

import warnings
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.costs import cost_terms
from rpf_opt.blocks.equipment import add_steps, bound_while_free
from rpf_opt.blocks.grid import GridBlock
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.physics import set_bounds
from rpf_opt.blocks.task import DISPATCH
from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid import limits as rules
from rpf_opt.grid.bounds import injector_bounds, operating_bounds, rated_ends
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import costs
from rpf_opt.grid.derived_laws import squared_flow
from rpf_opt.grid.flaws import require_opf_data
from rpf_opt.grid.limits import case_limits, rates_current
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.starts import rebalanced, start_voltages
from rpf_opt.grid.vectors import control_slices, decided_controls
from rpf_opt.nlp.components import between, bound, read, total, write
from rpf_opt.nlp.roles import Role, constraints, role_of


class OptimalPowerFlow(GridBlock):
    """A Pyomo block that minimises `cost`, in $/h, within the case's limits.

    The limits on `vm`, `phi`, `gen_p` and `gen_q` are those variables' bounds.

    Args:
        case: The grid, from `load_case`.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations.
        controls: A vector or `{name: value}` in p.u., in place of the case's values.
        injections: Your own powers into buses, as `{bus: p}` or `{bus: (p, q)}`. Each is a number
            or a Pyomo expression, in p.u.
        decide: The free controls, by kind ("gen_p") or by name ("gen_p[2]", "store.p"). By default
            `gen_p`, `gen_vref` and the equipment.
        branch_limit: "apparent" limits power, and "current" the rating's current at 1 p.u. The
            default is "current" for a pandapower net, and otherwise "apparent".
        objective: False adds no objective. In the penalty form, add `penalty` to yours.
        feasibility: On a surrogate: "balance" makes generation equal load and losses in each
            island, and "penalty" adds the paper's `lambda * rho` to the objective.
        penalty: That lambda, in the objective's unit; by default 1e7.
        formulation: OMLT's "full" or "reduced" space, on a surrogate.

    Examples:
        >>> m = pyo.ConcreteModel()
        >>> m.opf = rpf.OptimalPowerFlow(rpf.load_case("case9"))
        >>> round(rpf.solve(m).cost, 2)
        5296.69
        >>> m.cap = pyo.Constraint(expr=m.opf.gen_p[2] <= 1.2)
        >>> print(rpf.solve(m).generators.p_mw[2].round(3))
        120.0
    """

    cost: Annotated[pyo.Expression, "", "the generators' cost in $/h"]
    flow_limit: Annotated[pyo.Constraint, "branch, end", "the rating, on the squared flow"]
    angle_limit: Annotated[pyo.Constraint, "branch", "of a branch with a switch, while closed"]
    capability: Annotated[pyo.Constraint, "generator, side", "the P-Q curve"]
    position: Annotated[pyo.Var, "kind, number", "from 0, of equipment with a step"]
    power_factor: Annotated[pyo.Constraint, "generator", "of a dispatchable load"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        injections: Any = None,
        decide: str | Iterable[str] | None = None,
        branch_limit: str | None = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__(DISPATCH, case, surrogate, controls, injections)
        require_opf_data(self.case, with_costs=objective)
        if objective and not costs(self.case):
            raise InputError(
                f"{case.name} has no gencost; add costs, or pass objective=False and write your own"
            )
        layout(self).on_current = rates_current(self.case, branch_limit)
        decided = self._free(decide)
        if surrogate is None and controls is None:
            self._start_near_balance()
        self._add_bounds()
        warn_of_loose_limits(self.case, decided)
        add_steps(self, self.case, decided)
        self._add_flow_limits()
        self._add_angle_limits()
        self.capability = constraints(
            Role.LIMIT, self._reactive(rules.capability_curves(self.case))
        )
        self.power_factor = constraints(Role.LAW, self._reactive(rules.power_factors(self.case)))
        self._add_cost()
        self._add_physics(feasibility, penalty, formulation, decided)
        self._finish(objective, self.cost)

    def _free(self, decide: str | Iterable[str] | None) -> list[int]:
        decided = decided_controls(self.case, decide, batteries=False)
        for k in decided:
            layout(self).controls[k].unfix()
        return decided

    def _start_near_balance(self) -> None:
        own, powers = layout(self), list(self.gen_p.values())
        if not any(power.fixed for power in powers) and (start := rebalanced(self.case)):
            voltages = start_voltages(start)
            values = np.concatenate([voltages, read(own.states), start.controls])
            write(own.variables, values)
            write(list(self.gen_q.values()), generator_q(start, values))

    def _add_bounds(self) -> None:
        bounds = operating_bounds(self.case, case_limits(self.case))
        set_bounds(self, bounds)
        for name, (low, high) in bounds.items():
            variables = list(self.component(name).values())
            values, is_fixed = read(variables), [variable.fixed for variable in variables]
            write(variables, np.where(is_fixed, values, values.clip(low, high)))
        for key, ends in injector_bounds(self.case).items():
            self.injector_control[key].bounds = ends
        for control in self.case.equipment.controls:
            variable, ends = self.control(control.name), (control.low, control.high)
            if variable.fixed:
                bound_while_free(variable, *ends)
            else:
                variable.bounds = tuple(map(bound, ends))
                write([variable], [np.clip(variable.value, *ends).item()])

    def _add_flow_limits(self) -> None:
        own, branches = layout(self), self.case.branches
        positions = {number: k for k, number in enumerate(branches.number.tolist())}
        ends = {
            "from": (self.p_from, self.q_from, branches.from_bus),
            "to": (self.p_to, self.q_to, branches.to_bus),
        }
        limits = {}
        for (number, end), rating in rated_ends(self.case, case_limits(self.case)).items():
            p, q, buses = ends[end]
            vm = own.voltages[buses[positions[number]]]
            flow = squared_flow(p[number], q[number], vm, own.on_current)
            limits[number, end] = flow <= rating**2
        self.flow_limit = constraints(Role.LIMIT, limits)

    def _add_angle_limits(self) -> None:
        """Only a case with switches has the component, so the name stays free for users."""
        limits = {}
        for k, (_, middle, low, high) in rules.switched_angle_limits(self.case).items():
            limits[k] = between(
                low, *rules.angle_if_closed(self.phi[k], self.closed[k], middle), high
            )
        if self.case.equipment.of("closed"):
            self.angle_limit = constraints(Role.LIMIT, limits)

    def _reactive(self, found: dict[Any, rules.ReactiveRule]) -> dict[Any, Any]:
        p, q = list(self.gen_p.values()), list(self.gen_q.values())
        return {
            key: between(low, *rules.beyond_line(p[k], q[k], slope, origin), high)
            for key, (k, slope, origin, low, high) in found.items()
        }

    def _add_cost(self) -> None:
        curves = {(each.quantity, each.number): each for each in costs(self.case)}
        powers = {(quantity, g): self.component(quantity)[g] for quantity, g in curves}
        self.cost = pyo.Expression(expr=total(list(cost_terms(self, curves, powers).values())))


def warn_of_loose_limits(case: Case, decided: list[int]) -> None:
    causes, vref = [], control_slices(case).gen_vref
    is_held = case.buses.vm_min == case.buses.vm_max  # as at an external grid
    may_rise = [k - vref.start for k in decided if vref.start <= k < vref.stop]
    has_no_ceiling = np.isinf(case.buses.vm_max[~is_held]).all()
    if has_no_ceiling and not is_held[case.generators.bus[may_rise]].all():
        causes.append(
            "no bus has an upper voltage limit, so an OPF may raise the voltages without end; "
            "bound vm, or leave gen_vref out of decide"
        )
    if len(unclear := rules.dispatchable_loads(case, q_limits=2)):
        causes.append(
            f"generator {listing(case.generators.number[unclear])} is a dispatchable load with two "
            "non-zero Q limits, so its power factor is left free"
        )
    branches = case.branches
    if np.isfinite(branches.nominal).any() and not np.isfinite(branches.rating).any():
        causes.append(
            "no branch has a max_loading_percent, so the OPF keeps no rating, and a branch may be "
            "overloaded; set that column of the net's lines and transformers"
        )
    for cause in causes:
        warnings.warn(f"{case.name}: {cause}", CaseWarning, stacklevel=3)


def rating_limits(block: Any) -> dict[tuple[int, str], Any]:
    """The entries of `flow_limit` that still bound a squared flow from above."""
    limits = getattr(block, "flow_limit", {}).items()
    return {k: v for k, v in limits if v.active and role_of(v) == Role.LIMIT and v.has_ub()}


def angle_limits(block: Any) -> dict[int, Any]:
    """The entries of `angle_limit` that still bound the angle of a branch with a switch."""
    limits = getattr(block, "angle_limit", {}) if layout(block).case.equipment.of("closed") else {}
    return {k: row for k, row in limits.items() if row.active and role_of(row) == Role.LIMIT}

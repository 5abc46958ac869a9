"""AC optimal power flow."""

import warnings
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.grid import GridBlock, bound
from rpf_opt.blocks.layout import layout
from rpf_opt.blocks.steps import add_steps
from rpf_opt.errors import CaseWarning, InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.grid.costs import Cost, costs
from rpf_opt.grid.flaws import require_opf_data
from rpf_opt.grid.limits import case_limits, rates_current
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.starts import rebalanced, start_voltages
from rpf_opt.grid.vectors import decided_controls
from rpf_opt.nlp.components import read, total, write


class OptimalPowerFlow(GridBlock):
    """Minimise `cost` in $/h within the case's limits.

    `decide` names the free controls, by kind ("gen_p") or singly ("gen_p[2]", "battery.p"); by
    default gen_p, gen_vref and the case's taps, shifts, shunts and DC lines.
    `branch_limit` is "apparent" for power, or "current" for the rating's current at 1 p.u. The
    default is "current" for a pandapower net, and otherwise "apparent".
    """

    cost: Annotated[pyo.Expression, "", "the generators' cost in $/h"]
    flow_limit: Annotated[pyo.Constraint, "branch, end", "the rating, on the squared flow"]
    capability: Annotated[pyo.Constraint, "generator, side", "the P-Q curve"]
    position: Annotated[pyo.Var, "kind, number", "from 0, of equipment with a step"]
    power_factor: Annotated[pyo.Constraint, "generator", "of a dispatchable load"]

    def __init__(
        self,
        case: Case,
        *,
        surrogate: Any = None,
        controls: Any = None,
        decide: str | Iterable[str] | None = None,
        branch_limit: str | None = None,
        objective: bool = True,
        feasibility: str = "balance",
        penalty: float | None = None,
        formulation: str = "full",
    ) -> None:
        super().__init__("opf", case, surrogate, controls)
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
        self._warn_of_open_voltages()
        add_steps(self, self.case, decided)
        self._add_flow_limits()
        self._add_capability_curves()
        self._add_dispatchable_loads()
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
        limits = case_limits(self.case).bounds
        for name in ("vm", "phi", "gen_p", "gen_q"):
            lows, highs = (end.tolist() for end in limits[name])
            for variable, low, high in zip(self.component(name).values(), lows, highs, strict=True):
                least, most = variable.bounds
                low = low if least is None else max(low, least)
                high = high if most is None else min(high, most)
                variable.bounds = (bound(low), bound(high))
                if not variable.fixed:
                    write([variable], [min(max(variable.value, low), high)])
        for each in self.case.injectors:
            for key, ends in each.store.limits.items() if each.store else ():
                self.injector_control[each.name, key].bounds = ends
        for control in self.case.equipment.controls:
            variable, ends = self.control(control.name), (control.low, control.high)
            if not variable.fixed:  # the file's own value may lie outside the range
                variable.bounds = tuple(map(bound, ends))
                write([variable], [np.clip(variable.value, *ends).item()])

    def _warn_of_open_voltages(self) -> None:
        is_decided = not all(vref.fixed for vref in self.gen_vref.values())
        if is_decided and all(vm.ub is None for vm in self.vm.values()):
            warnings.warn(
                f"{self.case.name}: no bus has an upper voltage limit, so an OPF may raise the "
                "voltages without end; bound vm, or leave gen_vref out of decide",
                CaseWarning,
                stacklevel=3,
            )

    def _add_flow_limits(self) -> None:
        branches, own = self.case.branches, layout(self)
        limits = {}
        for k in np.flatnonzero(np.isfinite(branches.rating)).tolist():
            number, rating = int(branches.number[k]), float(branches.rating[k])
            for end, p, q, bus in (
                ("from", self.p_from, self.q_from, branches.from_bus[k]),
                ("to", self.p_to, self.q_to, branches.to_bus[k]),
            ):
                squared = p[number] ** 2 + q[number] ** 2
                load = squared / own.voltages[bus] ** 2 if own.on_current else squared
                own.squared_flows[number, end] = load
                limits[number, end] = load <= rating**2
        self.flow_limit = pyo.Constraint(list(limits), rule=limits)

    def _add_capability_curves(self) -> None:
        gens, limits = self.case.generators, {}
        for g, curve in zip(gens.number.tolist(), gens.capability.tolist(), strict=True):
            p_1, p_2, low_1, high_1, low_2, high_2 = curve
            if p_1 != p_2:
                along = (self.gen_p[g] - p_1) / (p_2 - p_1)
                limits[g, "min"] = self.gen_q[g] - along * (low_2 - low_1) >= low_1
                limits[g, "max"] = self.gen_q[g] - along * (high_2 - high_1) <= high_1
        self.capability = pyo.Constraint(list(limits), rule=limits)

    def _add_dispatchable_loads(self) -> None:
        """MATPOWER holds their power factor, which it reads from the one non-zero Q limit."""
        gens = self.case.generators
        is_load = (gens.p_min < 0) & (gens.p_max == 0) & np.isfinite(gens.p_min)
        limits = (gens.q_min != 0).astype(int) + (gens.q_max != 0)
        if (unclear := is_load & (limits == 2)).any():
            warnings.warn(
                f"{self.case.name}: generator {listing(gens.number[unclear])} is a dispatchable "
                "load with two non-zero Q limits, so its power factor is left free",
                CaseWarning,
                stacklevel=3,
            )
        laws = {}
        for k in np.flatnonzero(is_load & (limits == 1) & np.isfinite(gens.q_max - gens.q_min)):
            g, ratio = int(gens.number[k]), float((gens.q_min[k] + gens.q_max[k]) / gens.p_min[k])
            laws[g] = self.gen_q[g] == ratio * self.gen_p[g]
        self.power_factor = pyo.Constraint(list(laws), rule=laws)

    def _add_cost(self) -> None:
        curves = {(each.quantity, each.number): each for each in costs(self.case)}
        powers = {(quantity, g): self.component(quantity)[g] for quantity, g in curves}
        self.cost = pyo.Expression(expr=total(list(cost_terms(self, curves, powers).values())))


def cost_terms(block: Any, curves: dict[Any, Cost], powers: dict[Any, Any]) -> dict[Any, Any]:
    """Each curve's cost. A piecewise linear one is a variable above each segment's line."""
    block.piecewise_cost = pyo.Var([key for key, curve in curves.items() if len(curve.pieces) > 1])
    terms = {}
    segments: dict[Any, Any] = {}
    for key, curve in curves.items():
        lines = curve.piece_values(powers[key])
        if len(lines) == 1:
            terms[key] = lines[0]
            continue
        terms[key] = cost = block.piecewise_cost[key]
        cost.set_value(max(curve.piece_values(powers[key].value)))
        segments |= {(*key, k): cost >= line for k, line in enumerate(lines, start=1)}
    block.cost_segment = pyo.Constraint(list(segments), rule=segments)
    return terms


def rating_limits(block: Any) -> dict[tuple[int, str], Any]:
    """The entries of `flow_limit` that are still ratings. One with another body is the user's."""
    limits, squares = getattr(block, "flow_limit", {}), layout(block).squared_flows
    return {key: each for key, each in limits.items() if each.body is squares.get(key)}


def tighten_costs(block: Any, case: Case) -> None:
    """Lower each piecewise cost onto its curve. Only an objective that holds it does so itself."""
    curves = {(each.quantity, each.number): each for each in costs(case)}
    for (*period, quantity, g), cost in block.piecewise_cost.items():
        if not cost.fixed:
            power = block.component(quantity)[(*period, g) if period else g].value
            write([cost], [max(curves[quantity, g].piece_values(power))])

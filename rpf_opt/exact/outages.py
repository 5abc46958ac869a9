"""The exact power flow after each of some outages."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpf_opt.errors import CaseWarning, InputError
from rpf_opt.exact.flows import Flows, flow_solver
from rpf_opt.exact.nearest import least_residual
from rpf_opt.grid import columns as c
from rpf_opt.grid.bridges import Bridges, bridges_of
from rpf_opt.grid.case import Case, without_switches_of
from rpf_opt.grid.connectivity import closed_branches
from rpf_opt.grid.elements import live_bus_rows
from rpf_opt.grid.slack import Slack, weighted_slack
from rpf_opt.grid.starts import estimated_voltages
from rpf_opt.grid.switches import GeneratorSwitches, all_running, switch_values


class Outage(NamedTuple):
    element: str  # "branch" or "generator"
    position: int


class PostOutage(NamedTuple):
    """The grid after each outage, with a row to an outage, in the intact case's layout.

    The three masks mark the elements that are still in service and connected.
    """

    values: np.ndarray  # voltages, states and controls; NaN if there is no solution
    buses: np.ndarray
    branches: np.ndarray
    generators: np.ndarray


@dataclass(frozen=True, eq=False)
class OutageFlows:
    """The power flows of one condition, before and after outages. `holds` is `hold_voltage`.

    `generators` says what they give after any outage. By default they all run and droop. `moves`
    has their corrective moves after some of the outages, in p.u.
    """

    case: Case
    controls: np.ndarray
    slack: Slack
    holds: bool = False
    q_limits: bool = False
    generators: GeneratorSwitches | None = None
    moves: Mapping[Outage, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _generator_switches(self) -> GeneratorSwitches:
        return self.generators or all_running(self.case)

    @property
    def bridges(self) -> Bridges:
        return bridges_of(self.case, self.controls)

    @cached_property
    def intact(self) -> Flows:
        solver = flow_solver(self.case, self.slack, self.holds, True)
        return solver.solve(self.controls[None], self.q_limits, alone=True)

    def after(self, outages: list[Outage]) -> PostOutage:
        """Solve the power flow after each outage.

        An outage only opens switches, and a part that it cuts off stays fed in the equations and is
        masked in the result. Every row therefore has the intact grid's sparsity pattern, and all
        are solved in one batch. An outage that takes away the slack or a DC line is solved on an
        edited case instead.
        """
        case, lines, gens = self.case, self.case.branches, self.case.generators
        is_branch = np.array([each.element == "branch" for each in outages])
        positions = np.array([each.position for each in outages])
        rows = np.arange(len(outages))
        buses = np.ones((len(outages), len(case.buses)), dtype=bool)
        buses[is_branch] = ~self.bridges.cut_off(positions[is_branch])
        closed = np.ones((len(outages), len(lines)), dtype=bool)
        own = GeneratorSwitches(
            *(np.tile(each, (len(rows), 1)) for each in self._generator_switches)
        )
        ends = np.ones((len(outages), 2, len(lines)), dtype=bool)
        closed[is_branch], ends[is_branch] = self.bridges.switches(positions[is_branch])
        for each in own:
            each[rows[~is_branch], positions[~is_branch]] = 0.0
        working = (own.runs > 0) & buses[:, gens.bus]
        shares = working * self.slack.shift[: len(gens)]
        islands = np.eye(len(case.islands))[case.islands.of_bus[gens.bus]]
        converters = buses[:, np.append(case.dc_lines.from_bus, case.dc_lines.to_bus)]
        keeps_slack = (shares @ islands > 0).all(axis=1)
        in_batch = np.flatnonzero(keeps_slack & converters.all(axis=1))

        start = None if np.isnan(self.intact.rho[0]) else self.intact.unknowns[0]
        switches = switch_values(own.at(in_batch), ends[in_batch])
        controls = np.tile(self.controls, (len(in_batch), 1))
        for place, row in enumerate(in_batch.tolist() if self.moves else ()):
            controls[place, : len(gens)] += self.moves.get(outages[row], 0.0)
        flows = flow_solver(case, self.slack, self.holds, True).solve(
            controls, self.q_limits, switches, start
        )
        values = np.hstack([flows.voltages, flows.states, flows.controls])
        if len(in_batch) < len(outages):
            found, values = values, np.full((len(outages), values.shape[1]), np.nan)
            values[in_batch] = found
        for row in np.flatnonzero(np.isnan(values[:, 0])).tolist():
            # A row of the batch may have failed only in the part that is cut off.
            if row not in in_batch or not buses[row].all():
                values[row] = self._on_edited_case(outages[row], buses[row])
        closed &= closed_branches(case, self.controls)
        return PostOutage(
            values, buses, closed & buses[:, lines.from_bus] & buses[:, lines.to_bus], working
        )

    def edited(self, outage: Outage, buses: np.ndarray) -> Case | None:
        """Return the case without the lost element and the buses that it cuts off.

        It returns None if that leaves an island without a generator.
        """
        case, data = self.case, self.case.data
        bus, gen, branch = data.bus.copy(), data.gen.copy(), data.branch.copy()
        bus[live_bus_rows(data)[~buses], c.BUS_TYPE] = c.ISOLATED
        branch[case.branches.number - 1, c.BR_STATUS] = closed_branches(case, self.controls)
        settings = case.settings
        if outage.element == "branch":
            positions = self.bridges.windings.get(outage.position, [outage.position])
            lost = case.branches.number[positions]
            branch[lost - 1, c.BR_STATUS] = 0
            settings = without_switches_of(case, lost.tolist())
        else:
            gen[case.generators.number[outage.position] - 1, c.GEN_STATUS] = 0
        injectors = tuple(each for each in case.injectors if buses[case.require("bus", each.bus)])
        data = replace(data, bus=bus, gen=gen, branch=branch)
        try:
            with warnings.catch_warnings(action="ignore", category=CaseWarning):
                return replace(
                    case, data=data, injectors=injectors, settings=settings, stored_cycles=None
                )
        except InputError:
            return None

    def _indices_in_intact(self, edited: Case) -> np.ndarray:
        """Return the index of each edited voltage, state and control among the intact case's."""

        def names(case: Case) -> list[str]:
            states = [f"{each.name}:{key}" for each in case.injectors for key in each.states]
            return [*case.voltage_names, *states, *case.control_names]

        place = {name: k for k, name in enumerate(names(self.case))}
        return np.array([place[name] for name in names(edited)])

    def _on_edited_case(self, outage: Outage, buses: np.ndarray) -> np.ndarray | float:
        """Solve one outage on its own case, and return the values in the intact layout, or NaN."""
        if (edited := self.edited(outage, buses)) is None:
            return np.nan
        values = self._values_before(self.controls)
        places = self._indices_in_intact(edited)
        own = places[-len(edited.control_names) :] - (len(values) - len(self.controls))
        kept = own[: len(edited.generators)]
        generators = self._generator_switches.at(kept[None])
        slack = weighted_slack(edited, self.slack.shift[kept] * generators.runs[0])
        switches = switch_values(generators, np.ones((1, 2, len(edited.branches))))
        solver = flow_solver(edited, slack, self.holds, True)
        flows = solver.solve(self.controls[None, own], self.q_limits, switches, alone=True)
        values[places] = np.concatenate([flows.voltages[0], flows.states[0], flows.controls[0]])
        return np.nan if np.isnan(flows.rho[0]) else values

    def _values_before(self, controls: np.ndarray) -> np.ndarray:
        """Return the intact grid's voltages and states, or an estimate, with these controls."""
        intact = self.intact
        voltages = estimated_voltages(self.case) if np.isnan(intact.rho[0]) else intact.voltages[0]
        return np.concatenate([voltages, np.nan_to_num(intact.states[0]), controls])

    def residual(self, outage: Outage, buses: np.ndarray) -> tuple[Case, np.ndarray] | None:
        """Return the edited case and its least residual, at the controls from before the outage."""
        if (edited := self.edited(outage, buses)) is None:
            return None
        controls = self.controls if np.isnan(self.intact.rho[0]) else self.intact.controls[0]
        values = self._values_before(controls)[self._indices_in_intact(edited)]
        voltages = values[: len(edited.voltage_names)]
        controls = values[-len(edited.control_names) :]
        return edited, least_residual(edited, voltages, controls)

"""The grid after the loss of a branch, as a block on the intact grid's own controls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rpf_opt.blocks.grid import bound
from rpf_opt.blocks.joined import grid_variable
from rpf_opt.blocks.layout import Layout
from rpf_opt.blocks.physics import LOWEST_VM, assemble
from rpf_opt.exact.flows import flow_solver
from rpf_opt.grid import currents
from rpf_opt.grid.limits import Limits
from rpf_opt.grid.residual import generator_q
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import wiring
from rpf_opt.nlp.components import indexed, read, write

_UNKNOWNS = ("vm", "phi", "state", "slack", "gen_q")


@dataclass(eq=False)
class Security:
    own: Layout
    listed: np.ndarray  # the outages' positions, with those that split the grid
    limits: Limits  # after an outage
    load_duals: np.ndarray | float = 0.0  # what the outages add to each bus's prices of P and Q

    def stamp(self, index: int) -> bytes:
        return b""

    def fill(self, name: str, index: int, entry: Any) -> None:
        lost = self.own.case.require("branch", index)
        self.build(entry, [float(k != lost) for k in range(len(self.own.case.branches))])
        write(unknowns(entry), self.starts([lost])[0])

    def starts(self, lost: list[int]) -> np.ndarray:
        """The `unknowns` of each outage's power flow, or the intact grid's where it has none."""
        own, case = self.own, self.own.case
        intact = np.nan_to_num(read(own.variables))
        first, controls = np.split(intact, [len(own.voltages) + len(own.states)])
        like = np.concatenate([first, np.zeros(len(case.islands))])
        ends = np.arange(len(case.branches)) != np.reshape(lost, (-1, 1))
        switches = np.hstack([np.ones((len(lost), len(case.generators)), dtype=bool), ends, ends])
        solver = flow_solver(case, power_slack(case, "distributed"), False, True)
        flows = solver.solve(np.tile(controls, (len(lost), 1)), False, switches, like, True)
        found = np.where(np.isnan(flows.unknowns), like, flows.unknowns)
        values = np.hstack([found[:, : len(first)], np.tile(controls, (len(lost), 1))])
        return np.hstack([found, generator_q(case, values)])

    def build(self, block: Any, closed: list[Any]) -> None:
        """`closed` multiplies each branch's currents. An open one keeps its angle and cycles."""
        case, wires = self.own.case, wiring(self.own.case)
        variables = self._add_variables(block)
        sums, outputs = assemble(wires, variables, closed)
        block.kirchhoff = indexed(pyo.Constraint, range(len(sums)), [each == 0 for each in sums])
        supplies = zip(block.gen_q.values(), case.generators.bus, outputs["generator"], strict=True)
        laws = [q == currents.injected_power(variables[bus], *law)[1] for q, bus, law in supplies]
        block.reactive_law = indexed(pyo.Constraint, list(block.gen_q), laws)
        self._add_ratings(block, outputs["branch"])

    def _add_variables(self, block: Any) -> list[Any]:
        own, case = self.own, self.own.case
        indices: list[Any] = [case.buses.number, case.branches.number, range(len(own.states))]
        indices += [range(len(case.islands)), case.generators.number]
        for name, index in zip(_UNKNOWNS, indices, strict=True):
            block.add_component(name, grid_variable(case, name, list(map(int, index))))
        for name in ("vm", "gen_q"):
            low, high = self.limits.bounds[name]
            low = np.maximum(low, LOWEST_VM) if name == "vm" else low
            for variable, *ends in zip(block.component(name).values(), low, high, strict=True):
                variable.bounds = tuple(map(bound, ends))
        slack, controls = power_slack(case, "distributed"), list(own.controls)
        for k in slack.moved.tolist():
            controls[k] = controls[k] + float(slack.shift[k]) * block.slack[int(slack.island[k])]
        return [*block.vm.values(), *block.phi.values(), *block.state.values(), *controls]

    def _add_ratings(self, block: Any, laws: list[Any]) -> None:
        lines, ratings = self.own.case.branches, self.limits.bounds["flow"].high[0]
        vm, limits = list(block.vm.values()), {}
        for k in np.flatnonzero(np.isfinite(ratings)).tolist():
            ends = (("from", laws[k][:2], lines.from_bus[k]), ("to", laws[k][2:], lines.to_bus[k]))
            for end, (real, imaginary), bus in ends:
                current = real**2 + imaginary**2
                load = current if self.limits.on_current else current * vm[bus] ** 2
                limits[int(lines.number[k]), end] = load <= float(ratings[k]) ** 2
        block.flow_limit = pyo.Constraint(list(limits), rule=limits)


def unknowns(block: Any) -> list[Any]:
    return [variable for name in _UNKNOWNS for variable in block.component(name).values()]

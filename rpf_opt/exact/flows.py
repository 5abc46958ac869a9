"""Solve many power flows with held voltages, reactive limits or outages."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rpf_opt.exact.holding import Holding
from rpf_opt.exact.rows import RowSolver
from rpf_opt.exact.system import System, system_of
from rpf_opt.exact.variants import variant
from rpf_opt.grid.case import Case
from rpf_opt.grid.regulation import converter_controls
from rpf_opt.grid.slack import Slack
from rpf_opt.grid.switches import intact_switch_values
from rpf_opt.grid.vectors import control_slices

# For this many rounds of PV-PQ switching, all buses may switch at once, which is quick but can
# cycle. After that only the worst bus of each condition switches.
_SIMULTANEOUS_ROUNDS = 10
# A condition whose buses still switch after this many rounds counts as failed.
_MAX_SWITCHING_ROUNDS = 200


class Flows(NamedTuple):
    """The solutions, with a row for each condition. A row that fails has NaN.

    `controls` are those after the slack has acted. Where voltages or reactive powers were held,
    their `gen_vref` are those at which the case's own equations, with their droop, have the same
    solution.
    """

    voltages: np.ndarray
    states: np.ndarray
    slack: np.ndarray
    controls: np.ndarray
    rho: np.ndarray
    at_limit: np.ndarray  # by generator: 1 at its upper reactive limit, -1 at its lower
    unknowns: np.ndarray  # all unknowns of the solver's system, from which other rows can start
    given: np.ndarray  # the rest of that system's point: the controls, settings and switches


class FlowSolver:
    """With `holds`, sources hold their voltages. With `switched`, each row has its own outages."""

    def __init__(self, plain: System, holds: bool, switched: bool) -> None:
        self.case, self.holds, self.switched = plain.case, holds, switched
        self._plain = plain
        self._intact_switches = intact_switch_values(self.case)[0] if switched else np.zeros(0)
        self.system = System(self.case, plain.slack, variant(self.case, holds, switched))
        self.rows = RowSolver(self.system, self._extended)

    def _extended(self, point: np.ndarray) -> np.ndarray:
        """Extend a point of the case's own equations: all voltages held, all switches closed."""
        case, plain = self.case, self._plain
        unknowns, slacks, controls = np.split(point, [plain.first_slack, plain.size])
        on = np.ones((1, len(case.generators)), dtype=bool)
        holding = Holding(case, controls[None, control_slices(case).gen_vref], on, False)
        supplies = np.zeros(len(self.system.wires.supplied))
        settings = holding.settings(np.arange(1))[0] if self.holds else []
        switches = self._intact_switches
        return np.concatenate([unknowns, supplies, slacks, controls, settings, switches])

    def solve(
        self,
        controls: np.ndarray,
        q_limits: bool = False,
        switches: np.ndarray | None = None,
        start: np.ndarray | None = None,
        alone: bool = False,
    ) -> Flows:
        """Solve a power flow for each row of controls.

        `switches` are laid out by `switch_values`. `start` holds the unknowns that every row
        starts from. With `alone`, SciPy solves the rows one by one, in place of the compiled
        kernel.
        """
        case, system, count = self.case, self.system, len(controls)
        parts, gens = control_slices(case), len(case.generators)
        if switches is None:
            switches = np.tile(self._intact_switches, (count, 1))
        on = switches[:, :gens] > 0 if self.switched else np.ones((count, gens), dtype=bool)
        voltages, rho = np.empty((count, system.voltages)), np.empty(count)
        starts = None if start is None else start[None]
        converters = controls.shape[1] + converter_controls(case)
        holding = None
        if self.holds:
            holding = Holding(case, controls[:, parts.gen_vref], on, q_limits)
            given = np.hstack([controls, holding.settings(np.arange(count)), switches])
            given[:, converters] = 0.0  # the states of their buses supply the reactive power
        else:
            given = np.hstack([controls, switches])
        others = self.rows.solve_all(given, False, voltages, rho, starts, alone)
        unknowns = np.hstack([voltages, others])
        if holding is not None and q_limits:
            self._enforce_q_limits(holding, given, unknowns, rho, alone)
        edges = [system.voltages, self._plain.first_slack, system.first_slack]
        voltages, states, supplies, slack = np.split(unknowns, edges, axis=1)
        after = system.slack.apply(controls, slack)
        at_limit = np.zeros(on.shape, dtype=np.int8)
        if holding is not None:
            vm, q = voltages[:, case.generators.bus], holding.source_q(supplies)
            after[:, parts.gen_vref] = vm + q[:, :gens] / case.generators.k_v / vm
            after[:, converters] = q[:, gens:]
            at_limit = holding.at_limit()[:, :gens] * ~np.isnan(rho)[:, None]
        elif self.switched:
            _, droops, held_q = np.split(switches[:, : 3 * gens], 3, axis=1)
            vm = voltages[:, case.generators.bus]
            without_droop = vm + held_q / case.generators.k_v / vm
            np.copyto(after[:, parts.gen_vref], without_droop, where=droops == 0)
        return Flows(voltages, states, slack, after, rho, at_limit, unknowns, given)

    def _enforce_q_limits(
        self,
        holding: Holding,
        given: np.ndarray,
        unknowns: np.ndarray,
        rho: np.ndarray,
        alone: bool,
    ) -> None:
        """Switch buses between PV and PQ and solve again, until no bus needs to switch.

        It updates `given`, `unknowns` and `rho` in place.
        """
        system = self.system
        first_setting = len(self.case.control_names)
        settings = slice(first_setting, first_setting + 2 * len(holding.buses))
        supplies = slice(self._plain.first_slack, system.first_slack)
        rows = np.flatnonzero(~np.isnan(rho))
        one_at_a_time = np.zeros(len(rho), dtype=bool)
        for number in range(_MAX_SWITCHING_ROUNDS):
            one_at_a_time |= number >= _SIMULTANEOUS_ROUNDS
            before = holding.side.copy()
            q = unknowns[rows, supplies]
            rows = rows[holding.switch(rows, unknowns[rows], q, one_at_a_time[rows])]
            if not len(rows):
                return
            changed = given[rows]
            changed[:, settings] = holding.settings(rows)
            voltages, new_rho = np.empty((len(rows), system.voltages)), np.empty(len(rows))
            others = self.rows.solve_all(changed, False, voltages, new_rho, unknowns[rows], alone)
            solved = ~np.isnan(new_rho)
            unknowns[rows[solved]] = np.hstack([voltages, others])[solved]
            rho[rows[solved]] = new_rho[solved]
            given[rows[solved]] = changed[solved]
            # A row that fails goes back, and switches its buses one at a time. If it already did
            # so, it has no solution.
            failed = rows[~solved]
            hopeless = failed[one_at_a_time[failed]]
            holding.side[failed] = before[failed]
            one_at_a_time[failed] = True
            unknowns[hopeless], rho[hopeless] = np.nan, np.nan
            rows = np.setdiff1d(rows, hopeless)
        unknowns[rows], rho[rows] = np.nan, np.nan


def flow_solver(case: Case, slack: Slack, holds: bool, switched: bool = False) -> FlowSolver:
    return _cached(system_of(case, slack), holds, switched)


_cached = lru_cache(maxsize=8)(FlowSolver)

"""Power flows with held voltages, reactive limits or outages, for many rows."""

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
from rpf_opt.grid.vectors import control_slices

_TOGETHER, _SWITCHINGS = 10, 200  # rounds in which all buses may change at once, and all rounds


class Flows(NamedTuple):
    """A row that fails has NaN. `controls` solve the case's own equations, with their droop."""

    voltages: np.ndarray
    states: np.ndarray
    slack: np.ndarray
    controls: np.ndarray
    rho: np.ndarray
    at_limit: np.ndarray  # by generator: 1 at its upper reactive limit, -1 at its lower
    unknowns: np.ndarray  # to start other rows from
    given: np.ndarray  # what follows the unknowns in a point of the solver's system


class FlowSolver:
    def __init__(self, plain: System, holds: bool, switched: bool) -> None:
        self.case, self.holds, self.switched = plain.case, holds, switched
        self._plain = plain
        self.system = System(self.case, plain.slack, variant(self.case, holds, switched))
        self.rows = RowSolver(self.system, self._extended)

    def _extended(self, point: np.ndarray) -> np.ndarray:
        """With every voltage held and every switch closed."""
        case, plain = self.case, self._plain
        unknowns, slacks, controls = np.split(point, [plain.first_slack, plain.size])
        on = np.ones((1, len(case.generators)), dtype=bool)
        holding = Holding(case, controls[None, control_slices(case).gen_vref], on, False)
        supplies = np.zeros(len(self.system.wires.supplied))
        settings = holding.settings(np.arange(1))[0] if self.holds else []
        switches = np.ones((len(case.generators) + 2 * len(case.branches)) * self.switched)
        return np.concatenate([unknowns, supplies, slacks, controls, settings, switches])

    def solve(
        self,
        controls: np.ndarray,
        q_limits: bool = False,
        switches: np.ndarray | None = None,
        start: np.ndarray | None = None,
        alone: bool = False,
    ) -> Flows:
        """`switches` are as in `variants`. `start` has the unknowns that every row starts from."""
        case, system, count = self.case, self.system, len(controls)
        parts, gens = control_slices(case), len(case.generators)
        if switches is None:
            switches = np.ones((count, (gens + 2 * len(case.branches)) * self.switched), bool)
        on = switches[:, :gens] if self.switched else np.ones((count, gens), dtype=bool)
        voltages, rho = np.empty((count, system.voltages)), np.empty(count)
        starts = None if start is None else start[None]
        holding = Holding(case, controls[:, parts.gen_vref], on, q_limits) if self.holds else None
        settings = [] if holding is None else [holding.settings(np.arange(count))]
        given = np.hstack([controls, *settings, switches])
        converters = controls.shape[1] + converter_controls(case)
        given[:, converters[: None if self.holds else 0]] = 0.0  # their buses' states give the Q
        others = self.rows.solve_all(given, False, voltages, rho, starts, alone)
        unknowns = np.hstack([voltages, others])
        if holding is not None and q_limits:
            self._keep_limits(holding, given, unknowns, rho, alone)
        own = self._plain.first_slack
        voltages, states, supplies, slack = np.split(
            unknowns, [system.voltages, own, system.first_slack], axis=1
        )
        after, at_limit = system.slack.apply(controls, slack), np.zeros(on.shape, dtype=np.int8)
        if holding is not None:
            vm, q = voltages[:, case.generators.bus], holding.source_q(supplies)
            after[:, parts.gen_vref] = vm + q[:, :gens] / case.generators.k_v / vm
            after[:, converters] = q[:, gens:]
            at_limit = holding.at_limit()[:, :gens] * ~np.isnan(rho)[:, None]
        return Flows(voltages, states, slack, after, rho, at_limit, unknowns, given)

    def _keep_limits(
        self,
        holding: Holding,
        given: np.ndarray,
        unknowns: np.ndarray,
        rho: np.ndarray,
        alone: bool,
    ) -> None:
        """Switch buses and solve again, until each holds its voltage or cannot."""
        system, first = self.system, len(self.case.control_names)
        supplies = slice(self._plain.first_slack, system.first_slack)
        rows, singly = np.flatnonzero(~np.isnan(rho)), np.zeros(len(rho), dtype=bool)
        for number in range(_SWITCHINGS):
            singly |= number >= _TOGETHER
            before = holding.side.copy()
            rows = rows[
                holding.switch(rows, unknowns[rows], unknowns[rows, supplies], singly[rows])
            ]
            if not len(rows):
                return
            changed = given[rows]
            changed[:, first : first + 2 * len(holding.buses)] = holding.settings(rows)
            voltages, found = np.empty((len(rows), system.voltages)), np.empty(len(rows))
            others = self.rows.solve_all(changed, False, voltages, found, unknowns[rows], alone)
            good = ~np.isnan(found)
            unknowns[rows[good]], rho[rows[good]] = np.hstack([voltages, others])[good], found[good]
            given[rows[good]] = changed[good]
            # A row that fails goes back, and tries its buses one by one.
            failed, lost = rows[~good], rows[~good & singly[rows]]
            holding.side[failed], singly[failed] = before[failed], True
            unknowns[lost], rho[lost], rows = np.nan, np.nan, np.setdiff1d(rows, lost)
        unknowns[rows], rho[rows] = np.nan, np.nan


def flow_solver(case: Case, slack: Slack, holds: bool, switched: bool = False) -> FlowSolver:
    return _cached(system_of(case, slack), holds, switched)


_cached = lru_cache(maxsize=8)(FlowSolver)

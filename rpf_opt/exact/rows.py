"""Prepare a case for the kernel once, and feed it rows."""

from functools import lru_cache

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact import kernel
from rpf_opt.exact.lanes import new_memory
from rpf_opt.exact.newton import LONGEST_STEP, newton
from rpf_opt.exact.system import System, system_of
from rpf_opt.exact.tapes import make_tapes
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states, steady_states
from rpf_opt.grid.slack import Slack, power_slack
from rpf_opt.grid.vectors import start_voltages


class RowSolver:
    def __init__(self, system: System) -> None:
        self.system, case = system, system.case
        self.flat = _start(system, flat=True)
        self.reference = _reference(case)
        try:
            self.tapes = make_tapes(system, self.reference)
        except ZeroDivisionError:
            raise InputError(
                f"{case.name}: the equations are singular; does the slack act in every island?"
            ) from None
        self.shape = kernel.Shape(
            len(case.buses),
            system.voltages,
            system.first_slack,
            system.size,
            system.residuals,
            system.island_of_row,
        )

    def solve(
        self, controls: np.ndarray, least_squares: bool, voltages: np.ndarray, rho: np.ndarray
    ) -> np.ndarray:
        """Fill `voltages` and `rho`, and return the slacks. A row that fails gets NaN."""
        slacks = np.full((len(controls), len(self.system.case.islands)), np.nan)
        rho[:] = np.nan
        memory, rows = new_memory(self.tapes.slots), np.arange(len(controls))
        # A short first attempt, so that a hard row holds up no easy ones; then the hard together.
        attempts = (
            (self.reference, 12 if least_squares else 7, LONGEST_STEP, 1.0),
            (self.reference, 100 if least_squares else 20, LONGEST_STEP / 2, 1.0),
            (self.reference, 400, 0.05, 0.15) if least_squares else (self.flat, 20, 0.2, 1.0),
        )
        for start, iterations, longest_step, fraction in attempts:
            effort = kernel.Effort(iterations, longest_step, fraction, self.system.tolerance)
            task = (self.tapes, self.shape, effort, least_squares, memory, start)
            kernel.solve_rows(*task, controls, rows, voltages, slacks, rho)
            rows = rows[np.isnan(rho[rows])]
        voltages[rows] = np.nan
        return slacks

    def measure(self, voltages: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each island's generation minus load and losses, and rho."""
        case = self.system.case
        if self.system.first_slack > self.system.voltages:
            voltages = np.hstack([voltages, steady_states(case, voltages, controls)])
        balance, rho = np.empty((len(controls), len(case.islands))), np.empty(len(controls))
        memory = new_memory(self.tapes.slots)
        kernel.measure_rows(self.tapes, self.shape, memory, voltages, controls, balance, rho)
        return balance, rho


def row_solver(case: Case, slack: Slack) -> RowSolver:
    return _cached(system_of(case, slack))


_cached = lru_cache(maxsize=8)(RowSolver)


def _start(system: System, flat: bool) -> np.ndarray:
    case = system.case
    voltages, controls = start_voltages(case, flat), case.controls
    return system.point(voltages, start_states(case, voltages, controls), controls)


@lru_cache(maxsize=8)
def _reference(case: Case) -> np.ndarray:
    """Where every row starts: the case's own power flow, or failing that the file's voltages."""
    system = system_of(case, power_slack(case, "distributed"))
    start = _start(system, flat=False)
    solved = newton(system, start, iterations=15)
    if solved is None:
        return start
    solved[system.first_slack : system.size] = 0.0
    return solved

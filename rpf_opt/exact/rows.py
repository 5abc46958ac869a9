"""Prepare a case for the kernel once, and feed it rows."""

from functools import lru_cache

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact import kernel
from rpf_opt.exact.collapse import is_collapsed
from rpf_opt.exact.lanes import new_memory
from rpf_opt.exact.newton import LONGEST_STEP, newton
from rpf_opt.exact.system import System, system_of
from rpf_opt.exact.tapes import make_tapes
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states, steady_states
from rpf_opt.grid.slack import Slack, power_slack
from rpf_opt.grid.starts import sound_voltages, start_voltages

_SUSPECT = 0.9  # of the reference's lowest voltage: a row below it may be on the low branch


class RowSolver:
    def __init__(self, system: System) -> None:
        self.system, case = system, system.case
        self.sound = _start(system, sound_voltages(case))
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

        def attempt(start: np.ndarray, iterations: int, longest: float, fraction: float) -> None:
            limits = kernel.Effort(iterations, longest, fraction, self.system.tolerance)
            task = (self.tapes, self.shape, limits, least_squares, memory, start)
            kernel.solve_rows(*task, controls, rows, voltages, slacks, rho)

        # A short first attempt, so that a hard row holds up no easy ones; then the hard together.
        attempts = (
            (self.reference, 12 if least_squares else 7, LONGEST_STEP, 1.0),
            (self.reference, 100 if least_squares else 20, LONGEST_STEP / 2, 1.0),
            (self.reference, 400, 0.05, 0.15) if least_squares else (self.sound, 20, 0.2, 1.0),
        )
        for each in attempts:
            attempt(*each)
            rows = rows[np.isnan(rho[rows])]
        voltages[rows] = np.nan

        n = self.shape.buses
        lowest = voltages[:, :n].min(axis=1)
        rows = np.flatnonzero(lowest < _SUSPECT * self.reference[:n].min())
        if len(rows):
            first = voltages[rows], slacks[rows], rho[rows]
            attempt(self.sound, 40, 0.1, 1.0)
            worse = (voltages[rows, :n].min(axis=1) < lowest[rows]) | (rho[rows] > first[2] + 1e-12)
            for found, earlier in zip((voltages, slacks, rho), first, strict=True):
                found[rows[worse]] = earlier[worse]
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


def _start(system: System, voltages: np.ndarray) -> np.ndarray:
    controls = system.case.controls
    return system.point(voltages, start_states(system.case, voltages, controls), controls)


@lru_cache(maxsize=8)
def _reference(case: Case) -> np.ndarray:
    """Where every row starts: the case's own power flow, or failing that a sound start."""
    system = system_of(case, power_slack(case, "distributed"))
    usual, sound = (_start(system, each(case)) for each in (start_voltages, sound_voltages))
    for start in [sound] if np.array_equal(usual, sound) else [usual, sound]:
        solved = newton(system, start, iterations=15)
        if solved is not None and not is_collapsed(system, solved):
            solved[system.first_slack : system.size] = 0.0
            return solved
    return sound

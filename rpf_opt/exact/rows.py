"""Prepare a case for the kernel once, and feed it rows."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact.collapse import is_absurd, is_collapsed
from rpf_opt.exact.newton import LONGEST_STEP, newton
from rpf_opt.exact.system import System, system_of
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states, steady_states
from rpf_opt.grid.slack import Slack, power_slack
from rpf_opt.grid.starts import sound_voltages, start_voltages

_SUSPECT = 0.9  # of the reference's lowest voltage: a row below it may be on the low branch
_FEW, _LARGE = 4, 1000  # rows and unknowns, for which preparing the kernel costs more than it saves


class RowSolver:
    """`extend` turns a point of the case's own equations into one of `system`, if they differ."""

    def __init__(
        self, system: System, extend: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        self.system, self._extend = system, extend or (lambda point: point)
        self._is_variant = extend is not None

    @cached_property
    def reference(self) -> np.ndarray:
        return self._extend(_reference(self.system.case))

    @cached_property
    def kernel(self) -> tuple[Any, Any, Any]:
        from rpf_opt.exact.kernel import bytecode  # numba is slow to load
        from rpf_opt.exact.kernel import iterations as kernel

        system, case = self.system, self.system.case
        point, first = self.reference.copy(), system.size + len(case.control_names)
        point[first : first + len(system.wires.supplied)] = 0.5  # pivots for held buses and others
        try:
            made = bytecode.compile_system(system, point)
        except RuntimeError:
            raise InputError(
                f"{case.name}: the equations are singular; does the slack act in every island?"
            ) from None
        sizes = (system.voltages, system.first_slack, system.size, system.residuals)
        return kernel, made, kernel.Shape(len(case.buses), *sizes, system.island_of_row)

    def _start(self, voltages: Callable[[Case], np.ndarray]) -> np.ndarray:
        return self._extend(_start(self.system.case, voltages(self.system.case)))

    def solve(
        self, controls: np.ndarray, least_squares: bool, voltages: np.ndarray, rho: np.ndarray
    ) -> np.ndarray:
        """Fill `voltages` and `rho`, and return the slacks. A row that fails gets NaN."""
        others = self.solve_all(controls, least_squares, voltages, rho)
        return others[:, self.system.first_slack - self.system.voltages :]

    def solve_all(
        self,
        controls: np.ndarray,
        least_squares: bool,
        voltages: np.ndarray,
        rho: np.ndarray,
        starts: np.ndarray | None = None,
        alone: bool = False,
    ) -> np.ndarray:
        """Returns the states and the slacks. `starts` has one row of unknowns, or one for each.

        With `alone`, or for a few rows of a large grid, SciPy solves them one by one.
        """
        system, n = self.system, len(self.system.case.buses)
        others = np.full((len(controls), system.size - system.voltages), np.nan)
        outputs, rows = (voltages, others, rho), np.arange(len(controls))
        voltages[:], rho[:] = np.nan, np.nan

        def is_few() -> bool:
            return not least_squares and (alone or (len(rows) <= _FEW and system.size > _LARGE))

        if is_few():
            usual = self._start(start_voltages)[None] if starts is None else starts
            for start in (usual, self._start(sound_voltages)[None]):
                self._by_scipy(start, controls, rows, outputs, checked=True)
                if not len(rows := rows[np.isnan(rho[rows])]):
                    return others
            self._by_scipy(self.reference[None], controls, rows, outputs)
            self._forget_absurd(outputs)
            return others

        def attempt(start: np.ndarray, *effort: Any, is_hasty: bool = False) -> None:
            kernel, code, shape = self.kernel
            limits = kernel.Effort(*effort, system.tolerance, is_hasty)
            task = (code, shape, limits, least_squares, kernel.new_memory(code.slots), start)
            kernel.solve_rows(*task, controls, rows, *outputs)

        # A short first attempt, so that a hard row holds up no easy ones; then the hard together.
        usual = self.reference[None] if starts is None else np.ascontiguousarray(starts)
        attempt(usual, 40 if least_squares else 8, LONGEST_STEP, 1.0, is_hasty=True)
        for last in (False, True):
            if not least_squares:
                self._forget_absurd(outputs)
            if not len(rows := rows[np.isnan(rho[rows])]):
                break
            start = self._start(sound_voltages)[None] if last and not least_squares else usual
            if is_few():
                self._by_scipy(start, controls, rows, outputs)
            elif least_squares:
                attempt(start, *((400, 0.05, 0.15) if last else (100, LONGEST_STEP / 2, 1.0)))
            else:
                attempt(start, 20, LONGEST_STEP / 2, 1.0)
        if self._is_variant and not is_few():  # an outage may have made a shared pivot vanish
            self._by_scipy(usual, controls, rows[np.isnan(rho[rows])], outputs)

        if (is_low := voltages[:, :n] < _SUSPECT * self.reference[:n].min()).any():
            rows = np.flatnonzero(is_low.any(axis=1))
            first, sound = [each[rows] for each in outputs], self._start(sound_voltages)[None]
            if is_few():
                self._by_scipy(sound, controls, rows, outputs)
            else:
                attempt(sound, 40, 0.1, 1.0)
            is_lower = voltages[rows, :n].min(axis=1) < first[0][:, :n].min(axis=1)
            worse = is_lower | (rho[rows] > first[2] + 1e-12 * power_scale(system.case) ** 2)
            for found, earlier in zip(outputs, first, strict=True):
                found[rows[worse]] = earlier[worse]
        if not least_squares:
            self._forget_absurd(outputs)
        return others

    def _forget_absurd(self, outputs: tuple[np.ndarray, ...]) -> None:
        rows = np.flatnonzero(is_absurd(self.system.case, outputs[0]))
        for each in outputs:
            each[rows] = np.nan

    def _by_scipy(
        self,
        starts: np.ndarray,
        controls: np.ndarray,
        rows: np.ndarray,
        outputs: tuple[np.ndarray, ...],
        checked: bool = False,
    ) -> None:
        """If `checked`, a point on the low branch of the nose curve is not taken."""
        system, (voltages, others, rho) = self.system, outputs
        for row in rows.tolist():
            start = np.concatenate(
                [starts[row if len(starts) > 1 else 0, : system.size], controls[row]]
            )
            point = newton(system, start, iterations=15)
            if point is not None and not (checked and is_collapsed(system, point)):
                voltages[row], others[row] = np.split(point[: system.size], [system.voltages])
                residual = system.linearise(point)[0][: system.residuals]
                rho[row] = 0.5 * residual @ residual

    def measure(self, voltages: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each island's generation minus load and losses, and rho."""
        case, (kernel, code, shape) = self.system.case, self.kernel
        if self.system.first_slack > self.system.voltages:
            voltages = np.hstack([voltages, steady_states(case, voltages, controls)])
        balance, rho = np.empty((len(controls), len(case.islands))), np.empty(len(controls))
        memory = kernel.new_memory(code.slots)
        kernel.measure_rows(code, shape, memory, voltages, controls, balance, rho)
        return balance, rho


def row_solver(case: Case, slack: Slack) -> RowSolver:
    return _cached(system_of(case, slack))


_cached = lru_cache(maxsize=8)(RowSolver)


def _start(case: Case, voltages: np.ndarray) -> np.ndarray:
    states, slacks = start_states(case, voltages, case.controls), np.zeros(len(case.islands))
    return np.concatenate([voltages, states, slacks, case.controls])


@lru_cache(maxsize=8)
def _reference(case: Case) -> np.ndarray:
    """Where every row starts: the case's own power flow, or failing that a sound start."""
    system = system_of(case, power_slack(case, "distributed"))
    usual, sound = (_start(case, each(case)) for each in (start_voltages, sound_voltages))
    for start in [sound] if np.array_equal(usual, sound) else [usual, sound]:
        solved = newton(system, start, iterations=15)
        if solved is not None and not is_collapsed(system, solved):
            solved[system.first_slack : system.size] = 0.0
            return solved
    return sound

"""Solve many conditions of one case, each a row of controls, and retry those that fail."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact.collapse import has_overvoltage, is_collapsed
from rpf_opt.exact.newton import LONGEST_STEP, newton
from rpf_opt.exact.system import System, system_of
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import connected_controls, splits_the_grid
from rpf_opt.grid.residual import start_states, steady_states
from rpf_opt.grid.slack import Slack, power_slack
from rpf_opt.grid.starts import estimated_voltages, start_voltages

if TYPE_CHECKING:  # numba is slow to load, so the kernel is imported only when it is needed
    from rpf_opt.exact.kernel.bytecode import Bytecode
    from rpf_opt.exact.kernel.iterations import Shape

# A row with a voltage below this share of the reference point's lowest may lie on the lower half of
# the nose curve, and is solved again. A higher share would spend time on more sound rows.
_SUSPECT_VOLTAGE = 0.9
# That second solution replaces the first unless its rho is higher by more than this, in squares of
# the grid's `power_scale`. It is far above the rho that the convergence tolerance leaves.
_RHO_TOLERANCE = 1e-12
# For at most this many rows of a system with more than this many unknowns, preparing the kernel
# costs more time than it saves.
_FEW_ROWS = 4
_MANY_UNKNOWNS = 1000
# The limit on Newton's iterations in SciPy. From a good start it needs about five.
_SCIPY_ITERATIONS = 15


class _Attempt(NamedTuple):
    """One run of the kernel. The fields are those of its `NewtonOptions`."""

    iterations: int
    longest_step: float  # in p.u. or radians
    step_fraction: float = 1.0
    is_accelerated: bool = False
    first_reuses: int = 1


# The first attempt is short, so that a hard row does not hold up the easy ones in its group. The
# rows that fail are then solved together, with more iterations and shorter steps.
_POWER_FLOW_ATTEMPTS = (
    _Attempt(8, LONGEST_STEP, is_accelerated=True),
    _Attempt(20, LONGEST_STEP / 2),
    _Attempt(20, LONGEST_STEP / 2),  # this one starts from the estimated voltages
)
# Most outages move few voltages, so their first factorisation stays good for longer.
_OUTAGE_ATTEMPT = _Attempt(9, LONGEST_STEP, is_accelerated=True, first_reuses=2)
# Gauss-Newton converges only linearly where rho is above 0, so it needs more iterations.
_LEAST_SQUARES_ATTEMPTS = (
    _Attempt(40, LONGEST_STEP, is_accelerated=True),
    _Attempt(100, LONGEST_STEP / 2),
    _Attempt(400, 0.05, step_fraction=0.15),
)
# Short steps keep a row with suspect voltages on the upper half of the nose curve.
_LOW_VOLTAGE_ATTEMPT = _Attempt(40, 0.1)


class _Batch(NamedTuple):
    """The rows to solve, and the arrays that take their solutions. An unsolved row has NaN."""

    controls: np.ndarray
    least_squares: bool
    alone: bool
    voltages: np.ndarray
    others: np.ndarray  # the states and the slacks
    rho: np.ndarray

    @property
    def outputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.voltages, self.others, self.rho

    def unsolved(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.isnan(self.rho[rows])]


class RowSolver:
    """Solves a system for rows of controls, with the compiled kernel or with SciPy.

    If `system` is a variant of the case's own equations, `extend` turns a point of those into a
    point of `system`.
    """

    def __init__(
        self, system: System, extend: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        self.system = system
        self._extend = extend or (lambda point: point)
        self._has_switches = extend is not None or bool(system.case.equipment.of("closed"))

    @cached_property
    def reference(self) -> np.ndarray:
        """The point that rows start from by default, and that the kernel's pivots are chosen at."""
        return self._extend(_reference(self.system.case))

    @cached_property
    def bytecode(self) -> "Bytecode":
        from rpf_opt.exact.kernel.bytecode import compile_system

        system, case = self.system, self.system.case
        point = self.reference.copy()
        # With each bus half held, the pivots suit a bus that is held and one that is not.
        first_setting = system.size + len(case.control_names)
        point[first_setting : first_setting + len(system.wires.supplied)] = 0.5
        try:
            return compile_system(system, point)
        except RuntimeError:
            raise InputError(
                f"{case.name}: the equations are singular; does the slack act in every island?"
            ) from None

    @cached_property
    def _shape(self) -> "Shape":
        from rpf_opt.exact.kernel.iterations import Shape

        system = self.system
        sizes = (system.voltages, system.first_slack, system.size, system.residuals)
        return Shape(len(system.case.buses), *sizes, system.island_of_row)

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
        """Fill `voltages` and `rho`, and return the states and the slacks.

        With `least_squares` it minimises rho, and otherwise it solves the power flow. `starts` has
        one row of unknowns for all conditions, or one for each. With `alone`, or for a few rows of
        a large grid, SciPy solves the power flows one by one.
        """
        others = np.full((len(controls), self.system.size - self.system.voltages), np.nan)
        voltages[:], rho[:] = np.nan, np.nan
        batch = _Batch(controls, least_squares, alone, voltages, others, rho)
        if self._prefers_scipy(batch, len(controls)):
            self._solve_one_by_one(batch, starts)
        else:
            self._solve_together(batch, starts)
            self._retry_low_voltages(batch)
            self._discard_overvoltages(batch)
        self._discard_splits(batch)
        return others

    def solve_once(self, starts: np.ndarray) -> np.ndarray:
        """Run the kernel once from each of these points, and return the unknowns, or NaN."""
        count, size, voltages = len(starts), self.system.size, self.system.voltages
        outputs = (
            np.full(shape, np.nan) for shape in ((count, voltages), (count, size - voltages), count)
        )
        batch = _Batch(np.ascontiguousarray(starts[:, size:]), False, False, *outputs)
        unknowns = np.ascontiguousarray(starts[:, :size])
        self._run_kernel(batch, np.arange(count), unknowns, _POWER_FLOW_ATTEMPTS[1])
        return np.hstack([batch.voltages, batch.others])

    def _prefers_scipy(self, batch: _Batch, row_count: int) -> bool:
        if batch.least_squares:
            return False
        return batch.alone or (row_count <= _FEW_ROWS and self.system.size > _MANY_UNKNOWNS)

    def _solve_one_by_one(self, batch: _Batch, starts: np.ndarray | None) -> None:
        """Try the given start, then the estimated voltages, and last the reference point."""
        rows = np.arange(len(batch.controls))
        if starts is None:
            starts = self._start(start_voltages)[None]
        for start in (starts, self._start(estimated_voltages)[None]):
            self._run_scipy(batch, rows, start, reject_collapsed=True)
            rows = batch.unsolved(rows)
            if not len(rows):
                return
        self._run_scipy(batch, rows, self.reference[None])
        self._discard_overvoltages(batch)

    def _solve_together(self, batch: _Batch, starts: np.ndarray | None) -> None:
        """Run the kernel on all rows, and then twice more on those that failed."""
        rows = np.arange(len(batch.controls))
        starts = self.reference[None] if starts is None else np.ascontiguousarray(starts)
        first, *retries = _LEAST_SQUARES_ATTEMPTS if batch.least_squares else _POWER_FLOW_ATTEMPTS
        if self._has_switches and not batch.least_squares:
            first = _OUTAGE_ATTEMPT
        self._run_kernel(batch, rows, starts, first)
        for number, attempt in enumerate(retries, start=1):
            self._discard_overvoltages(batch)
            rows = batch.unsolved(rows)
            if not len(rows):
                break
            if number == len(retries) and not batch.least_squares:
                self._retry(batch, rows, self._start(estimated_voltages)[None], attempt)
            else:
                self._retry(batch, rows, starts, attempt)
        if self._has_switches and not self._prefers_scipy(batch, len(rows)):
            # An outage may have made one of the kernel's fixed pivots vanish. SciPy picks its own.
            self._run_scipy(batch, batch.unsolved(rows), starts)

    def _retry_low_voltages(self, batch: _Batch) -> None:
        """Solve the rows with suspect voltages again, and keep the better solution of each."""
        case = self.system.case
        n = len(case.buses)
        is_low = batch.voltages[:, :n] < _SUSPECT_VOLTAGE * self.reference[:n].min()
        if not is_low.any():
            return
        rows = np.flatnonzero(is_low.any(axis=1))
        earlier = [each[rows] for each in batch.outputs]
        earlier_voltages, _, earlier_rho = earlier
        self._retry(batch, rows, self._start(estimated_voltages)[None], _LOW_VOLTAGE_ATTEMPT)
        is_lower = batch.voltages[rows, :n].min(axis=1) < earlier_voltages[:, :n].min(axis=1)
        fits_worse = batch.rho[rows] > earlier_rho + _RHO_TOLERANCE * power_scale(case) ** 2
        is_worse = is_lower | fits_worse
        for output, before in zip(batch.outputs, earlier, strict=True):
            output[rows[is_worse]] = before[is_worse]

    def _discard_splits(self, batch: _Batch) -> None:
        """A part that open switches cut off has no slack, so no residual there means a solution."""
        controls = batch.controls[:, : len(self.system.slack.shift)]
        is_split = splits_the_grid(self.system.case, controls)
        for output in batch.outputs:
            output[is_split] = np.nan

    def _discard_overvoltages(self, batch: _Batch) -> None:
        """Mark a power flow with absurdly high voltages as unsolved."""
        if batch.least_squares:
            return
        rows = np.flatnonzero(has_overvoltage(self.system.case, batch.voltages))
        for output in batch.outputs:
            output[rows] = np.nan

    def _retry(
        self, batch: _Batch, rows: np.ndarray, starts: np.ndarray, attempt: _Attempt
    ) -> None:
        if self._prefers_scipy(batch, len(rows)):
            self._run_scipy(batch, rows, starts)
        else:
            self._run_kernel(batch, rows, starts, attempt)

    def _run_kernel(
        self, batch: _Batch, rows: np.ndarray, starts: np.ndarray, attempt: _Attempt
    ) -> None:
        from rpf_opt.exact.kernel.iterations import NewtonOptions, new_memory, solve_rows

        solve_rows(
            self.bytecode,
            self._shape,
            NewtonOptions(*attempt, tolerance=self.system.tolerance),
            batch.least_squares,
            new_memory(self.bytecode.slots),
            starts,
            batch.controls,
            rows,
            *batch.outputs,
        )

    def _run_scipy(
        self, batch: _Batch, rows: np.ndarray, starts: np.ndarray, reject_collapsed: bool = False
    ) -> None:
        system = self.system
        for row in rows.tolist():
            unknowns = starts[row if len(starts) > 1 else 0, : system.size]
            start = np.concatenate([unknowns, batch.controls[row]])
            point = newton(system, start, iterations=_SCIPY_ITERATIONS)
            if point is None or (reject_collapsed and is_collapsed(system, point)):
                continue
            batch.voltages[row] = point[: system.voltages]
            batch.others[row] = point[system.voltages : system.size]
            residual = system.linearise(point)[0][: system.residuals]
            batch.rho[row] = 0.5 * residual @ residual

    def measure(self, voltages: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each island's generation minus load and losses, and rho, at these voltages."""
        from rpf_opt.exact.kernel.iterations import measure_rows, new_memory

        case, code = self.system.case, self.bytecode
        if self.system.first_slack > self.system.voltages:
            voltages = np.hstack([voltages, steady_states(case, voltages, controls)])
        balance, rho = np.empty((len(controls), len(case.islands))), np.empty(len(controls))
        measure_rows(code, self._shape, new_memory(code.slots), voltages, controls, balance, rho)
        return balance, rho


def row_solver(case: Case, slack: Slack) -> RowSolver:
    return _cached(system_of(case, slack))


_cached = lru_cache(maxsize=8)(RowSolver)


def _start(case: Case, voltages: np.ndarray) -> np.ndarray:
    controls = connected_controls(case)
    states = start_states(case, voltages, controls)
    return np.concatenate([voltages, states, np.zeros(len(case.islands)), controls])


@lru_cache(maxsize=8)
def _reference(case: Case) -> np.ndarray:
    """Return the case's own power flow, or the estimated voltages if it has none."""
    system = system_of(case, power_slack(case, "distributed"))
    usual = _start(case, start_voltages(case))
    estimated = _start(case, estimated_voltages(case))
    starts = [estimated] if np.array_equal(usual, estimated) else [usual, estimated]
    for start in starts:
        solved = newton(system, start, iterations=_SCIPY_ITERATIONS)
        if solved is not None and not is_collapsed(system, solved):
            solved[system.first_slack : system.size] = 0.0
            return solved
    return estimated

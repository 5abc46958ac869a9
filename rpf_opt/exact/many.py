"""Solve and factorise many conditions, with SciPy or the compiled kernel, whichever is quicker."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.exact.newton import LONGEST_STEP
from rpf_opt.exact.rows import RowSolver
from rpf_opt.exact.system import System

# The number of conditions whose factors are held at once. It must equal the kernel's `LANES`, which
# is not imported here because numba is slow to load.
GROUP = 32
# The number of unknowns, over all conditions, above which the kernel is used. It is quicker than
# SciPy, but must first be loaded, and compiled once after installing.
_WORTH_THE_KERNEL = 25_000
# About this many solves with a Jacobian's factors take as long as one power flow.
_SOLVES_PER_POWER_FLOW = 20
# Newton's method on all conditions together stops after this many iterations, so that a hard one
# does not hold up the rest. The unsolved ones are tried again one by one.
_JOINT_ITERATIONS = 12
# The kernel's solutions are transposed in blocks of this many unknowns, which is 256 kB and so fits
# the processor's cache.
_TRANSPOSE_BLOCK = 1024


def is_worth_the_kernel(system: System, count: int, solves: int) -> bool:
    """Say whether to use the kernel for `count` conditions with `solves` linear solves each."""
    return (
        count > 2
        and count * system.size * (1 + solves / _SOLVES_PER_POWER_FLOW) > _WORTH_THE_KERNEL
    )


def power_flows(solver: RowSolver, starts: np.ndarray, by_kernel: bool) -> np.ndarray:
    """Solve from each row of `starts`, which is a point of the system, and return the unknowns.

    A row that fails gets NaN.
    """
    system, size = solver.system, solver.system.size
    found = np.full((len(starts), size), np.nan)
    if len(starts) and not by_kernel:
        found = _joint_newton(system, starts)
    remaining = np.flatnonzero(np.isnan(found[:, 0]))
    if len(remaining):
        voltages, rho = np.empty((len(remaining), system.voltages)), np.empty(len(remaining))
        given, unknowns = starts[remaining, size:], starts[remaining, :size]
        others = solver.solve_all(given, False, voltages, rho, unknowns, alone=not by_kernel)
        found[remaining] = np.hstack([voltages, others])
    return found


def easy_power_flows(solver: RowSolver, starts: np.ndarray, by_kernel: bool) -> np.ndarray:
    """The same without any retry, for a search that may as well pass over the hard rows."""
    return solver.solve_once(starts) if by_kernel else _joint_newton(solver.system, starts)


def _joint_newton(system: System, starts: np.ndarray) -> np.ndarray:
    """Run Newton's method on all conditions at once, with one block-diagonal Jacobian."""
    points = starts.copy()
    solved = np.full((len(starts), system.size), np.nan)
    remaining = np.arange(len(starts))
    buses = len(system.case.buses)
    with np.errstate(all="ignore"):
        for _ in range(_JOINT_ITERATIONS):
            equations, jacobian = system.linearise_all(points[remaining])
            error = np.abs(equations).max(axis=1)
            done = (error < system.tolerance) & (points[remaining, :buses].min(axis=1) > 0)
            solved[remaining[done]] = points[remaining[done], : system.size]
            unfinished = np.isfinite(error) & (error >= system.tolerance)
            if not unfinished.any():
                break
            if not unfinished.all():
                kept = np.flatnonzero(np.repeat(unfinished, system.size))
                jacobian = sparse.csc_array(jacobian[:, kept][kept])
            remaining = remaining[unfinished]
            try:
                step = (
                    splu(jacobian).solve(equations[unfinished].ravel()).reshape(len(remaining), -1)
                )
            except RuntimeError:
                break
            longest = np.abs(step[:, : system.voltages]).max(axis=1, keepdims=True)
            points[remaining, : system.size] -= step / np.maximum(1.0, longest / LONGEST_STEP)
    return solved


class RightHandSides(NamedTuple):
    """Sparse right-hand sides, with a row of `data` for each point."""

    rows: np.ndarray
    columns: np.ndarray
    data: np.ndarray
    width: int


class SciPyFactors:
    """The LU factors of the Jacobians at some points. A singular one raises RuntimeError."""

    def __init__(self, system: System, points: np.ndarray) -> None:
        self._shape = len(points), system.size
        self._factors = splu(system.linearise_all(points)[1])

    def solve(self, given: RightHandSides, wanted: np.ndarray) -> np.ndarray:
        """Return the `wanted` unknowns, indexed by point, unknown and right-hand side."""
        dense = np.zeros((*self._shape, given.width))
        dense[:, given.rows, given.columns] = given.data
        found = self._factors.solve(dense.reshape(-1, given.width)) if dense.size else dense
        return found.reshape(dense.shape)[:, wanted]

    def solve_transposed(self, given: np.ndarray) -> np.ndarray:
        return self._factors.solve(given.ravel(), "T").reshape(self._shape)


class KernelFactors:
    """The same factors in the compiled kernel, with the pivots that it chose once for the grid."""

    def __init__(self, solver: RowSolver, points: np.ndarray) -> None:
        from rpf_opt.exact.kernel.simd import new_memory  # numba is slow to load

        code = solver.bytecode
        self._code = code
        self._system = solver.system
        self._count = len(points)
        self._memory = new_memory(code.slots)
        # The lanes that are not needed repeat the last point.
        self._memory[: points.shape[1]] = points[np.minimum(np.arange(GROUP), len(points) - 1)].T
        self._run(code.linearise)
        self._run(code.factorise)

    def _run(self, routine: np.ndarray) -> None:
        from rpf_opt.exact.kernel.simd import run

        run(routine, self._code.constants, self._memory)

    def solve(self, given: RightHandSides, wanted: np.ndarray) -> np.ndarray:
        from rpf_opt.exact.kernel.simd import pruned

        code, memory, count = self._code, self._memory, self._count
        sides = np.arange(code.equations, code.step)
        is_zero, is_needed = np.zeros((2, code.slots), dtype=bool)
        is_zero[np.delete(sides, given.rows)] = True
        is_needed[code.step + wanted] = True
        routine = pruned(code.solve, is_zero, is_needed)
        read = sides[is_needed[sides]]  # `pruned` has marked the slots that the routine reads
        found = np.empty((count, given.width, len(wanted)))
        for column in range(given.width):
            memory[read] = 0.0
            in_column = given.columns == column
            memory[sides[given.rows[in_column]], :count] = given.data[:, in_column].T
            self._run(routine)
            for first in range(0, len(wanted), _TRANSPOSE_BLOCK):
                some = slice(first, first + _TRANSPOSE_BLOCK)
                found[:, column, some] = memory[code.step + wanted[some], :count].T
        return found.transpose(0, 2, 1)

    def solve_transposed(self, given: np.ndarray) -> np.ndarray:
        code, memory, system = self._code, self._memory, self._system
        memory[code.seeds] = 0.0
        memory[code.seeds, : self._count] = system.coordinates.change.T @ given.T
        self._run(code.solve_transposed)
        return memory[code.normal : code.normal + system.size, : self._count].T.copy()


def rows_per_chunk(values_per_chunk: int, values_per_row: int) -> int:
    """The number of rows to solve at once, in whole groups of the compiled solver."""
    return GROUP * max(1, values_per_chunk // (GROUP * values_per_row))

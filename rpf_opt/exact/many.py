"""Power flows of many conditions, and their Jacobians' factors, by whichever solver is quicker."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.exact.newton import LONGEST_STEP
from rpf_opt.exact.rows import RowSolver
from rpf_opt.exact.system import System

GROUP = 32  # conditions whose factors are held at once: the kernel's lanes
_WORTH_THE_KERNEL = 25_000  # unknowns in all; the kernel must be loaded, and once compiled
_SOLVES = 20  # with a Jacobian's factors, which take as long as a power flow


def is_worth_the_kernel(system: System, count: int, solves: int) -> bool:
    return count > 2 and count * system.size * (1 + solves / _SOLVES) > _WORTH_THE_KERNEL


def power_flows(solver: RowSolver, starts: np.ndarray, by_kernel: bool) -> np.ndarray:
    """From a row of the system's point for each, to its unknowns. A row that fails gets NaN."""
    system, size = solver.system, solver.system.size
    found = np.full((len(starts), size), np.nan) if by_kernel else _together(system, starts)
    if len(left := np.flatnonzero(np.isnan(found[:, 0]))):
        voltages, rho = np.empty((len(left), system.voltages)), np.empty(len(left))
        given, unknowns = starts[left, size:], starts[left, :size]
        others = solver.solve_all(given, False, voltages, rho, unknowns, alone=not by_kernel)
        found[left] = np.hstack([voltages, others])
    return found


def _together(system: System, starts: np.ndarray) -> np.ndarray:
    """Newton's method on one block-diagonal matrix."""
    points, solved = starts.copy(), np.full((len(starts), system.size), np.nan)
    left, buses = np.arange(len(starts)), len(system.case.buses)
    with np.errstate(all="ignore"):
        for _ in range(12 if len(starts) else 0):
            equations, jacobian = system.linearise_all(points[left])
            error = np.abs(equations).max(axis=1)
            done = (error < system.tolerance) & (points[left, :buses].min(axis=1) > 0)
            solved[left[done]] = points[left[done], : system.size]
            going = np.isfinite(error) & (error >= system.tolerance)
            if not going.any():
                break
            if not going.all():
                kept = np.flatnonzero(np.repeat(going, system.size))
                jacobian = sparse.csc_array(jacobian[:, kept][kept])
            left = left[going]
            try:
                step = splu(jacobian).solve(equations[going].ravel()).reshape(len(left), -1)
            except RuntimeError:
                break
            longest = np.abs(step[:, : system.voltages]).max(axis=1, keepdims=True)
            points[left, : system.size] -= step / np.maximum(1.0, longest / LONGEST_STEP)
    return solved


class Given(NamedTuple):
    """Sparse right-hand sides, with a row of `data` for each point."""

    rows: np.ndarray
    columns: np.ndarray
    data: np.ndarray
    width: int


class SciPyFactors:
    """Of the Jacobians at a group of points. It raises RuntimeError if one is singular."""

    def __init__(self, system: System, points: np.ndarray) -> None:
        self._shape = len(points), system.size
        self._factors = splu(system.linearise_all(points)[1])

    def solve(self, given: Given, wanted: np.ndarray) -> np.ndarray:
        """By point, `wanted` unknown and column."""
        dense = np.zeros((*self._shape, given.width))
        dense[:, given.rows, given.columns] = given.data
        found = self._factors.solve(dense.reshape(-1, given.width)) if dense.size else dense
        return found.reshape(dense.shape)[:, wanted]

    def solve_transposed(self, given: np.ndarray) -> np.ndarray:
        return self._factors.solve(given.ravel(), "T").reshape(self._shape)


class KernelFactors:
    """The same on the vector machine, with the pivots that it chose once for the grid."""

    def __init__(self, solver: RowSolver, points: np.ndarray) -> None:
        from rpf_opt.exact.kernel.simd import new_memory, run  # numba is slow to load

        self._system, self._count, self._memory = (
            solver.system,
            len(points),
            new_memory(solver.kernel[1].slots),
        )
        self._code = code = solver.kernel[1]
        self._run = lambda routine: run(routine, code.constants, self._memory)
        self._memory[: points.shape[1]] = points[np.minimum(np.arange(GROUP), len(points) - 1)].T
        self._run(code.linearise)
        self._run(code.factorise)

    def solve(self, given: Given, wanted: np.ndarray) -> np.ndarray:
        from rpf_opt.exact.kernel.simd import pruned

        code, memory, count = self._code, self._memory, self._count
        sides = np.arange(code.equations, code.step)
        is_zero, is_needed = np.zeros((2, code.slots), dtype=bool)
        is_zero[np.delete(sides, given.rows)] = is_needed[code.step + wanted] = True
        routine, read = pruned(code.solve, is_zero, is_needed), sides[is_needed[sides]]
        found = np.empty((count, given.width, len(wanted)))
        for column in range(given.width):
            memory[read], own = 0.0, given.columns == column
            memory[sides[given.rows[own]], :count] = given.data[:, own].T
            self._run(routine)
            for first in range(0, len(wanted), 1024):  # turned in blocks that fit the cache
                some = slice(first, first + 1024)
                found[:, column, some] = memory[code.step + wanted[some], :count].T
        return found.transpose(0, 2, 1)

    def solve_transposed(self, given: np.ndarray) -> np.ndarray:
        code, memory, system = self._code, self._memory, self._system
        memory[code.seeds] = 0.0
        memory[code.seeds, : self._count] = system.coordinates.change.T @ given.T
        self._run(code.solve_transposed)
        return memory[code.normal : code.normal + system.size, : self._count].T.copy()

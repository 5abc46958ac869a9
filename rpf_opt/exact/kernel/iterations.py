"""Newton and Gauss-Newton for many conditions, `LANES` at a time on the vector machine.

A finished lane is frozen, so that no row's answer depends on its neighbours. numba keeps this
file's compiled code until the file changes, so edit it whenever `simd` or `acceleration` does.
"""

from typing import NamedTuple

import numpy as np

from rpf_opt.exact.kernel.acceleration import extrapolate, relax, remember
from rpf_opt.exact.kernel.bytecode import Bytecode
from rpf_opt.exact.kernel.cache import compiled
from rpf_opt.exact.kernel.simd import LANES, new_memory, run

__all__ = ["Effort", "Shape", "measure_rows", "new_memory", "solve_rows"]


class Shape(NamedTuple):
    buses: int
    voltages: int
    first_slack: int
    size: int
    residuals: int
    island_of_row: np.ndarray


class Effort(NamedTuple):
    iterations: int
    longest_step: float
    fraction: float  # of the full step, at most
    tolerance: float
    is_hasty: bool  # reuse each factorisation once, or in least squares extrapolate further


@compiled
def solve_rows(
    code: Bytecode,
    shape: Shape,
    effort: Effort,
    least_squares: bool,
    memory: np.ndarray,
    starts: np.ndarray,
    controls: np.ndarray,
    rows: np.ndarray,
    voltages: np.ndarray,
    others: np.ndarray,
    rho: np.ndarray,
) -> None:
    """Solve these rows from one start, or from one each. `others` gets the states and slacks.

    A row that does not converge keeps its outputs.
    """
    size, islands = shape.size, shape.size - shape.first_slack
    error, squares, scale = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    sums, length = np.empty((2, islands, LANES)), np.ones(LANES)
    relaxed = np.ones(LANES)
    history = np.zeros((4, shape.first_slack if least_squares else 0, LANES))
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        own = rows[np.minimum(np.arange(first, first + LANES), len(rows) - 1)]
        _gather(starts, own if len(starts) > 1 else own * 0, memory[:size])
        _gather(controls, own, memory[size : size + controls.shape[1]])

        for iteration in range(effort.iterations + 1):
            # From the fourth step on, most rows have converged and need no Jacobian.
            reuses = effort.is_hasty and not least_squares and iteration % 2 == 1
            doubts = effort.is_hasty and not least_squares and iteration >= 4
            run(code.residual if reuses or doubts else code.linearise, code.constants, memory)
            _sum_of_squares(memory, code.equations, shape.residuals, squares)
            if least_squares:
                run(code.factorise, code.constants, memory)
                _keep_removable_part(code, shape, memory, sums)
            _largest(memory, code.equations, size, error)
            working = 0
            for lane in range(LANES):
                working += error[lane] >= effort.tolerance and squares[lane] < np.inf
            if not working or iteration == effort.iterations:
                break
            if not (least_squares or reuses):
                if doubts:
                    run(code.linearise, code.constants, memory)
                run(code.factorise, code.constants, memory)
            run(code.solve, code.constants, memory)
            length.fill(1.0)
            if least_squares and effort.is_hasty:
                extrapolate(memory[code.step :], history, iteration)
            elif least_squares:
                relax(memory[code.step :], history[0, : shape.voltages], relaxed, iteration >= 2)
                length[:] = relaxed
            _largest(memory, code.step, shape.voltages, scale)
            for lane in range(LANES):
                length[lane] = min(length[lane], effort.fraction, effort.longest_step / scale[lane])
                scale[lane] = length[lane] if error[lane] >= effort.tolerance else 0.0
                relaxed[lane] = length[lane]
            for k in range(shape.first_slack if least_squares else size):
                unknown, step = memory[k], memory[code.step + k]
                for lane in range(LANES):
                    step[lane] *= scale[lane]
                    unknown[lane] -= step[lane]
            if least_squares and effort.is_hasty:
                remember(memory[code.step :], history)

        _sum_of_squares(memory, code.equations, size, scale)  # NaN shows here, not in a maximum
        for lane in range(count):
            good = error[lane] < effort.tolerance and scale[lane] < np.inf
            for k in range(shape.buses):
                good &= memory[k, lane] > 0.0
            if good:
                row = rows[first + lane]
                rho[row] = 0.5 * squares[lane]
                for k in range(shape.voltages):
                    voltages[row, k] = memory[k, lane]
                for k in range(shape.voltages, size):
                    others[row, k - shape.voltages] = memory[k, lane]


@compiled
def _gather(table: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> None:
    for k in range(len(slots)):
        slot = slots[k]
        for lane in range(LANES):
            slot[lane] = table[rows[lane], k]


@compiled
def measure_rows(
    code: Bytecode,
    shape: Shape,
    memory: np.ndarray,
    unknowns: np.ndarray,
    controls: np.ndarray,
    balance: np.ndarray,
    rho: np.ndarray,
) -> None:
    """Each island's active power balance, and rho, at given voltages and states."""
    squares, sums = np.empty(LANES), np.empty((balance.shape[1], LANES))
    for first in range(0, len(controls), LANES):
        count = min(LANES, len(controls) - first)
        for lane in range(count):
            for k in range(shape.first_slack):
                memory[k, lane] = unknowns[first + lane, k]
            for k in range(controls.shape[1]):
                memory[shape.size + k, lane] = controls[first + lane, k]
        run(code.residual, code.constants, memory)
        _sum_of_squares(memory, code.equations, shape.residuals, squares)
        sums.fill(0.0)
        for bus in range(shape.buses):
            total, vm = sums[shape.island_of_row[bus]], memory[bus]
            current = memory[code.equations + bus]
            for lane in range(LANES):
                total[lane] += vm[lane] * current[lane]
        for lane in range(count):
            rho[first + lane] = 0.5 * squares[lane]
            for k in range(len(sums)):
                balance[first + lane, k] = sums[k, lane]


@compiled
def _keep_removable_part(
    code: Bytecode, shape: Shape, memory: np.ndarray, sums: np.ndarray
) -> None:
    """Leave of the equations what a step in the voltages and states can cancel.

    An island has one more equation than those unknowns, so one direction lies out of their
    reach: the left null vector of their Jacobian, which the square system's transpose gives.
    The states' own equations must hold exactly, so nothing of it remains in them.
    """
    run(code.find_normal, code.constants, memory)
    sums.fill(0.0)
    for k in range(shape.size):
        normal, equation = memory[code.normal + k], memory[code.equations + k]
        along, norm = sums[0, shape.island_of_row[k]], sums[1, shape.island_of_row[k]]
        soft = 1.0 if k < shape.residuals else 0.0
        for lane in range(LANES):
            along[lane] += normal[lane] * equation[lane]
            norm[lane] += soft * normal[lane] * normal[lane]
    for k in range(shape.residuals):
        normal, equation = memory[code.normal + k], memory[code.equations + k]
        along, norm = sums[0, shape.island_of_row[k]], sums[1, shape.island_of_row[k]]
        for lane in range(LANES):
            equation[lane] -= along[lane] / norm[lane] * normal[lane]


@compiled
def _largest(memory: np.ndarray, first: int, count: int, result: np.ndarray) -> None:
    result.fill(0.0)
    for k in range(first, first + count):
        values = memory[k]
        for lane in range(LANES):
            value = abs(values[lane])
            result[lane] = value if value > result[lane] else result[lane]


@compiled
def _sum_of_squares(memory: np.ndarray, first: int, count: int, result: np.ndarray) -> None:
    result.fill(0.0)
    for k in range(first, first + count):
        values = memory[k]
        for lane in range(LANES):
            result[lane] += values[lane] * values[lane]

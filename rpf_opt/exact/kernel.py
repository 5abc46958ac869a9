"""Newton and Gauss-Newton for many conditions, `LANES` at a time on the vector machine.

A finished lane is frozen, so a row's answer does not depend on its neighbours.
"""

from typing import NamedTuple

import numpy as np

from rpf_opt.exact.lanes import LANES, compiled, run
from rpf_opt.exact.tapes import Tapes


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


@compiled
def solve_rows(
    tapes: Tapes,
    shape: Shape,
    effort: Effort,
    least_squares: bool,
    memory: np.ndarray,
    start: np.ndarray,
    controls: np.ndarray,
    rows: np.ndarray,
    voltages: np.ndarray,
    slacks: np.ndarray,
    rho: np.ndarray,
) -> None:
    """Solve these rows from `start`. A row that does not converge keeps its outputs."""
    size, islands = shape.size, shape.size - shape.first_slack
    error, squares, scale = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    sums, length = np.empty((2, islands, LANES)), np.ones(LANES)
    previous = np.zeros((shape.voltages if least_squares else 0, LANES))
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        for k in range(size):
            for lane in range(LANES):
                memory[k, lane] = start[k]
        for lane in range(LANES):
            row = rows[first + min(lane, count - 1)]
            for k in range(controls.shape[1]):
                memory[size + k, lane] = controls[row, k]

        for iteration in range(effort.iterations + 1):
            run(tapes.linearise, tapes.constants, memory)
            _sum_of_squares(memory, tapes.equations, shape.residuals, squares)
            if least_squares:
                run(tapes.factorise, tapes.constants, memory)
                _keep_removable_part(tapes, shape, memory, sums)
            _largest(memory, tapes.equations, size, error)
            working = 0
            for lane in range(LANES):
                working += error[lane] >= effort.tolerance and squares[lane] < np.inf
            if not working or iteration == effort.iterations:
                break
            if not least_squares:
                run(tapes.factorise, tapes.constants, memory)
            run(tapes.solve, tapes.constants, memory)
            _relax(memory[tapes.step :], previous, length, least_squares and iteration >= 2)
            _largest(memory, tapes.step, shape.voltages, scale)
            for lane in range(LANES):
                length[lane] = min(length[lane], effort.fraction, effort.longest_step / scale[lane])
                scale[lane] = length[lane] if error[lane] >= effort.tolerance else 0.0
            for k in range(shape.first_slack if least_squares else size):
                unknown, step = memory[k], memory[tapes.step + k]
                for lane in range(LANES):
                    unknown[lane] -= scale[lane] * step[lane]

        _sum_of_squares(memory, tapes.equations, size, scale)  # NaN shows here, not in a maximum
        for lane in range(count):
            good = error[lane] < effort.tolerance and scale[lane] < np.inf
            for k in range(shape.buses):
                good &= memory[k, lane] > 0.0
            if good:
                row = rows[first + lane]
                rho[row] = 0.5 * squares[lane]
                for k in range(shape.voltages):
                    voltages[row, k] = memory[k, lane]
                for k in range(islands):
                    slacks[row, k] = memory[shape.first_slack + k, lane]


@compiled
def measure_rows(
    tapes: Tapes,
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
        run(tapes.residual, tapes.constants, memory)
        _sum_of_squares(memory, tapes.equations, shape.residuals, squares)
        sums.fill(0.0)
        for bus in range(shape.buses):
            total, vm = sums[shape.island_of_row[bus]], memory[bus]
            current = memory[tapes.equations + bus]
            for lane in range(LANES):
                total[lane] += vm[lane] * current[lane]
        for lane in range(count):
            rho[first + lane] = 0.5 * squares[lane]
            for k in range(len(sums)):
                balance[first + lane, k] = sums[k, lane]


@compiled
def _relax(step: np.ndarray, previous: np.ndarray, length: np.ndarray, adapt: bool) -> None:
    """Aitken's step length, from the last two steps.

    Gauss-Newton leaves out the curvature that comes with a non-zero residual. On a grid with
    very weak branches its full steps then swing ever wider.
    """
    along, norm = np.zeros(LANES), np.zeros(LANES)
    for k in range(len(previous)):
        now, before = step[k], previous[k]
        for lane in range(LANES):
            change = before[lane] - now[lane]
            along[lane] += before[lane] * change
            norm[lane] += change * change
            before[lane] = now[lane]
    for lane in range(LANES):
        estimate = length[lane] * along[lane] / norm[lane]
        length[lane] = min(1.0, max(abs(estimate), 0.01)) if adapt else 1.0


@compiled
def _keep_removable_part(tapes: Tapes, shape: Shape, memory: np.ndarray, sums: np.ndarray) -> None:
    """Leave of the equations what a step in the voltages and states can cancel.

    An island has one more equation than those unknowns, so one direction lies out of their
    reach: the left null vector of their Jacobian, which the square system's transpose gives.
    The states' own equations must hold exactly, so nothing of it remains in them.
    """
    for k in range(shape.size):
        memory[tapes.step + k].fill(1.0 if k >= shape.first_slack else 0.0)
    run(tapes.solve_transposed, tapes.constants, memory)
    sums.fill(0.0)
    for k in range(shape.size):
        normal, equation = memory[tapes.normal + k], memory[tapes.equations + k]
        along, norm = sums[0, shape.island_of_row[k]], sums[1, shape.island_of_row[k]]
        soft = 1.0 if k < shape.residuals else 0.0
        for lane in range(LANES):
            along[lane] += normal[lane] * equation[lane]
            norm[lane] += soft * normal[lane] * normal[lane]
    for k in range(shape.residuals):
        normal, equation = memory[tapes.normal + k], memory[tapes.equations + k]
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

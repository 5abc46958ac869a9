"""Newton and Gauss-Newton for many conditions, `LANES` at a time on the vector machine.

A lane that has converged takes no more steps, so that no row's answer depends on its neighbours.
numba keeps this file's compiled code until the file changes, and that code includes `simd`'s and
`acceleration`'s. So edit this file whenever you edit one of those.
"""

from typing import NamedTuple

import numpy as np

from rpf_opt.exact.kernel.acceleration import extrapolate, relax, remember
from rpf_opt.exact.kernel.bytecode import Bytecode
from rpf_opt.exact.kernel.cache import compiled
from rpf_opt.exact.kernel.simd import LANES, largest, new_memory, run, sum_of_squares

__all__ = ["NewtonOptions", "Shape", "evaluate_rows", "measure_rows", "new_memory", "solve_rows"]

# From this iteration on, most power flows have converged. An accelerated run then evaluates the
# residual alone at first, and the Jacobian only if another step is needed.
_USUALLY_CONVERGED = 4
# Rows are copied to and from this many slots at a time, which then stay in the nearest cache.
_TILE = 64


class Shape(NamedTuple):
    """The sizes of a `System`, in a form that numba can take."""

    buses: int
    voltages: int
    first_slack: int
    size: int
    residuals: int
    island_of_row: np.ndarray


class NewtonOptions(NamedTuple):
    iterations: int
    longest_step: float  # of any voltage, in p.u. or radians
    step_fraction: float  # the largest share of the full step that is taken
    # A power flow then uses each factorisation twice, and least squares uses Anderson's method.
    is_accelerated: bool
    first_reuses: int  # how many more steps the first factorisation of such a power flow serves
    tolerance: float  # on the largest equation, in p.u.


@compiled
def solve_rows(
    code: Bytecode,
    shape: Shape,
    options: NewtonOptions,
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

    The outputs of a row that does not converge are left as they were.
    """
    size, islands = shape.size, shape.size - shape.first_slack
    error, squares, scale = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    sums, length = np.empty((2, islands, LANES)), np.ones(LANES)
    relaxed, is_good = np.ones(LANES), np.zeros(LANES, dtype=np.bool_)
    history = np.zeros((4, shape.first_slack if least_squares else 0, LANES))
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        # The lanes that the last group does not need repeat its last row.
        lane_rows = rows[np.minimum(np.arange(first, first + LANES), len(rows) - 1)]
        _gather(starts, lane_rows if len(starts) > 1 else lane_rows * 0, memory[:size])
        _gather(controls, lane_rows, memory[size : size + controls.shape[1]])

        for iteration in range(options.iterations + 1):
            saves_jacobians = options.is_accelerated and not least_squares
            later = iteration - options.first_reuses
            reuses_factors = saves_jacobians and iteration > 0 and (later <= 0 or later % 2 == 0)
            expects_convergence = saves_jacobians and iteration >= _USUALLY_CONVERGED
            run(
                code.residual if reuses_factors or expects_convergence else code.linearise,
                code.constants,
                memory,
            )
            sum_of_squares(memory, code.equations, shape.residuals, squares)
            if least_squares:
                run(code.factorise, code.constants, memory)
                _keep_removable_part(code, shape, memory, sums)
            largest(memory, code.equations, size, error)
            unconverged = 0
            for lane in range(LANES):
                unconverged += error[lane] >= options.tolerance and squares[lane] < np.inf
            if not unconverged or iteration == options.iterations:
                break
            if not (least_squares or reuses_factors):
                if expects_convergence:
                    run(code.linearise, code.constants, memory)
                run(code.factorise, code.constants, memory)
            run(code.solve, code.constants, memory)

            # Choose each lane's step length, and take the step.
            length.fill(1.0)
            if least_squares and options.is_accelerated:
                extrapolate(memory[code.step :], history, iteration)
            elif least_squares:
                relax(memory[code.step :], history[0, : shape.voltages], relaxed, iteration >= 2)
                length[:] = relaxed
            largest(memory, code.step, shape.voltages, scale)
            for lane in range(LANES):
                length[lane] = min(
                    length[lane], options.step_fraction, options.longest_step / scale[lane]
                )
                scale[lane] = length[lane] if error[lane] >= options.tolerance else 0.0
                relaxed[lane] = length[lane]
            for k in range(shape.first_slack if least_squares else size):
                unknown, step = memory[k], memory[code.step + k]
                for lane in range(LANES):
                    step[lane] *= scale[lane]
                    unknown[lane] -= step[lane]
            if least_squares and options.is_accelerated:
                remember(memory[code.step :], history)

        # Copy out the converged lanes. `largest` skips a NaN, but a sum of squares shows it.
        sum_of_squares(memory, code.equations, size, scale)
        lowest = np.full(LANES, np.inf)
        for k in range(shape.buses):
            for lane in range(LANES):
                lowest[lane] = min(lowest[lane], memory[k, lane])
        for lane in range(count):
            good = error[lane] < options.tolerance and scale[lane] < np.inf
            is_good[lane] = good and lowest[lane] > 0.0
            if is_good[lane]:
                rho[lane_rows[lane]] = 0.5 * squares[lane]
        lanes = np.flatnonzero(is_good[:count])
        _scatter(memory[: shape.voltages], lanes, lane_rows, voltages)
        _scatter(memory[shape.voltages : size], lanes, lane_rows, others)


@compiled
def _gather(table: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> None:
    """Copy one row of the table into each lane of the slots."""
    for first in range(0, len(slots), _TILE):
        for lane in range(LANES):
            row = table[rows[lane]]
            for k in range(first, min(first + _TILE, len(slots))):
                slots[k, lane] = row[k]


@compiled
def _scatter(slots: np.ndarray, lanes: np.ndarray, rows: np.ndarray, table: np.ndarray) -> None:
    """Copy each of these lanes of the slots into its row of the table."""
    for first in range(0, len(slots), _TILE):
        for lane in lanes:
            row = table[rows[lane]]
            for k in range(first, min(first + _TILE, len(slots))):
                row[k] = slots[k, lane]


@compiled
def evaluate_rows(
    routine: np.ndarray,
    constants: np.ndarray,
    memory: np.ndarray,
    values: np.ndarray,
    inputs: int,
    outputs: np.ndarray,
) -> None:
    """Run a routine on the first `inputs` values of each row. It fills the slots after them."""
    for first in range(0, len(values), LANES):
        rows = np.minimum(np.arange(first, first + LANES), len(values) - 1)
        _gather(values, rows, memory[:inputs])
        run(routine, constants, memory)
        lanes = np.arange(min(LANES, len(values) - first))
        _scatter(memory[inputs : inputs + outputs.shape[1]], lanes, rows, outputs)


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
    """Fill in each island's active power balance, and rho, at given voltages and states."""
    squares, sums = np.empty(LANES), np.empty((balance.shape[1], LANES))
    for first in range(0, len(controls), LANES):
        count = min(LANES, len(controls) - first)
        for lane in range(count):
            for k in range(shape.first_slack):
                memory[k, lane] = unknowns[first + lane, k]
            for k in range(controls.shape[1]):
                memory[shape.size + k, lane] = controls[first + lane, k]
        run(code.residual, code.constants, memory)
        sum_of_squares(memory, code.equations, shape.residuals, squares)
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
    """Project the equations onto the part that a step in the voltages and states can cancel.

    An island has one more equation than those unknowns, so one direction lies out of their reach.
    It is the left null vector of their Jacobian, which a solve with the square system's transpose
    gives. The states' equations must hold exactly, so the projection leaves them whole.
    """
    run(code.find_normal, code.constants, memory)
    sums.fill(0.0)
    for k in range(shape.size):
        normal, equation = memory[code.normal + k], memory[code.equations + k]
        along, norm = sums[0, shape.island_of_row[k]], sums[1, shape.island_of_row[k]]
        in_residual = 1.0 if k < shape.residuals else 0.0
        for lane in range(LANES):
            along[lane] += normal[lane] * equation[lane]
            norm[lane] += in_residual * normal[lane] * normal[lane]
    for k in range(shape.residuals):
        normal, equation = memory[code.normal + k], memory[code.equations + k]
        along, norm = sums[0, shape.island_of_row[k]], sums[1, shape.island_of_row[k]]
        for lane in range(LANES):
            equation[lane] -= along[lane] / norm[lane] * normal[lane]

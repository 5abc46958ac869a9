"""Turn a system's formulas and its elimination plan into tapes for the vector machine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpf_opt.exact.elimination import Pivot, plan_elimination
from rpf_opt.exact.lanes import CODE
from rpf_opt.exact.system import Part, System
from rpf_opt.grid.formula import Formula

_SUBTRACT_PRODUCT, _MUL = CODE["subtract_product"], CODE["mul"]


class Tapes(NamedTuple):
    """Memory holds the point, then the areas that start at the slots named here."""

    constants: np.ndarray
    residual: np.ndarray  # point -> equations
    linearise: np.ndarray  # point -> equations and matrix
    factorise: np.ndarray  # matrix -> its LU factors, in place
    solve: np.ndarray  # equations -> step
    solve_transposed: np.ndarray  # step -> normal
    equations: int
    step: int
    normal: int
    slots: int


def make_tapes(system: System, point: np.ndarray) -> Tapes:
    """The pivots suit the Jacobian at `point`."""
    size = system.size
    equations, step, normal, matrix = (len(point) + k * size for k in range(4))
    plan = plan_elimination(system.linearise(point)[1])
    slot: dict[tuple[int, int], int] = {}
    for row, column, below, right in plan:
        for entry in ((row, column), *((i, column) for i in below), *((row, j) for j in right)):
            slot[entry] = matrix + len(slot)
    registers = matrix + len(slot)

    constants: list[float] = [0.0]
    residual, linearise = [], []
    for part in system.parts:
        entries = zip(
            part.entry_rows.ravel().tolist(), part.entry_columns.ravel().tolist(), strict=True
        )
        places = np.array([slot.get(entry, -1) for entry in entries], dtype=np.int64)
        targets = np.hstack([equations + part.rows, places.reshape(part.entry_rows.shape)])
        linearise.append(_tile(part, targets, registers, constants))
        residual.append(_tile(part, equations + part.rows, registers, constants))
    longest = max(
        p.formula.arguments + len(p.formula.constants + p.formula.steps) for p in system.parts
    )
    sums = np.arange(equations, step)
    return Tapes(
        np.array(constants),
        _summed(np.vstack(residual), sums),
        _summed(np.vstack(linearise), np.concatenate([sums, np.arange(matrix, registers)])),
        _tape(_factorise(plan, slot)),
        _tape(_solve(plan, slot, equations, step)),
        _tape(_solve_transposed(plan, slot, step, normal)),
        equations,
        step,
        normal,
        registers + longest,
    )


def _tape(instructions: object) -> np.ndarray:
    return np.array(instructions, dtype=np.uint32).reshape(-1, 4)


def _needed(formula: Formula) -> set[int]:
    needed, first = set(formula.outputs), formula.arguments + len(formula.constants)
    for k in reversed(range(len(formula.steps))):
        if first + k in needed:
            needed.update(formula.steps[k][1:])
    return needed


def _tile(part: Part, targets: np.ndarray, registers: int, constants: list[float]) -> np.ndarray:
    """The formula's instructions, once for each element. Output k is added to `targets[:, k]`."""
    formula = replace(part.formula, outputs=part.formula.outputs[: targets.shape[1]])
    count, inputs, needed = len(targets), part.inputs.shape[1], _needed(formula)

    def place(value: int) -> np.ndarray | int:
        return part.inputs[:, value] if value < inputs else registers + value

    rows: list[tuple] = []
    given = [*part.parameters.T, *([value] for value in formula.constants)]
    for value, numbers in enumerate(given, start=inputs):
        if value in needed:
            rows.append(
                (CODE["constant"], place(value), len(constants) + np.arange(len(numbers)), 0)
            )
            constants.extend(numbers)
    for value, (name, a, b) in enumerate(formula.steps, start=inputs + len(given)):
        if value in needed:
            rows.append((CODE[name], place(value), place(a), place(b)))
    for value, target in zip(formula.outputs, targets.T, strict=True):
        rows.append((CODE["accumulate"], target, place(value), 0))
    tape = np.empty((count, len(rows), 4), dtype=np.int64)
    for k, row in enumerate(rows):
        for field, content in enumerate(row):
            tape[:, k, field] = content
    return tape[tape[:, :, 1] >= 0]


def _summed(tape: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Let the first term of each sum overwrite it, and clear the sums that have no term."""
    adding = np.flatnonzero(tape[:, 0] == CODE["accumulate"])
    written, first = np.unique(tape[adding, 1], return_index=True)
    tape[adding[first], 0] = CODE["copy"]
    clear = [(CODE["constant"], empty, 0, 0) for empty in np.setdiff1d(sums, written).tolist()]
    return np.vstack([_tape(tape), _tape(clear)])


def _factorise(plan: list[Pivot], slot: dict[tuple[int, int], int]) -> list[tuple[int, ...]]:
    """Leaves 1 / pivot on the diagonal, and L's multipliers below it."""
    tape: list[tuple[int, ...]] = []
    for row, column, below, right in plan:
        pivot, upper = slot[row, column], [(j, slot[row, j]) for j in right]
        tape.append((CODE["inv"], pivot, pivot, 0))
        for i in below:
            lower = slot[i, column]
            tape.append((_MUL, lower, lower, pivot))
            tape += [(_SUBTRACT_PRODUCT, slot[i, j], lower, entry) for j, entry in upper]
    return tape


def _solve(
    plan: list[Pivot], slot: dict[tuple[int, int], int], given: int, result: int
) -> list[tuple[int, ...]]:
    tape: list[tuple[int, ...]] = []
    for row, column, below, _ in plan:
        tape += [(_SUBTRACT_PRODUCT, given + i, slot[i, column], given + row) for i in below]
    for row, column, _, right in reversed(plan):
        tape += [(_SUBTRACT_PRODUCT, given + row, slot[row, j], result + j) for j in right]
        tape.append((_MUL, result + column, given + row, slot[row, column]))
    return tape


def _solve_transposed(
    plan: list[Pivot], slot: dict[tuple[int, int], int], given: int, result: int
) -> list[tuple[int, ...]]:
    tape: list[tuple[int, ...]] = []
    for row, column, _, right in plan:
        tape.append((_MUL, result + row, given + column, slot[row, column]))
        tape += [(_SUBTRACT_PRODUCT, given + j, slot[row, j], result + row) for j in right]
    for row, column, below, _ in reversed(plan):
        tape += [(_SUBTRACT_PRODUCT, result + row, slot[i, column], result + i) for i in below]
    return tape

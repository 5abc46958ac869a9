"""Turn a system's formulas and its elimination plan into routines for the vector machine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.exact.angles import Coordinates
from rpf_opt.exact.kernel.elimination import plan_elimination
from rpf_opt.exact.kernel.lu_bytecode import LuBytecode, instructions
from rpf_opt.exact.kernel.simd import CODE
from rpf_opt.exact.system import Part, System
from rpf_opt.grid.formula import Formula

# A temporary operation code for "subtract from the target". `_finish_sums` replaces it.
_DEDUCT = -1


class Bytecode(NamedTuple):
    """A system's routines, and the layout of the memory that they work on.

    A slot holds one value for each lane. The memory starts with the system's point, and
    `equations`, `step` and `normal` are the first slots of those vectors.
    """

    constants: np.ndarray
    residual: np.ndarray  # evaluates the equations at the point
    linearise: np.ndarray  # evaluates the equations and their Jacobian
    factorise: np.ndarray  # replaces the Jacobian by its LU factors
    solve: np.ndarray  # computes Newton's step from the equations
    find_normal: np.ndarray  # computes `normal`, which is orthogonal to all columns but the slacks'
    solve_transposed: np.ndarray  # solves with the transpose, from `seeds` into `normal`
    seeds: np.ndarray  # the slots of that solve's right-hand side, in bus angles
    equations: int
    step: int
    normal: int
    slots: int  # the size of the memory


class _Sums(NamedTuple):
    """For each element, output `outputs[k]` is added to `targets[:, k]`, or taken from it."""

    outputs: np.ndarray
    targets: np.ndarray  # an output with a target of -1 is dropped
    negative: np.ndarray


def compile_system(system: System, point: np.ndarray) -> Bytecode:
    """Translate a system into routines, with pivots that suit the Jacobian at `point`."""
    size = system.size
    coordinates = system.coordinates
    equations, step, normal, angles, matrix = (len(point) + k * size for k in range(5))
    entries = [_entries(part, coordinates) for part in system.parts]
    rows, columns = (np.concatenate([each[k].ravel() for each in entries]) for k in (0, 1))
    kept = columns >= 0
    pattern = sparse.csc_array((np.ones(kept.sum()), (rows[kept], columns[kept])), (size, size))
    jacobian = sparse.csc_array(system.linearise(point)[1] @ coordinates.change)
    factors = LuBytecode(plan_elimination(jacobian, pattern, coordinates.first), matrix)
    registers = matrix + factors.count

    constants: list[float] = [0.0, 1.0]
    residual, linearise = [], []
    for part, (rows, columns, outputs, negative) in zip(system.parts, entries, strict=True):
        count = part.rows.shape[1]
        values = _Sums(np.arange(count), equations + part.rows, np.zeros(count, dtype=bool))
        derivatives = _Sums(count + outputs, factors.slots(rows, columns), negative)
        both = _Sums(
            *(np.concatenate(pair, axis=-1) for pair in zip(values, derivatives, strict=True))
        )
        linearise.append(_element_instructions(part, both, registers, constants))
        residual.append(_element_instructions(part, values, registers, constants))
    longest = max(
        p.formula.arguments + len(p.formula.constants + p.formula.steps) for p in system.parts
    )
    sums, each = np.arange(equations, step), np.arange(size)
    found, to_step = _to_step(system, step, angles)
    is_slack = np.isin(each, coordinates.places[system.first_slack :, 0])
    seed = instructions(CODE["constant"], found, is_slack, 0)
    transposed = factors.solve_transposed(found, normal + each)
    jacobian_slots = np.arange(matrix, registers)
    return Bytecode(
        constants=np.array(constants),
        residual=_finish_sums(np.vstack(residual), sums),
        linearise=_finish_sums(np.vstack(linearise), np.concatenate([sums, jacobian_slots])),
        factorise=factors.factorise(),
        solve=np.vstack([factors.solve(sums, found), to_step]),
        find_normal=np.vstack([seed, transposed]),
        solve_transposed=transposed,
        seeds=found,
        equations=equations,
        step=step,
        normal=normal,
        slots=registers + longest,
    )


def _entries(part: Part, coordinates: Coordinates) -> tuple[np.ndarray, ...]:
    """Return a part's entries of the Jacobian in bus angles.

    They are the rows and the columns for each element, then which of the formula's derivatives each
    entry takes, and whether it is negated.
    """
    columns = np.where(
        part.entry_columns[..., None] < 0, -1, coordinates.places[part.entry_columns]
    )
    columns[
        np.isin(part.entry_rows, coordinates.cycles), :2
    ] = -1  # bus angles cancel round a cycle
    outputs, kinds = np.nonzero((columns >= 0).any(axis=0))
    negative = np.take(coordinates.SIGNS, kinds) < 0
    return part.entry_rows[:, outputs], columns[:, outputs, kinds], outputs, negative


def _to_step(system: System, step: int, angles: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the slots of the solution in bus angles, and the routine for the branch angles."""
    places, unknowns = system.coordinates.places, np.arange(system.size)
    is_angle = (unknowns >= len(system.case.buses)) & (unknowns < system.voltages)
    slots = angles + unknowns
    slots[places[~is_angle, 0]] = step + unknowns[~is_angle]
    unused = angles + places[0, 0]  # it holds 0
    to_bus, from_bus, extra = np.where(places[is_angle] < 0, unused, slots[places[is_angle]]).T
    phi, closes = step + unknowns[is_angle], extra != unused
    differences = instructions(CODE["sub"], phi, to_bus, from_bus)
    additions = instructions(CODE["accumulate"], phi[closes], extra[closes], 0)
    return slots, np.vstack([differences, additions])


def _needed_values(formula: Formula) -> set[int]:
    """Return the numbers of the values that the formula's outputs depend on."""
    needed, first = set(formula.outputs), formula.arguments + len(formula.constants)
    for k in reversed(range(len(formula.steps))):
        if first + k in needed:
            needed.update(formula.steps[k][1:])
    return needed


def _element_instructions(
    part: Part, sums: _Sums, registers: int, constants: list[float]
) -> np.ndarray:
    """Repeat the formula's instructions for each element, and add its numbers to `constants`."""
    formula = replace(part.formula, outputs=tuple(part.formula.outputs[k] for k in sums.outputs))
    count, inputs = len(sums.targets), part.inputs.shape[1]
    needed = _needed_values(formula)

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
    for value, target, negative in zip(formula.outputs, sums.targets.T, sums.negative, strict=True):
        rows.append((_DEDUCT if negative else CODE["accumulate"], target, place(value), 0))
    routine = np.empty((count, len(rows), 4), dtype=np.int32)
    for k, row in enumerate(rows):
        for field, content in enumerate(row):
            routine[:, k, field] = content
    return routine[routine[:, :, 1] >= 0]


def _finish_sums(routine: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Let the first term of each sum overwrite it, and clear the sums that have no term."""
    terms = np.flatnonzero((routine[:, 0] == CODE["accumulate"]) | (routine[:, 0] == _DEDUCT))
    written, first = np.unique(routine[terms, 1], return_index=True)
    first = terms[first]
    routine[first, 0] = np.where(routine[first, 0] == _DEDUCT, CODE["neg"], CODE["copy"])
    deductions = routine[routine[:, 0] == _DEDUCT]
    routine[routine[:, 0] == _DEDUCT] = instructions(CODE["sub"], *deductions[:, [1, 1, 2]].T)
    clear = instructions(CODE["constant"], np.setdiff1d(sums, written), 0, 0)
    return np.vstack([routine.astype(np.uint32), clear])

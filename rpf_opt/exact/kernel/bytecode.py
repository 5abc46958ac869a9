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

_DEDUCT = -1  # until `_summed` has made it a subtraction


class Bytecode(NamedTuple):
    """Memory holds the point, then the areas that start at the slots named here."""

    constants: np.ndarray
    residual: np.ndarray  # point -> equations
    linearise: np.ndarray  # point -> equations and matrix
    factorise: np.ndarray  # matrix -> its LU factors, in place
    solve: np.ndarray  # equations -> step
    find_normal: np.ndarray  # -> normal, which is orthogonal to all columns but the slacks'
    solve_transposed: np.ndarray  # the slots `seeds`, in bus angles -> normal
    seeds: np.ndarray
    equations: int
    step: int
    normal: int
    slots: int


class _Sums(NamedTuple):
    """For each element, output `outputs[k]` is added to `targets[:, k]`, or taken from it."""

    outputs: np.ndarray
    targets: np.ndarray  # -1: nowhere
    negative: np.ndarray


def compile_system(system: System, point: np.ndarray) -> Bytecode:
    """The pivots suit the Jacobian at `point`."""
    size, at = system.size, system.coordinates
    equations, step, normal, angles, matrix = (len(point) + k * size for k in range(5))
    entries = [_entries(part, at) for part in system.parts]
    rows, columns = (np.concatenate([each[k].ravel() for each in entries]) for k in (0, 1))
    kept = columns >= 0
    pattern = sparse.csc_array((np.ones(kept.sum()), (rows[kept], columns[kept])), (size, size))
    jacobian = sparse.csc_array(system.linearise(point)[1] @ at.change)
    factors = LuBytecode(plan_elimination(jacobian, pattern, at.first), matrix)
    registers = matrix + factors.count

    constants: list[float] = [0.0, 1.0]
    residual, linearise = [], []
    for part, (rows, columns, outputs, negative) in zip(system.parts, entries, strict=True):
        count = part.rows.shape[1]
        values = _Sums(np.arange(count), equations + part.rows, np.zeros(count, dtype=bool))
        slopes = _Sums(count + outputs, factors.slots(rows, columns), negative)
        both = _Sums(*(np.concatenate(pair, axis=-1) for pair in zip(values, slopes, strict=True)))
        linearise.append(_tile(part, both, registers, constants))
        residual.append(_tile(part, values, registers, constants))
    longest = max(
        p.formula.arguments + len(p.formula.constants + p.formula.steps) for p in system.parts
    )
    sums, each = np.arange(equations, step), np.arange(size)
    found, to_step = _to_step(system, step, angles)
    is_slack = np.isin(each, at.places[system.first_slack :, 0])
    seed = instructions(CODE["constant"], found, is_slack, 0)
    transposed = factors.solve_transposed(found, normal + each)
    return Bytecode(
        np.array(constants),
        _summed(np.vstack(residual), sums),
        _summed(np.vstack(linearise), np.concatenate([sums, np.arange(matrix, registers)])),
        factors.factorise(),
        np.vstack([factors.solve(sums, found), to_step]),
        np.vstack([seed, transposed]),
        transposed,
        found,
        equations,
        step,
        normal,
        registers + longest,
    )


def _entries(part: Part, at: Coordinates) -> tuple[np.ndarray, ...]:
    """In bus angles: the rows and columns by element, and each one's derivative and sign."""
    columns = np.where(part.entry_columns[..., None] < 0, -1, at.places[part.entry_columns])
    columns[np.isin(part.entry_rows, at.cycles), :2] = -1  # bus angles cancel round a cycle
    outputs, kinds = np.nonzero((columns >= 0).any(axis=0))
    negative = np.take(at.SIGNS, kinds) < 0
    return part.entry_rows[:, outputs], columns[:, outputs, kinds], outputs, negative


def _to_step(system: System, step: int, angles: int) -> tuple[np.ndarray, np.ndarray]:
    """The slots of the solution in bus angles, and the routine that makes the branch angles."""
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


def _needed(formula: Formula) -> set[int]:
    needed, first = set(formula.outputs), formula.arguments + len(formula.constants)
    for k in reversed(range(len(formula.steps))):
        if first + k in needed:
            needed.update(formula.steps[k][1:])
    return needed


def _tile(part: Part, sums: _Sums, registers: int, constants: list[float]) -> np.ndarray:
    """The formula's instructions, once for each element."""
    formula = replace(part.formula, outputs=tuple(part.formula.outputs[k] for k in sums.outputs))
    count, inputs, needed = len(sums.targets), part.inputs.shape[1], _needed(formula)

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


def _summed(routine: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Let the first term of each sum overwrite it, and clear the sums that have no term."""
    terms = np.flatnonzero((routine[:, 0] == CODE["accumulate"]) | (routine[:, 0] == _DEDUCT))
    written, first = np.unique(routine[terms, 1], return_index=True)
    first = terms[first]
    routine[first, 0] = np.where(routine[first, 0] == _DEDUCT, CODE["neg"], CODE["copy"])
    deductions = routine[routine[:, 0] == _DEDUCT]
    routine[routine[:, 0] == _DEDUCT] = instructions(CODE["sub"], *deductions[:, [1, 1, 2]].T)
    clear = instructions(CODE["constant"], np.setdiff1d(sums, written), 0, 0)
    return np.vstack([routine.astype(np.uint32), clear])

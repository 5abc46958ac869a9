"""Turn a system's formulas and its elimination plan into routines for the vector machine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.exact.angles import Coordinates
from rpf_opt.exact.kernel.elimination import plan_elimination
from rpf_opt.exact.kernel.formula_bytecode import (
    Sums,
    element_instructions,
    finish_sums,
    register_count,
)
from rpf_opt.exact.kernel.lu_bytecode import LuBytecode, instructions
from rpf_opt.exact.kernel.simd import CODE
from rpf_opt.exact.system import Part, System
from rpf_opt.grid.formula import Formula
from rpf_opt.grid.terms import Term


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
        values = Sums(np.arange(count), equations + part.rows, np.zeros(count, dtype=bool))
        derivatives = Sums(count + outputs, factors.slots(rows, columns), negative)
        both = Sums(
            *(np.concatenate(pair, axis=-1) for pair in zip(values, derivatives, strict=True))
        )
        linearise.append(element_instructions(part.formula, part, both, registers, constants))
        residual.append(element_instructions(part.formula, part, values, registers, constants))
    sums, each = np.arange(equations, step), np.arange(size)
    found, to_step = _to_step(system, step, angles)
    is_slack = np.isin(each, coordinates.places[system.first_slack :, 0])
    seed = instructions(CODE["constant"], found, is_slack, 0)
    transposed = factors.solve_transposed(found, normal + each)
    jacobian_slots = np.arange(matrix, registers)
    return Bytecode(
        constants=np.array(constants),
        residual=finish_sums(np.vstack(residual), sums),
        linearise=finish_sums(np.vstack(linearise), np.concatenate([sums, jacobian_slots])),
        factorise=factors.factorise(),
        solve=np.vstack([factors.solve(sums, found), to_step]),
        find_normal=np.vstack([seed, transposed]),
        solve_transposed=transposed,
        seeds=found,
        equations=equations,
        step=step,
        normal=normal,
        slots=registers + max(register_count(part.formula) for part in system.parts),
    )


def compile_outputs(
    elements: Sequence[tuple[Formula, Term, np.ndarray]], registers: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """A routine that puts each formula's outputs, for each element of its term, into its targets.

    It works in the slots from `registers` on. The constants and the number of slots come with it.
    """
    constants, routines = [0.0], []
    for formula, term, targets in elements:
        outputs = np.arange(targets.shape[1])
        sums = Sums(outputs, targets, np.zeros(len(outputs), dtype=bool))
        routines.append(element_instructions(formula, term, sums, registers, constants))
    routine = finish_sums(np.vstack(routines), np.zeros(0, dtype=np.int64))
    return routine, np.array(constants), registers + max(register_count(e[0]) for e in elements)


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

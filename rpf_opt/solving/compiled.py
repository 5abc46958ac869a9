"""A solved model as one program in arrays, which is what a search for integers works on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.nlp.integers.relaxed import Follower
from rpf_opt.nlp.problem import Data, current_problem
from rpf_opt.nlp.routes import Outcome
from rpf_opt.nlp.stack import Program, WithLinearRows
from rpf_opt.solving.engine.assembly import Assembly
from rpf_opt.solving.engine.switched_units import SwitchedUnits
from rpf_opt.solving.engine.workspace import Workspace


class Compiled(NamedTuple):
    """The model as one program, which starts at the present values."""

    program: Program
    data: Data
    variables: list[Any]  # of the first columns
    magnitudes: list[int]  # the columns of the voltage magnitudes
    own_rows: int  # the number of the first rows, which are the model's Pyomo constraints
    duals: np.ndarray | None  # of the rows, for the minimised objective, if the solve gave them all
    followers: Sequence[Follower] = ()


def compiled(
    solved: Workspace, outcome: Outcome | None, outages: dict[Any, np.ndarray]
) -> Compiled:
    """With the last round's limits. `outages` gathers, by block, those that any solve has used."""
    for block, security in solved.securities.items():
        numbers = security.grid.iterate.numbers
        outages[block] = np.union1d(outages.get(block, numbers), numbers)
    with solved.read_again() as workspace:
        problem = current_problem(workspace.model)
        known = {id(variable): k for k, variable in enumerate(problem.free)}
        units = [
            SwitchedUnits(security, workspace.model, known, outages[block])
            for block, security in workspace.securities.items()
        ]
        assembly = Assembly(problem, workspace.grids)
    magnitudes, own_rows = _magnitudes(workspace, assembly), len(problem.constraints)
    plain = Compiled(assembly.program, assembly.data, problem.free, magnitudes, own_rows, None)
    if any(units):
        return _with_switched_units(plain, assembly, units)
    return plain if outcome is None else plain._replace(duals=_duals(solved, outcome, assembly))


def _magnitudes(workspace: Workspace, assembly: Assembly) -> list[int]:
    of_blocks = {id(vm) for block in workspace.blocks for vm in block.vm.values()}
    columns = [k for k, variable in enumerate(assembly.problem.free) if id(variable) in of_blocks]
    for part in assembly.parts:
        columns += part.numbers[part.places[1] < len(part.grid.template.case.buses)].tolist()
    return sorted(set(columns))


def _duals(solved: Workspace, outcome: Outcome, assembly: Assembly) -> np.ndarray:
    own = np.array(list(map(outcome.dual, assembly.problem.constraints)), dtype=float)
    pairs = zip(solved.grids, assembly.parts, strict=True)
    of_grids = (grid.iterate.duals[part.copy, part.row] / part.row_scale for grid, part in pairs)
    return np.nan_to_num(np.concatenate([assembly.problem.sign * own, *of_grids]))


def _with_switched_units(
    plain: Compiled, assembly: Assembly, units: list[SwitchedUnits]
) -> Compiled:
    part_of = {part.grid: part for part in assembly.parts}
    rows = sparse.vstack([each.rows(part_of[each.grid], plain.program.size) for each in units])
    added = np.zeros(rows.shape[0])
    data = replace(
        plain.data,
        row_lower=np.append(plain.data.row_lower, added - np.inf),
        row_upper=np.append(plain.data.row_upper, added),
    )
    followers = [follower for each in units for follower in each.followers(part_of[each.grid])]
    program = WithLinearRows(plain.program, sparse.coo_array(rows))
    return plain._replace(program=program, data=data, followers=followers)

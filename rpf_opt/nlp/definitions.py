"""Take out of a program the variables that a linear equation defines, and those equations.

A battery's power is its discharge less its charge, and their bounds imply its own. IPOPT's work
goes by the number of variables and rows, so each such pair is better put in the other's place.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.nlp.components import excess
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.options import uses_scaling_factors
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.programs import Multipliers, run_program
from rpf_opt.nlp.scaling import Scaling
from rpf_opt.nlp.stack import Program, Stack

# With a smaller share of the variables defined, the memory that this takes is not worth the time.
_LEAST_SHARE = 0.1
_ROUNDING = 1e-12  # by which a bound may miss the one that is implied


class Definitions(NamedTuple):
    """`matrix @ x == constants`, each row of which gives its one of the `variables`."""

    rows: np.ndarray  # in the program
    variables: np.ndarray
    matrix: sparse.csr_array
    constants: np.ndarray


def run_without_definitions(
    program: Program,
    data: Data,
    options: Mapping[str, Any],
    tee: bool,
    multipliers: Multipliers | None,
    stack: Stack,
) -> Answer:
    """As `run_program`, for a program whose first rows are those of the `stack`'s Pyomo model."""
    found = find_definitions(*stack.linear_rows_of_the_model(data), data)
    is_scaled = uses_scaling_factors(options)
    if len(found.rows) < _LEAST_SHARE * program.size or is_scaled or data.conflicts:
        return run_program(program, data, options, tee, multipliers)
    smaller = WithoutDefinitions(program, found)
    rows, columns = smaller.rows, smaller.columns
    own = replace(
        data,
        **{name: getattr(data, name)[columns] for name in ("start", "lower", "upper")},
        **{name: getattr(data, name)[rows] for name in ("row_lower", "row_upper")},
    )
    if multipliers is not None:
        multipliers = {"rows": multipliers["rows"][rows], "bounds": multipliers["bounds"][columns]}
    return smaller.of_the_whole(run_program(smaller, own, options, tee, multipliers), data)


def find_definitions(matrix: sparse.csr_array, offsets: np.ndarray, data: Data) -> Definitions:
    """Among the rows `matrix @ x + offsets`. None reads a variable that another one defines."""
    count = matrix.shape[0]
    constants = data.row_lower[:count] - offsets
    rows, columns = matrix.tocoo().coords
    lower, upper = data.lower[columns], data.upper[columns]
    with np.errstate(invalid="ignore"):
        terms = np.sort([matrix.data * lower, matrix.data * upper], axis=0)
        others = np.array([np.bincount(rows, each, count)[rows] - each for each in terms])
        least, most = np.sort((constants[rows] - others) / matrix.data, axis=0)
    is_implied = (least >= lower - _ROUNDING) & (most <= upper + _ROUNDING) & (lower < upper)
    candidates = np.flatnonzero(is_implied & (data.row_lower == data.row_upper)[rows])
    chosen = candidates[np.unique(rows[candidates], return_index=True)[1]]
    times_defined = np.bincount(columns[chosen], minlength=matrix.shape[1])
    chosen = chosen[np.bincount(rows, times_defined[columns], count)[rows[chosen]] == 1]
    return Definitions(rows[chosen], columns[chosen], matrix[rows[chosen]], constants[rows[chosen]])


class WithoutDefinitions:
    """A `Program` with the other `rows` and `columns`. The whole x is `spread @ z + shift`."""

    def __init__(self, program: Program, found: Definitions) -> None:
        self._program, self._found, self.objective = program, found, program.objective
        self.rows = np.delete(np.arange(program.count), found.rows)
        self.columns = np.delete(np.arange(program.size), found.variables)
        self.size, self.count = len(self.columns), len(self.rows)
        self._pivots = found.matrix[np.arange(len(found.rows)), found.variables]
        places = found.variables, np.arange(len(found.rows))
        solving = sparse.csr_array((1 / self._pivots, places), (program.size, len(found.rows)))
        in_all_columns = sparse.eye_array(program.size) - solving @ found.matrix
        self._spread = sparse.csr_array(in_all_columns)[:, self.columns]
        self._shift = solving @ found.constants

        rows, columns = program.jacobian_entries
        place = np.full(program.count, -1)
        place[self.rows] = np.arange(self.count)
        kept = np.flatnonzero(place[rows] >= 0)
        source, columns, self._jacobian_factors = self._through(columns[kept])
        self._jacobian_source = kept[source]
        self.jacobian_entries = place[rows[self._jacobian_source]], columns

        # An entry off the diagonal stands for its mirror image too, before and afterwards.
        first, second = program.hessian_entries
        once, rows, factors = self._through(first)
        twice, columns, more_factors = self._through(second[once])
        self._hessian_source, self.hessian_entries = once[twice], (rows[twice], columns)
        was_single, is_single = (first == second)[once[twice]], rows[twice] == columns
        self._hessian_factors = factors[twice] * more_factors * (1 + is_single) / (1 + was_single)

    def _through(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term of these variables: which of them it is of, its own column, and its factor."""
        terms = self._spread[columns].tocoo()
        return *terms.coords, terms.data

    def move(self, z: np.ndarray) -> None:
        self._program.move(self._spread @ z + self._shift)

    def gradient(self) -> np.ndarray:
        return self._program.gradient() @ self._spread

    def values(self) -> np.ndarray:
        return self._program.values()[self.rows]

    def jacobian(self) -> np.ndarray:
        return self._program.jacobian()[self._jacobian_source] * self._jacobian_factors

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        entries = self._program.hessian(weight, self._in_all_rows(multipliers))
        return entries[self._hessian_source] * self._hessian_factors

    def user_scaling(self) -> Scaling:
        return Scaling()

    def _in_all_rows(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, values, self._program.count)

    def of_the_whole(self, answer: Answer, data: Data) -> Answer:
        """A definition's dual makes the Lagrangian stationary in the variable that it defines."""
        program, found, duals = self._program, self._found, self._in_all_rows(answer.duals)
        rows, columns = program.jacobian_entries
        with np.errstate(all="ignore"):
            self.move(answer.x)
            of_rows = np.bincount(columns, program.jacobian() * duals[rows], program.size)
            duals[found.rows] = (program.gradient() - of_rows)[found.variables] / self._pivots
            violations = excess(program.values(), data.row_lower, data.row_upper)
        x = self._spread @ answer.x + self._shift
        return replace(
            answer,
            x=x,
            duals=duals,
            bound_duals=np.bincount(self.columns, answer.bound_duals, program.size),
            violations=violations,
            bound_violations=excess(x, data.lower, data.upper),
        )

"""Split a program into linear rows, and the nonlinear parts that only those rows tie together.

In a commitment, each period's grid is a part. Nothing here knows that: the parts are found from the
Jacobian alone, so a model that is written by hand has them too.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rpf_opt.nlp.integers.relaxed import Relaxed, hessian_of, jacobian_at
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.scaling import Scaling
from rpf_opt.nlp.stack import Program

_SAMPLE_DISTANCE = 0.01  # from the start, in each variable's own unit, to see which rows are linear


class Parts:
    """A part's label is a number from 0, and -1 stands for none.

    Attributes:
        of_row: The part of each nonlinear row, and of each linear one that only defines a part.
        linear_rows: The other rows. All are the Pyomo model's own.
        outer_columns: The variables that the objective or the linear rows read, or no part has.
        of_column: The part of each variable, also of an outer one that is tied to only one part.
        is_coupling: Marks the linear rows that read more than one part, such as a ramp.
    """

    def __init__(self, relaxed: Relaxed) -> None:
        program, data, (own_rows, _) = relaxed.program, relaxed.data, relaxed.own_shape
        rng = np.random.default_rng(0)
        low = np.maximum(data.start - _SAMPLE_DISTANCE, data.lower)
        high = np.minimum(data.start + _SAMPLE_DISTANCE, data.upper)
        first, second = (
            jacobian_at(program, low + (high - low) * rng.random(len(low))) for _ in range(2)
        )
        hessian = hessian_of(program, np.zeros(program.count))
        self.has_separable_cost = hessian.count_nonzero() == np.count_nonzero(hessian.diagonal())
        is_read = (program.gradient() != 0) | (hessian.diagonal() != 0)
        is_read[relaxed.integers] = True
        entries = np.ones(len(program.jacobian_entries[0])), tuple(program.jacobian_entries)
        pattern = sparse.csr_array(entries, first.shape)
        is_inner = (abs(first - second).sum(axis=1) != 0) | (np.arange(program.count) >= own_rows)
        self.count, of_row, of_column = _connected_parts(pattern, is_inner)
        # A row such as Kirchhoff's voltage law is linear, but reads only what is inside one part.
        inside = _common_label(pattern, np.where(is_read, -1, of_column), is_strict=True)
        self.of_row = np.where(is_inner, of_row, inside)
        self.linear_rows = np.flatnonzero((self.of_row < 0) & ~is_inner)
        linear = pattern[self.linear_rows]
        is_outer = is_read | (linear.sum(axis=0) > 0) | (of_column < 0)
        self.outer_columns = np.flatnonzero(is_outer[: relaxed.own_shape[1]])
        tied = _common_label(sparse.csr_array(linear.T), _common_label(linear, of_column))
        self.of_column = np.where(of_column < 0, tied, of_column)
        self.is_coupling = _common_label(linear, self.of_column, is_strict=True) < 0


def _connected_parts(
    pattern: sparse.csr_array, is_inner: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """How many parts the inner rows form, and the part of each row and of each column."""
    inner = sparse.diags_array(1.0 * is_inner) @ pattern
    graph = sparse.block_array([[None, inner], [inner.T, None]])
    of_rows, of_columns = np.split(connected_components(graph, directed=False)[1], [len(is_inner)])
    labels = np.unique(of_rows[inner.sum(axis=1) > 0])
    of_row, of_column = (
        np.where(np.isin(each, labels), np.searchsorted(labels, each), -1)
        for each in (of_rows, of_columns)
    )
    return len(labels), of_row, of_column


def _common_label(
    pattern: sparse.csr_array, labels: np.ndarray, is_strict: bool = False
) -> np.ndarray:
    """For each row, the one label that its entries have, or -1.

    Entries without a label are passed over, unless it `is_strict`.
    """
    rows, columns = pattern.tocoo().coords
    counts = (labels[columns] >= 0) | is_strict
    least, most = (
        np.full(pattern.shape[0], labels.max(initial=0) + 1),
        np.full(pattern.shape[0], -1),
    )
    np.minimum.at(least, rows[counts], labels[columns[counts]])
    np.maximum.at(most, rows[counts], labels[columns[counts]])
    return np.where(least == most, most, -1)


class SomeRows:
    """A program with only these of its rows, whose objective gains `costs @ x`."""

    def __init__(self, program: Program, rows: np.ndarray, costs: np.ndarray) -> None:
        self._program, self._rows, self._costs = program, rows, costs
        self.size, self.count = program.size, len(rows)
        place = np.full(program.count, -1)
        place[rows] = np.arange(len(rows))
        of_entry, columns = place[program.jacobian_entries[0]], program.jacobian_entries[1]
        self._entries = np.flatnonzero(of_entry >= 0)
        self.jacobian_entries = np.array([of_entry[self._entries], columns[self._entries]])
        self.hessian_entries = program.hessian_entries

    def data(self, whole: Data) -> Data:
        return replace(
            whole, row_lower=whole.row_lower[self._rows], row_upper=whole.row_upper[self._rows]
        )

    def spread(self, of_rows: np.ndarray) -> np.ndarray:
        """Over all the program's rows, with 0 for those that are left out."""
        spread = np.zeros(self._program.count)
        spread[self._rows] = of_rows
        return spread

    def move(self, x: np.ndarray) -> None:
        self._x = x
        self._program.move(x)

    def objective(self) -> float:
        return self._program.objective() + float(self._costs @ self._x)

    def gradient(self) -> np.ndarray:
        return self._program.gradient() + self._costs

    def values(self) -> np.ndarray:
        return self._program.values()[self._rows]

    def jacobian(self) -> np.ndarray:
        return self._program.jacobian()[self._entries]

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return self._program.hessian(weight, self.spread(multipliers))

    def user_scaling(self) -> Scaling:
        return Scaling()

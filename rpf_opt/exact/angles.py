"""Factorise the Jacobian in bus angles, which keeps its LU factors sparse.

The unknowns are branch angles, and eliminating the KVL rows among them would cause much fill-in. So
each Newton step is solved for bus angles, with one extra angle on one branch of each cycle, its
chord. A KVL row depends only on those extra angles, and the other rows have the sparsity pattern of
the grid itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.exact.summed_entries import SummedEntries
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import Slack
from rpf_opt.grid.terms import Wiring
from rpf_opt.grid.vectors import control_buses

# SuperLU's `diag_pivot_thresh`: it pivots on the diagonal unless that entry is below this share of
# the column's largest. A smaller share causes less fill-in, and a larger one less rounding error.
_PIVOT_THRESHOLD = 0.01


class Coordinates:
    """The change of variables from branch angles to bus angles: `step = change @ y`.

    The new variables are ordered so that y[k] is the natural pivot of equation k. Each unknown is a
    sum of up to three of them, with the `SIGNS`: a branch angle is its to bus's angle, less its
    from bus's, plus a chord's extra angle. `places` holds their indices in y, or -1 for none.
    """

    SIGNS = (1.0, -1.0, 1.0)

    def __init__(self, case: Case, slack: Slack, wires: Wiring) -> None:
        n, branches = len(case.buses), case.branches
        size = wires.residuals + wires.states
        self.cycles = np.arange(2 * n, wires.residuals)
        slack_buses = _slack_buses(case, slack)
        angle = np.arange(n)
        angle[slack_buses] = -1  # the slack is the pivot of such a bus's active power equation
        self.places = np.full((size, 3), -1)
        self.places[:n, 0] = n + np.arange(n)
        self.places[n : wires.voltages, 0] = angle[branches.to_bus]
        self.places[n : wires.voltages, 1] = angle[branches.from_bus]
        self.places[n + _chords(case), 2] = self.cycles
        self.places[wires.voltages :, 0] = np.r_[wires.residuals : size, slack_buses]

        # Where a bus's reactive power is a state, it is the pivot of the bus's imaginary KCL row,
        # and the bus's vm is the pivot of the row that holds the voltage.
        supplied = wires.supplied
        states = np.arange(wires.states - len(supplied), wires.states)
        self.places[wires.voltages + states, 0] = n + supplied
        self.places[supplied, 0] = wires.residuals + states
        self.first = np.concatenate([self.cycles, n + supplied])  # pivots that cause no fill-in
        unknown, kind = np.nonzero(self.places >= 0)
        entries = np.take(self.SIGNS, kind), (unknown, self.places[unknown, kind])
        self.change = sparse.csc_array(entries, shape=(size, size))


def _slack_buses(case: Case, slack: Slack) -> np.ndarray:
    """Return the bus of each island at which the slack acts most. Its angle is the reference."""
    effect = np.abs(slack.shift) + np.abs(slack.gain * case.controls)
    at_bus = np.bincount(control_buses(case), effect, len(case.buses))
    order = np.lexsort((-at_bus, case.islands.of_bus))
    return order[np.unique(case.islands.of_bus[order], return_index=True)[1]]


def _chords(case: Case) -> np.ndarray:
    """Return a branch for each cycle that no earlier cycle contains."""
    entries, count = case.cycles.tocoo(), case.cycles.shape[0]
    first = np.full(len(case.branches), count)
    np.minimum.at(first, entries.col, entries.row)
    return np.unique(first, return_index=True)[1][:count]


def sparse_lu(matrix: Any, is_ordered: bool = False) -> Any:
    """Factorise a matrix with a nearly symmetric pattern and its natural pivots on the diagonal.

    Finding the order of the pivots takes half the time, which a matrix that `is_ordered` saves.
    """
    options = {"diag_pivot_thresh": _PIVOT_THRESHOLD, "relax": 1, "panel_size": 1}
    order = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    return splu(sparse.csc_array(matrix), order, **options, options={"SymmetricMode": True})


def _pivot_order(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """The rows and columns of any matrix with these entries, in an order with little fill-in."""
    pattern = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    dominant = pattern + sparse.diags_array(np.full(size, 1.0 + len(rows)))
    return np.argsort(sparse_lu(dominant).perm_c)


class FactorisationPlan:
    """How the entries of a Jacobian, whose pattern is always the same, become those in bus angles.

    Attributes:
        others: The rows and columns that are no cycles', in the order of their pivots.
        grid: The block of those, as a function of the entries.
        coupling: Likewise, the block of those rows in the cycles' columns.
        loops: The factors of the cycles' block. Their rows are linear, and have no other entries.
    """

    def __init__(self, coordinates: Coordinates, jacobian: sparse.csc_array) -> None:
        self.cycles, self.change = coordinates.cycles, coordinates.change
        entry_rows, entry_columns = jacobian.tocoo().coords
        entry, kind = np.nonzero(coordinates.places[entry_columns] >= 0)
        rows, columns = entry_rows[entry], coordinates.places[entry_columns[entry], kind]
        signs, size = np.take(coordinates.SIGNS, kind), len(coordinates.places)

        def positions(members: np.ndarray) -> np.ndarray:
            found = np.full(size, -1)
            found[members] = np.arange(len(members))
            return found

        def block(of_rows: np.ndarray, of_columns: np.ndarray) -> Callable[[Any], Any]:
            i, j = positions(of_rows)[rows], positions(of_columns)[columns]
            kept = (i >= 0) & (j >= 0)
            sums = SummedEntries(i[kept], j[kept], (len(of_rows), len(of_columns)))
            own_signs, own_entries = signs[kept], entry[kept]
            return lambda entries: sums.matrix(own_signs * entries[own_entries])

        others = np.setdiff1d(np.arange(size), self.cycles)
        i, j = positions(others)[[rows, columns]]
        is_inner = (i >= 0) & (j >= 0)
        self.others = others[_pivot_order(i[is_inner], j[is_inner], len(others))]
        self.grid = block(self.others, self.others)
        self.coupling = block(self.others, self.cycles)
        if len(self.cycles):
            self.loops = splu(block(self.cycles, self.cycles)(jacobian.data), "NATURAL", 0.0)


class Factors:
    """The LU factors of a Jacobian whose columns are in branch angles.

    Like SciPy's `splu`, it raises RuntimeError if the Jacobian is singular.
    """

    def __init__(self, plan: FactorisationPlan, entries: np.ndarray) -> None:
        self._plan = plan
        self._grid = sparse_lu(plan.grid(entries), is_ordered=True)
        if len(plan.cycles):
            self._coupling = plan.coupling(entries)

    def solve(self, right_side: np.ndarray, trans: str = "N") -> np.ndarray:
        """Solve with the Jacobian, or with its transpose if `trans` is "T"."""
        if trans == "T":
            return self._solve_transposed(right_side)
        cycles, others = self._plan.cycles, self._plan.others
        solution = np.empty(right_side.shape)
        remainder = right_side[others]
        if len(cycles):
            solution[cycles] = self._plan.loops.solve(right_side[cycles])
            remainder = remainder - self._coupling @ solution[cycles]
        solution[others] = self._grid.solve(remainder)
        return self._plan.change @ solution

    def _solve_transposed(self, right_side: np.ndarray) -> np.ndarray:
        cycles, others = self._plan.cycles, self._plan.others
        solution = np.empty(right_side.shape)
        right_side = self._plan.change.T @ right_side
        grid_part = self._grid.solve(right_side[others], "T")
        solution[others] = grid_part
        if len(cycles):
            remainder = right_side[cycles] - self._coupling.T @ grid_part
            solution[cycles] = self._plan.loops.solve(remainder, "T")
        return solution

"""Factorise the Jacobian in bus angles, which keeps its LU factors sparse.

The unknowns are branch angles, and eliminating the KVL rows among them would cause much fill-in. So
each Newton step is solved for bus angles, with one extra angle on one branch of each cycle, its
chord. A KVL row depends only on those extra angles, and the other rows have the sparsity pattern of
the grid itself.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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
        self.others = np.setdiff1d(np.arange(size), self.cycles)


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


def sparse_lu(matrix: Any, threshold: float = _PIVOT_THRESHOLD) -> Any:
    """Factorise a matrix with a nearly symmetric pattern and its natural pivots on the diagonal."""
    options = {"diag_pivot_thresh": threshold, "relax": 1, "panel_size": 1}
    return splu(
        sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options, options={"SymmetricMode": True}
    )


class Factors:
    """The LU factors of a Jacobian whose columns are in branch angles.

    Like SciPy's `splu`, it raises RuntimeError if the Jacobian is singular.
    """

    def __init__(self, coordinates: Coordinates, jacobian: sparse.csc_array) -> None:
        self._coordinates = coordinates
        cycles, others = coordinates.cycles, coordinates.others
        matrix = sparse.csc_array(jacobian @ coordinates.change)
        self._grid = sparse_lu(matrix[:, others][others])
        if len(cycles):
            chord_columns = matrix[:, cycles]
            self._coupling = chord_columns[others]
            self._cycles = splu(sparse.csc_array(chord_columns[cycles]), "NATURAL", 0.0)

    def solve(self, right_side: np.ndarray, trans: str = "N") -> np.ndarray:
        """Solve with the Jacobian, or with its transpose if `trans` is "T"."""
        if trans == "T":
            return self._solve_transposed(right_side)
        cycles, others = self._coordinates.cycles, self._coordinates.others
        solution = np.empty(right_side.shape)
        remainder = right_side[others]
        if len(cycles):
            solution[cycles] = self._cycles.solve(right_side[cycles])
            remainder = remainder - self._coupling @ solution[cycles]
        solution[others] = self._grid.solve(remainder)
        return self._coordinates.change @ solution

    def _solve_transposed(self, right_side: np.ndarray) -> np.ndarray:
        cycles, others = self._coordinates.cycles, self._coordinates.others
        solution = np.empty(right_side.shape)
        right_side = self._coordinates.change.T @ right_side
        grid_part = self._grid.solve(right_side[others], "T")
        solution[others] = grid_part
        if len(cycles):
            remainder = right_side[cycles] - self._coupling.T @ grid_part
            solution[cycles] = self._cycles.solve(remainder, "T")
        return solution

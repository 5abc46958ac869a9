"""Newton's steps in bus angles.

The unknowns are branch angles, and eliminating the cycles' rows among them fills the factors. So
each step is found for bus angles, with one more angle on one branch of each cycle. A cycle's row
reads only those last, and what remains has the pattern of the grid itself.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import Slack
from rpf_opt.grid.terms import Wiring
from rpf_opt.grid.vectors import control_buses

_THRESHOLD = 0.01  # of a column's largest entry, below which the diagonal is no pivot


class Coordinates:
    """`step = change @ y`, where y[k] is the natural pivot of equation k.

    For each unknown, `places` has up to three entries of y, or -1, which count with `SIGNS`.
    """

    SIGNS = (1.0, -1.0, 1.0)

    def __init__(self, case: Case, slack: Slack, wires: Wiring) -> None:
        n, branches, size = len(case.buses), case.branches, wires.residuals + wires.states
        self.cycles = np.arange(2 * n, wires.residuals)
        anchors, angle = _anchors(case, slack), np.arange(n)
        angle[anchors] = -1  # their rows are paired with the slacks
        self.places = np.full((size, 3), -1)
        self.places[:n, 0] = n + np.arange(n)
        self.places[n : wires.voltages, 0] = angle[branches.to_bus]
        self.places[n : wires.voltages, 1] = angle[branches.from_bus]
        self.places[n + _chords(case), 2] = self.cycles
        self.places[wires.voltages :, 0] = np.r_[wires.residuals : size, anchors]

        # Where a state is a bus's reactive power, it takes the bus's row, and vm takes its own.
        supplied = wires.supplied
        states = np.arange(wires.states - len(supplied), wires.states)
        self.places[wires.voltages + states, 0] = n + supplied
        self.places[supplied, 0] = wires.residuals + states
        self.first = np.concatenate([self.cycles, n + supplied])  # pivots that cause no fill
        unknown, kind = np.nonzero(self.places >= 0)
        entries = np.take(self.SIGNS, kind), (unknown, self.places[unknown, kind])
        self.change = sparse.csc_array(entries, shape=(size, size))
        self.others = np.setdiff1d(np.arange(size), self.cycles)


def _anchors(case: Case, slack: Slack) -> np.ndarray:
    """In each island, the bus where the slack acts most. Its angle stays."""
    effect = np.abs(slack.shift) + np.abs(slack.gain * case.controls)
    at_bus = np.bincount(control_buses(case), effect, len(case.buses))
    order = np.lexsort((-at_bus, case.islands.of_bus))
    return order[np.unique(case.islands.of_bus[order], return_index=True)[1]]


def _chords(case: Case) -> np.ndarray:
    """For each cycle, a branch that no earlier cycle has."""
    entries, count = case.cycles.tocoo(), case.cycles.shape[0]
    first = np.full(len(case.branches), count)
    np.minimum.at(first, entries.col, entries.row)
    return np.unique(first, return_index=True)[1][:count]


def sparse_lu(matrix: Any, threshold: float = _THRESHOLD) -> Any:
    """For a matrix with a nearly symmetric pattern, and its natural pivots on the diagonal."""
    options = {"diag_pivot_thresh": threshold, "relax": 1, "panel_size": 1}
    return splu(
        sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options, options={"SymmetricMode": True}
    )


class Factors:
    """Of a Jacobian in branch angles. Like SciPy's, it raises RuntimeError if that is singular."""

    def __init__(self, coordinates: Coordinates, jacobian: sparse.csc_array) -> None:
        self._at = at = coordinates
        matrix = sparse.csc_array(jacobian @ at.change)
        self._grid = sparse_lu(matrix[:, at.others][at.others])
        if len(at.cycles):
            on_cycles = matrix[:, at.cycles]
            self._coupling = on_cycles[at.others]
            self._cycles = splu(sparse.csc_array(on_cycles[at.cycles]), "NATURAL", 0.0)

    def solve(self, given: np.ndarray, trans: str = "N") -> np.ndarray:
        at, found = self._at, np.empty(given.shape)
        if trans == "T":
            given = at.change.T @ given
            found[at.others] = rest = self._grid.solve(given[at.others], "T")
            if len(at.cycles):
                found[at.cycles] = self._cycles.solve(
                    given[at.cycles] - self._coupling.T @ rest, "T"
                )
            return found
        rest = given[at.others]
        if len(at.cycles):
            found[at.cycles] = self._cycles.solve(given[at.cycles])
            rest = rest - self._coupling @ found[at.cycles]
        found[at.others] = self._grid.solve(rest)
        return at.change @ found

"""The exact equations as a square system: voltages, states and a slack per island."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from rpf_opt.exact.angles import Coordinates, FactorisationPlan, Factors
from rpf_opt.exact.summed_entries import SummedEntries
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.formula import Formula, Law, record_with_derivatives
from rpf_opt.grid.residual import STEADY_STATE_TOLERANCE
from rpf_opt.grid.slack import Slack, move
from rpf_opt.grid.terms import Term, Wiring, wiring

# The largest residual of a converged power flow, as a share of the grid's `power_scale`. That is
# 0.1 VA on a transmission grid, and a tenth of MATPOWER's default on 100 MVA.
_MISMATCH_TOLERANCE = 1e-9
# Rounding leaves about this share of the largest admittance in a residual: nine machine epsilons.
_ROUNDING_ERROR = 2e-15
# Up to this many unknowns, changing to bus angles costs more than the fill-in that it saves. The
# plain factors take a tenth of the time for case30, and under half for case118, with 305 unknowns.
_SMALL_SYSTEM = 400


@dataclass(frozen=True, eq=False)
class Part:
    """A term whose formula gives its outputs and then its entries of the Jacobian.

    An entry whose column is -1 is dropped.
    """

    formula: Formula
    inputs: np.ndarray
    parameters: np.ndarray
    rows: np.ndarray
    entry_rows: np.ndarray
    entry_columns: np.ndarray


class System:
    """The power flow equations of a case with a slack, and their Jacobian.

    There are `size` equations and as many unknowns: the voltages, the states, and a slack for each
    island. A point holds those unknowns, and then the controls before the slack has acted.
    """

    def __init__(self, case: Case, slack: Slack, wires: Wiring | None = None) -> None:
        """`wires` may be a variant, with settings after the controls. No slack acts on those."""
        wires = wires or wiring(case)
        self.wires = wires
        self.case, self.slack = case, slack
        self.voltages, self.residuals = wires.voltages, wires.residuals
        self.first_slack = wires.voltages + wires.states
        self.size = wires.residuals + wires.states
        self.island_of_row = wires.island_of_row
        self.parts = [self._part(term) for term in wires.terms if len(term.rows)]
        self._rows = np.concatenate([part.rows.T.ravel() for part in self.parts])
        rows = np.concatenate([part.entry_rows.T.ravel() for part in self.parts])
        columns = np.concatenate([part.entry_columns.T.ravel() for part in self.parts])
        self._kept = columns >= 0
        self._entries = (rows[self._kept], columns[self._kept])
        self._plan: FactorisationPlan | None = None
        self.tolerance = _convergence_tolerance(case)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.case, self.slack, self.wires)

    @cached_property
    def _pattern(self) -> SummedEntries:
        return SummedEntries(*self._entries, (self.size, self.size))

    def factorise(self, jacobian: sparse.csc_array) -> Factors | SuperLU:
        """It must have the pattern that `linearise` gave it. A singular one raises RuntimeError."""
        if self.size <= _SMALL_SYSTEM:
            return splu(jacobian)
        self._plan = self._plan or FactorisationPlan(self.coordinates, jacobian)
        return Factors(self._plan, jacobian.data)

    def point(self, voltages: np.ndarray, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Join the parts of a point, with every slack at 0."""
        return np.concatenate([voltages, states, np.zeros(self.size - self.first_slack), controls])

    def values(self, point: np.ndarray) -> np.ndarray:
        """Return a point's voltages, its states, and its controls after the slack has acted."""
        controls = self.slack.apply(point[self.size :], point[self.first_slack : self.size])
        return np.concatenate([point[: self.first_slack], controls])

    def linearise(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """Return the equations' values and their Jacobian with respect to the unknowns."""
        equations, jacobian = self.linearise_all(point[None])
        return equations[0], jacobian

    def linearise_all(self, points: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """Return a row of equations for each point, and their Jacobians as one block diagonal."""
        count = len(points)
        outputs, entries = [], []
        for part in self.parts:
            results = np.empty((count, len(part.formula.outputs), len(part.rows)))
            arguments = (points[:, column] for column in part.inputs.T)
            for k, result in enumerate(part.formula(*arguments, *part.parameters.T)):
                results[:, k] = result
            outputs.append(results[:, : part.rows.shape[1]].reshape(count, -1))
            entries.append(results[:, part.rows.shape[1] :].reshape(count, -1))
        first, size = self.size * np.arange(count)[:, None], self.size * count
        equations = np.bincount((first + self._rows).ravel(), np.hstack(outputs).ravel(), size)
        data = np.hstack(entries)[:, self._kept].ravel()
        if count == 1:
            return equations[None], self._pattern.matrix(data)
        places = tuple((first + each).ravel() for each in self._entries)
        return equations.reshape(count, -1), sparse.csc_array((data, places), shape=(size, size))

    def _part(self, term: Term) -> Part:
        """Differentiate a term. If the slack moves its controls, the slack is one more input."""
        slack = self.slack
        control = term.inputs - self.first_slack  # an index into the controls, where it is >= 0
        is_control = control[0] >= 0
        inputs = np.where(is_control, control + self.size, term.inputs)
        parameters = term.parameters
        moves = np.zeros(len(inputs), dtype=bool)  # the elements that the slack acts on
        moved = []  # the law's arguments that it acts on
        for k in np.flatnonzero(is_control & (control[0] < len(slack.shift))).tolist():
            shift, gain = slack.shift[control[:, k]], slack.gain[control[:, k]]
            if shift.any() or gain.any():
                moved.append(k)
                moves |= (shift != 0) | (gain != 0)
                parameters = np.column_stack([parameters, shift, gain])
        unknown = np.flatnonzero(~is_control).tolist()
        columns = inputs
        if moved:
            unknown.append(inputs.shape[1])
            slack_column = self.first_slack + slack.island[control[:, moved[0]]]
            columns = np.column_stack([inputs, np.where(moves, slack_column, -1)])
            inputs = np.column_stack([inputs, slack_column])
        formula, entries = _recorded(
            term.law, inputs.shape[1], parameters.shape[1], tuple(moved), tuple(unknown)
        )
        outputs, arguments = [e[0] for e in entries], [e[1] for e in entries]
        return Part(
            formula, inputs, parameters, term.rows, term.rows[:, outputs], columns[:, arguments]
        )


def _convergence_tolerance(case: Case) -> float:
    """Return the largest residual at which Newton's method stops, in p.u."""
    largest_admittance = np.abs(case.branches.admittance).max(initial=1.0)
    tolerance = max(_MISMATCH_TOLERANCE * power_scale(case), _ROUNDING_ERROR * largest_admittance)
    if any(injector.states for injector in case.injectors):
        # The states' time derivatives are not powers, so a large base does not make them smaller.
        return max(tolerance, STEADY_STATE_TOLERANCE)
    return tolerance


@lru_cache(maxsize=256)
def _recorded(
    law: Law, inputs: int, parameters: int, moved: tuple[int, ...], unknown: tuple[int, ...]
) -> tuple[Formula, list[tuple[int, int]]]:
    """Record a law and its derivatives with respect to the `unknown` inputs.

    If any inputs are `moved`, the last input is the slack, and the parameters end with a shift and
    a gain for each of them.
    """

    def with_slack(*arguments: Any) -> Sequence[Any]:
        own, slack = list(arguments[: inputs - 1]), arguments[inputs - 1]
        extra = len(arguments) - 2 * len(moved)
        for k, shift, gain in zip(
            moved, arguments[extra::2], arguments[extra + 1 :: 2], strict=True
        ):
            own[k] = move(own[k], slack, shift, gain)
        return law(*own, *arguments[inputs:extra])

    return record_with_derivatives(with_slack if moved else law, inputs + parameters, unknown)


def system_of(case: Case, slack: Slack) -> System:
    """Return the system, which is cached for the next call with this case and an equal slack."""
    return _cached(case, slack.shift.tobytes(), slack.gain.tobytes(), slack.island.tobytes())


@lru_cache(maxsize=16)
def _cached(case: Case, shift: bytes, gain: bytes, island: bytes) -> System:
    slack = Slack(np.frombuffer(shift), np.frombuffer(gain), np.frombuffer(island, dtype=np.int64))
    return System(case, slack)

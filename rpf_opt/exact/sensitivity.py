"""Exact derivatives at one solved point."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.errors import InputError
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.formula import record_with_derivatives
from rpf_opt.grid.residual import start_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.grid.terms import Term, Wiring, wiring

# The number of right-hand sides that are solved for at once. It bounds the dense temporary array.
_COLUMNS_PER_SOLVE = 256
_recorded = lru_cache(maxsize=256)(record_with_derivatives)


def term_jacobian(term: Term, values: np.ndarray) -> sparse.csr_array:
    """Return a term's Jacobian with respect to (voltages, states, controls).

    Output k of element e is the row `k * elements + e`.
    """
    count, outputs = term.rows.shape
    inputs = term.inputs.shape[1]
    formula, entries = _recorded(term.law, inputs + term.parameters.shape[1], range(inputs))
    derivatives = formula(*values[term.inputs.T], *term.parameters.T)[outputs:]
    data = np.array([np.broadcast_to(derivative, count) for derivative in derivatives])
    output, argument = np.array(entries, dtype=np.int64).reshape(-1, 2).T
    rows, columns = output[:, None] * count + np.arange(count), term.inputs.T[argument]
    shape = (outputs * count, len(values))
    return sparse.csr_array((data.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def equation_jacobian(
    case: Case, values: np.ndarray, wires: Wiring | None = None
) -> sparse.csc_array:
    """Return the Jacobian of the residual and the states' derivatives.

    Its columns are the voltages, the states and the controls.
    """
    wires = wires or wiring(case)
    terms = [term for term in wires.terms if len(term.rows)]
    outputs = sparse.coo_array(sparse.vstack([term_jacobian(term, values) for term in terms]))
    rows = np.concatenate([term.rows.T.ravel() for term in terms])[outputs.row]
    shape = (wires.residuals + wires.states, len(values))
    return sparse.csc_array((outputs.data, (rows, outputs.col)), shape=shape)


class VoltageSensitivities:
    """The sensitivities of the voltages to the controls, at a solved power flow.

    It acts in products as a matrix with a row for each control and a column for each voltage, but
    keeps only the Jacobian's factors. Each island's default slack closes the balance, and
    `controls` are those after it has acted. The rows of the slack generators' gen_p are zero, and
    so are those of the controls at the indices `idle`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to the method below

    def __init__(
        self, case: Case, voltages: np.ndarray, controls: np.ndarray, idle: Any = ()
    ) -> None:
        system = system_of(case, power_slack(case, "default"))
        self._system = system
        point = system.point(voltages, start_states(case, voltages, controls), controls)
        try:
            self._factors = system.factorise(system.linearise(point)[1])
        except RuntimeError:
            raise InputError(
                f"{case.name}: the power flow is singular at this point, so it has no "
                "sensitivities; choose a point further from voltage collapse"
            ) from None
        has_effect = ~np.isin(np.arange(len(controls)), [*case.islands.slack_generator, *idle])
        by_controls = equation_jacobian(case, system.values(point))[:, system.first_slack :]
        self._right_sides = sparse.csc_array(by_controls @ sparse.diags_array(-1.0 * has_effect))

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._right_sides @ rows.T)[: self._system.voltages].T

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        padded = np.pad(columns, ((0, self._system.size - len(columns)), (0, 0)))
        return self._right_sides.T @ self._factors.solve(padded, trans="T")

    def whole(self) -> np.ndarray:
        """Return the sensitivities as a dense matrix."""
        matrix = np.empty((self._right_sides.shape[1], self._system.voltages))
        for first in range(0, len(matrix), _COLUMNS_PER_SOLVE):
            right_sides = self._right_sides[:, first : first + _COLUMNS_PER_SOLVE].toarray()
            matrix[first : first + _COLUMNS_PER_SOLVE] = self._factors.solve(right_sides)[
                : matrix.shape[1]
            ].T
        return matrix


def through_network(case: Case, values: np.ndarray, voltage_duals: np.ndarray) -> np.ndarray:
    """Turn the duals of a surrogate's voltages into duals of the currents.

    The neural network has no input for a bus without a load, so this uses the RPF that it imitates.
    The RPF moves the voltages by the Jacobian's pseudo-inverse, so the result is the y of least
    norm for which J'y equals the voltages' duals.
    """
    system = system_of(case, power_slack(case, "distributed"))
    point = system.point(*np.split(values, [system.voltages, system.first_slack]))
    factors = system.factorise(system.linearise(point)[1])
    rows, island = np.arange(system.size), system.island_of_row
    # Take any one solution, and remove its part along each island's left null vector of J.
    solution = factors.solve(np.pad(voltage_duals, (0, system.size - system.voltages)), trans="T")
    null_vector = factors.solve((rows >= system.first_slack).astype(float), trans="T")
    in_residual = np.where(rows < system.residuals, null_vector, 0.0)
    projection = np.bincount(island, in_residual * solution) / np.bincount(island, in_residual**2)
    return solution - null_vector * projection[island]

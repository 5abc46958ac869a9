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

_COLUMNS = 256  # solved for at once
_recorded = lru_cache(maxsize=256)(record_with_derivatives)


def term_jacobian(term: Term, values: np.ndarray) -> sparse.csr_array:
    """By (voltages, states, controls). Output k of element e is row `k * elements + e`."""
    (count, outputs), inputs = term.rows.shape, term.inputs.shape[1]
    formula, entries = _recorded(term.law, inputs + term.parameters.shape[1], range(inputs))
    slopes = formula(*values[term.inputs.T], *term.parameters.T)[outputs:]
    data = np.array([np.broadcast_to(slope, count) for slope in slopes])
    output, argument = np.array(entries, dtype=np.int64).reshape(-1, 2).T
    rows, columns = output[:, None] * count + np.arange(count), term.inputs.T[argument]
    shape = (outputs * count, len(values))
    return sparse.csr_array((data.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def equation_jacobian(
    case: Case, values: np.ndarray, wires: Wiring | None = None
) -> sparse.csc_array:
    """The residual, then the states' derivatives, by (voltages, states, controls)."""
    wires = wires or wiring(case)
    terms = [term for term in wires.terms if len(term.rows)]
    outputs = sparse.coo_array(sparse.vstack([term_jacobian(term, values) for term in terms]))
    rows = np.concatenate([term.rows.T.ravel() for term in terms])[outputs.row]
    shape = (wires.residuals + wires.states, len(values))
    return sparse.csc_array((outputs.data, (rows, outputs.col)), shape=shape)


class VoltageSlopes:
    """Controls by voltages at a power flow, as a matrix to multiply by, which is never made.

    Each island's default slack closes the balance, and `controls` are those after it has acted.
    The slacks' own gen_p have rows of zeros, and so do the controls at `idle`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `rows @ self` to the method below

    def __init__(
        self, case: Case, voltages: np.ndarray, controls: np.ndarray, idle: Any = ()
    ) -> None:
        self._system = system = system_of(case, power_slack(case, "default"))
        point = system.point(voltages, start_states(case, voltages, controls), controls)
        try:
            self._factors = system.factorise(system.linearise(point)[1])
        except RuntimeError:
            raise InputError(f"{case.name}: the power flow is singular at this point") from None
        counts = ~np.isin(np.arange(len(controls)), [*case.islands.slack_generator, *idle])
        by_controls = equation_jacobian(case, system.values(point))[:, system.first_slack :]
        self._pushes = sparse.csc_array(by_controls @ sparse.diags_array(-1.0 * counts))

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._pushes @ rows.T)[: self._system.voltages].T

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        padded = np.pad(columns, ((0, self._system.size - len(columns)), (0, 0)))
        return self._pushes.T @ self._factors.solve(padded, trans="T")

    def whole(self) -> np.ndarray:
        matrix = np.empty((self._pushes.shape[1], self._system.voltages))
        for first in range(0, len(matrix), _COLUMNS):
            pushes = self._pushes[:, first : first + _COLUMNS].toarray()
            matrix[first : first + _COLUMNS] = self._factors.solve(pushes)[: matrix.shape[1]].T
        return matrix


def through_network(case: Case, values: np.ndarray, voltage_duals: np.ndarray) -> np.ndarray:
    """Turn duals on voltages into duals on currents, by the map that the network imitates.

    The network itself has no input for a bus without a load. The RPF moves the voltages by the
    Jacobian's pseudo-inverse, so this is the shortest y with J'y = the voltages' duals.
    """
    system = system_of(case, power_slack(case, "distributed"))
    point = system.point(*np.split(values, [system.voltages, system.first_slack]))
    factors = system.factorise(system.linearise(point)[1])
    rows, island = np.arange(system.size), system.island_of_row
    some = factors.solve(np.pad(voltage_duals, (0, system.size - system.voltages)), trans="T")
    normal = factors.solve((rows >= system.first_slack) * 1.0, trans="T")
    soft = np.where(rows < system.residuals, normal, 0.0)
    return some - normal * (np.bincount(island, soft * some) / np.bincount(island, soft**2))[island]

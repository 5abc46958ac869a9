"""The reduced space: a power flow sets a copy's other variables from its decisions.

A copy is one period or one outage. This module solves those power flows, and gives the reduced
Jacobian of the constraints, the reduced Hessian of the Lagrangian, and the equations' duals. Z, the
derivative of all variables with respect to the decisions, is called the tangents.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse

from rpf_opt.exact import many
from rpf_opt.exact.flows import flow_solver
from rpf_opt.exact.pattern import Pattern, Sums, pattern_of
from rpf_opt.exact.rows import RowSolver, row_solver
from rpf_opt.exact.system import System, system_of
from rpf_opt.grid.template import Template

# The number of values that are worked on at once. It bounds each temporary array at 8 MB.
_VALUES_PER_CHUNK = 1_000_000


class Response(Protocol):
    """How the `unknowns` of a group of copies respond to the decisions."""

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        """Return the derivatives of the `wanted` unknowns, by copy, unknown and decision."""

    def solve_adjoint(self, gradients: np.ndarray, duals: np.ndarray) -> np.ndarray | float:
        """Set the duals of the `implicit` equations so that the Lagrangian is stationary.

        `gradients` holds the other rows' part of the Lagrangian's gradient in the unknowns. A
        neural network has no implicit equations, and returns the Hessian of `gradients . unknowns`
        in the decisions instead.
        """


class Sensitivities(ABC):
    """The derivatives of a template's rows with respect to the columns `decided`.

    The `unknowns` are the columns that a subclass finds, by solving the rows `implicit` if it has
    any. Each of the `explicit_rows` then gives one more column by a formula. Duals are those of a
    minimisation, with Pyomo's signs.
    """

    unknowns: np.ndarray
    implicit: np.ndarray

    def __init__(self, template: Template, decided: np.ndarray, has_balance: bool) -> None:
        self.template, self.decided = template, decided
        self._varied = np.isin(np.arange(template.size), np.r_[template.dependent, decided])
        self.explicit_rows: np.ndarray = np.r_[template.laws]
        self.explicit_columns = template.by_a_law
        if has_balance:
            self.explicit_rows = np.r_[self.explicit_rows, template.rows["balance"]]
            self.explicit_columns = np.r_[self.explicit_columns, template.columns["slack"]]
        self._explicit = self._pattern(self.explicit_rows)

    @abstractmethod
    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
        """Return the unknowns for a group of copies, out of `count` copies in all."""

    @abstractmethod
    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response:
        """Linearise the unknowns for a group of copies, out of `count` copies in all."""

    def solve(self, values: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Solve these copies' power flows in place, and return the copies that have none."""
        failed = [copies[:0]]
        size = many.rows_per_chunk(_VALUES_PER_CHUNK, values.shape[1])
        for some in _groups(copies, size):
            group = values[some]
            group[:, self.unknowns] = self._find(group, some, len(copies))
            group[:, self.explicit_columns] -= self._explicit.values(group)
            is_solved = np.isfinite(group).all(axis=1)
            values[some[is_solved]] = group[is_solved]
            failed.append(some[~is_solved])
        return np.concatenate(failed)

    def linearise(
        self, values: np.ndarray, copies: np.ndarray, used: np.ndarray, duals: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced Jacobian of the rows in use, stacked copy by copy.

        With `duals` it also returns each copy's reduced Hessian of the Lagrangian. To save memory,
        only one group's tangents are held at a time.
        """
        pattern = self._pattern(np.flatnonzero(used[copies].any(axis=0)))
        count = len(self.decided)
        jacobians, hessians = [np.zeros((0, count))], [np.zeros((0, count, count))]
        for some in _groups(copies, many.GROUP):
            weights = None if duals is None else duals[some] * used[some]
            rows, hessian = self._linearise_group(pattern, values, some, weights)
            jacobians.append(rows[used[some][:, pattern.rows]])
            hessians.append(hessian)
        return np.vstack(jacobians), np.concatenate(hessians)

    def _linearise_group(
        self, pattern: Pattern, values: np.ndarray, some: np.ndarray, duals: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        group, count = values[some], len(self.decided)
        every = self._pattern(np.r_[self.implicit, self.explicit_rows, pattern.rows])
        read = [pattern.jacobian.entries[1]]
        if duals is not None:
            read += every.hessian.entries
        wanted, place = self._needed_columns(np.concatenate(read))
        response = self._response(group, some, len(values))
        unknown_tangents = response.tangents(wanted)
        explicit = self._explicit.jacobian(group)
        data = pattern.jacobian(group)
        jacobians = np.empty((len(some), len(pattern.rows), count))
        hessians = np.zeros((0 if duals is None else len(some), count, count))
        if duals is not None:
            hessians -= self._solve_duals(response, pattern, group, duals)
            second = every.hessian(group, duals[:, every.rows])
        step = max(1, _VALUES_PER_CHUNK // max((place.max() + 1) * count, 1))
        for part in (slice(k, k + step) for k in range(0, len(some), step)):
            tangents = np.zeros((len(group[part]), place.max() + 1, count))
            tangents[:, : len(wanted)] = unknown_tangents[part]
            tangents[:, place[self.decided], np.arange(count)] = 1.0
            by_formula = _reduced_jacobian(self._explicit, explicit[part], place, tangents)
            tangents[:, place[self.explicit_columns]] = -by_formula
            jacobians[part] = _reduced_jacobian(pattern, data[part], place, tangents)
            if duals is not None:
                hessians[part] -= _reduced_hessian(every.hessian, second[part], place, tangents)
        return jacobians, hessians

    def _needed_columns(self, read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns whose tangents are needed, and each column's row in the tangents.

        The rows of those unknowns come first.
        """
        is_read = np.zeros(self.template.size, dtype=bool)
        is_read[np.r_[read, self._explicit.jacobian.entries[1], self.decided]] = True
        wanted = np.flatnonzero(is_read[self.unknowns])
        is_read[self.unknowns] = False
        columns = np.r_[self.unknowns[wanted], np.flatnonzero(is_read)]
        place = np.zeros(self.template.size, dtype=np.int64)
        place[columns] = np.arange(len(columns))
        return wanted, place

    def complete(
        self, values: np.ndarray, copies: np.ndarray, used: np.ndarray, duals: np.ndarray
    ) -> None:
        """Fill in the duals of the equations, from those of the rows in use."""
        pattern = self._pattern(np.flatnonzero(used[copies].any(axis=0)))
        for some in _groups(copies, many.GROUP):
            group, weights = values[some], duals[some] * used[some]
            self._solve_duals(self._response(group, some, len(values)), pattern, group, weights)
            duals[some] = weights

    def _solve_duals(
        self, response: Response, pattern: Pattern, values: np.ndarray, duals: np.ndarray
    ) -> np.ndarray | float:
        """Make the Lagrangian stationary in every variable that is not a decision."""
        gradients = lagrangian_gradient(pattern, values, duals)
        duals[:, self.explicit_rows] = -gradients[:, self.explicit_columns]
        gradients += lagrangian_gradient(self._explicit, values, duals)
        return response.solve_adjoint(gradients[:, self.unknowns], duals)

    def _pattern(self, rows: np.ndarray) -> Pattern:
        return pattern_of(self.template, rows, self._varied)


class ExactSensitivities(Sensitivities):
    """Sensitivities from Kirchhoff's laws, by one solve with the Jacobian for each decision."""

    def __init__(self, template: Template, decided: np.ndarray) -> None:
        super().__init__(template, decided, has_balance=False)
        self._first = template.controls.start
        self.unknowns = np.r_[: self._first, template.columns["slack"]]
        self.implicit = np.arange(len(self.unknowns))
        self._inputs = pattern_of(template, self.implicit, np.isin(range(template.size), decided))

    @cached_property
    def _solver(self) -> RowSolver:
        case, slack = self.template.case, self.template.slack
        if self.template.is_outage:
            return flow_solver(case, slack, False, True).rows
        if self.template.without_q.any():
            return _without_droop(system_of(case, slack), self.template.without_q.tobytes())
        return row_solver(case, slack)

    def _points(self, values: np.ndarray) -> np.ndarray:
        """Rearrange rows of a template's values as points of the power flow's `System`."""
        parts = [values[:, : self._first], values[:, self.template.columns["slack"]]]
        parts += [values[:, self.template.controls], values[:, self.template.switches]]
        points = np.hstack(parts)
        if self.template.is_corrective:
            moves, first = values[:, self.template.columns["move"]], len(self.unknowns)
            points[:, first : first + moves.shape[1]] += moves
        return points

    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
        by_kernel = many.is_worth_the_kernel(self._solver.system, count, len(self.decided))
        return many.power_flows(self._solver, self._points(values), by_kernel)

    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response:
        points = self._points(values)
        system = self._solver.system
        factors = None
        if many.is_worth_the_kernel(system, count, len(self.decided)) and len(values) > 1:
            factors = many.KernelFactors(self._solver, points)
            # An outage may have made one of the kernel's pivots vanish.
            if not np.isfinite(factors.solve_transposed(points[:, : system.size])).all():
                factors = None
        rows, columns = self._inputs.jacobian.entries
        decisions = np.searchsorted(self.decided, columns)
        inputs = many.RightHandSides(
            rows, decisions, -self._inputs.jacobian(values), len(self.decided)
        )
        return _FactorisedResponse(factors or many.SciPyFactors(system, points), inputs)


@lru_cache(maxsize=4)
def _without_droop(plain: System, generators: bytes) -> RowSolver:
    """Return a solver in which the marked generators give no reactive power.

    The mask comes as bytes, so that it can be the key of a cache.
    """
    droops = ~np.frombuffer(generators, dtype=bool)[:, None]
    terms = (
        replace(term, parameters=term.parameters * droops) if term.kind == "generator" else term
        for term in plain.wires.terms
    )
    return RowSolver(System(plain.case, plain.slack, replace(plain.wires, terms=tuple(terms))))


class _FactorisedResponse:
    def __init__(
        self, factors: many.KernelFactors | many.SciPyFactors, inputs: many.RightHandSides
    ) -> None:
        self._factors, self._inputs = factors, inputs

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._inputs, wanted)

    def solve_adjoint(self, gradients: np.ndarray, duals: np.ndarray) -> float:
        duals[:, : gradients.shape[1]] = -self._factors.solve_transposed(gradients)
        return 0.0


def lagrangian_gradient(pattern: Pattern, values: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """Return the gradient of `duals . rows` over the pattern's rows, for each copy."""
    rows, columns = pattern.jacobian.entries
    shape = (values.shape[1], len(rows))
    into = sparse.csr_array((np.ones(len(rows)), (columns, np.arange(len(rows)))), shape)
    return (into @ (pattern.jacobian(values) * duals[:, pattern.rows[rows]]).T).T


def _groups(copies: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (copies[first : first + size] for first in range(0, len(copies), size))


def _reduced_jacobian(
    pattern: Pattern, data: np.ndarray, place: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """Return J Z for each copy, where `data` holds the entries of the pattern's Jacobian J."""
    rows, columns = pattern.jacobian.entries
    return _sparse_product(rows, place[columns], data, len(pattern.rows), tangents)


def _reduced_hessian(
    sums: Sums, data: np.ndarray, place: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """Return Z' W Z for each copy, where `data` holds one triangle of the Hessian W."""
    first, second = sums.entries
    order = np.argsort(place[first], kind="stable")
    halves = (data * np.where(first == second, 0.5, 1.0))[:, order]
    product = _sparse_product(
        place[first][order], place[second][order], halves, tangents.shape[1], tangents
    )
    half = tangents.transpose(0, 2, 1) @ product
    return half + half.transpose(0, 2, 1)


def _sparse_product(
    rows: np.ndarray, columns: np.ndarray, data: np.ndarray, height: int, tangents: np.ndarray
) -> np.ndarray:
    """Multiply each copy's sparse matrix, whose `rows` are sorted, by its tangents."""
    count, width, decisions = tangents.shape
    each = np.arange(len(tangents))[:, None]
    starts = np.searchsorted(rows, np.arange(height)) + len(rows) * each
    parts = data.ravel(), (columns + width * each).ravel(), np.append(starts, data.size)
    matrix = sparse.csr_array(parts, shape=(count * height, count * width))
    return (matrix @ tangents.reshape(count * width, decisions)).reshape(count, height, decisions)

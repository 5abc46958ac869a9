"""How the rows of a copy follow its decisions, once a power flow has set its other variables."""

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

_AT_ONCE = 1_000_000  # values that are worked on at once


class Response(Protocol):
    """How the `unknowns` of a group of copies respond to the decisions."""

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        """By copy, wanted unknown and decision."""

    def solve_adjoint(self, pulls: np.ndarray, duals: np.ndarray) -> np.ndarray | float:
        """Balance the rows' pull on each unknown by the duals of the `implicit` equations.

        Where there are none, return the curvature of `pulls . unknowns` instead.
        """


class Sensitivities(ABC):
    """The columns `decided` are the decisions. Duals are those of a minimisation, in Pyomo's signs.

    The `unknowns` are columns that a subclass finds, by the rows `implicit` if it has any. Each
    `explicit` row then gives one more column by a formula.
    """

    unknowns: np.ndarray
    implicit: np.ndarray

    def __init__(self, template: Template, decided: np.ndarray, has_balance: bool) -> None:
        self.template, self.decided = template, decided
        self._varied = np.isin(np.arange(template.size), np.r_[template.dependent, decided])
        self.explicit_rows: np.ndarray = np.r_[template.rows["reactive_law"]]
        self.explicit_columns = template.by_reactive_law
        if has_balance:
            self.explicit_rows = np.r_[self.explicit_rows, template.rows["balance"]]
            self.explicit_columns = np.r_[self.explicit_columns, template.columns["slack"]]
        self._explicit = self._pattern(self.explicit_rows)

    @abstractmethod
    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray: ...

    @abstractmethod
    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response: ...

    def solve(self, values: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Move these rows of `values` to their power flows. Returns those that have none."""
        failed = [copies[:0]]
        for some in _groups(copies, many.GROUP * max(1, _AT_ONCE // many.GROUP // values.shape[1])):
            own = values[some]
            own[:, self.unknowns] = self._find(own, some, len(copies))
            own[:, self.explicit_columns] -= self._explicit.values(own)
            is_solved = np.isfinite(own).all(axis=1)
            values[some[is_solved]] = own[is_solved]
            failed.append(some[~is_solved])
        return np.concatenate(failed)

    def linearise(
        self, values: np.ndarray, copies: np.ndarray, used: np.ndarray, duals: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the rows in use, copy by copy. With `duals`, each copy's Hessian too.

        That is the Lagrangian's, in the decisions. No more than a group's tangents are ever held.
        """
        pattern, count = self._pattern(np.flatnonzero(used[copies].any(axis=0))), len(self.decided)
        slopes, hessians = [np.zeros((0, count))], [np.zeros((0, count, count))]
        for some in _groups(copies, many.GROUP):
            weights = None if duals is None else duals[some] * used[some]
            rows, hessian = self._of_group(pattern, values, some, weights)
            slopes.append(rows[used[some][:, pattern.rows]])
            hessians.append(hessian)
        return np.vstack(slopes), np.concatenate(hessians)

    def _of_group(
        self, pattern: Pattern, values: np.ndarray, some: np.ndarray, duals: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        own, count = values[some], len(self.decided)
        every = self._pattern(np.r_[self.implicit, self.explicit_rows, pattern.rows])
        read = [pattern.jacobian.entries[1], *(() if duals is None else every.hessian.entries)]
        wanted, place = self._needed(np.concatenate(read))
        response = self._response(own, some, len(values))
        found, explicit, data = (
            response.tangents(wanted),
            self._explicit.jacobian(own),
            pattern.jacobian(own),
        )
        slopes = np.empty((len(some), len(pattern.rows), count))
        hessians = np.zeros((0 if duals is None else len(some), count, count))
        if duals is not None:
            hessians -= self._complete(response, pattern, own, duals)
            second = every.hessian(own, duals[:, every.rows])
        step = max(1, _AT_ONCE // max((place.max() + 1) * count, 1))
        for part in (slice(k, k + step) for k in range(0, len(some), step)):
            tangents = np.zeros((len(own[part]), place.max() + 1, count))
            tangents[:, : len(wanted)] = found[part]
            tangents[:, place[self.decided], np.arange(count)] = 1.0
            by_formula = _along(self._explicit, explicit[part], place, tangents)
            tangents[:, place[self.explicit_columns]] = -by_formula
            slopes[part] = _along(pattern, data[part], place, tangents)
            if duals is not None:
                hessians[part] -= _square(every.hessian, second[part], place, tangents)
        return slopes, hessians

    def _needed(self, read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns whose tangents are needed, and each needed column's place; those first."""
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
        """From the duals of the rows in use, fill in those of the equations."""
        pattern = self._pattern(np.flatnonzero(used[copies].any(axis=0)))
        for some in _groups(copies, many.GROUP):
            own, weights = values[some], duals[some] * used[some]
            self._complete(self._response(own, some, len(values)), pattern, own, weights)
            duals[some] = weights

    def _complete(
        self, response: Response, pattern: Pattern, values: np.ndarray, duals: np.ndarray
    ) -> np.ndarray | float:
        """The Lagrangian must be flat in each variable that is no decision."""
        pulls = lagrangian_gradient(pattern, values, duals)
        duals[:, self.explicit_rows] = -pulls[:, self.explicit_columns]
        pulls += lagrangian_gradient(self._explicit, values, duals)
        return response.solve_adjoint(pulls[:, self.unknowns], duals)

    def _pattern(self, rows: np.ndarray) -> Pattern:
        return pattern_of(self.template, rows, self._varied)


class ExactSensitivities(Sensitivities):
    """From Kirchhoff's laws: one solve with the Jacobian for each decision."""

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
        parts = [values[:, : self._first], values[:, self.template.columns["slack"]]]
        parts.append(values[:, self.template.controls])
        if self.template.is_outage:  # every generator runs
            closed = values[:, self.template.columns["closed"]]
            parts += [np.ones((len(values), len(self.template.case.generators))), closed]
        return np.hstack(parts)

    def _find(self, values: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
        by_kernel = many.is_worth_the_kernel(self._solver.system, count, len(self.decided))
        return many.power_flows(self._solver, self._points(values), by_kernel)

    def _response(self, values: np.ndarray, copies: np.ndarray, count: int) -> Response:
        points, system, factors = self._points(values), self._solver.system, None
        if many.is_worth_the_kernel(system, count, len(self.decided)) and len(values) > 1:
            factors = many.KernelFactors(self._solver, points)
            # An outage may have made one of the kernel's pivots vanish.
            if not np.isfinite(factors.solve_transposed(points[:, : system.size])).all():
                factors = None
        rows, columns = self._inputs.jacobian.entries
        places, data = np.searchsorted(self.decided, columns), -self._inputs.jacobian(values)
        inputs = many.Given(rows, places, data, len(self.decided))
        return _Factorised(factors or many.SciPyFactors(system, points), inputs)


@lru_cache(maxsize=4)
def _without_droop(plain: System, generators: bytes) -> RowSolver:
    droops = ~np.frombuffer(generators, dtype=bool)[:, None]
    terms = (
        replace(term, parameters=term.parameters * droops) if term.kind == "generator" else term
        for term in plain.wires.terms
    )
    return RowSolver(System(plain.case, plain.slack, replace(plain.wires, terms=tuple(terms))))


class _Factorised:
    def __init__(self, factors: many.KernelFactors | many.SciPyFactors, inputs: many.Given) -> None:
        self._factors, self._inputs = factors, inputs

    def tangents(self, wanted: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._inputs, wanted)

    def solve_adjoint(self, pulls: np.ndarray, duals: np.ndarray) -> float:
        duals[:, : pulls.shape[1]] = -self._factors.solve_transposed(pulls)
        return 0.0


def lagrangian_gradient(pattern: Pattern, values: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """The gradient of `duals . rows` over the pattern's rows, with a row for each copy."""
    rows, columns = pattern.jacobian.entries
    shape = (values.shape[1], len(rows))
    into = sparse.csr_array((np.ones(len(rows)), (columns, np.arange(len(rows)))), shape)
    return (into @ (pattern.jacobian(values) * duals[:, pattern.rows[rows]]).T).T


def _groups(copies: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (copies[first : first + size] for first in range(0, len(copies), size))


def _along(
    pattern: Pattern, data: np.ndarray, place: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """The slopes of the pattern's rows in the decisions."""
    rows, columns = pattern.jacobian.entries
    return _product(rows, place[columns], data, len(pattern.rows), tangents)


def _square(sums: Sums, data: np.ndarray, place: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """`Z' W Z` for each copy, from one triangle of W."""
    first, second = sums.entries
    order = np.argsort(place[first], kind="stable")
    halves = (data * np.where(first == second, 0.5, 1.0))[:, order]
    product = _product(
        place[first][order], place[second][order], halves, tangents.shape[1], tangents
    )
    half = tangents.transpose(0, 2, 1) @ product
    return half + half.transpose(0, 2, 1)


def _product(
    rows: np.ndarray, columns: np.ndarray, data: np.ndarray, height: int, tangents: np.ndarray
) -> np.ndarray:
    """Each copy's sparse matrix, whose `rows` are in order, times its tangents."""
    (count, width, decisions), each = tangents.shape, np.arange(len(tangents))[:, None]
    starts = np.searchsorted(rows, np.arange(height)) + len(rows) * each
    parts = data.ravel(), (columns + width * each).ravel(), np.append(starts, data.size)
    matrix = sparse.csr_array(parts, shape=(count * height, count * width))
    return (matrix @ tangents.reshape(count * width, decisions)).reshape(count, height, decisions)

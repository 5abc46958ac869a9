"""Some of a template's rows, with their derivatives, for many copies at once.

Each law is differentiated once, and runs over all its elements in all the copies.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.grid.formula import Formula, record_hessian, record_with_derivatives
from rpf_opt.grid.template import Template
from rpf_opt.grid.terms import Term

_VALUES = 16_000  # of one law's output at once, which keeps the intermediate arrays in cache


class _Part(NamedTuple):
    """Output k of the function is added, for each element, to the entry (first[k], second[k])."""

    function: Callable[..., Sequence[Any]]
    term: Term
    first: np.ndarray  # -1: nowhere
    second: np.ndarray


class Sums:
    """Called with a row of values for each copy, it gives a row of `entries` for each.

    The entries are in the order of a matrix's rows.
    """

    def __init__(self, parts: list[_Part], width: int) -> None:
        self._parts = [part for part in parts if part.first.size]
        none = [np.zeros(0, dtype=np.int64)]
        first = np.concatenate(none + [part.first.ravel() for part in self._parts])
        second = np.concatenate(none + [part.second.ravel() for part in self._parts])
        kept = np.flatnonzero((first >= 0) & (second >= 0))
        keys, place = np.unique(first[kept] * width + second[kept], return_inverse=True)
        self.entries = np.divmod(keys, width)
        self._sum = sparse.csr_array((np.ones(len(kept)), (place, kept)), (len(keys), len(first)))
        self._step = max(1, _VALUES // max([1, *(len(part.term.rows) for part in self._parts)]))

    def __call__(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Second derivatives take the `weights` of the pattern's rows."""
        result = np.empty((len(values), self._sum.shape[0]))
        weights = None if weights is None else np.pad(weights, ((0, 0), (0, 1)))  # for row -1
        for start in range(0, len(values), self._step):
            some = slice(start, start + self._step)
            outputs, at = np.empty((len(values[some]), self._sum.shape[1])), 0
            for function, term, *_ in self._parts:
                arguments = [values[some].take(each, axis=1) for each in term.inputs.T]
                arguments += list(np.ascontiguousarray(term.parameters.T))
                if weights is not None:
                    arguments += [weights[some].take(each, axis=1) for each in term.rows.T]
                for output in function(*arguments):
                    outputs[:, at : at + len(term.rows)] = output
                    at += len(term.rows)
            result[some] = (self._sum @ outputs.T).T
        return result


class Pattern:
    """`values`, and in the columns where `varied` is true, `slopes` and `curvatures`.

    A slope's entry is a place among the `rows`, and a column. The curvature is that of
    `weights . rows`, for each pair of columns once.
    """

    def __init__(self, template: Template, rows: np.ndarray, varied: np.ndarray) -> None:
        place = np.full(template.all_rows + 1, -1)
        place[rows] = np.arange(len(rows))
        self.rows, self._width, self._varied, self._terms = rows, template.size, varied, []
        for term in template.terms:
            own = Term(term.kind, term.law, term.inputs, term.parameters, place[term.rows])
            self._terms += _elements(own, np.any(own.rows >= 0, axis=1))

    @cached_property
    def values(self) -> Sums:
        parts = [_Part(term.law, term, term.rows.T, 0 * term.rows.T) for term in self._terms]
        return Sums(parts, 1)

    @cached_property
    def jacobian(self) -> Sums:
        parts = []
        for term, columns, by in self._varying():
            formula, (output, argument) = _slopes(term.law, _arguments(term), by)
            parts.append(_Part(formula, term, term.rows.T[output], columns[argument]))
        return Sums(parts, self._width)

    @cached_property
    def hessian(self) -> Sums:
        parts = []
        for term, columns, by in self._varying():
            formula, pairs = _curvature(term.law, _arguments(term), by)
            parts.append(_Part(formula, term, *np.sort(columns[pairs], axis=0)))
        return Sums(parts, self._width)

    def _varying(self) -> list[tuple[Term, np.ndarray, tuple[int, ...]]]:
        """Each term, its inputs' columns or -1 if they are constant, and the inputs that vary."""
        found = []
        for whole in self._terms:
            for term in _elements(whole, self._varied[whole.inputs].any(axis=1)):
                varies = self._varied[term.inputs.T]
                by = tuple(np.flatnonzero(varies.any(axis=1)).tolist())
                found.append((term, np.where(varies, term.inputs.T, -1), by))
        return found


def pattern_of(template: Template, rows: np.ndarray, varied: np.ndarray | None = None) -> Pattern:
    """Kept for the next round. `rows` are in order."""
    varied = np.zeros(template.size, dtype=bool) if varied is None else varied
    return _kept(template, rows.astype(np.int64).tobytes(), varied.tobytes())


@lru_cache(maxsize=24)
def _kept(template: Template, rows: bytes, varied: bytes) -> Pattern:
    return Pattern(template, np.frombuffer(rows, dtype=np.int64), np.frombuffer(varied, dtype=bool))


def _elements(term: Term, kept: np.ndarray) -> list[Term]:
    arrays = (each[kept] for each in (term.inputs, term.parameters, term.rows))
    return [Term(term.kind, term.law, *arrays)] if kept.any() else []


def _arguments(term: Term) -> int:
    return term.inputs.shape[1] + term.parameters.shape[1]


@lru_cache(maxsize=256)
def _slopes(law: Any, arguments: int, by: tuple[int, ...]) -> tuple[Formula, np.ndarray]:
    formula, entries = record_with_derivatives(law, arguments, by, with_values=False)
    return formula, np.array(entries, dtype=np.int64).reshape(-1, 2).T


@lru_cache(maxsize=256)
def _curvature(law: Any, arguments: int, by: tuple[int, ...]) -> tuple[Formula, np.ndarray]:
    formula, entries = record_hessian(law, arguments, by)
    return formula, np.array(entries, dtype=np.int64).reshape(-1, 2).T

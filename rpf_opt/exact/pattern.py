"""Evaluate some of a template's rows and their derivatives, for many copies of the grid at once.

A copy is one period or one outage. Each law is differentiated once, and then runs over all its
elements in all the copies.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.grid.formula import Formula, record_hessian, record_with_derivatives
from rpf_opt.grid.template import Template
from rpf_opt.grid.terms import Term

# The number of values of one law's output that are computed at once. Fewer keep the intermediate
# arrays in the processor's cache, and more spread NumPy's overhead for each call.
_VALUES_PER_CHUNK = 16_000


class _Part(NamedTuple):
    """Output k of the function is added, for each element, to the entry (first[k], second[k])."""

    function: Callable[..., Sequence[Any]]
    term: Term
    first: np.ndarray  # an output with an index of -1 is dropped
    second: np.ndarray


class Sums:
    """The non-zero entries of a sparse matrix, each a sum of the outputs of some laws.

    `entries` holds their rows and columns, sorted by row. A call takes a row of values for each
    copy, and returns a row of the entries' values for each.
    """

    def __init__(self, parts: list[_Part], width: int) -> None:
        self._parts = [part for part in parts if part.first.size]
        empty = [np.zeros(0, dtype=np.int64)]
        first = np.concatenate(empty + [part.first.ravel() for part in self._parts])
        second = np.concatenate(empty + [part.second.ravel() for part in self._parts])
        kept = np.flatnonzero((first >= 0) & (second >= 0))
        keys, place = np.unique(first[kept] * width + second[kept], return_inverse=True)
        self.entries = np.divmod(keys, width)
        self._sum = sparse.csr_array((np.ones(len(kept)), (place, kept)), (len(keys), len(first)))
        self._step = max(
            1, _VALUES_PER_CHUNK // max([1, *(len(part.term.rows) for part in self._parts)])
        )

    def __call__(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """A Hessian also needs the `weights` of the pattern's rows."""
        result = np.empty((len(values), self._sum.shape[0]))
        if weights is not None:
            weights = np.pad(weights, ((0, 0), (0, 1)))  # a dropped row, -1, gets the weight 0
        for start in range(0, len(values), self._step):
            some = slice(start, start + self._step)
            outputs = np.empty((len(values[some]), self._sum.shape[1]))
            at = 0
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
    """The `values`, `jacobian` and `hessian` of some of a template's rows.

    The derivatives are with respect to the columns where `varied` is true. An entry of the Jacobian
    is an index into `rows`, and a column. The Hessian is that of `weights . rows`, and has each
    pair of columns once.
    """

    def __init__(self, template: Template, rows: np.ndarray, varied: np.ndarray) -> None:
        place = np.full(template.all_rows + 1, -1)
        place[rows] = np.arange(len(rows))
        self.rows = rows
        self._width = template.size
        self._varied = varied
        self._terms: list[Term] = []
        for term in template.terms:
            own = Term(term.kind, term.law, term.inputs, term.parameters, place[term.rows])
            self._terms += _select_elements(own, np.any(own.rows >= 0, axis=1))

    @cached_property
    def values(self) -> Sums:
        parts = [_Part(term.law, term, term.rows.T, 0 * term.rows.T) for term in self._terms]
        return Sums(parts, 1)

    @cached_property
    def jacobian(self) -> Sums:
        parts = []
        for term, columns, by in self._varying():
            formula, (output, argument) = _jacobian_formula(term.law, _argument_count(term), by)
            parts.append(_Part(formula, term, term.rows.T[output], columns[argument]))
        return Sums(parts, self._width)

    @cached_property
    def hessian(self) -> Sums:
        parts = []
        for term, columns, by in self._varying():
            formula, pairs = _hessian_formula(term.law, _argument_count(term), by)
            parts.append(_Part(formula, term, *np.sort(columns[pairs], axis=0)))
        return Sums(parts, self._width)

    def _varying(self) -> list[tuple[Term, np.ndarray, tuple[int, ...]]]:
        """List each term with its inputs' columns, -1 for a constant, and the inputs that vary."""
        found = []
        for whole in self._terms:
            for term in _select_elements(whole, self._varied[whole.inputs].any(axis=1)):
                varies = self._varied[term.inputs.T]
                by = tuple(np.flatnonzero(varies.any(axis=1)).tolist())
                found.append((term, np.where(varies, term.inputs.T, -1), by))
        return found


def pattern_of(template: Template, rows: np.ndarray, varied: np.ndarray | None = None) -> Pattern:
    """Return the pattern of these sorted rows. It is cached, as the next round needs it again."""
    varied = np.zeros(template.size, dtype=bool) if varied is None else varied
    return _cached_pattern(template, rows.astype(np.int64).tobytes(), varied.tobytes())


@lru_cache(maxsize=24)
def _cached_pattern(template: Template, rows: bytes, varied: bytes) -> Pattern:
    return Pattern(template, np.frombuffer(rows, dtype=np.int64), np.frombuffer(varied, dtype=bool))


def _select_elements(term: Term, kept: np.ndarray) -> list[Term]:
    """Return a list with the term of the `kept` elements, which is empty if none is kept."""
    arrays = (each[kept] for each in (term.inputs, term.parameters, term.rows))
    return [Term(term.kind, term.law, *arrays)] if kept.any() else []


def _argument_count(term: Term) -> int:
    return term.inputs.shape[1] + term.parameters.shape[1]


@lru_cache(maxsize=256)
def _jacobian_formula(law: Any, arguments: int, by: tuple[int, ...]) -> tuple[Formula, np.ndarray]:
    formula, entries = record_with_derivatives(law, arguments, by, with_values=False)
    return formula, np.array(entries, dtype=np.int64).reshape(-1, 2).T


@lru_cache(maxsize=256)
def _hessian_formula(law: Any, arguments: int, by: tuple[int, ...]) -> tuple[Formula, np.ndarray]:
    formula, entries = record_hessian(law, arguments, by)
    return formula, np.array(entries, dtype=np.int64).reshape(-1, 2).T

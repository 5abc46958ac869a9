"""A model and the copies of its grids as one program in arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.repeated import Placing, Repeated
from rpf_opt.nlp.stack import Stack
from rpf_opt.nlp.structure import refuse_integers
from rpf_opt.solving.engine.grid_model import GridModel

_WIDE_VM = (0.2, 2.0)


class Share:
    """One grid's variables and rows in the program.

    `column` has each variable's number, or -1 for a constant. Where the solver sees slopes, a
    dependent variable has a number only if the rest of the model reads it. Its row then `link`s it.
    """

    def __init__(
        self, grid: GridModel, known: dict[int, int], first: int, intact: "Share | None"
    ) -> None:
        self.grid, self.iterate = grid, grid.iterate
        iterate, template = grid.iterate, grid.template
        made, self._made_at = iterate.copies.made_in(iterate.numbers)
        refuse_integers([each.name for each in made if not (each.fixed or each.is_continuous())])
        self._known = np.array([known.get(id(each), -1) for each in made], dtype=np.int64)
        is_new = iterate.movable
        self.column = np.full(iterate.values.shape, -1, dtype=np.int32)
        self.column[self._made_at] = np.where(is_new[self._made_at], self._known, -1)
        # A period's slack is no variable: it is 0, or else what a power flow finds.
        states = template.dependent[: None if intact else -len(template.keys["slack"])]
        is_new[:, states] = (is_new[:, states] | grid.is_elastic) & iterate.in_full_space[:, None]
        is_new[:, template.controls] &= intact is None
        is_new &= self.column < 0
        self.size = int(is_new.sum())
        self.column[is_new] = np.arange(first, first + self.size)
        self.places = np.nonzero(self.column >= 0)
        self.numbers = self.column[self.places]
        if intact is not None:
            self.column[:, template.controls] = intact.column[iterate.period, template.controls]
        self._add_rows()

    def _add_rows(self) -> None:
        """Those of the whole copies, then the linear ones."""
        iterate, template, linear = self.iterate, self.grid.template, self.grid.linear
        whole = np.flatnonzero(iterate.in_full_space)
        used, placing = iterate.used[whole], Placing(self.column[whole], iterate.lower[whole])
        is_variable = placing.column >= 0
        used[:, template.equations] = iterate.on[whole, template.equations]
        used[:, template.rows["bound"]] &= self.grid.is_elastic & is_variable[:, template.dependent]
        rows = np.flatnonzero(used.any(axis=0))
        pattern = pattern_of(template, rows, np.any(is_variable, axis=0))
        self.part = Repeated(pattern, placing, used[:, rows])
        place, row = np.nonzero(used)
        self.copy, self.row = np.r_[whole[place], linear.copy], np.r_[row, linear.row]
        self.row_lower, self.row_upper = iterate.row_bounds(self.copy, self.row)
        column = iterate.column_of(linear.row)
        self.link = np.where(column >= 0, self.column[linear.copy, column], -1)
        numbers = self.column[:, self.grid.decided][linear.copy]
        slopes = np.where(numbers >= 0, linear.jacobian, 0.0)
        offset = linear.level - (slopes * self.grid.decisions[linear.copy]).sum(axis=1)
        for end in (self.row_lower, self.row_upper):
            end[len(row) :] = np.where(self.link >= 0, 0.0, end[len(row) :]) - offset
        (each, k), linked = np.nonzero(slopes), np.flatnonzero(self.link >= 0)
        self.entries = (
            np.append(slopes[each, k], np.full(len(linked), -1.0)),
            len(row) + np.append(each, linked),
            np.append(numbers[each, k], self.link[linked]),
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of its variables. Where rows have taken their place, they only keep the physics sound."""
        iterate, column = self.iterate, self.places[1]
        lower, upper = iterate.lower[self.places], iterate.upper[self.places]
        if self.grid.is_elastic:
            own, values = self.has_row(), iterate.values[self.places]
            angles = own & (column < iterate.template.voltages.stop)
            magnitudes = own & (column < iterate.template.columns["vm"].stop)
            lower[own], upper[own] = -np.inf, np.inf
            lower[angles], upper[angles] = values[angles] - np.pi, values[angles] + np.pi
            lower[magnitudes], upper[magnitudes] = _WIDE_VM
        return lower, upper

    def is_limit(self) -> np.ndarray:
        """For each row: it is no equation, no link, and not a period's balance."""
        first, last = self.grid.template.limits.start, self.grid.template.slack_rows.start
        is_link = np.pad(self.link >= 0, (len(self.row) - len(self.link), 0))
        return (self.row >= first) & (self.row < last) & ~is_link

    def has_row(self) -> np.ndarray:
        """For each variable: where limits give way, a row stands for its bounds."""
        copy, column = self.places
        return self.iterate.in_full_space[copy] & np.isin(column, self.iterate.template.dependent)

    def take(self, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> None:
        """`duals` are those of this share's rows."""
        iterate = self.iterate
        np.copyto(
            iterate.values, iterate.lower, where=iterate.in_full_space[:, None] & ~iterate.movable
        )
        iterate.values[self.places] = x[self.numbers]
        iterate.follow()
        iterate.duals[:], iterate.bound_duals[:] = 0.0, 0.0
        iterate.bound_duals[self._made_at] = np.append(bound_duals, 0.0)[self._known]
        iterate.bound_duals[self.places] = bound_duals[self.numbers]
        iterate.duals[self.copy, self.row] = duals


class Assembly:
    """The model's own variables and rows come first. An intact grid comes before its outages."""

    def __init__(self, problem: Problem, grids: Sequence[GridModel]) -> None:
        self.problem, size, shares = problem, len(problem.free), dict[GridModel | None, Share]()
        known = {id(variable): k for k, variable in enumerate(problem.free)}
        for grid in grids:
            shares[grid] = Share(grid, known, size, shares.get(grid.intact))
            size += shares[grid].size
        self.shares, own = list(shares.values()), problem.data()
        self.firsts = np.cumsum([len(own.row_lower), *(len(each.row) for each in self.shares)])
        added, entries = (0, size - len(own.start)), []
        start, lower, upper = (np.pad(each, added) for each in (own.start, own.lower, own.upper))
        for share, first in zip(self.shares, self.firsts, strict=False):
            start[share.numbers] = share.iterate.values[share.places]
            lower[share.numbers], upper[share.numbers] = share.bounds()
            entries.append((share.entries[0], first + share.entries[1], share.entries[2]))
        linear = _matrix(entries, (self.firsts[-1], size))
        parts = [(each.part, first) for each, first in zip(self.shares, self.firsts, strict=False)]
        self.program = Stack(problem, own.parameters, parts, linear)
        row_lower = np.concatenate([own.row_lower, *(each.row_lower for each in self.shares)])
        row_upper = np.concatenate([own.row_upper, *(each.row_upper for each in self.shares)])
        self.data = Data(start, np.zeros(0), lower, upper, row_lower, row_upper, own.conflicts)

    def _steered(self) -> list[tuple[GridModel, np.ndarray]]:
        """The intact grids whose decisions the solver sees through slopes, and those variables."""
        return [(s.grid, s.column[:, s.grid.decided]) for s in self.shares if s.grid.is_steered]

    def curvature(self) -> sparse.coo_array:
        """One triangle of the Hessians that slopes leave out."""
        entries = []
        for grid, numbers in self._steered():
            i, j = np.triu_indices(numbers.shape[1])
            values, first, second = grid.hessian[:, i, j], numbers[:, i], numbers[:, j]
            kept = (first >= 0) & (second >= 0) & (values != 0)
            entries.append((values[kept], first[kept], second[kept]))
        return _matrix(entries, (self.program.size, self.program.size))

    def stages(self, size: int) -> np.ndarray:
        """Each variable's period, or -1. Many schedules would make a stage too wide."""
        stages = np.full(size, -1)
        for share in self.shares if len(self._steered()) <= 2 else ():
            stages[share.numbers] = share.iterate.period[share.places[0]]
        return stages

    def within(self, data: Data, radius: float) -> Data:
        """With the trust region among its bounds."""
        lower, upper = data.lower.copy(), data.upper.copy()
        for grid, numbers in self._steered():
            own, reach = numbers[numbers >= 0], radius * grid.scale[np.nonzero(numbers >= 0)[1]]
            centre = data.start[own].clip(lower[own], upper[own])
            lower[own] = np.maximum(lower[own], centre - reach)
            upper[own] = np.minimum(upper[own], centre + reach)
        return replace(data, lower=lower, upper=upper)

    def take(self, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> None:
        for share, own in zip(self.shares, np.split(duals, self.firsts)[1:], strict=False):
            share.take(x, own, bound_duals)


def _matrix(parts: Sequence[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sparse.coo_array:
    """Each part has values, rows and columns."""
    values, *places = np.hstack([np.zeros((3, 0)), *parts])
    return sparse.coo_array((values, np.array(places, dtype=np.int64)), shape)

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

# In p.u. While the limits give way, these bounds keep a voltage where the equations are sound.
_WIDEST_VM = (0.2, 2.0)
_SMALL_RATING = 0.03  # p.u.: the linear row of a smaller one is scaled up to this size
_FAR_ANGLE = np.pi / 2  # no sound flow turns a branch's angle so far
# With more schedules than this, a period of them all is too wide a stage for PIQP's banded solver.
_MOST_SCHEDULES_IN_STAGES = 2


class GridPart:
    """One grid's variables and rows in the program.

    In the reduced space, a dependent variable is in the program only if the rest of the model reads
    it. Its linear row then links it to the decisions.

    Attributes:
        column: For each copy and each of its variables, the program's column, or -1 for a constant.
        places: The copy and the template's column of each variable that the program has.
        numbers: Those variables' columns in the program.
        copy: The copy of each row. Rows in the full space come first, and then the linear ones.
        row: The template's number of each row.
        link: For each linear row, the program's column of the variable that it links, or -1.
        row_scale: What each row has been multiplied by.
        linear_entries: The values, rows and columns of the linear rows' matrix.
    """

    def __init__(
        self, grid: GridModel, known: dict[int, int], first: int, intact: "GridPart | None"
    ) -> None:
        """`known` has the columns of the model's own variables. `first` is the next one."""
        self.grid, self.iterate = grid, grid.iterate
        self._spared = grid.free_set_points
        self._number_variables(known, first, intact)
        self._add_rows()

    def _number_variables(
        self, known: dict[int, int], first: int, intact: "GridPart | None"
    ) -> None:
        iterate, template = self.iterate, self.grid.template
        made, self._made_at = iterate.copies.made_in(iterate.numbers)
        refuse_integers([each.name for each in made if not (each.fixed or each.is_continuous())])
        self._known = np.array([known.get(id(each), -1) for each in made], dtype=np.int64)
        is_new = iterate.movable
        self.column = np.full(iterate.values.shape, -1, dtype=np.int32)
        self.column[self._made_at] = np.where(is_new[self._made_at], self._known, -1)
        # A period's slack is no variable: it is 0, or else what a power flow finds.
        states = template.dependent[: None if intact else -len(template.keys["slack"])]
        is_new[:, states] |= self.grid.method.limits_give_way
        is_new[:, states] &= iterate.in_full_space[:, None]
        is_new[:, template.controls] &= intact is None
        is_new &= self.column < 0
        if self._spared is not None:
            is_new[:, self._spared.columns] = False
        self.size = int(is_new.sum())
        self.column[is_new] = np.arange(first, first + self.size)
        self.places = np.nonzero(self.column >= 0)
        self.numbers = self.column[self.places]
        if intact is not None:
            self.column[:, template.controls] = intact.column[iterate.period, template.controls]

    def _add_rows(self) -> None:
        iterate, linear = self.iterate, self.grid.local.rows
        self._nonlinear_scales = self._scales_of_nonlinear_rows()
        copy, row = self._add_nonlinear_rows()
        self.copy, self.row = np.r_[copy, linear.copy], np.r_[row, linear.row]
        self.row_lower, self.row_upper = iterate.row_bounds(self.copy, self.row)
        self._add_linear_rows(first=len(row))

    def _scales_of_nonlinear_rows(self) -> np.ndarray:
        """By the template's rows. In a costly solve, a large rating's row is a share of its square.

        Where the problem is not convex, IPOPT damps the step of each row's slack as it does that of
        a variable. The square of a large flow moves so far that this alone would make it crawl.
        """
        template = self.grid.template
        scales, ratings = np.ones(template.row_count), template.rows["flow_limit"]
        if self.grid.is_costly:
            scales[ratings] = 1 / np.maximum(1.0, template.row_bounds[1, ratings])
        return scales

    def _add_nonlinear_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the copies in the full space. Returns each one's copy and number."""
        iterate, template = self.iterate, self.grid.template
        copies = np.flatnonzero(iterate.in_full_space)
        used, placing = iterate.used[copies], Placing(self.column[copies], iterate.lower[copies])
        is_variable = placing.column >= 0
        used[:, template.equations] = iterate.on[copies, template.equations]
        # A variable's bounds must be a row to give way.
        bounds_are_rows = self.grid.method.limits_give_way & is_variable[:, template.dependent]
        used[:, template.rows["bound"]] &= bounds_are_rows
        if self._spared is not None:
            template, used[:, self._spared.laws] = self._spared.template, False
        rows = np.flatnonzero(used.any(axis=0))
        pattern = pattern_of(template, rows, np.any(is_variable, axis=0))
        self.nonlinear_rows = Repeated(
            pattern, placing, used[:, rows], self._nonlinear_scales[rows]
        )
        place, row = np.nonzero(used)
        return copies[place], row

    def _add_linear_rows(self, first: int) -> None:
        """Each row's constant goes into its bounds."""
        linear = self.grid.local.rows
        stands_for = self.iterate.column_of(linear.row)
        self.link = np.where(stands_for >= 0, self.column[linear.copy, stands_for], -1)
        decisions = self.column[:, self.grid.decided][linear.copy]
        jacobian = np.where(decisions >= 0, linear.jacobian, 0.0)
        constant = linear.level - (jacobian * self.grid.decisions[linear.copy]).sum(axis=1)
        for bounds in (self.row_lower, self.row_upper):
            bounds[first:] = np.where(self.link >= 0, 0.0, bounds[first:]) - constant
        self._scale_small_ratings(first)
        jacobian *= self.row_scale[first:, None]
        (row, decision), linked = np.nonzero(jacobian), np.flatnonzero(self.link >= 0)
        self.linear_entries = (
            np.append(jacobian[row, decision], np.full(len(linked), -1.0)),
            first + np.append(row, linked),
            np.append(decisions[row, decision], self.link[linked]),
        )

    def _scale_small_ratings(self, first: int) -> None:
        """The square of a small rating would be lost in a solver's absolute tolerance."""
        template = self.grid.template
        is_rating = np.isin(self.row, np.r_[template.rows["flow_limit"]])
        is_rating[:first] = False
        squares = template.row_bounds[1, self.row[is_rating]]
        self.row_scale = np.ones(len(self.row))
        self.row_scale[:first] = self._nonlinear_scales[self.row[:first]]
        self.row_scale[is_rating] = np.maximum(1.0, _SMALL_RATING**2 / squares)
        self.row_lower *= self.row_scale
        self.row_upper *= self.row_scale

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of its variables. Where rows have taken their place, they only keep the physics sound."""
        iterate, column = self.iterate, self.places[1]
        lower, upper = iterate.lower[self.places], iterate.upper[self.places]
        if self.grid.method.limits_give_way:
            has_row, values = self.has_row(), iterate.values[self.places]
            angles = has_row & (column < iterate.template.voltages.stop)
            magnitudes = has_row & (column < iterate.template.columns["vm"].stop)
            lower[has_row], upper[has_row] = -np.inf, np.inf
            lower[angles], upper[angles] = values[angles] - np.pi, values[angles] + np.pi
            lower[magnitudes], upper[magnitudes] = _WIDEST_VM
        if self.grid.is_costly:  # A bound of half a turn is given only once an angle heads for it.
            angles, values = iterate.template.columns["phi"], iterate.values[self.places]
            is_far = np.minimum(values - lower, upper - values) > _FAR_ANGLE
            is_far &= (column >= angles.start) & (column < angles.stop)
            lower[is_far], upper[is_far] = -np.inf, np.inf
        return lower, upper

    def is_limit(self) -> np.ndarray:
        """For each row: it is no equation, no link, and not a period's balance."""
        template = self.grid.template
        first = template.limits.start
        last = template.row_count if template.is_corrective else template.slack_rows.start
        is_link = np.pad(self.link >= 0, (len(self.row) - len(self.link), 0))
        return (self.row >= first) & (self.row < last) & ~is_link

    def has_row(self) -> np.ndarray:
        """For each variable: where limits give way, a row stands for its bounds."""
        copy, column = self.places
        return self.iterate.in_full_space[copy] & np.isin(column, self.iterate.template.dependent)

    def take(self, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> None:
        """Put a solution into the grid's arrays. `duals` are those of this part's rows."""
        iterate = self.iterate
        is_constant = iterate.in_full_space[:, None] & ~iterate.movable
        np.copyto(iterate.values, iterate.lower, where=is_constant)
        iterate.values[self.places] = x[self.numbers]
        iterate.follow()
        iterate.duals[:], iterate.bound_duals[:] = 0.0, 0.0
        iterate.bound_duals[self._made_at] = np.append(bound_duals, 0.0)[self._known]
        iterate.bound_duals[self.places] = bound_duals[self.numbers]
        iterate.duals[self.copy, self.row] = duals * self.row_scale
        if self._spared is not None:
            self._spared.complete()


class Assembly:
    """The model's own variables and rows come first. An intact grid comes before its outages.

    Attributes:
        first_rows: Where each part's rows start, and at last the number of all rows.
    """

    def __init__(self, problem: Problem, grids: Sequence[GridModel]) -> None:
        self.problem, size = problem, len(problem.free)
        known = {id(variable): k for k, variable in enumerate(problem.free)}
        parts: dict[GridModel | None, GridPart] = {}
        for grid in grids:
            parts[grid] = GridPart(grid, known, size, parts.get(grid.intact))
            size += parts[grid].size
        self.parts, own = list(parts.values()), problem.data()
        self.first_rows = np.cumsum([len(own.row_lower), *(len(part.row) for part in self.parts)])

        added = (0, size - len(own.start))
        start, lower, upper = (np.pad(each, added) for each in (own.start, own.lower, own.upper))
        linear_entries, nonlinear_rows = [], []
        for part, first in zip(self.parts, self.first_rows, strict=False):
            start[part.numbers] = part.iterate.values[part.places]
            lower[part.numbers], upper[part.numbers] = part.bounds()
            values, rows, columns = part.linear_entries
            linear_entries.append((values, first + rows, columns))
            nonlinear_rows.append((part.nonlinear_rows, first))
        linear = _matrix(linear_entries, (self.first_rows[-1], size))
        self.program = Stack(problem, own.parameters, nonlinear_rows, linear)
        row_lower = np.concatenate([own.row_lower, *(part.row_lower for part in self.parts)])
        row_upper = np.concatenate([own.row_upper, *(part.row_upper for part in self.parts)])
        self.data = Data(start, np.zeros(0), lower, upper, row_lower, row_upper, own.conflicts)

    def _with_local_model(self) -> list[tuple[GridModel, np.ndarray]]:
        """Each such intact grid, and the columns of its decisions by copy."""
        parts = (part for part in self.parts if part.grid.local.is_used)
        return [(part.grid, part.column[:, part.grid.decided]) for part in parts]

    def local_hessian(self) -> sparse.coo_array:
        """One triangle of the local models' Hessians."""
        entries = []
        for grid, columns in self._with_local_model():
            i, j = np.triu_indices(columns.shape[1])
            values, first, second = grid.local.hessian[:, i, j], columns[:, i], columns[:, j]
            kept = (first >= 0) & (second >= 0) & (values != 0)
            entries.append((values[kept], first[kept], second[kept]))
        return _matrix(entries, (self.program.size, self.program.size))

    def stages(self, size: int) -> np.ndarray:
        """Each variable's period, or -1."""
        stages = np.full(size, -1)
        if len(self._with_local_model()) <= _MOST_SCHEDULES_IN_STAGES:
            for part in self.parts:
                stages[part.numbers] = part.iterate.period[part.places[0]]
        return stages

    def within_trust_region(self, data: Data, radius: float) -> Data:
        lower, upper = data.lower.copy(), data.upper.copy()
        for grid, columns in self._with_local_model():
            decisions = columns[columns >= 0]
            reach = radius * grid.scale[np.nonzero(columns >= 0)[1]]
            centre = data.start[decisions].clip(lower[decisions], upper[decisions])
            lower[decisions] = np.maximum(lower[decisions], centre - reach)
            upper[decisions] = np.minimum(upper[decisions], centre + reach)
        return replace(data, lower=lower, upper=upper)

    def take(self, x: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> None:
        for part, own in zip(self.parts, np.split(duals, self.first_rows)[1:], strict=False):
            part.take(x, own, bound_duals)


def _matrix(entries: Sequence[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sparse.coo_array:
    """From groups of values, rows and columns."""
    values, *places = np.hstack([np.zeros((3, 0)), *entries])
    return sparse.coo_array((values, np.array(places, dtype=np.int64)), shape)

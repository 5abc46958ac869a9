"""What the solver sees of each copy of a grid: all its equations, or slopes in the decisions."""

from typing import NamedTuple

import numpy as np

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.exact.reduced_space import ExactSensitivities, Sensitivities, lagrangian_gradient
from rpf_opt.grid.template import Template
from rpf_opt.solving.engine import screening
from rpf_opt.solving.engine.iterate import Iterate

_DRIFT = 0.2  # of a dual, after which a copy's Hessian is made anew
_FAR = 0.6  # the same, of a decision's range
_SMALL_MOVES = {"gen_vref": 0.1, "tap": 0.2, "shift": 0.5}  # p.u. or radians


class Linear(NamedTuple):
    """The rows in use of the copies that are not whole, at the present decisions."""

    copy: np.ndarray
    row: np.ndarray
    level: np.ndarray
    jacobian: np.ndarray


class GridModel:
    """Of a schedule's periods, of a plain block, or with their `intact` grid of outages."""

    linear: Linear
    hessian: np.ndarray  # of each period with its outages, in its decisions
    damping: np.ndarray  # which its diagonal includes

    def __init__(self, iterate: Iterate, intact: "GridModel | None" = None) -> None:
        self.iterate, self.intact = iterate, intact
        self.is_reduced = False  # copies are not whole, unless they must be
        self.is_screened = intact is not None  # whole copies get only the ratings that are near
        self.is_elastic = False  # its limits may give way
        self.is_steered = False  # the solver sees its periods, or their outages, through slopes
        self.before_step: np.ndarray | None = None  # the values that the last slopes were made at
        self.lay_out(iterate.template)

    def lay_out(self, template: Template) -> None:
        """Templates of one grid differ only in which variables are decisions."""
        iterate, intact = self.iterate, self.intact
        iterate.used[:, template.rows["bound"]] &= template.dependent == iterate.template.dependent
        self.template = iterate.template = template
        iterate.values[:, template.columns["gen_q"]][:, template.without_q] = 0.0
        self.decided: np.ndarray = intact.decided if intact else _decided(iterate)
        self.scale: np.ndarray = intact.scale if intact else _ranges(iterate, self.decided)
        self.exact = ExactSensitivities(template, self.decided)
        self.sensitivities: Sensitivities = (
            self.exact
        )  # or the network's, which then stands in for it
        self._screen: screening.Screen | None = None
        self._kept: tuple[np.ndarray, ...] = ()  # Hessians, with their duals and decisions

    @property
    def reduced(self) -> np.ndarray:
        return np.flatnonzero(~self.iterate.in_full_space)

    @property
    def decisions(self) -> np.ndarray:
        return self.iterate.values[:, self.decided]

    def worth_of_load(self) -> float:
        prices = np.abs(self.iterate.duals[:, self.template.slack_rows]).mean(axis=1)
        loads = np.abs(self.iterate.values[:, self.template.columns["load_p"]]).sum(axis=1)
        return float(np.nan_to_num(prices) @ loads)

    def start(self, first: int = 0) -> None:
        """From this copy on: run the power flows, and put the first limits to use."""
        iterate, template, rows = self.iterate, self.template, self.template.rows
        new, self._kept = np.arange(first, len(iterate)), ()
        if not iterate.on.any():  # a plain block, which may have been moved
            iterate.take(lambda variable: 0.0, 1.0)
            return
        is_sound = np.all(iterate.on[new, template.equations], axis=1)
        iterate.in_full_space[new] = ~is_sound | (not self.is_reduced)
        iterate.used[new, template.limits.start : rows["flow_limit"].start] = True
        if self.is_screened or self.is_reduced or self.is_elastic:
            iterate.follow()
            failed = self.sensitivities.solve(iterate.values, new[is_sound])
            iterate.has_no_flow[new] = np.isin(new, failed)
            iterate.in_full_space[failed] = True
            iterate.used[new, rows["bound"]] |= self._always_used()[new]
            self.check_limits(np.zeros(len(iterate)), first=first)
        else:
            iterate.used[new, rows["flow_limit"]] = True
        iterate.used &= iterate.on
        iterate.load()

    def _always_used(self) -> np.ndarray:
        """Of the dependent variables. Only its bus's voltage holds a free gen_vref back."""
        is_used, template = self.iterate.is_read | ~self.iterate.movable, self.template
        if self.intact is None:
            is_free = np.isin(np.r_[template.columns["gen_vref"]], self.decided)
            is_used[:, template.case.generators.bus[is_free]] = True
        return is_used[:, template.dependent]

    def run_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """The copies that have no power flow, and how far each copy's read variables moved."""
        iterate = self.iterate
        iterate.follow()
        read = np.nonzero(iterate.is_read & ~iterate.fixed)
        before, moved = iterate.values[read], np.zeros(len(iterate))
        failed = self.sensitivities.solve(iterate.values, self.reduced)
        iterate.failures[failed] += 1
        np.maximum.at(moved, read[0], np.abs(iterate.values[read] - before))
        return failed, moved

    def check_limits(
        self, tolerance: np.ndarray, needs: np.ndarray | None = None, first: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each copy's largest violation, and its row. One beyond its tolerance gets more limits."""
        iterate, limits = self.iterate, self.template.limits
        largest, rows = np.zeros(len(iterate)), np.zeros(len(iterate), dtype=np.int64)
        for some in screening.groups(iterate, first or 0):
            found, is_lower = screening.excess(iterate, some, needs)
            largest[some] = found.max(axis=1).clip(0)
            rows[some] = limits.start + found.argmax(axis=1)
            unmet = np.any((found > tolerance[some, None]) & ~iterate.used[some, limits], axis=1)
            is_sparse = iterate.in_full_space[some] & (not self.is_elastic)
            own = is_sparse & (unmet | (first is not None))
            screening.use_near_ratings(iterate, some[own], found[own])
            if (own := unmet & ~is_sparse).any():
                worst = some[own][largest[some[own]].argmax()]
                self._screen = self._screen or screening.Screen(
                    self.sensitivities, iterate, worst, self.scale
                )
                self._screen.use_worst(iterate, some[own], found[own], is_lower[own])
        return largest, rows

    def linearise(self) -> None:
        iterate, count, parts = self.iterate, len(self.decided), []
        np.nan_to_num(iterate.duals, copy=False)  # another solver may give none
        self.hessian = np.zeros((len(iterate), count, count))
        is_bent = self._needs_hessian() if len(self.reduced) else np.zeros(0, dtype=bool)
        for some, duals in ((self.reduced[~is_bent], None), (self.reduced[is_bent], iterate.duals)):
            slopes, hessians = self.sensitivities.linearise(
                iterate.values, some, iterate.used, duals
            )
            place, row = np.nonzero(iterate.used[some])
            parts.append((some[place], row, slopes))
        self.hessian[some] = hessians
        if self._kept:
            self._kept[0][some] = hessians
            self.hessian[self.reduced] = self._kept[0][self.reduced]
        copy, row, slopes = map(np.concatenate, zip(*parts, strict=True))
        level = self.levels(iterate.values, copy, row)
        if not self.is_elastic:  # a violated rating's row becomes a tangent to the rating's circle
            limit = self.template.row_bounds[1, row]
            over = np.isin(row, np.r_[self.template.rows["flow_limit"]]) & (level > limit)
            level[over] = limit[over] + 2 * (level[over] - np.sqrt(level[over] * limit[over]))
        self.linear = Linear(copy, row, level, slopes)

    def levels(self, values: np.ndarray, copy: np.ndarray, row: np.ndarray) -> np.ndarray:
        rows, place = np.unique(row, return_inverse=True)
        return pattern_of(self.template, rows).values(values)[copy, place]

    def _needs_hessian(self) -> np.ndarray:
        """A period's is kept while its duals and decisions stay near those it was made at."""
        iterate, some = self.iterate, self.reduced
        rows = np.flatnonzero(iterate.used.any(axis=0))
        duals, now = iterate.duals[:, rows] * iterate.used[:, rows], self.decisions
        sizes = np.abs(duals).max(axis=1, initial=0.0)
        if self.intact is not None:  # outages come and go, and few of them bind
            return sizes[some] > 1e-6 * sizes[some].max()
        self._kept = self._kept or (self.hessian.copy(), np.zeros(iterate.on.shape, "f4"), now)
        _, earlier, then = self._kept
        drift = np.abs(duals - earlier[:, rows]) - _DRIFT * np.abs(duals)
        is_stale = np.any(drift > 1e-5 * sizes[:, None], axis=1)
        is_stale |= np.any(np.abs(now - then) > _FAR * self.scale, axis=1)
        earlier[np.ix_(is_stale, rows)], then[is_stale] = duals[is_stale], now[is_stale]
        return is_stale[some]

    def convexify(self, outages: list["GridModel"], damping: float) -> None:
        """Add the outages' curvature, clip what is negative, and add the `damping`."""
        self.is_steered = any(len(each.reduced) for each in (self, *outages))
        if not self.is_steered:
            return
        for each in outages:
            np.add.at(self.hessian, each.iterate.period, each.hessian)
        scale = self.scale * self.iterate.movable[:, self.decided]
        values, vectors = np.linalg.eigh(self.hessian * scale[:, :, None] * scale[:, None, :])
        vectors /= self.scale[:, None]
        self.damping = damping / len(self.iterate) / self.scale**2
        self.hessian = (vectors * values.clip(0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        self.hessian += np.diag(self.damping)

    def largest_residual(self) -> float:
        """Of the equations as users see them, whichever way the values were found."""
        iterate, template = self.iterate, self.iterate.copies.template
        residuals = pattern_of(template, np.r_[template.equations]).values(iterate.values)
        return float(np.abs(residuals).max(initial=0.0, where=iterate.on[:, template.equations]))

    def complete_duals(self) -> None:
        """Those of the equations where the solver saw slopes, and of each variable's bounds."""
        iterate, template, duals = self.iterate, self.template, self.iterate.duals
        self.exact.complete(iterate.values, self.reduced, iterate.used, duals)
        is_link = (iterate.is_read & iterate.movable)[:, template.dependent]
        iterate.bound_duals[:, template.dependent] += ~is_link * duals[:, template.rows["bound"]]
        # A variable whose bounds meet was a constant in the grid's rows.
        is_pinned = ~iterate.movable & ~iterate.fixed
        is_pinned[:, template.columns["slack"]] = False
        rows = np.flatnonzero(duals.any(axis=0))
        pattern = pattern_of(template, rows, np.any(is_pinned, axis=0))
        for some in screening.groups(iterate) if is_pinned.any() else ():
            pulls = (
                lagrangian_gradient(pattern, iterate.values[some], duals[some]) * is_pinned[some]
            )
            iterate.bound_duals[some] -= pulls
            if iterate.intact is not None:
                own = iterate.intact.bound_duals[:, template.controls]
                np.subtract.at(own, iterate.period[some], pulls[:, template.controls])
        laws, q = np.r_[template.rows["reactive_law"]], np.r_[template.columns["gen_q"]]
        duals[:, laws[template.without_q]] = -iterate.bound_duals[:, q[template.without_q]]


def _decided(iterate: Iterate) -> np.ndarray:
    controls = np.setdiff1d(np.r_[iterate.template.controls], iterate.template.dependent)
    return controls[iterate.movable[:, controls].any(axis=0)]


def _ranges(iterate: Iterate, decided: np.ndarray) -> np.ndarray:
    """How far each decision can move, or where that is unbounded, might."""
    template, values = iterate.template, np.abs(iterate.values)
    load = values[:, template.columns["load_p"]].sum(axis=1).max()
    usual = np.maximum(values.max(axis=0), load or 1.0)
    for name in _SMALL_MOVES.keys() & template.columns.keys():
        usual[template.columns[name]] = _SMALL_MOVES[name]
    widths = iterate.upper[:, decided] - iterate.lower[:, decided]
    return np.minimum(widths.max(axis=0), usual[decided])

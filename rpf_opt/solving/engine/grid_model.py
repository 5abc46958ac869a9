"""Some copies of one grid during the rounds: their power flows, and the limits that are in use."""

import numpy as np

from rpf_opt.exact.pattern import pattern_of
from rpf_opt.exact.reduced_space import ExactSensitivities, Sensitivities
from rpf_opt.grid.limits import NO_ROOM
from rpf_opt.grid.template import Template
from rpf_opt.solving.engine import screening
from rpf_opt.solving.engine.iterate import Iterate
from rpf_opt.solving.engine.local_model import LocalModel
from rpf_opt.solving.engine.methods import FullSpace, Method
from rpf_opt.solving.engine.set_points import FreeSetPoints

# In p.u. or radians: about how far each of these moves in practice, where it has no bounds.
_USUAL_RANGES = {"gen_vref": 0.1, "tap": 0.2, "shift": 0.5, "impedance": 1.0, "closed": 1.0}
_STARTING_SHARES = (0.05, 0.95)  # of a generator's range: a start keeps away from its limits


class GridModel:
    """A schedule's periods, a plain block, or the outages of an `intact` one of those.

    Attributes:
        method: How the solver sees the copies. The workspace chooses it.
        decided: The columns of the controls that can move.
        scale: How far each of them can move.
        sensitivities: What solves the power flows and differentiates them: `exact`, or a network.
        local: What the solver sees of the copies in the reduced space.
        before_step: The values at which that was last made.
    """

    def __init__(self, iterate: Iterate, intact: "GridModel | None" = None) -> None:
        self.iterate, self.intact = iterate, intact
        self.method: Method = FullSpace()
        self.local = LocalModel()
        self.before_step: np.ndarray | None = None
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
        self.sensitivities: Sensitivities = self.exact
        self._screen: screening.Screen | None = None
        self._free_set_points: FreeSetPoints | None = None
        self.local.forget_hessians()

    @property
    def is_on_network(self) -> bool:
        return self.sensitivities is not self.exact

    @property
    def is_costly(self) -> bool:
        """Whether it is solved as `barrier.py` describes. A diagnosis has its own ways."""
        return self.method.is_costly and not self.method.limits_give_way

    @property
    def free_set_points(self) -> FreeSetPoints | None:
        """Those that the solver is spared, if any are."""
        if self.is_costly and self._free_set_points is None:
            self._free_set_points = FreeSetPoints(self.iterate)
        return self._free_set_points if self.is_costly else None

    @property
    def reduced(self) -> np.ndarray:
        """The positions of the copies that are in the reduced space."""
        return np.flatnonzero(~self.iterate.in_full_space)

    @property
    def decisions(self) -> np.ndarray:
        return self.iterate.values[:, self.decided]

    def value_of_load(self) -> float:
        """All the load at its price, in the objective's unit."""
        prices = np.abs(self.iterate.duals[:, self.template.slack_rows]).mean(axis=1)
        loads = np.abs(self.iterate.values[:, self.template.columns["load_p"]]).sum(axis=1)
        return float(np.nan_to_num(prices) @ loads)

    def start(self, first: int = 0) -> None:
        """From this copy on: run the power flows, and put the first limits to use."""
        iterate, template, rows = self.iterate, self.template, self.template.rows
        self.local.forget_hessians()
        if not iterate.on.any():  # a plain block, whose rows are Pyomo's own
            iterate.take(lambda variable: 0.0, 1.0)
            return
        new = np.arange(first, len(iterate))
        has_all_equations = np.all(iterate.on[new, template.equations], axis=1)
        iterate.in_full_space[new] = self.method.copies_in_full_space(has_all_equations)
        # An outage's own moves are no decisions of the intact grid, which is all that is reduced.
        iterate.in_full_space[new] |= template.is_corrective
        iterate.used[new, template.limits.start : rows["flow_limit"].start] = True
        if self.method.starts_from_power_flows:
            iterate.follow()
            failed = self.sensitivities.solve(iterate.values, new[has_all_equations])
            iterate.has_no_flow[new] = np.isin(new, failed)
            iterate.in_full_space[failed] = True
            iterate.used[new, rows["bound"]] |= self._always_used()[new]
            self.check_limits(np.zeros(len(iterate)), first=first)
            if self.is_costly:
                screening.use_reachable_ratings(iterate)
        else:
            iterate.used[new, rows["flow_limit"]] = True
        iterate.used &= iterate.on
        iterate.load()

    def share_the_load(self) -> None:
        """Start each period with its generators at one share of their ranges, and in balance.

        From a surplus, IPOPT first burns power in the branches. Prices are then negative and the
        problem is not convex, and it takes hundreds of iterations to find its way back.
        """
        iterate, columns = self.iterate, self.template.columns
        lower, upper = iterate.lower[:, columns["gen_p"]], iterate.upper[:, columns["gen_p"]]
        powers = iterate.values[:, columns["gen_p"]]
        if not np.isfinite(ranges := upper - lower).all():  # such a generator takes any surplus
            return
        lack = iterate.values[:, columns["load_p"]].sum(axis=1) - lower.sum(axis=1)
        shares = lack / np.maximum(ranges.sum(axis=1), NO_ROOM)
        powers[:] = lower + shares.clip(*_STARTING_SHARES)[:, None] * ranges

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
        """Each copy's largest violation, and its row. One beyond its tolerance gets more limits.

        `needs` says how far each copy's limits have given way. With `first`, only the copies from
        that one on are checked, and they are new.
        """
        iterate, limits = self.iterate, self.template.limits
        largest, rows = np.zeros(len(iterate)), np.zeros(len(iterate), dtype=np.int64)
        for some in screening.groups(iterate, first or 0):
            excess, is_lower = screening.excess(iterate, some, needs)
            largest[some] = excess.max(axis=1).clip(0)
            rows[some] = limits.start + excess.argmax(axis=1)
            is_unused_and_broken = (excess > tolerance[some, None]) & ~iterate.used[some, limits]
            lacks_a_limit = np.any(is_unused_and_broken, axis=1)
            # Rows in the full space are sparse and cheap. Those in the reduced space are dense.
            has_cheap_rows = iterate.in_full_space[some] & (not self.method.limits_give_way)
            own = has_cheap_rows & (lacks_a_limit | (first is not None))
            screening.use_near_ratings(iterate, some[own], excess[own])
            if (own := lacks_a_limit & ~has_cheap_rows).any():
                if self._screen is None:
                    worst = some[own][largest[some[own]].argmax()]
                    self._screen = screening.Screen(self.sensitivities, iterate, worst, self.scale)
                self._screen.use_worst(iterate, some[own], excess[own], is_lower[own])
        return largest, rows

    def use_near_ratings(self) -> None:
        for some in screening.groups(self.iterate):
            screening.use_near_ratings(self.iterate, some, screening.excess(self.iterate, some)[0])

    def in_own_unit(self, excess: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What `check_limits` has found, in p.u. or radians."""
        return excess * self.template.limit_scales[rows - self.template.limits.start]

    def linearise(self) -> None:
        is_elastic = self.method.limits_give_way
        self.local.linearise(self.iterate, self.sensitivities, self.scale, is_elastic)

    def convexify(self, outages: list["GridModel"], damping: float) -> None:
        """For an intact grid, after it and its outages have been linearised."""
        self.local.is_used = any(len(each.reduced) for each in (self, *outages))
        if self.local.is_used:
            hessians = [(each.iterate.period, each.local.hessian) for each in outages]
            is_movable = self.iterate.movable[:, self.decided]
            self.local.convexify(hessians, self.decisions, self.scale, is_movable, damping)

    def largest_residual(self) -> float:
        """Of the equations as users see them, whichever way the values were found."""
        iterate, template = self.iterate, self.iterate.copies.template
        residuals = pattern_of(template, np.r_[template.equations]).values(iterate.values)
        return float(np.abs(residuals).max(initial=0.0, where=iterate.on[:, template.equations]))


def _decided(iterate: Iterate) -> np.ndarray:
    controls = np.setdiff1d(np.r_[iterate.template.controls], iterate.template.dependent)
    return controls[iterate.movable[:, controls].any(axis=0)]


def _ranges(iterate: Iterate, decided: np.ndarray) -> np.ndarray:
    """How far each decision can move, or where that is unbounded, might."""
    template, values = iterate.template, np.abs(iterate.values)
    load = values[:, template.columns["load_p"]].sum(axis=1).max()
    usual = np.maximum(values.max(axis=0), load or 1.0)
    for name in _USUAL_RANGES.keys() & template.columns.keys():
        usual[template.columns[name]] = _USUAL_RANGES[name]
    widths = iterate.upper[:, decided] - iterate.lower[:, decided]
    return np.minimum(widths.max(axis=0), usual[decided])

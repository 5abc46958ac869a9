"""PV-PQ switching: which buses hold their voltage in each condition, and each source's Q."""

import numpy as np
from scipy import sparse

from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.regulation import reactive_shares, regulating, sources

# A bus switches only when it passes its set point by this many p.u., or a reactive limit by this
# share of the grid's `power_scale`. It is ten times the power flow's tolerance, so that the
# solver's own error switches no bus.
_SWITCHING_TOLERANCE = 1e-8


class Holding:
    """The state of each bus that has a source of reactive power, in many conditions.

    Arrays have a row for each condition and a column for each such bus. `side` is 1 or -1 where a
    regulated bus stands at its upper or lower reactive limit, and 0 where it holds its voltage.
    """

    def __init__(self, case: Case, vref: np.ndarray, on: np.ndarray, limited: bool) -> None:
        """`vref` and `on` have a column for each generator. `limited` enforces reactive limits.

        A DC line's converter is always on, and holds the voltage that the file gives it.
        """
        gens = sources(case, limited)
        self._sources = gens
        self._power_scale = power_scale(case)
        converters = np.tile(case.dc_lines.vm.ravel(), (len(vref), 1))
        vref = np.hstack([vref, converters])
        self._on = np.hstack([on, np.ones(converters.shape, dtype=bool)])
        self.buses, self._bus_column = np.unique(gens.bus, return_inverse=True)
        each = np.arange(len(gens.bus))
        self._members = sparse.csr_array((np.ones(len(each)), (each, self._bus_column)))
        self.regulated = np.isin(self.buses, list(regulating(case))) & (self._sum_by_bus(1.0) > 0)
        shape = self.regulated.shape
        if limited:
            self._given_q = np.clip(gens.q, gens.q_min, gens.q_max)
            self._low, self._high = self._sum_by_bus(gens.q_min), self._sum_by_bus(gens.q_max)
        else:
            self._given_q = gens.q
            self._low, self._high = np.full(shape, -np.inf), np.full(shape, np.inf)
        self._fixed_q = self._sum_by_bus(self._given_q)
        self.side = np.zeros(shape, np.int8)
        self.side[self.regulated & (self._low == self._high)] = 1
        self.set_point = self._set_points(vref)

    def _set_points(self, vref: np.ndarray) -> np.ndarray:
        """Return each bus's set point. Where its sources differ, MATPOWER takes the last one's."""
        set_points = np.ones(self.side.shape)
        remaining = np.argsort(~self._sources.fixed_q, kind="stable")
        while len(remaining):  # each pass takes the next source of every bus
            columns, first = np.unique(self._bus_column[remaining], return_index=True)
            taken = remaining[first]
            remaining = np.delete(remaining, first)
            is_on = self._on[:, taken]
            set_points[:, columns] = np.where(is_on, vref[:, taken], set_points[:, columns])
        return set_points

    def _sum_by_bus(self, values: np.ndarray | float) -> np.ndarray:
        return np.where(self._on, values, 0.0) @ self._members

    def settings(self, rows: np.ndarray) -> np.ndarray:
        """Return the settings of these conditions, in the layout that `variants` describes."""
        regulated, side = self.regulated[rows], self.side[rows]
        power = np.where(side > 0, self._high[rows], self._low[rows])
        power = np.where(side == 0, self._fixed_q[rows], power)
        held = regulated & (side == 0)
        return np.hstack([held, np.where(held, self.set_point[rows], power)])

    def switch(
        self, rows: np.ndarray, vm: np.ndarray, q: np.ndarray, one_at_a_time: np.ndarray
    ) -> np.ndarray:
        """Move buses to a reactive limit or back to their set point, and mark the changed rows.

        A row that is marked in `one_at_a_time` switches only its worst bus.
        """
        side = self.side[rows]
        error = vm[:, self.buses] - self.set_point[rows]
        low, high = self._low[rows], self._high[rows]
        q_excess = np.maximum(q - high, low - q) / self._power_scale
        # A bus at its upper limit should lie below its set point, and one at its lower above it.
        violation = np.where(side == 0, q_excess, side * error)
        violation[~self.regulated[rows] | (low == high)] = 0.0
        worst = violation.max(axis=1, keepdims=True)
        changes = (violation > _SWITCHING_TOLERANCE) & (
            ~one_at_a_time[:, None] | (violation == worst)
        )
        violated_limit = np.where(q > high, 1, -1)
        side = np.where(changes, np.where(side == 0, violated_limit, 0), side)
        # A bus whose two limits are equal stands at the one that its voltage calls for.
        needed_limit = np.where(error > 0, -1, 1)
        self.side[rows] = np.where((side != 0) & (low == high), needed_limit, side)
        return worst[:, 0] > _SWITCHING_TOLERANCE

    def source_q(self, totals: np.ndarray) -> np.ndarray:
        """Share each bus's total reactive power among its sources that are on."""
        gens = self._sources
        q = np.where(
            self.regulated[:, self._bus_column], totals[:, self._bus_column], self._given_q
        )
        for place in np.flatnonzero(np.bincount(self._bus_column) > 1).tolist():
            members = np.flatnonzero(self._bus_column == place)
            on = self._on[:, members]
            rows = np.flatnonzero(self.regulated[:, place])
            all_on = on[rows].all(axis=1)
            # The rows in which every source is on go together, and the others one by one.
            for some in (rows[all_on], *rows[~all_on, None]):
                if len(some):
                    working = members[on[some[0]]]
                    limits = gens.q_min[working], gens.q_max[working]
                    q[np.ix_(some, working)] = np.transpose(
                        reactive_shares(totals[some, place], *limits)
                    )
        return q * self._on

    def at_limit(self) -> np.ndarray:
        """Return 1 or -1 for each source at its upper or lower reactive limit, and else 0.

        At a bus that is not regulated, a source is at a limit if its given Q lies beyond it.
        """
        clipped = np.sign(self._sources.q - self._given_q)
        sides = np.where(
            self.regulated[:, self._bus_column], self.side[:, self._bus_column], clipped
        )
        return (sides * self._on).astype(np.int8)

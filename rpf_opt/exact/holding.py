"""Which buses hold their voltage in each row, within which limits, and each source's share."""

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
    """Arrays have a row per condition, and a column for each bus with a source.

    `side` is 1 or -1 where a regulated bus stands at its upper or lower reactive limit.
    """

    def __init__(self, case: Case, vref: np.ndarray, on: np.ndarray, limited: bool) -> None:
        """`vref` and `on` are the generators'. A converter is on, and holds the file's voltage."""
        self._sources = gens = sources(case, limited)
        self._power_scale = power_scale(case)
        converters = np.tile(case.dc_lines.vm.ravel(), (len(vref), 1))
        vref = np.hstack([vref, converters])
        self._on = on = np.hstack([on, np.ones(converters.shape, dtype=bool)])
        self.buses, self._place = np.unique(gens.bus, return_inverse=True)
        each = np.arange(len(gens.bus))
        self._members = sparse.csr_array((np.ones(len(each)), (each, self._place)))
        self.regulated = np.isin(self.buses, list(regulating(case))) & (self._sum(1.0) > 0)
        self._given = np.clip(gens.q, gens.q_min, gens.q_max) if limited else gens.q
        self._fixed, self.side = self._sum(self._given), np.zeros(self.regulated.shape, np.int8)
        self._low, self._high = (
            self._sum(limit) if limited else np.full(self.side.shape, none)
            for limit, none in ((gens.q_min, -np.inf), (gens.q_max, np.inf))
        )
        self.side[self.regulated & (self._low == self._high)] = 1
        self.set_point, left = np.ones(self.side.shape), np.argsort(~gens.fixed_q, kind="stable")
        while len(left):  # where set points on a bus differ, MATPOWER takes the last
            first = np.unique(self._place[left], return_index=True)[1]
            some, left = left[first], np.delete(left, first)
            kept = self.set_point[:, self._place[some]]
            self.set_point[:, self._place[some]] = np.where(on[:, some], vref[:, some], kept)

    def _sum(self, values: np.ndarray | float) -> np.ndarray:
        return np.where(self._on, values, 0.0) @ self._members

    def settings(self, rows: np.ndarray) -> np.ndarray:
        regulated, side = self.regulated[rows], self.side[rows]
        power = np.where(side > 0, self._high[rows], self._low[rows])
        power = np.where(side == 0, self._fixed[rows], power)
        held = regulated & (side == 0)
        return np.hstack([held, np.where(held, self.set_point[rows], power)])

    def switch(
        self, rows: np.ndarray, vm: np.ndarray, q: np.ndarray, singly: np.ndarray
    ) -> np.ndarray:
        """Move buses to a limit, or back to holding. Returns which rows have changed.

        The rows that go `singly` change only their worst bus.
        """
        side, error = self.side[rows], vm[:, self.buses] - self.set_point[rows]
        low, high = self._low[rows], self._high[rows]
        q_excess = np.maximum(q - high, low - q) / self._power_scale
        wrong = np.where(side == 0, q_excess, side * error)
        wrong[~self.regulated[rows] | (low == high)] = 0.0
        worst = wrong.max(axis=1, keepdims=True)
        changes = (wrong > _SWITCHING_TOLERANCE) & (~singly[:, None] | (wrong == worst))
        side = np.where(changes, np.where(side == 0, np.where(q > high, 1, -1), 0), side)
        self.side[rows] = np.where((side != 0) & (low == high), np.where(error > 0, -1, 1), side)
        return worst[:, 0] > _SWITCHING_TOLERANCE

    def source_q(self, totals: np.ndarray) -> np.ndarray:
        gens = self._sources
        q = np.where(self.regulated[:, self._place], totals[:, self._place], self._given)
        for place in np.flatnonzero(np.bincount(self._place) > 1).tolist():
            members = np.flatnonzero(self._place == place)
            on, rows = self._on[:, members], np.flatnonzero(self.regulated[:, place])
            whole = on[rows].all(axis=1)
            for some in (rows[whole], *rows[~whole, None]):
                if len(some):
                    working = members[on[some[0]]]
                    limits = gens.q_min[working], gens.q_max[working]
                    q[np.ix_(some, working)] = np.transpose(
                        reactive_shares(totals[some, place], *limits)
                    )
        return q * self._on

    def at_limit(self) -> np.ndarray:
        """By source. On a bus that is not regulated, one whose given Q is beyond a limit."""
        clipped = np.sign(self._sources.q - self._given)
        sides = np.where(self.regulated[:, self._place], self.side[:, self._place], clipped)
        return (sides * self._on).astype(np.int8)

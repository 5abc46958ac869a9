"""Choose the few limits that a round needs, of all the voltages and flows."""

import numpy as np

from rpf_opt.grid.residual import flows
from rpf_opt.solving.schedules.draft import Draft

_NEAR = 0.03  # in the decisions' own ranges
_PARALLEL = 0.97  # the cosine above which one limit stands in for another
_STEP = 1e-4
_CHUNK = 100_000  # values at once, which keeps the intermediate arrays in cache


class Screen:
    """The limits are the ratings at both ends of each branch, then the bounds of each voltage.

    `at` is a row of the draft's values, and `moves` has its change as each decision crosses its
    range. It starts with the generators' voltages in use, and the limits that are violated most.
    """

    def __init__(self, draft: Draft, at: np.ndarray, moves: np.ndarray) -> None:
        self._draft, template = draft, draft.template
        self._rated = np.flatnonzero(np.isfinite(draft.case.branches.rating))
        self._ratings = np.repeat(draft.case.branches.rating[self._rated], 2)
        self.rows = np.r_[template.rows["flow_limit"], template.voltage_rows]
        loads = self._loads(np.vstack([at, at + _STEP * moves]))
        slopes = np.hstack([(loads[1:] - loads[0]) / _STEP, moves[:, template.voltages]]).T
        self._steepness = np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)
        self._directions = slopes / self._steepness[:, None]
        draft.used[:, self.rows] = False
        draft.used[:, template.voltage_rows.start + draft.case.generators.bus] = True
        if draft.is_learned:
            draft.used[:, template.voltage_rows] |= draft.read
        self.add(self.excess(), 0.0)

    def _loads(self, values: np.ndarray) -> np.ndarray:
        case, rated = self._draft.case, self._rated
        loads = np.empty((len(values), len(rated), 2))
        step = max(1, _CHUNK // self._draft.template.voltages.stop)
        for first in range(0, len(values) if len(rated) else 0, step):
            part = values[first : first + step]
            p_from, q_from, p_to, q_to = (each[:, rated] for each in flows(case, part))
            loads[first : first + step, :, 0] = np.sqrt(p_from**2 + q_from**2)
            loads[first : first + step, :, 1] = np.sqrt(p_to**2 + q_to**2)
        if self._draft.template.on_current:
            ends = np.column_stack([case.branches.from_bus, case.branches.to_bus])
            loads /= values[:, ends[rated]]
        return loads.reshape(len(values), 2 * len(rated))

    def excess(self) -> np.ndarray:
        """By how much each limit is exceeded in each period; below 0 where it has room."""
        draft, columns = self._draft, self._draft.template.voltages
        voltages = draft.values[:, columns]
        below, above = draft.lower[:, columns] - voltages, voltages - draft.upper[:, columns]
        excess = np.hstack([self._loads(draft.values) - self._ratings, np.maximum(below, above)])
        self._is_lower = np.pad(below > above, ((0, 0), (len(self._ratings), 0)))
        return np.where(draft.on[:, self.rows], excess, -np.inf)

    def add(self, excess: np.ndarray, tolerance: float) -> int:
        """Put the worst limits to use, and return how many of the new ones are violated.

        In a period that has nothing new to mend, nothing is added. Elsewhere the near ones come
        along, since the next answer would run into them.
        """
        used = self._draft.used
        unmet = (excess > tolerance) & ~used[:, self.rows]
        periods = np.flatnonzero(unmet.any(axis=1))
        distance = excess[periods] / self._steepness
        limits = np.flatnonzero((distance > -_NEAR).any(axis=0))
        distance, directions = distance[:, limits], self._directions[limits]
        # A limit in use is met by the next round, but stands in for no violated one that is not.
        distance[used[np.ix_(periods, self.rows[limits])]] = -np.inf
        sign = np.where(self._is_lower[np.ix_(periods, limits)], -1.0, 1.0)
        added = 0
        for _ in range(max(10, directions.shape[1]) if len(limits) else 0):
            worst = distance.argmax(axis=1)
            going = distance[np.arange(len(periods)), worst] > -_NEAR
            if not going.any():
                break
            periods, distance, sign, worst = (a[going] for a in (periods, distance, sign, worst))
            each = np.arange(len(periods))
            used[periods, self.rows[limits[worst]]] = True
            added += int(unmet[periods, limits[worst]].sum())
            cosines = (sign[each, worst, None] * directions[worst]) @ directions.T * sign
            distance[cosines > _PARALLEL] = -np.inf
            distance[each, worst] = -np.inf
        return added

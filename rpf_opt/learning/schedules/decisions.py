"""Drawing the controls that a schedule decides."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_buses, control_slices
from rpf_opt.learning.sampling import equipment_ranges, vref_deviation
from rpf_opt.tables.periods import Periods

# Samples go past the bounds by this share of the range. Optima lie on the bounds, so the
# sensitivities there must be learned.
_RANGE_MARGIN = 0.04
_MORE_AVAILABLE = 1.25  # times the table's highest wind or solar power, to cover other weeks
_MORE_LOAD = 1.2  # times the table's highest value, for a load that is decided
# These two bound the range of gen_vref where a file's limits are very wide.
_PLAUSIBLE_VM = (0.8, 1.2)  # p.u.
_MAX_DROOP = 0.15  # p.u., between gen_vref and its bus's voltage
# Standard deviations round an optimal dispatch. They trade coverage against accuracy.
_POWER_DEVIATION = 0.06  # of a generator's range
_COMMON_VREF_DEVIATION = 0.008  # p.u., of all generators together


@dataclass(frozen=True, eq=False)
class Decisions:
    """The ranges over which the decisions are drawn.

    `low` and `high` have an entry for each control, and are equal for a control that is not drawn.
    `anchors` are the controls of optimal dispatches. If there are any, the generators stay near
    them. A surrogate's file keeps the fields by these names.
    """

    low: np.ndarray
    high: np.ndarray
    anchors: np.ndarray

    @property
    def moving(self) -> np.ndarray:
        return self.high > self.low

    def draw(self, case: Case, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        """Return a copy of `rows` with the decisions drawn.

        In half of the rows they are independent. In the other half, the controls of one kind, such
        as all batteries' active powers, move together.
        """
        moving = np.flatnonzero(self.moving)
        count = len(rows)
        names = case.control_names
        shape = (count, len(moving))
        kinds = [names[k].partition("[")[0].rpartition(".")[2] for k in moving]
        kind = np.unique(kinds, return_inverse=True)[1].astype(np.int64)
        common = rng.uniform(-0.1, 1.1, shape)[:, kind]
        together = common + 0.4 * rng.random((count, 1)) * rng.standard_normal(shape)
        share = np.where(rng.random((count, 1)) < 0.5, together, rng.uniform(-0.1, 1.1, shape))
        # Reflect at the ends. Clipping would put many samples on one value, where they would say
        # nothing about the sensitivity.
        share = np.clip(1 - np.abs(1 - np.abs(share)), 0, 1)
        rows = rows.copy()
        rows[:, moving] = self.low[moving] + share * (self.high - self.low)[moving]
        if len(self.anchors):
            self._near_anchors(case, rng, rows)
        return rows

    def _near_anchors(self, case: Case, rng: np.random.Generator, rows: np.ndarray) -> None:
        """Scatter the generators round a mixture of two anchors with about each row's load."""
        parts = control_slices(case)
        count = len(rows)
        shape = (len(rows), len(case.generators))
        anchors = self.anchors[np.argsort(self.anchors[:, parts.load_p].sum(axis=1))]
        demand = anchors[:, parts.load_p].sum(axis=1)
        rank = np.searchsorted(demand, rows[:, parts.load_p].sum(axis=1))
        reach = 1 + len(anchors) // 8
        near = np.clip(rank + rng.integers(-reach, reach, (2, count)), 0, len(anchors) - 1)
        centre = anchors[near[0]] + rng.random((count, 1)) * (anchors[near[1]] - anchors[near[0]])

        low, high, moving = (each[parts.gen_p] for each in (self.low, self.high, self.moving))
        size = rng.uniform(0.1, 1.0, (count, 1))
        power = centre[:, parts.gen_p] + _POWER_DEVIATION * size * (
            high - low
        ) * rng.standard_normal(shape)
        anywhere = rng.random(shape) < min(0.15, 2 / len(case.generators))
        power = np.clip(np.where(anywhere, rows[:, parts.gen_p], power), low, high)
        rows[:, parts.gen_p] = np.where(moving, power, rows[:, parts.gen_p])
        shift = _COMMON_VREF_DEVIATION * rng.standard_normal((count, 1))
        shift = shift + 0.5 * vref_deviation(case) * rng.standard_normal(shape)
        vref = centre[:, parts.gen_vref] + size * shift
        np.copyto(rows[:, parts.gen_vref], vref, where=self.moving[parts.gen_vref])
        self._share_shortage(case, rng, rows, centre)

    def _share_shortage(
        self, case: Case, rng: np.random.Generator, rows: np.ndarray, centre: np.ndarray
    ) -> None:
        """Bring each island near the balance of `centre`, so that its slack has little to do."""
        parts = control_slices(case)
        slacks = case.islands.slack_generator
        member = np.eye(len(case.islands))[case.islands.of_bus[control_buses(case)]]
        drawn = np.zeros(len(member))  # the power that a p.u. of each control takes from the grid
        drawn[[name.endswith(".p") for name in case.control_names]] = -1.0
        drawn[parts.gen_p], drawn[parts.load_p] = -1.0, 1.0
        rows[:, slacks] = centre[:, slacks]
        demand = np.abs(rows[:, parts.load_p]) @ member[parts.load_p]
        gens = case.generators
        leeway = np.minimum(0.2 * (gens.p_max - gens.p_min)[slacks], 0.03 * demand)
        lacking = (rows - centre) * drawn @ member + leeway * rng.standard_normal(demand.shape)

        member = member[parts.gen_p]
        power = rows[:, parts.gen_p]
        lacking = lacking @ member.T
        room = np.where(lacking > 0, self.high[parts.gen_p] - power, power - self.low[parts.gen_p])
        room = np.where(self.moving[parts.gen_p], room, 0.0)
        weights = room * rng.exponential(size=room.shape)
        share = weights / np.maximum(weights @ member @ member.T, 1e-12)
        power += np.clip(share * lacking, -room, room)


def bounded_decisions(periods: Periods, decided: np.ndarray) -> Decisions:
    """Ranges that span the limits of the controls in the mask `decided`."""
    case = periods.case
    table = periods.controls
    parts = control_slices(periods.case)
    # A load has no limits of its own: it may be shed, or raised a little.
    ends = np.array(
        [_MORE_LOAD * table.min(axis=0).clip(None, 0), _MORE_LOAD * table.max(axis=0).clip(0)]
    )
    ranges = [each for injector in case.injectors for each in injector.ranges.values()]
    ends[:, parts.injectors] = np.reshape(ranges, (-1, 2)).T
    ends[:, parts.equipment] = equipment_ranges(case)
    demand = np.hypot(table[:, parts.load_p], table[:, parts.load_q]).sum(axis=1).max()
    most = 2 * (demand + np.abs(ends[:, parts.injectors]).max(axis=0).sum()) or 1.0
    ends[:, parts.gen_p] = _power_range(periods, most)
    ends[:, parts.gen_vref] = _vref_range(case, most / 2)
    margin = _RANGE_MARGIN * (ends[1] - ends[0])
    low, high = np.where(decided, [ends[0] - margin, ends[1] + margin], 0.0)
    return Decisions(low, high, np.zeros((0, len(low))))


def _power_range(periods: Periods, most: float) -> np.ndarray:
    """The range of each gen_p. `most` is more than the grid can take, and caps a larger limit."""
    least, available = periods.power_limits()
    low, high = least.min(axis=0), available.max(axis=0)
    high = np.maximum(high, np.minimum(_MORE_AVAILABLE * high, periods.case.generators.p_max))
    low = np.maximum(low, np.minimum(-most, high))
    return np.array([low, np.minimum(high, np.maximum(most, low))])


def _vref_range(case: Case, most: float) -> np.ndarray:
    """A generator gives q = K_V * vm * (vref - vm), with vm and q within their limits."""
    gens = case.generators
    buses = case.buses
    vm = np.clip([buses.vm_min[gens.bus], buses.vm_max[gens.bus]], *_PLAUSIBLE_VM)
    droop = np.clip([gens.q_min, gens.q_max], -most, most) / (gens.k_v * vm)
    return vm + np.clip(droop, -_MAX_DROOP, _MAX_DROOP)

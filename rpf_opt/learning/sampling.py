"""Drawing operating conditions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import rated_power
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.centres import draw_centres
from rpf_opt.learning.operating_points import OperatingPoints

SAMPLERS = ("auto", "paper", "dispatch", "wide")
LOAD_RANGE = (0.8, 1.05)
# The paper's 1 to 4 p.u., over the apparent power of its nine-bus system's loads.
_PAPER_RANGE = tuple(
    total / float(np.hypot([0.9, 1.0, 1.25], [0.3, 0.35, 0.5]).sum()) for total in (1, 4)
)
_FEW_INJECTIONS = 8  # generators and loads: few enough to learn every way of sharing the power
_METERED_SHARE = 0.1  # of the samples, whose injections are also off as a state estimate's are
_METER_MW, _METER_SHARE = 1.0, 0.005  # a meter's error, and its most as a share of the load
_BEYOND = 0.03  # of a setting's range: optimisers sit on its ends, so samples go past them

Random = np.random.Generator
Shortage = Callable[[np.ndarray], np.ndarray]  # rows -> the power that each island lacks


def resolve(case: Case, sampler: str, load_range: object) -> tuple[str, tuple[float, float]]:
    """The sampler that "auto" stands for, and the range of the overall load level."""
    if sampler == "auto":
        small = len(case.generators) + len(case.loads) <= _FEW_INJECTIONS and len(case.islands) == 1
        shareable = (
            len(case.loads) and (case.loads.p > 0).all() and (case.generators.p_max > 0).all()
        )
        sampler = "wide" if small and shareable and load_range is None else "dispatch"
    if sampler != "dispatch" and (len(case.islands) > 1 or not len(case.loads)):
        raise InputError(f'the {sampler} sampler needs one island with loads; use "dispatch"')
    if load_range is None:
        load_range = LOAD_RANGE if sampler == "dispatch" else _PAPER_RANGE
    try:
        low, high = np.array(load_range, dtype=float).tolist()
        if 0 <= low <= high < np.inf:
            return sampler, (low, high)
    except (TypeError, ValueError):
        pass
    raise InputError(f"load_range must be two factors, low then high, not {load_range!r}")


def vref_reach(case: Case) -> np.ndarray:
    """How far each gen_vref scatters, in p.u.

    A weak machine's must move far to have any effect. An OPF takes it there, and gains from
    the network's errors if no sample has been.
    """
    gens, branches = case.generators, case.branches
    ends = np.concatenate([branches.from_bus, branches.to_bus])
    stiffness = np.bincount(ends, np.tile(1 / np.abs(branches.impedance), 2), len(case.buses))
    return 0.01 * np.clip(stiffness[gens.bus] / gens.k_v, 1, 5)


def equipment_ranges(case: Case) -> np.ndarray:
    """Low, then high, with the file's own values inside. No DC line carries more than the load."""
    most = np.hypot(case.loads.p, case.loads.q).sum() or 1.0
    ends = np.zeros((2, len(case.equipment)))
    for k, each in enumerate(case.equipment.controls):
        reach = {"dc_p": most, "dc_q_from": 0.1 * most, "dc_q_to": 0.1 * most}.get(
            each.kind, np.inf
        )
        low, high = np.clip([-reach, reach], each.low, each.high)
        ends[:, k] = min(low, each.value), max(high, each.value)
    return ends


@dataclass(frozen=True, eq=False)
class Sampler:
    case: Case
    kind: str
    levels: tuple[float, float]
    spread: float
    points: OperatingPoints | None

    def draw(self, rng: Random, count: int, shortage: Shortage) -> np.ndarray:
        if self.kind == "paper":
            return self._paper(rng, count)
        if self.kind == "dispatch":
            return self._near_balance(rng, *self._dispatch(rng, count), shortage)
        # "wide": the paper's conditions, some as they are, and the optimisers' too.
        rows = self._paper(rng, count)
        gens, parts, kind = self.case.generators, control_slices(self.case), rng.random(count)
        highest = np.maximum(np.minimum(self.case.buses.vm_max[gens.bus], 1.15) + 0.035, gens.vref)
        raised = rng.uniform(np.minimum(0.99, gens.vref), highest, (count, len(gens)))
        rows[kind < 0.25, parts.gen_vref] = raised[kind < 0.25]
        single = np.eye(len(gens))[rng.integers(len(gens), size=count)]
        weights = np.where(rng.random((count, 1)) < 0.7, single, rated_power(self.case))
        near = kind > 0.85
        left_open = np.zeros((count, 1))
        rows[near], weights[near], left_open[near] = self._dispatch(rng, int(near.sum()))
        moved = (kind < 0.7) | near
        rows[moved] = self._near_balance(
            rng, rows[moved], weights[moved], left_open[moved], shortage
        )
        return rows

    def _paper(self, rng: Random, count: int) -> np.ndarray:
        """Shares are uniform numbers, normalised. Generators share 1 to 1.08 times the MVA."""
        case, parts = self.case, control_slices(self.case)
        total = rng.uniform(*self.levels, (count, 1)) * np.hypot(case.loads.p, case.loads.q).sum()

        def shares(size: int) -> np.ndarray:
            numbers = rng.random((count, size))
            return total * numbers / numbers.sum(axis=1, keepdims=True)

        rows = self._with_devices(rng, np.tile(case.controls, (count, 1)))
        apparent, factor = shares(len(case.loads)), rng.uniform(0.9, 1.0, (count, len(case.loads)))
        rows[:, parts.load_p], rows[:, parts.load_q] = (
            apparent * factor,
            apparent * np.sqrt(1 - factor**2),
        )
        rows[:, parts.gen_p] = shares(len(case.generators)) * rng.uniform(1.0, 1.08, (count, 1))
        rows[:, parts.gen_vref] = rng.uniform(1.0, 1.05, (count, len(case.generators)))
        return rows

    def _dispatch(self, rng: Random, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows round the points, their weights for closing the balance, and what stays open."""
        assert self.points is not None
        case, parts, gens = self.case, control_slices(self.case), self.case.generators
        centres = draw_centres(case, self.points, rng, count, self.levels, self.spread)
        rows = self._with_devices(rng, centres.loads)
        centre, size, shape = centres.dispatch, centres.size, (count, len(gens))
        width = np.minimum(gens.p_max - gens.p_min, 2 * np.abs(case.loads.p).sum())
        power = centre[:, parts.gen_p] + 0.06 * size * width * rng.standard_normal(shape)
        # A few generators go anywhere within their limits.
        anywhere = np.maximum(gens.p_min, -width) + width * rng.random(shape)
        power = np.where(rng.random(shape) < min(0.1, 0.5 / len(gens)), anywhere, power)
        ends = (
            np.minimum(gens.p_min, centre[:, parts.gen_p]),
            np.maximum(gens.p_max, centre[:, parts.gen_p]),
        )
        rows[:, parts.gen_p] = power = np.clip(power, *ends)
        shift = 0.012 * rng.standard_normal((count, 1))
        shift = shift + vref_reach(case) * rng.standard_normal(shape)
        rows[:, parts.gen_vref] = centre[:, parts.gen_vref] + size * shift

        if len(case.equipment):
            self._near_settings(rng, rows[:, parts.equipment], centre[:, parts.equipment], size)

        moved = rows - centre
        lacking = moved[:, parts.load_p].sum(axis=1) - moved[:, parts.gen_p].sum(axis=1)
        room = np.clip(np.where(lacking[:, None] > 0, ends[1] - power, power - ends[0]), 0, width)
        weights = (room + 1e-3 * width) * rng.exponential(size=shape)
        if len(case.islands) == 1:
            rows[:, parts.gen_p] += self._shares(weights) * lacking[:, None]
        return self._metered(rng, rows), weights, centres.left_open

    def _near_settings(
        self, rng: Random, drawn: np.ndarray, centre: np.ndarray, size: np.ndarray
    ) -> None:
        """A few settings of each row stay anywhere in their ranges. The others go by the centre."""
        low, high = equipment_ranges(self.case)
        margin = _BEYOND * (high - low)
        near = centre + 0.1 * size * (high - low) * rng.standard_normal(drawn.shape)
        near = np.clip(near, np.minimum(low, centre) - margin, np.maximum(high, centre) + margin)
        np.copyto(drawn, near, where=rng.random(drawn.shape) > min(0.5, 1.5 / len(low)))

    def _metered(self, rng: Random, rows: np.ndarray) -> np.ndarray:
        """A meter's error does not shrink with its load, so it takes a small one out of `spread`.

        It also takes a generator beyond its limits.
        """
        case, parts, gens = self.case, control_slices(self.case), self.case.generators
        error = min(_METER_MW / case.base_mva, _METER_SHARE * np.abs(case.loads.p).sum())
        noisy = np.zeros(rows.shape[1])
        noisy[parts.load_p] = noisy[parts.load_q] = error
        noisy[parts.gen_p] = error * (gens.p_max > 0)
        chosen = rng.random((len(rows), 1)) < _METERED_SHARE
        size = chosen * min(1.5, 15 * self.spread) * rng.random((len(rows), 1))
        return rows + size * noisy * rng.standard_normal(rows.shape)

    def _near_balance(
        self,
        rng: Random,
        rows: np.ndarray,
        weights: np.ndarray,
        left_open: np.ndarray,
        shortage: Shortage,
    ) -> np.ndarray:
        """Close each island's balance but for `left_open`, then miss a little, to either side."""
        case, parts, island = self.case, control_slices(self.case), self.case.islands.of_bus
        lacking = (1 - left_open) * np.nan_to_num(shortage(rows))
        demand = np.abs(rows[:, parts.load_p]) @ np.eye(len(case.islands))[island[case.loads.bus]]
        size = np.where(rng.random((len(rows), 1)) < 0.75, 0.003, 0.025)
        lacking += size * demand * rng.standard_normal(lacking.shape)
        rows[:, parts.gen_p] += self._shares(weights) * lacking[:, island[case.generators.bus]]
        return rows

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        islands, weights = self.case.islands, weights.copy()
        island = islands.of_bus[self.case.generators.bus]
        members = np.eye(len(islands))[island]
        weights[:, islands.slack_generator] += weights @ members == 0
        return weights / (weights @ members)[:, island]

    def _with_devices(self, rng: Random, rows: np.ndarray) -> np.ndarray:
        ranges = [each for injector in self.case.injectors for each in injector.ranges.values()]
        low, high = np.reshape(ranges, (-1, 2)).T
        rows[:, control_slices(self.case).injectors] = rng.uniform(low, high, (len(rows), len(low)))
        low, high = equipment_ranges(self.case)
        rows[:, control_slices(self.case).equipment] = rng.uniform(low, high, (len(rows), len(low)))
        return rows

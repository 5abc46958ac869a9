"""Drawing operating conditions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.slack import rated_power
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.anchors import Anchors, scaled_loads

SAMPLERS = ("auto", "paper", "dispatch", "wide")
LOAD_RANGE = (0.8, 1.05)
# The paper's 1 to 4 p.u., over the apparent power of its nine-bus system's loads.
_PAPER_RANGE = tuple(
    total / float(np.hypot([0.9, 1.0, 1.25], [0.3, 0.35, 0.5]).sum()) for total in (1, 4)
)
_FEW_INJECTIONS = 8  # generators and loads: few enough to learn every way of sharing the power
_OWN_SHARE = 0.12  # of the samples that lie round the file's dispatch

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


@dataclass(frozen=True, eq=False)
class Sampler:
    case: Case
    kind: str
    levels: tuple[float, float]
    spread: float
    anchors: Anchors | None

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
        rows[near], weights[near] = self._dispatch(rng, int(near.sum()))
        moved = (kind < 0.7) | near
        rows[moved] = self._near_balance(rng, rows[moved], weights[moved], shortage)
        return rows

    def _paper(self, rng: Random, count: int) -> np.ndarray:
        """Shares are uniform numbers, normalised. Generators share 1 to 1.08 times the MVA."""
        case, parts = self.case, control_slices(self.case)
        total = rng.uniform(*self.levels, (count, 1)) * np.hypot(case.loads.p, case.loads.q).sum()

        def shares(size: int) -> np.ndarray:
            numbers = rng.random((count, size))
            return total * numbers / numbers.sum(axis=1, keepdims=True)

        rows = self._with_injectors(rng, np.tile(case.controls, (count, 1)))
        apparent, factor = shares(len(case.loads)), rng.uniform(0.9, 1.0, (count, len(case.loads)))
        rows[:, parts.load_p], rows[:, parts.load_q] = (
            apparent * factor,
            apparent * np.sqrt(1 - factor**2),
        )
        rows[:, parts.gen_p] = shares(len(case.generators)) * rng.uniform(1.0, 1.08, (count, 1))
        rows[:, parts.gen_vref] = rng.uniform(1.0, 1.05, (count, len(case.generators)))
        return rows

    def _dispatch(self, rng: Random, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows scattered round the anchors, and each row's weights for closing its balance."""
        case, parts, gens = self.case, control_slices(self.case), self.case.generators
        margin = 0.04 * (self.levels[1] - self.levels[0])  # so that the range's ends lie inside
        level = rng.uniform(max(self.levels[0] - margin, 0), self.levels[1] + margin, count)
        rows = self._with_injectors(rng, scaled_loads(case, rng, level, self.spread))
        centre = self._centres(rng, rows[:, parts.load_p].sum(axis=1))
        width = np.minimum(gens.p_max - gens.p_min, 2 * np.abs(case.loads.p).sum())
        size, shape = rng.uniform(0.1, 1.0, (count, 1)), (count, len(gens))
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

        lacking = (rows - centre)[:, parts.load_p].sum(axis=1) - (rows - centre)[
            :, parts.gen_p
        ].sum(axis=1)
        room = np.clip(np.where(lacking[:, None] > 0, ends[1] - power, power - ends[0]), 0, width)
        weights = (room + 1e-3 * width) * rng.exponential(size=shape)
        if len(case.islands) == 1:
            rows[:, parts.gen_p] += self._shares(weights) * lacking[:, None]
        return rows, weights

    def _centres(self, rng: Random, demand: np.ndarray) -> np.ndarray:
        """For each row, a mix of two anchors with about its load."""
        assert self.anchors is not None
        load_p, centres = control_slices(self.case).load_p, []
        for anchors in (a for a in (self.anchors.optimal, self.anchors.own) if len(a)):
            anchors = anchors[np.argsort(anchors[:, load_p].sum(axis=1), kind="stable")]
            rank = np.searchsorted(anchors[:, load_p].sum(axis=1), demand)
            near = rank + rng.integers(-4, 4, (2, len(demand)))
            first, second = anchors[np.clip(near, 0, len(anchors) - 1)]
            centres.append(first + rng.random((len(demand), 1)) * (second - first))
        if not centres:
            raise InputError(
                f"{self.case.name} has neither a power flow nor an OPF solution in this load range"
            )
        # Some rows lie between the file's dispatch and an optimal one.
        kind, between = rng.random((2, len(demand), 1))
        share = np.select([kind < _OWN_SHARE, kind < 1.4 * _OWN_SHARE], [1.0, between], 0.0)
        return centres[0] + share * (centres[-1] - centres[0])

    def _near_balance(
        self, rng: Random, rows: np.ndarray, weights: np.ndarray, shortage: Shortage
    ) -> np.ndarray:
        """Close each island's balance, then miss it a little, to either side."""
        case, parts, island = self.case, control_slices(self.case), self.case.islands.of_bus
        lacking = np.nan_to_num(shortage(rows))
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

    def _with_injectors(self, rng: Random, rows: np.ndarray) -> np.ndarray:
        ranges = [each for injector in self.case.injectors for each in injector.ranges.values()]
        low, high = np.reshape(ranges, (-1, 2)).T
        rows[:, control_slices(self.case).injectors] = rng.uniform(low, high, (len(rows), len(low)))
        return rows

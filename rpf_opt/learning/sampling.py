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
from rpf_opt.learning.outages import Outages
from rpf_opt.learning.set_points import lowered_vref

SAMPLERS = ("auto", "paper", "dispatch", "wide")
LOAD_RANGE = (0.8, 1.05)  # the default of the "dispatch" sampler, as factors of the case's load
# The paper's 1 to 4 p.u., over the apparent power of its nine-bus system's loads.
_PAPER_RANGE = tuple(
    total / float(np.hypot([0.9, 1.0, 1.25], [0.3, 0.35, 0.5]).sum()) for total in (1, 4)
)
_FEW_INJECTIONS = 8  # generators and loads: few enough to learn every way of sharing the power
_METERED_SHARE = 0.1  # of the samples have meter noise on their injections, as an estimate has
_METER_ERROR_MW = 1.0
_MAX_METER_ERROR = 0.005  # as a share of the total load, which matters on small grids
_SETTING_MARGIN = 0.03  # of a setting's range. Optima lie on its ends, so samples go past them.
# Standard deviations round an operating point. They trade coverage against accuracy.
_POWER_DEVIATION = 0.06  # of a generator's range
_COMMON_VREF_DEVIATION = 0.012  # p.u., of all generators together
_SETTING_DEVIATION = 0.1  # of the range of a tap, phase shifter, shunt or DC line
# Solvers evaluate the network on both sides of the power balance, so samples miss it a little.
_SMALL_IMBALANCE = 0.003  # a standard deviation, as a share of the island's load
_LARGE_IMBALANCE = 0.025  # likewise
_SMALL_IMBALANCE_SHARE = 0.75  # of the samples

Random = np.random.Generator
Shortage = Callable[[np.ndarray], np.ndarray]  # gives the power that each island lacks in each row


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


def vref_deviation(case: Case) -> np.ndarray:
    """The standard deviation of each generator's gen_vref in the samples, in p.u.

    A weak machine's set point must move far to have any effect. An OPF takes it there, and exploits
    the network's errors if no sample lies there.
    """
    gens = case.generators
    branches = case.branches
    ends = np.concatenate([branches.from_bus, branches.to_bus])
    stiffness = np.bincount(ends, np.tile(1 / np.abs(branches.impedance), 2), len(case.buses))
    return 0.01 * np.clip(stiffness[gens.bus] / gens.k_v, 1, 5)


def equipment_ranges(case: Case) -> np.ndarray:
    """The lowest and highest setting of each piece of equipment, as two rows.

    The range includes the file's own value. Apart from that, no DC line carries more than the total
    load, and a switch stays as the file has it.
    """
    most = np.hypot(case.loads.p, case.loads.q).sum() or 1.0
    dc_limits = {"dc_p": most, "dc_q_from": 0.1 * most, "dc_q_to": 0.1 * most}
    ends = np.zeros((2, len(case.equipment)))
    for k, each in enumerate(case.equipment.controls):
        reach = dc_limits.get(each.kind, np.inf)
        low, high = np.clip([-reach, reach], each.low, each.high)
        if each.kind == "closed":
            low = high = each.value
        ends[:, k] = min(low, each.value), max(high, each.value)
    return ends


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws rows of controls in one of the ways that `generate_dataset` describes."""

    case: Case
    kind: str
    levels: tuple[float, float]
    spread: float
    points: OperatingPoints | None
    outages: Outages | None = None
    most_outages: int = 0  # in one sample

    def draw(self, rng: Random, count: int, shortage: Shortage) -> np.ndarray:
        if self.kind == "paper":
            return self._paper(rng, count)
        if self.kind == "dispatch":
            return self._near_balance(rng, *self._dispatch(rng, count), shortage)
        return self._wide(rng, count, shortage)

    def _wide(self, rng: Random, count: int, shortage: Shortage) -> np.ndarray:
        """Draw 70% of the paper's rows near the balance, 15% as they are, and 15% of "dispatch"."""
        rows = self._paper(rng, count)
        gens = self.case.generators
        parts = control_slices(self.case)
        kind = rng.random(count)
        # A quarter of the rows have gen_vref up to the voltage limits, where OPFs put it.
        highest = np.maximum(np.minimum(self.case.buses.vm_max[gens.bus], 1.15) + 0.035, gens.vref)
        raised = rng.uniform(np.minimum(0.99, gens.vref), highest, (count, len(gens)))
        rows[kind < 0.25, parts.gen_vref] = raised[kind < 0.25]
        # The balance is closed by one generator, or by all in proportion to their ratings.
        single = np.eye(len(gens))[rng.integers(len(gens), size=count)]
        weights = np.where(rng.random((count, 1)) < 0.7, single, rated_power(self.case))
        near = kind > 0.85
        imbalance_kept = np.zeros((count, 1))
        rows[near], weights[near], imbalance_kept[near] = self._dispatch(rng, int(near.sum()))
        moved = (kind < 0.7) | near
        rows[moved] = self._near_balance(
            rng, rows[moved], weights[moved], imbalance_kept[moved], shortage
        )
        return rows

    def _paper(self, rng: Random, count: int) -> np.ndarray:
        """Share a random total apparent power among the loads, as the paper does.

        The shares are uniform random numbers, normalised. The generators share 1 to 1.08 times that
        total as active power.
        """
        case = self.case
        parts = control_slices(case)
        total = rng.uniform(*self.levels, (count, 1)) * np.hypot(case.loads.p, case.loads.q).sum()

        def shares(size: int) -> np.ndarray:
            numbers = rng.random((count, size))
            return total * numbers / numbers.sum(axis=1, keepdims=True)

        rows = self._with_devices(rng, np.tile(case.controls, (count, 1)))
        apparent = shares(len(case.loads))
        power_factor = rng.uniform(0.9, 1.0, (count, len(case.loads)))
        rows[:, parts.load_p] = apparent * power_factor
        rows[:, parts.load_q] = apparent * np.sqrt(1 - power_factor**2)
        rows[:, parts.gen_p] = shares(len(case.generators)) * rng.uniform(1.0, 1.08, (count, 1))
        rows[:, parts.gen_vref] = rng.uniform(1.0, 1.05, (count, len(case.generators)))
        if self.outages is not None:
            self.outages.open_in(case, rows, self.outages.draw(case, self.most_outages, rng, count))
        return rows

    def _dispatch(self, rng: Random, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw rows round the operating points.

        Returns the rows, the generators' weights for closing the power balance, and the share of
        each row's imbalance that is to be kept.
        """
        assert self.points is not None
        case = self.case
        parts = control_slices(case)
        gens = case.generators
        centres = draw_centres(case, self.points, rng, count, self.levels, self.spread)
        rows = self._with_devices(rng, centres.loads)
        centre = centres.dispatch
        if self.outages is not None:
            is_open = self.outages.draw(case, self.most_outages, rng, count)
            demand = rows[:, parts.load_p].sum(axis=1)
            centre = self._shifted(centre, self.outages.dispatch_shifts(rng, is_open, demand))
            centre[:, parts.gen_vref] -= lowered_vref(case, rng, count)
        size = centres.scatter
        shape = (count, len(gens))
        width = np.minimum(gens.p_max - gens.p_min, 2 * np.abs(case.loads.p).sum())
        power = centre[:, parts.gen_p] + _POWER_DEVIATION * size * width * rng.standard_normal(
            shape
        )
        # A few generators go anywhere within their limits.
        anywhere = np.maximum(gens.p_min, -width) + width * rng.random(shape)
        power = np.where(rng.random(shape) < min(0.1, 0.5 / len(gens)), anywhere, power)
        ends = (
            np.minimum(gens.p_min, centre[:, parts.gen_p]),
            np.maximum(gens.p_max, centre[:, parts.gen_p]),
        )
        rows[:, parts.gen_p] = power = np.clip(power, *ends)
        shift = _COMMON_VREF_DEVIATION * rng.standard_normal((count, 1))
        shift = shift + vref_deviation(case) * rng.standard_normal(shape)
        rows[:, parts.gen_vref] = centre[:, parts.gen_vref] + size * shift

        if len(case.equipment):
            self._near_settings(rng, rows[:, parts.equipment], centre[:, parts.equipment], size)
        if self.outages is not None:
            self.outages.open_in(case, rows, is_open)

        # Generators with room to move make up for the change of the loads and of the dispatch.
        moved = rows - centre
        lacking = moved[:, parts.load_p].sum(axis=1) - moved[:, parts.gen_p].sum(axis=1)
        room = np.clip(np.where(lacking[:, None] > 0, ends[1] - power, power - ends[0]), 0, width)
        weights = (room + 1e-3 * width) * rng.exponential(size=shape)
        if len(case.islands) == 1:
            rows[:, parts.gen_p] += self._participation_factors(weights) * lacking[:, None]
        return self._with_meter_noise(rng, rows), weights, centres.imbalance_kept

    def _shifted(self, dispatch: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """A shift takes no generator further beyond its limits."""
        gens, gen_p = self.case.generators, control_slices(self.case).gen_p
        shifted, before = dispatch + shifts, dispatch[:, gen_p]
        ends = np.minimum(gens.p_min, before), np.maximum(gens.p_max, before)
        shifted[:, gen_p] = shifted[:, gen_p].clip(*ends)
        return shifted

    def _near_settings(
        self, rng: Random, drawn: np.ndarray, centre: np.ndarray, size: np.ndarray
    ) -> None:
        """Move most of the settings in `drawn` near the centre. A few stay anywhere in range."""
        low, high = equipment_ranges(self.case)
        movable = max(len(low) - len(self.case.equipment.of("closed")), 1)
        margin = _SETTING_MARGIN * (high - low)
        near = centre + _SETTING_DEVIATION * size * (high - low) * rng.standard_normal(drawn.shape)
        near = np.clip(near, np.minimum(low, centre) - margin, np.maximum(high, centre) + margin)
        np.copyto(drawn, near, where=rng.random(drawn.shape) > min(0.5, 1.5 / movable))

    def _with_meter_noise(self, rng: Random, rows: np.ndarray) -> np.ndarray:
        """Add meter noise to the injections of some rows.

        A meter's error does not shrink with its load, so it can take a small load beyond `spread`.
        It can also take a generator beyond its limits.
        """
        case = self.case
        parts = control_slices(case)
        gens = case.generators
        error = min(_METER_ERROR_MW / case.base_mva, _MAX_METER_ERROR * np.abs(case.loads.p).sum())
        noisy = np.zeros(rows.shape[1])
        noisy[parts.load_p] = noisy[parts.load_q] = error
        noisy[parts.gen_p] = np.where(gens.p_max > 0, error, 0.0)
        chosen = rng.random((len(rows), 1)) < _METERED_SHARE
        size = np.where(chosen, min(1.5, 15 * self.spread), 0.0) * rng.random((len(rows), 1))
        return rows + size * noisy * rng.standard_normal(rows.shape)

    def _near_balance(
        self,
        rng: Random,
        rows: np.ndarray,
        weights: np.ndarray,
        imbalance_kept: np.ndarray,
        shortage: Shortage,
    ) -> np.ndarray:
        """Close each island's balance but for `imbalance_kept`, and add a small random error."""
        case = self.case
        parts = control_slices(case)
        island = case.islands.of_bus
        lacking = (1 - imbalance_kept) * np.nan_to_num(shortage(rows))
        demand = np.abs(rows[:, parts.load_p]) @ np.eye(len(case.islands))[island[case.loads.bus]]
        is_small = rng.random((len(rows), 1)) < _SMALL_IMBALANCE_SHARE
        size = np.where(is_small, _SMALL_IMBALANCE, _LARGE_IMBALANCE)
        lacking += size * demand * rng.standard_normal(lacking.shape)
        rows[:, parts.gen_p] += (
            self._participation_factors(weights) * lacking[:, island[case.generators.bus]]
        )
        return rows

    def _participation_factors(self, weights: np.ndarray) -> np.ndarray:
        """Normalise the generators' weights, so that they add up to 1 in each island."""
        islands = self.case.islands
        weights = weights.copy()
        island = islands.of_bus[self.case.generators.bus]
        members = np.eye(len(islands))[island]
        # Where no generator of an island has any weight, its slack generator takes all.
        weights[:, islands.slack_generator] += np.where(weights @ members == 0, 1.0, 0.0)
        return weights / (weights @ members)[:, island]

    def _with_devices(self, rng: Random, rows: np.ndarray) -> np.ndarray:
        """Draw the controls of injectors and equipment uniformly over their ranges, in place."""
        ranges = [each for injector in self.case.injectors for each in injector.ranges.values()]
        low, high = np.reshape(ranges, (-1, 2)).T
        rows[:, control_slices(self.case).injectors] = rng.uniform(low, high, (len(rows), len(low)))
        low, high = equipment_ranges(self.case)
        rows[:, control_slices(self.case).equipment] = rng.uniform(low, high, (len(rows), len(low)))
        return rows

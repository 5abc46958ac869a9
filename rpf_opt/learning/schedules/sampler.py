"""The conditions that a schedule may meet: rows like its table's, with decisions drawn."""

from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.checkpoints import Checkpoints
from rpf_opt.grid.case import Case
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.schedules.decisions import Decisions, bounded_decisions
from rpf_opt.learning.schedules.dispatches import find_dispatches
from rpf_opt.learning.schedules.tangent import Tangent, central_tangent
from rpf_opt.learning.schedules.variation import Variation, find_variation
from rpf_opt.studies.batch import solve_batch
from rpf_opt.tables.periods import Periods

_TRIAL_SAMPLES = 256  # These find the centre, and show whether the whole ranges can be sampled.
_MIN_SOLVED_SHARE = 0.75  # If fewer of them solve, the samples stay near optimal dispatches.
_NO_DROOP = 1e-9  # p.u., a K_V so small that the generator gives no reactive power
_FEW_GENERATORS = 4  # on a meshed grid: few enough to learn every way of sharing the power


@dataclass(frozen=True, eq=False)
class ScheduleSampler:
    """Draws the conditions that a schedule's surrogate learns.

    A plant in `without_q` can give no reactive power, so its gen_vref always equals its bus's
    voltage, and is no input of the network. In `case` such a plant has no droop, which gives the
    same voltages whatever its gen_vref.
    """

    case: Case
    variation: Variation
    decisions: Decisions
    without_q: np.ndarray  # the generators' positions

    def draw(self, rng: np.random.Generator, count: int, noisy: bool = True) -> np.ndarray:
        """Without `noisy`, the rows vary only in what the hidden layers see."""
        return self.decisions.draw(self.case, rng, self.variation.draw(rng, count, noisy))

    def conditions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw rows for the user's own case, in which the plants `without_q` have their droop."""
        rows = self.draw(rng, count)
        gens = self.case.generators
        if len(self.without_q):
            vm = solve_batch(self.case, rows, "default").voltages[:, gens.bus[self.without_q]]
            rows[:, len(gens) + self.without_q] = np.nan_to_num(vm, nan=1.0)
        return rows

    def pack(self) -> dict[str, np.ndarray]:
        """The arrays that a surrogate's file keeps, so that more conditions can be drawn later."""
        arrays = asdict(self.variation) | asdict(self.decisions)
        if len(self.without_q):
            arrays["without_q"] = self.without_q
        return arrays

    @classmethod
    def unpack(cls, case: Case, arrays: dict[str, np.ndarray]) -> "ScheduleSampler":
        def own(kind: type) -> list[np.ndarray]:
            return [arrays[each.name] for each in fields(kind)]

        plants = np.asarray(arrays.get("without_q", ()), dtype=np.int64)
        parts = Variation(*own(Variation)), Decisions(*own(Decisions))
        return cls(_without_droop(case, plants), *parts, plants)


def _without_droop(case: Case, plants: np.ndarray) -> Case:
    numbers = case.generators.number[plants].tolist()
    return case.with_k_v(dict.fromkeys(numbers, _NO_DROOP)) if numbers else case


def _plants_without_q(case: Case, decided: np.ndarray) -> np.ndarray:
    """The generators with reactive limits of 0 and a decided gen_vref.

    An island needs some voltage control, so they count only where it has another generator.
    """
    gens = case.generators
    island = case.islands.of_bus[case.generators.bus]
    has_no_q = np.maximum(np.abs(gens.q_min), np.abs(gens.q_max)) < 1e-9
    has_no_q &= decided[control_slices(case).gen_vref]
    return np.flatnonzero(has_no_q & np.isin(island, island[~has_no_q]))


def plan_sampler(
    periods: Periods, decide: list[int], rng: np.random.Generator, store: Checkpoints, opfs: int
) -> tuple[ScheduleSampler, Tangent, np.ndarray]:
    """Return the sampler, the linearised power flow at its centre, and a projection matrix.

    The matrix takes controls to their scores: their coordinates along the table's main directions.
    """
    case = periods.case
    trial_rng, dispatch_rng, table_rng = rng.spawn(3)
    decided = np.isin(np.arange(len(case.control_names)), decide)
    decided[case.islands.slack_generator] = False  # the balance decides these
    plants = _plants_without_q(case, decided)
    case = _without_droop(case, plants)
    unused_vref = len(case.generators) + plants
    drawn = decided.copy()
    drawn[unused_vref] = False
    decisions = bounded_decisions(periods, drawn)
    # A decision whose limits are equal stays at that value.
    table = np.where(drawn & ~decisions.moving, decisions.low, periods.controls)

    def trial(drawn: Decisions) -> np.ndarray:
        rows = drawn.draw(
            case, trial_rng, table[trial_rng.integers(len(table), size=_TRIAL_SAMPLES)]
        )
        batch = solve_batch(case, rows, "default")
        return batch.controls[batch.converged]

    parts = control_slices(case)
    generators = decisions.moving[parts.gen_p] | decisions.moving[parts.gen_vref]
    is_meshed = case.cycles.shape[0] > 0
    needs_anchors = is_meshed and generators.sum() > _FEW_GENERATORS
    if not needs_anchors:
        solved = trial(decisions)
        needs_anchors = len(solved) < _MIN_SOLVED_SHARE * _TRIAL_SAMPLES and generators.any()
    if needs_anchors:
        saved = store.load("dispatches")
        if saved is None:
            saved = {"anchors": find_dispatches(periods, decided, dispatch_rng, opfs)}
            store.save("dispatches", saved)
        decisions = replace(decisions, anchors=saved["anchors"])
        solved = trial(decisions)
    if not len(solved):
        raise InputError(
            f"{periods.conditions.source}: none of {_TRIAL_SAMPLES} conditions like its periods "
            f"has a power flow on {case.name}; check the table's units and the batteries' ratings"
        )
    given = ~decided
    given[case.islands.slack_generator] = False
    tangent = central_tangent(case, solved, unused_vref)
    variation, projection = find_variation(table, given, tangent, table_rng)
    return ScheduleSampler(case, variation, decisions, plants), tangent, projection

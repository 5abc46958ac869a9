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

_TRIAL = 256  # conditions that find the centre, and show whether the bounds can be sampled
_ENOUGH = 0.75  # of them must solve
_NO_DROOP = 1e-9  # a K_V
_FEW_GENERATORS = 4  # on a meshed grid: few enough to learn every way of sharing the power


@dataclass(frozen=True, eq=False)
class ScheduleSampler:
    """A plant `without_q` can give no reactive power, so its gen_vref is its bus's voltage.

    That is no input to learn. In `case` it has no droop, which gives the same voltages.
    """

    case: Case
    variation: Variation
    decisions: Decisions
    without_q: np.ndarray  # the generators' positions

    def draw(self, rng: np.random.Generator, count: int, noisy: bool = True) -> np.ndarray:
        """Without `noisy`, the rows vary only in what the hidden layers see."""
        return self.decisions.draw(self.case, rng, self.variation.draw(rng, count, noisy))

    def conditions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows for the case with all its droops."""
        rows, gens = self.draw(rng, count), self.case.generators
        if len(self.without_q):
            vm = solve_batch(self.case, rows, "default").voltages[:, gens.bus[self.without_q]]
            rows[:, len(gens) + self.without_q] = np.nan_to_num(vm, nan=1.0)
        return rows

    def pack(self) -> dict[str, np.ndarray]:
        own = {"without_q": self.without_q} if len(self.without_q) else {}
        return asdict(self.variation) | asdict(self.decisions) | own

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
    gens, island = case.generators, case.islands.of_bus[case.generators.bus]
    is_quiet = np.maximum(np.abs(gens.q_min), np.abs(gens.q_max)) < 1e-9
    is_quiet &= decided[control_slices(case).gen_vref]
    return np.flatnonzero(is_quiet & np.isin(island, island[~is_quiet]))


def plan_sampler(
    periods: Periods, decide: list[int], rng: np.random.Generator, store: Checkpoints, opfs: int
) -> tuple[ScheduleSampler, Tangent, np.ndarray]:
    """The sampler, the tangent at its centre, and the projection of controls to its scores."""
    case, (of_trial, of_dispatches, of_table) = periods.case, rng.spawn(3)
    decided = np.isin(np.arange(len(case.control_names)), decide)
    decided[case.islands.slack_generator] = False  # the balance decides these
    plants = _plants_without_q(case, decided)
    case, idle, drawn = _without_droop(case, plants), len(case.generators) + plants, decided.copy()
    drawn[idle] = False
    decisions = bounded_decisions(periods, drawn)
    # What is decided, but has no room, rests at its one value.
    table = np.where(drawn & ~decisions.moving, decisions.low, periods.controls)

    def trial(drawn: Decisions) -> np.ndarray:
        rows = drawn.draw(case, of_trial, table[of_trial.integers(len(table), size=_TRIAL)])
        batch = solve_batch(case, rows, "default")
        return batch.controls[batch.converged]

    parts = control_slices(case)
    generators = decisions.moving[parts.gen_p] | decisions.moving[parts.gen_vref]
    crowded = case.cycles.shape[0] > 0 and generators.sum() > _FEW_GENERATORS
    if crowded or (len(solved := trial(decisions)) < _ENOUGH * _TRIAL and generators.any()):
        if (saved := store.load("dispatches")) is None:
            saved = {"anchors": find_dispatches(periods, decided, of_dispatches, opfs)}
            store.save("dispatches", saved)
        decisions = replace(decisions, anchors=saved["anchors"])
        solved = trial(decisions)
    if not len(solved):
        raise InputError(
            f"{periods.conditions.source}: none of {_TRIAL} conditions like its periods has a "
            f"power flow on {case.name}; check the table's units and the batteries' ratings"
        )
    given = ~decided
    given[case.islands.slack_generator] = False
    tangent = central_tangent(case, solved, idle)
    variation, projection = find_variation(table, given, tangent, of_table)
    return ScheduleSampler(case, variation, decisions, plants), tangent, projection

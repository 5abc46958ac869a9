"""Which switches each sample opens, and how far that moves the optimal dispatch."""

from dataclasses import dataclass

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.grid.case import Case
from rpf_opt.grid.connectivity import OpenBranches, open_branches
from rpf_opt.grid.residual import flows, steady_states
from rpf_opt.grid.vectors import control_slices
from rpf_opt.learning.operating_points import RepeatedOpf, at_levels, comparison_levels
from rpf_opt.studies.batch import solve_batch

INTACT_SHARE = (
    0.3  # of the samples open nothing. The rest are spread evenly over 1, 2, ... outages.
)
# This share of the intact samples has the dispatch of some outage. A network's shared layers learn
# the intact grid alone, and must be accurate wherever an OPF after an outage goes.
_BORROWING_SHARE = 0.5
# A branch is opened this often if it carries nothing, where one with the mean flow has 1. The loss
# of a heavily loaded branch changes more, and so takes more samples to learn.
_WEIGHT_OF_AN_IDLE_BRANCH = 0.6
_MOST_WEIGHT = 3.0
_TRIES_FOR_EACH_OUTAGE = 20  # draws of a further switch, since one may split the grid


@dataclass(frozen=True, eq=False)
class Outages:
    """The switches that may open. Checkpoints keep the arrays by these names.

    Attributes:
        switches: Their places among the case's switches.
        chances: How often each is drawn.
        demands: Some levels of the total load, in p.u. and in rising order.
        shifts: By switch and level, how far its opening moves each control of the OPF.
    """

    switches: np.ndarray
    chances: np.ndarray
    demands: np.ndarray
    shifts: np.ndarray

    def draw(self, case: Case, most: int, rng: np.random.Generator, count: int) -> np.ndarray:
        """For each sample, mark up to `most` of `switches`, which together leave the grid whole."""
        branches = case.equipment.places("closed")[0][self.switches].tolist()
        already_open = open_branches(case, case.controls)
        wanted = np.where(rng.random(count) < INTACT_SHARE, 0, rng.integers(1, most + 1, count))
        is_open = np.zeros((count, len(branches)), dtype=bool)
        rows = np.flatnonzero(wanted)
        is_open[rows, rng.choice(len(branches), len(rows), p=self.chances)] = True
        for row in np.flatnonzero(wanted > 1).tolist():
            opened = [int(is_open[row].argmax())]
            for k in rng.integers(len(branches), size=_TRIES_FOR_EACH_OUTAGE * wanted[row]):
                others = OpenBranches(case, [*already_open, *(branches[j] for j in opened)])
                if others.may_also_open(branches[k]):
                    opened.append(k)
                if len(opened) == wanted[row]:
                    break
            is_open[row, opened] = True
        return is_open

    def open_in(self, case: Case, rows: np.ndarray, is_open: np.ndarray) -> None:
        """Write the drawn states into rows of controls."""
        rows[:, case.equipment.places("closed")[1][self.switches]] = ~is_open

    def dispatch_shifts(
        self, rng: np.random.Generator, is_open: np.ndarray, demand: np.ndarray
    ) -> np.ndarray:
        """For each sample, the sum of its outages' shifts, interpolated at its total load."""
        follows = is_open.copy()
        borrowers = np.flatnonzero(
            ~is_open.any(axis=1) & (rng.random(len(demand)) < _BORROWING_SHARE)
        )
        follows[borrowers, rng.choice(len(self.switches), len(borrowers), p=self.chances)] = True
        level = np.interp(demand, self.demands, np.arange(len(self.demands)))
        weights = np.clip(1 - np.abs(level[:, None] - np.arange(len(self.demands))), 0, 1)
        by_level = (
            weights[:, [k]] * (follows @ self.shifts[:, k]) for k in range(weights.shape[1])
        )
        return np.sum(list(by_level), axis=0)


def switches_that_may_open(case: Case) -> np.ndarray:
    """The places of the switches that are closed, and whose opening leaves the grid whole."""
    branches, places = case.equipment.places("closed")
    if not len(branches):
        raise InputError(
            f"outages= opens switches, but {case.name} has none; use case.with_switch()"
        )
    others = OpenBranches(case, open_branches(case, case.controls))
    may_open = [others.may_also_open(k) for k in branches.tolist()]
    if not len(found := np.flatnonzero((case.controls[places] == 1) & may_open)):
        raise InputError(
            f"outages= has nothing to open, since each closed switch of {case.name} would split "
            "the grid; for a feeder, give your own states as controls="
        )
    return found


def find_outages(case: Case, levels: tuple[float, float], solves_opfs: bool) -> Outages:
    """Without `solves_opfs`, no outage moves the dispatch."""
    switches = switches_that_may_open(case)
    rows = at_levels(case, np.unique(comparison_levels(levels)))
    demands = rows[:, control_slices(case).load_p].sum(axis=1)
    shifts = np.zeros((len(switches), *rows.shape))
    typical = case.controls
    if solves_opfs:
        opf = RepeatedOpf(case)
        intact = [opf.solve(row) for row in rows]
        typical = next((each for each in reversed(intact) if each is not None), typical)
        for k, place in enumerate(case.equipment.places("closed")[1][switches].tolist()):
            shifts[k] = _shifts_of_one(opf, rows, intact, place)
    order = np.argsort(demands)
    return Outages(switches, _chances(case, typical, switches), demands[order], shifts[:, order])


def _shifts_of_one(
    opf: RepeatedOpf, rows: np.ndarray, intact: list[np.ndarray | None], place: int
) -> np.ndarray:
    """From the lowest load up. Above a load that has no OPF, the last shift holds."""
    shifts = np.zeros(rows.shape)
    for level, (row, before) in enumerate(zip(rows.copy(), intact, strict=True)):
        if before is None:
            continue
        row[place] = 0.0
        if (after := opf.solve(row)) is None:
            break
        shifts[level:] = after - before
    shifts[:, place] = 0.0
    return shifts


def _chances(case: Case, controls: np.ndarray, switches: np.ndarray) -> np.ndarray:
    flow = solve_batch(case, controls, "distributed")
    states = steady_states(case, flow.voltages, flow.controls)
    p_from, q_from, *_ = flows(case, np.hstack([flow.voltages, states, flow.controls])[0])
    power = np.nan_to_num(np.hypot(p_from, q_from))[case.equipment.places("closed")[0][switches]]
    weights = np.interp(power / (power.mean() or 1.0), [0, 1], [_WEIGHT_OF_AN_IDLE_BRANCH, 1])
    weights = np.minimum(np.maximum(weights, np.sqrt(power / (power.mean() or 1.0))), _MOST_WEIGHT)
    return weights / weights.sum()

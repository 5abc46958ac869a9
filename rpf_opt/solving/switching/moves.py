"""The states that lie one move from a given one, in the order of their estimated cost.

A move opens a branch, closes one, or exchanges one for another. With several grids, such as the
periods of a schedule, the same move may be made in some or all of them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpf_opt.grid.connectivity import OpenBranches
from rpf_opt.solving.switching.estimates import Estimate, GridEstimates
from rpf_opt.solving.switching.grids import SwitchedGrid

# A branch that may open on its own is exchanged for each open one only if it is among this many
# best. In a meshed grid nearly all branches are such, and the pairs would be too many.
_BEST_OPENINGS = 30

Flips = tuple[int, ...]  # the positions of the switches that a move changes


class Move(NamedTuple):
    """`gain` is the estimated fall of the minimised objective, and `flips` index a whole state."""

    gain: float
    flips: Flips

    def made_in(self, state: np.ndarray) -> np.ndarray:
        moved = state.copy()
        moved[list(self.flips)] ^= 1
        return moved


class Neighbourhood:
    """Moves and estimates round one solved point, whose minimised objective is `objective`.

    Attributes:
        penalty: What a unit of an estimate's excess over the limits is taken to cost.
    """

    def __init__(
        self, grids: Sequence[SwitchedGrid], estimates: Sequence[GridEstimates], objective: float
    ) -> None:
        self._grids = list(zip(grids, estimates, strict=True))
        self.objective = objective
        self.penalty = 0.0

    @property
    def work(self) -> int:
        """The buses of all the power flows that the estimates have taken."""
        return sum(len(grid.case.buses) * each.flow_count for grid, each in self._grids)

    def estimate(self, state: np.ndarray) -> Estimate:
        parts = [each.of([state[grid.span]])[0] for grid, each in self._grids]
        return Estimate(*np.sum(parts, axis=0).tolist())

    def cost(self, state: np.ndarray) -> float:
        """The estimate of the minimised objective in this state."""
        return self.objective + self._penalised(self.estimate(state))

    def _penalised(self, estimate: Estimate) -> float:
        return estimate.change + self.penalty * estimate.excess

    def moves(self, state: np.ndarray) -> list[Move]:
        """Those that keep every grid whole, the most promising first."""
        alike: dict[tuple[int, ...], list[Move]] = defaultdict(list)
        best_of_each = []
        for grid, estimates in self._grids:
            own = list(self._moves_in(grid, estimates, state[grid.span]))
            for gain, flips in own:
                branches = tuple(grid.case.branches.number[grid.branches[list(flips)]].tolist())
                direction = int(state[grid.span][flips[0]])
                whole = Move(gain, tuple(grid.span.start + k for k in flips))
                alike[(direction, *branches)].append(whole)
            if own and (best := max(own)).gain > 0:
                best_of_each.append(Move(best.gain, tuple(grid.span.start + k for k in best.flips)))
        moves = {move for same in alike.values() for move in _combinations(same)}
        if best_of_each:
            moves.add(_together(best_of_each))
        return sorted(moves, reverse=True)

    def _moves_in(
        self, grid: SwitchedGrid, estimates: GridEstimates, own: np.ndarray
    ) -> Iterator[Move]:
        """In one grid, with `flips` that index its own switches."""
        opened, closed = np.flatnonzero(own == 0).tolist(), np.flatnonzero(own).tolist()
        branches = grid.branches.tolist()
        before = self._penalised(estimates.of([own])[0])
        before = before if before < np.inf else 0.0

        def estimated(moves: list[Flips]) -> list[Move]:
            found = estimates.of([Move(0.0, flips).made_in(own) for flips in moves])
            gains = [before - self._penalised(each) for each in found]
            return [Move(*pair) for pair in zip(gains, moves, strict=True) if pair[0] > -np.inf]

        present = OpenBranches(grid.case, grid.opened(own))
        bridges = [k for k in closed if not present.may_also_open(branches[k])]
        openings = estimated([(k,) for k in sorted(set(closed) - set(bridges))])
        best_openings = [move.flips[0] for move in sorted(openings, reverse=True)[:_BEST_OPENINGS]]
        others: list[Flips] = []
        for tie in opened:
            rest = OpenBranches(grid.case, (k for k in grid.opened(own) if k != branches[tie]))
            on_its_loop = [k for k in bridges if rest.may_also_open(branches[k])]
            others += [(tie,), *((tie, k) for k in on_its_loop + best_openings)]
        yield from openings + estimated(others)


def _combinations(same: list[Move]) -> Iterator[Move]:
    """One move in all the grids, in those where it gains, and in their best runs."""
    yield _together(same)
    if len(same) == 1:
        return
    if gaining := [move for move in same if move.gain > 0]:
        yield _together(gaining)
    sums = np.cumsum([0.0, *(move.gain for move in same)])
    runs = sums[1:] - np.minimum.accumulate(sums[:-1])
    stop = int(runs.argmax()) + 1
    yield _together(same[int(sums[:stop].argmin()) : stop])
    yield _together(same[: int(sums[1:].argmax()) + 1])
    yield _together(same[int(sums[:-1].argmin()) :])


def _together(moves: list[Move]) -> Move:
    return Move(sum(move.gain for move in moves), tuple(k for move in moves for k in move.flips))

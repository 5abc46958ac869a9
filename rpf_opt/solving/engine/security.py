"""Screen a block's outages exactly, and put those that violate a limit to use."""

from collections.abc import Container

import numpy as np
import pandas as pd

from rpf_opt.blocks.copies.contingencies import OutageCopies
from rpf_opt.exact.many import rows_per_chunk
from rpf_opt.solving.engine import screening
from rpf_opt.solving.engine.correction import Correction
from rpf_opt.solving.engine.grid_model import GridModel
from rpf_opt.solving.engine.iterate import TOLERANCE, Iterate
from rpf_opt.solving.engine.predicted_outages import PredictedOutages

_MOST_ADDED = 12  # outages of a period in one round, of which no two have the same worst limit
_VALUES_AT_ONCE = 400_000  # bounds the working memory


class Security:
    """`grid` has the outages in use. Those that the model reads or has edited always are.

    With `predicted`, a surrogate screens the outages until it finds no more that violate a limit.
    """

    def __init__(
        self,
        copies: OutageCopies,
        intact: GridModel,
        read: Container[int],
        predicted: PredictedOutages | None = None,
    ) -> None:
        self.copies, self.intact, self._read = copies, intact, read
        self.predicted, self._screens_exactly = predicted, predicted is None
        self._correction = Correction(copies.template) if copies.template.is_corrective else None
        self.wanted = copies.wanted()
        made = self.opened()
        self.needed = made.numbers[made.in_full_space | made.is_read.any(axis=1)]
        self.grid = GridModel(self._iterate(self.needed), intact)

    def opened(self) -> Iterate:
        """The wanted outages whose Pyomo blocks exist, so that a user may have edited them."""
        numbers = np.array([each.copy for each in self.copies.entries()], dtype=np.int64)
        return self._iterate(np.intersect1d(self.wanted, numbers))

    def _iterate(self, numbers: np.ndarray) -> Iterate:
        return Iterate(self.copies, numbers.astype(np.int64), self.intact.iterate, self._read)

    def use(self, numbers: np.ndarray, anew: bool = False) -> None:
        first = 0 if anew else len(self.grid.iterate)
        if anew:
            self.grid.iterate = self._iterate(numbers)
        else:
            self.grid.iterate.extend(self._iterate(numbers))
        self.grid.start(first)

    def violated(
        self, numbers: np.ndarray, predicted: PredictedOutages | None = None
    ) -> pd.DataFrame:
        """Worst first, by their numbers. One without a power flow has an infinite `excess`."""
        period, lost = self.copies.parent(numbers), self.copies.lost(numbers)
        numbers = numbers[np.lexsort((period, lost))]  # rows are solved in groups, like with like
        excess, worst = np.zeros(len(numbers)), np.zeros(len(numbers), dtype=np.int64)
        step = rows_per_chunk(_VALUES_AT_ONCE, self.copies.template.row_count)
        for some in (slice(k, k + step) for k in range(0, len(numbers), step)):
            iterate = self._iterate(numbers[some])
            every = np.arange(len(iterate))
            if self._correction is not None:
                failed = self._correction.solve(iterate)
            else:
                unsolved = every if predicted is None else predicted.fill(iterate)
                failed = self.grid.exact.solve(iterate.values, unsolved)
            found = screening.excess(iterate, every)[0]
            excess[some], worst[some] = found.max(axis=1), found.argmax(axis=1)
            excess[some][failed], worst[some][failed] = np.inf, -1 - numbers[some][failed]
            iterate.keep()
        columns = {"period": self.copies.parent(numbers), "excess": excess, "worst": worst}
        table = pd.DataFrame(columns, index=numbers)
        return table[table.excess > TOLERANCE].sort_values("excess", ascending=False, kind="stable")

    def shorten_moves(self) -> None:
        """Moves are free, so the solver leaves them anywhere. Take small ones where those suffice.

        An outage whose block a user has opened keeps the values that the model holds.
        """
        numbers, moves = np.setdiff1d(self.wanted, self.opened().numbers), self.copies.table.moves
        found = moves.copy()
        moves[numbers] = 0.0
        needed = self.violated(numbers).index
        moves[needed] = found[needed]

    def add_violated(self) -> np.ndarray:
        """Securing one outage often secures the others that overload the same branch."""
        unused = np.setdiff1d(self.wanted, self.grid.iterate.numbers)
        if not self._screens_exactly:
            table = self.violated(unused, self.predicted)
            self._screens_exactly = table.empty
        if self._screens_exactly:
            table = self.violated(unused)
        chosen = table.drop_duplicates(["period", "worst"]).groupby("period").head(_MOST_ADDED)
        if len(chosen):
            self.use(chosen.index.to_numpy())
        return chosen.index.to_numpy()

"""An elastic program: its limits may be violated at a price, which shows those that conflict."""

from dataclasses import dataclass, replace

import numpy as np

from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.scaling import Scaling
from rpf_opt.nlp.stack import Program


@dataclass(frozen=True, eq=False)
class Elasticity:
    """Which limits get a slack. `group` and `give` cover a program's rows, then its variables."""

    group: np.ndarray  # The limits of one group share a slack. Those of group -1 stay hard.
    give: np.ndarray  # how far a limit moves for each unit of its slack
    weights: np.ndarray  # of each group's slack in the objective
    is_squared: bool = False  # If so, each group is one equation, whose slack has either sign.


class Elastic:
    """Minimise the weighted sum of the slacks, or of half their squares.

    The slacks follow the program's own variables. Each side of a soft limit becomes a row of its
    own. `source` gives each row's origin, among the program's rows followed by its variables.
    """

    def __init__(self, program: Program, data: Data, elasticity: Elasticity) -> None:
        self._program = program
        self._weights = elasticity.weights
        self._is_squared = elasticity.is_squared
        group = elasticity.group
        low, high = np.hstack([[data.row_lower, data.row_upper], [data.lower, data.upper]])
        is_split = (group >= 0) & (not elasticity.is_squared)
        is_unsplit = ~is_split & (np.arange(len(group)) < program.count)
        # The rows come in three kinds: those that stay in one piece, lower sides and upper sides.
        kinds = [is_unsplit, is_split & np.isfinite(low), is_split & np.isfinite(high)]
        self.source = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        side = np.repeat([0.0, -1.0, 1.0], [kind.sum() for kind in kinds])
        self.size, self.count = program.size + len(self._weights), len(self.source)
        self._group = group[self.source]
        signed_give = np.where(side, side, 1.0) * elasticity.give[self.source]
        self._give = np.where(self._group >= 0, signed_give, 0.0)
        self._slack = np.where(self._group >= 0, program.size + self._group, 0)
        self._prepare_jacobian(kinds)
        squares = np.tile(np.arange(program.size, self.size if self._is_squared else 0), (2, 1))
        self.hessian_entries = np.hstack([program.hessian_entries, squares])

        keeps_bounds = group[program.count :] < 0
        zeros = np.zeros(len(self._weights))
        least = -np.inf if self._is_squared else 0.0
        self.data = replace(
            data,
            start=np.concatenate([data.start, zeros]),
            lower=np.concatenate([np.where(keeps_bounds, data.lower, -np.inf), zeros + least]),
            upper=np.concatenate([np.where(keeps_bounds, data.upper, np.inf), zeros + np.inf]),
            row_lower=np.where(side <= 0, low[self.source], -np.inf),
            row_upper=np.where(side >= 0, high[self.source], np.inf),
        )
        self.data.start[program.size :] = self.needs(data.start)

    def needs(self, x: np.ndarray) -> np.ndarray:
        """The smallest slack of each group with which the program's own point `x` is feasible."""
        needs = np.zeros(len(self._weights))
        self.move(np.concatenate([x, needs]))
        values = self.values()
        soft = self._group >= 0
        excess = values - np.clip(values, self.data.row_lower, self.data.row_upper)
        gather = np.add if self._is_squared else np.maximum
        gather.at(needs, self._group[soft], np.nan_to_num(excess[soft] / self._give[soft]))
        return needs

    def _prepare_jacobian(self, kinds: list[np.ndarray]) -> None:
        """Find the program's entries that each row takes. Bounds and slacks add constant ones."""
        program = self._program
        first = 0
        rows, columns = program.jacobian_entries
        taken, new_rows = [], []
        for kind in kinds:
            taken.append(np.flatnonzero(kind[rows]))
            new_rows.append(first + np.cumsum(kind)[rows[taken[-1]]] - 1)
            first += kind.sum()
        self._taken = np.concatenate(taken)
        bounds = np.flatnonzero(self.source >= program.count)
        soft = np.flatnonzero(self._group >= 0)
        self._constants = np.concatenate([np.ones(len(bounds)), -self._give[soft]])
        variables = [columns[self._taken], self.source[bounds] - program.count, self._slack[soft]]
        self.jacobian_entries = np.concatenate([*new_rows, bounds, soft]), np.concatenate(variables)

    def move(self, x: np.ndarray) -> None:
        self._x, self._slacks = x, x[self._program.size :]
        self._program.move(x[: self._program.size])

    def objective(self) -> float:
        return float(self._weights @ (0.5 * self._slacks**2 if self._is_squared else self._slacks))

    def gradient(self) -> np.ndarray:
        own = self._weights * self._slacks if self._is_squared else self._weights
        return np.pad(own, (self._program.size, 0))

    def values(self) -> np.ndarray:
        limited = np.concatenate([self._program.values(), self._x])
        return limited[self.source] - self._give * self._x[self._slack]

    def jacobian(self) -> np.ndarray:
        return np.concatenate([self._program.jacobian()[self._taken], self._constants])

    def hessian(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        rows = self._program.hessian(0.0, self.gathered(multipliers)[: self._program.count])
        return np.append(rows, weight * self._weights) if self._is_squared else rows

    def user_scaling(self) -> Scaling:
        """A bound's row is scaled as its variable is. The user's objective has no part here."""
        of_x, of_g, _ = self._program.user_scaling()
        return Scaling(of_x, np.concatenate([of_g, of_x])[self.source]).padded(
            self.size, self.count
        )

    def gathered(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers summed by their source: the program's own rows, then its variables."""
        return np.bincount(self.source, multipliers, self._program.count + self._program.size)

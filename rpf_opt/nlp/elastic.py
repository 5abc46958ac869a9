"""A program whose limits may be exceeded at a price, to find out which of them conflict."""

from dataclasses import dataclass, replace

import numpy as np

from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.stack import Program


@dataclass(frozen=True, eq=False)
class Softness:
    """Limits of one group share a slack. A row or a variable in group -1 keeps its limits."""

    row_group: np.ndarray
    bound_group: np.ndarray
    weights: np.ndarray  # of each group's slack in the objective
    lower: np.ndarray  # bounds that stay in force beside the soft ones
    upper: np.ndarray


class Softened:
    """Minimise the weighted slacks, which follow the program's own variables.

    Each side of a soft limit is a row of its own. `source` gives each row's origin, among the
    program's rows followed by its variables, and `side` is -1 for a lower limit, 1 for an upper
    one and 0 for a hard row.
    """

    def __init__(self, program: Program, data: Data, softness: Softness) -> None:
        self._program, self._weights = program, softness.weights
        group = np.concatenate([softness.row_group, softness.bound_group])
        low, high = np.hstack([[data.row_lower, data.row_upper], [data.lower, data.upper]])
        hard = (group < 0) & (np.arange(len(group)) < program.count)
        kinds = [hard, (group >= 0) & np.isfinite(low), (group >= 0) & np.isfinite(high)]
        self.source = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        self.side = np.repeat([0.0, -1.0, 1.0], [kind.sum() for kind in kinds])
        self.size, self.count = program.size + len(self._weights), len(self.source)
        self._slack = np.where(self.side != 0, program.size + group[self.source], 0)
        self._prepare_slopes(kinds)
        self.curvature_entries = program.curvature_entries

        keeps, none = softness.bound_group < 0, np.zeros(len(self._weights))
        lower = np.maximum(np.where(keeps, data.lower, -np.inf), softness.lower)
        upper = np.minimum(np.where(keeps, data.upper, np.inf), softness.upper)
        self.data = replace(
            data,
            start=np.concatenate([data.start, none]),
            lower=np.concatenate([lower, none]),
            upper=np.concatenate([upper, none + np.inf]),
            row_lower=np.where(self.side <= 0, low[self.source], -np.inf),
            row_upper=np.where(self.side >= 0, high[self.source], np.inf),
        )
        self.move(self.data.start)
        values = self.values()
        excess = np.abs(values - np.clip(values, self.data.row_lower, self.data.row_upper))
        soft = self.side != 0
        np.maximum.at(self.data.start, self._slack[soft], np.nan_to_num(excess[soft]))

    def _prepare_slopes(self, kinds: list[np.ndarray]) -> None:
        program, first = self._program, 0
        rows, columns = program.slope_entries
        taken, new_rows = [], []
        for kind in kinds:
            taken.append(np.flatnonzero(kind[rows]))
            new_rows.append(first + np.cumsum(kind)[rows[taken[-1]]] - 1)
            first += kind.sum()
        self._taken = np.concatenate(taken)
        bounds, soft = np.flatnonzero(self.source >= program.count), np.flatnonzero(self.side)
        self._constants = np.concatenate([np.ones(len(bounds)), -self.side[soft]])
        variables = [columns[self._taken], self.source[bounds] - program.count, self._slack[soft]]
        self.slope_entries = np.concatenate([*new_rows, bounds, soft]), np.concatenate(variables)

    def move(self, x: np.ndarray) -> None:
        self._x = x
        self._program.move(x[: self._program.size])

    def objective(self) -> float:
        return float(self._weights @ self._x[self._program.size :])

    def gradient(self) -> np.ndarray:
        return np.pad(self._weights, (self._program.size, 0))

    def values(self) -> np.ndarray:
        limited = np.concatenate([self._program.values(), self._x])
        return limited[self.source] - self.side * self._x[self._slack]

    def slopes(self) -> np.ndarray:
        return np.concatenate([self._program.slopes()[self._taken], self._constants])

    def curvatures(self, weight: float, multipliers: np.ndarray) -> np.ndarray:
        return self._program.curvatures(0.0, self.gathered(multipliers)[: self._program.count])

    def gathered(self, multipliers: np.ndarray) -> np.ndarray:
        """For the program's own rows, then its variables."""
        return np.bincount(self.source, multipliers, self._program.count + self._program.size)

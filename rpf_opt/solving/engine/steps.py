"""Follow a step as far as it has power flows and is no worse, and check the limits there."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.step_control import StepControl
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.grid_model import GridModel

_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3)  # shares of a step, which are tried in turn
_AT_THE_TRUST_RADIUS = 0.9  # a step that reaches this share of it counts as held back
# Each copy's tolerance, and by how much its limits have given way.
Allowance = Callable[[GridModel], tuple[np.ndarray, np.ndarray | None]]


class Verdict(NamedTuple):
    """What the exact power flows say of a step.

    Attributes:
        violation: The largest of any limit.
        total: The sum of each copy's largest.
        fault: In words, the worst of those that are beyond their tolerance.
    """

    violation: float = np.inf
    total: float = np.inf
    fault: str = ""


class Step:
    """Make it before the solver moves the model. Only a step in the reduced space is shortened."""

    def __init__(self, model: Any, grids: Sequence[GridModel]) -> None:
        self._grids, self._is_reduced = grids, any(len(grid.reduced) for grid in grids)
        variables = active(model, pyo.Var) if self._is_reduced else []
        self._variables = [each for each in variables if not each.fixed]
        self._before = self._point()
        for grid, values in zip(grids, self._before[1:], strict=False):
            grid.before_step = values

    def _point(self) -> list[np.ndarray]:
        copies = [grid.iterate.values.copy() for grid in self._grids if self._is_reduced]
        return [read(self._variables), *copies]

    def _move(self, point: list[np.ndarray]) -> None:
        write(self._variables, [None if np.isnan(each) else each for each in point[0].tolist()])
        for grid, values in zip(self._grids, point[1:], strict=False):
            grid.iterate.values[:] = values
            grid.iterate.load()

    def undo(self) -> None:
        self._move(self._before)

    def _moves(self) -> Iterator[tuple[GridModel, np.ndarray]]:
        """Of the decisions, for each grid that the solver sees through a local model."""
        for grid, before in zip(self._grids, self._before[1:], strict=False):
            if grid.local.is_used:
                yield grid, grid.decisions - before[:, grid.decided]

    def length(self) -> float:
        """Its longest move, as a share of that decision's range."""
        shares = (np.abs(moves / grid.scale).max(initial=0.0) for grid, moves in self._moves())
        return float(max(shares, default=0.0))

    def predicted_change(self) -> float:
        """Its square in the norm of the Hessian, which is in the objective's unit."""
        return sum(
            float((moves[:, None, :] @ grid.local.hessian @ moves[:, :, None]).sum())
            for grid, moves in self._moves()
        )

    def follow(
        self, control: StepControl, allowance: Allowance, cost: Callable[[], float] | None
    ) -> tuple[Verdict, bool]:
        """Also returns whether it was held back. Without `cost`, any power flows will do."""
        after, length = self._point(), self.length()
        for share in _STEP_LENGTHS:
            if share < 1:
                ends = zip(self._before, after, strict=True)
                self._move([np.where(np.isnan(a), b, a + share * (b - a)) for a, b in ends])
            verdict = _check(self._grids, allowance)
            if not verdict.total < np.inf:  # a copy has no power flow there
                continue
            if cost is None or not self._is_reduced or share == _STEP_LENGTHS[-1]:
                break
            if control.accepts(cost(), verdict.total):
                break
        # A copy that keeps losing its power flow is near the nose, where linear rows say little.
        for grid in self._grids:
            grid.iterate.in_full_space |= grid.iterate.failures >= len(_STEP_LENGTHS)
        was_held_back = share < 1 or length > _AT_THE_TRUST_RADIUS * control.radius
        control.adapt(length, share)
        return verdict, was_held_back


def _check(grids: Sequence[GridModel], allowance: Allowance) -> Verdict:
    violation, total, fault = 0.0, 0.0, ""
    for grid in (each for each in grids if each.iterate.on.any()):
        iterate, (failed, moved) = grid.iterate, grid.run_flows()
        if len(failed):
            return Verdict(fault=f"no power flow gives {iterate.variable_name(failed[0], 0)}")
        iterate.load()
        tolerance, needs = allowance(grid)
        excess, rows = grid.check_limits(tolerance, needs)
        excess = np.maximum(excess, moved)
        total, violation = total + excess.sum(), max(violation, excess.max())
        if (excess > tolerance).any() and not fault:
            worst = int((excess - tolerance).argmax())
            name = iterate.row_name(worst, rows[worst])
            amount = grid.in_own_unit(excess, rows)[worst]
            fault = f"the exact power flow violates {name} by {amount:.2g}"
    return Verdict(float(violation), float(total), fault)

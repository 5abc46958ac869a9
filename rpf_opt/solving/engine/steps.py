"""Follow a step as far as it has power flows and is no worse, and check the limits there."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from rpf_opt.nlp.components import read, write
from rpf_opt.nlp.step_control import StepControl
from rpf_opt.nlp.structure import active
from rpf_opt.solving.engine.grid_model import GridModel

_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3)  # of a step, which are tried in turn
# Each copy's tolerance, and by how much its limits have given way.
Allowance = Callable[[GridModel], tuple[np.ndarray, np.ndarray | None]]


class Verdict(NamedTuple):
    violation: float = np.inf  # the largest
    total: float = np.inf  # of each copy's largest
    fault: str = ""  # the worst of those beyond their tolerance


class Step:
    """Make it before the solver moves the model. Only a step that rests on slopes is shortened."""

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

    def size(self) -> tuple[float, float]:
        """Its longest move as a share of the decision's range, and its worth in the objective."""
        length = worth = 0.0
        for grid, values in zip(self._grids, self._before[1:], strict=False):
            if grid.is_steered:
                moves = grid.decisions - values[:, grid.decided]
                length = max(length, np.abs(moves / grid.scale).max(initial=0.0))
                worth += float((moves[:, None, :] @ grid.hessian @ moves[:, :, None]).sum())
        return float(length), worth

    def follow(
        self, control: StepControl, allowance: Allowance, cost: Callable[[], float] | None
    ) -> tuple[Verdict, bool]:
        """Also returns whether it was held back. Without `cost`, any power flows will do."""
        after, length = self._point(), self.size()[0]
        for share in _SHARES:
            if share < 1:
                ends = zip(self._before, after, strict=True)
                self._move([np.where(np.isnan(a), b, a + share * (b - a)) for a, b in ends])
            verdict = _check(self._grids, allowance)
            is_judged = self._is_reduced and cost is not None and share > _SHARES[-1]
            if verdict.total < np.inf and (not is_judged or control.accepts(cost(), verdict.total)):  # type: ignore[misc]
                break
        for iterate in (grid.iterate for grid in self._grids):
            iterate.in_full_space |= iterate.failures >= len(
                _SHARES
            )  # near the nose, slopes say little
        is_held = share < 1 or length > 0.9 * control.radius
        control.adapt(length, share)
        return verdict, is_held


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
            fault = f"the exact power flow violates {name} by {excess[worst]:.2g}"
    return Verdict(float(violation), float(total), fault)

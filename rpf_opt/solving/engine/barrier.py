"""How far IPOPT follows its barrier in each round of a costly solve.

Only a solution shows which ratings are missing and whether a battery charges and discharges at
once. But a rough one shows that as well as the optimum does, and IPOPT recovers from a change far
sooner while its barrier still keeps it away from the bounds. So the first round stops early, and
each later one goes on from there. Together they take about as many iterations as one solve.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.stack import Program
from rpf_opt.solving.engine.grid_model import GridModel

# IPOPT scales the objective until no entry of its gradient is larger. Its `mu` is in that unit.
_LARGEST_GRADIENT = 100.0
# Barrier parameters. The first three are of IPOPT's own sequence, so a round that ends there wastes
# no step. Its next is 200 times smaller, and from a rough solution its steps would jam on the way.
_STAGES = (8e-3, 7.2e-4, 1.9e-5, 6e-7)
_FIRST_STAGE, _LAST_STAGE = 1, len(_STAGES) - 1  # at which a round may end
# A solution is sharp enough to review if the barrier parameter is below this share of what a usual
# decision's range is worth. Its cost is then above the optimum by about that share of them all.
_SHARP_ENOUGH = 1e-2
# The barrier keeps both of a battery's powers above 0, by the barrier parameter over the cost of
# the energy that this wastes. The blur is that power where the waste costs this share of the price.
_FAINT_COST = 3e-3

# A stage has been reached when each limit's complementarity is below this share of the last one's.
_NEXT_STAGE = 0.4
# The barrier weighs a roof's panel as it does a power station. From a higher one than this, IPOPT
# spends ten more iterations on coming down.
_COLD_BARRIER_PARAMETER = 0.2
# In a rough solution, the Lagrangian's gradient may be a hundredth of the largest cost.
_ROUGH_END = {"tol": 1.0, "dual_inf_tol": 1e10, "constr_viol_tol": 1e-4, "barrier_tol_factor": 30.0}
# On a convex Hessian the last digits of that gradient come slowly. So the last round ends as the
# reduced method does, at a feasible point whose objective has stopped changing.
_SETTLED_END = {"acceptable_obj_change_tol": 1e-9, "acceptable_tol": 1e-2}
# Long steps along flat losses end so near a bound that the multipliers' steps jam. This keeps each
# multiplier within a factor of what the barrier would make it, where IPOPT's default is 1e10.
_NEAR_THE_CENTRE = {"kappa_sigma": 100.0}
# A later round starts this far inside its bounds, as a share of the barrier parameter. Of a
# variable's two multipliers only the difference is kept, so each starts at a usual size or more.
_PUSHES = {"bound_push": 1e-4, "slack_bound_push": 1e-4, "mult_bound_push": 10.0}


class Barrier:
    """The course of one costly solve.

    Attributes:
        is_rough: The present round ends at a rough solution.
        is_concave: The losses were, in so many branches that their true Hessian would crawl.
    """

    def __init__(self, grids: Sequence[GridModel]) -> None:
        self._grids = grids
        self.is_rough, self.is_concave = True, False
        ranges = [(each.iterate.upper - each.iterate.lower)[:, each.decided] for each in grids]
        bounded = np.concatenate([each[np.isfinite(each) & (each > 0)] for each in ranges])
        self._usual_range = float(np.median(bounded)) if len(bounded) else np.inf
        self._objective_scale: float | None = None
        self._stage = _FIRST_STAGE  # of the present round
        self._reached = _STAGES[_FIRST_STAGE]  # the barrier parameter at which the last one ended

    @property
    def needs_convex_losses(self) -> bool:
        return self.is_rough or self.is_concave

    def end_options(self, program: Program, data: Data) -> dict[str, Any]:
        """IPOPT's options that say where this round ends."""
        if self._objective_scale is None:
            self._objective_scale = _objective_scale(program, data)
        if not self.needs_convex_losses:
            return {}
        target = {"mu_target": _STAGES[self._stage]}
        complementarity = _NEXT_STAGE * _STAGES[self._stage - 1] / self._objective_scale
        if self.is_rough:
            return {**target, "compl_inf_tol": complementarity, **_ROUGH_END}
        return {**target, "acceptable_compl_inf_tol": complementarity, **_SETTLED_END}

    def cold_options(self) -> dict[str, Any]:
        return {"mu_init": _COLD_BARRIER_PARAMETER}

    def warm_options(self, least: float) -> dict[str, Any]:
        """Those to go on from the last round. `least` is the barrier that a violation calls for."""
        before = max(least, self._reached)
        pushes = {f"warm_start_{name}": share * before for name, share in _PUSHES.items()}
        start = max(least, _STAGES[self._stage])
        options = {"warm_start_init_point": "yes", "mu_init": start, **pushes}
        return options | (_NEAR_THE_CENTRE if self.is_concave else {})

    def blur(self) -> float | None:
        """In p.u., after a rough round: a smaller power may be due to the barrier alone.

        It is None if the solution is too rough to tell anything by.
        """
        if self.is_concave and self._stage + 1 == _LAST_STAGE:
            return 0.0  # The barrier of the last round will leave such powers too, so they count.
        prices = [each.iterate.duals[:, each.template.rows["kcl_real"]] for each in self._grids]
        price = (self._objective_scale or 1.0) * np.mean([np.abs(each).mean() for each in prices])
        parameter = _STAGES[self._stage]
        is_sharp = price > 0 and parameter <= _SHARP_ENOUGH * self._usual_range * price
        return float(parameter / (_FAINT_COST * price)) if is_sharp else None

    def repeat(self) -> None:
        """After a rough round that has broken a limit."""
        self._reached = _STAGES[self._stage]

    def go_on(self, was_reviewed: bool) -> None:
        """After any other rough round. With concave losses, every stage has a round of its own."""
        self._reached, self._stage = _STAGES[self._stage], self._stage + 1
        self.is_rough = self._stage < _LAST_STAGE and (self.is_concave or not was_reviewed)

    def go_back(self) -> None:
        """After a last round that was not the last after all."""
        self.is_rough, self._stage = True, _LAST_STAGE - 1
        self._reached = _STAGES[self._stage]


def _objective_scale(program: Program, data: Data) -> float:
    with np.errstate(all="ignore"):
        program.move(data.start.clip(data.lower, data.upper))
        largest = np.abs(np.nan_to_num(program.gradient(), posinf=0.0, neginf=0.0)).max()
    return _LARGEST_GRADIENT / max(_LARGEST_GRADIENT, float(largest))

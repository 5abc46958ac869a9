"""The `scaling_factor` suffix. casadi cannot pass it to IPOPT, so IPOPT gets a scaled problem."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from rpf_opt.nlp.derivatives import rescaled
from rpf_opt.nlp.problem import Problem

# IPOPT's defaults for the options that it means in the model's own units.
_VIOLATIONS = {"constr_viol_tol": 1e-4, "acceptable_constr_viol_tol": 1e-2}
_BOUND_RELAXATION = 1e-8


class Scaling(NamedTuple):
    """What multiplies each free variable, each row, and the objective."""

    of_x: Any = 1.0
    of_g: Any = 1.0
    of_f: float = 1.0

    def key(self) -> bytes:
        return np.hstack(self).tobytes()

    def applied_to(self, functions: dict[str, Any]) -> dict[str, Any]:
        return rescaled(functions, *self) if isinstance(self.of_x, np.ndarray) else functions

    def settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """No further scaling, and no bound widened by more than it would be unscaled."""
        least = float(np.hstack([self.of_x, self.of_g, 1.0]).min())
        relaxation = least * settings.get("bound_relax_factor", _BOUND_RELAXATION)
        return {**settings, "nlp_scaling_method": "none", "bound_relax_factor": relaxation}

    def hides(self, violations: np.ndarray, settings: Mapping[str, Any]) -> bool:
        """Whether a row that is scaled down has met the tolerance only for that reason."""
        tolerance = settings.get("constr_viol_tol", _VIOLATIONS["constr_viol_tol"])
        return bool(np.any((self.of_g < 1) & (violations > tolerance)))

    def tightened(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        least = float(np.min(self.of_g))
        return {**settings, **{k: least * settings.get(k, v) for k, v in _VIOLATIONS.items()}}


def read_scaling(problem: Problem) -> Scaling:
    finder = SuffixFinder("scaling_factor", 1.0, context=problem.structure.model)

    def factors(components: Sequence[Any]) -> np.ndarray:
        found = np.array([finder.find(each) for each in components], dtype=float)
        return np.where(np.isfinite(found) & (found > 0), found, 1.0)  # as IPOPT reads them

    of_f = float(factors(problem.structure.objectives).prod())
    return Scaling(factors(problem.free), factors(problem.constraints), of_f)

"""The `scaling_factor` suffix. casadi cannot pass it to IPOPT, so IPOPT gets a scaled problem."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from rpf_opt.nlp.derivatives import rescaled

# IPOPT's defaults for the options that it means in the model's own units.
_IPOPT_TOLERANCES = {"constr_viol_tol": 1e-4, "acceptable_constr_viol_tol": 1e-2}
_IPOPT_BOUND_RELAX_FACTOR = 1e-8


class Scaling(NamedTuple):
    """The factors of the free variables (x), of the constraints (g) and of the objective (f)."""

    of_x: Any = 1.0
    of_g: Any = 1.0
    of_f: float = 1.0

    def key(self) -> bytes:
        return np.hstack(self).tobytes()

    def padded(self, size: int, count: int) -> "Scaling":
        """For a program with this many variables and rows, of which the added ones are unscaled."""
        of_x = np.concatenate([self.of_x, np.ones(size - len(self.of_x))])
        of_g = np.concatenate([self.of_g, np.ones(count - len(self.of_g))])
        return Scaling(of_x, of_g, self.of_f)

    def applied_to(self, functions: dict[str, Any]) -> dict[str, Any]:
        return rescaled(functions, *self) if isinstance(self.of_x, np.ndarray) else functions

    def settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """IPOPT's options, such that it scales no further and widens no bound more than before."""
        least = float(np.hstack([self.of_x, self.of_g, 1.0]).min())
        relaxation = least * settings.get("bound_relax_factor", _IPOPT_BOUND_RELAX_FACTOR)
        return {**settings, "nlp_scaling_method": "none", "bound_relax_factor": relaxation}

    def hides(self, violations: np.ndarray, settings: Mapping[str, Any]) -> bool:
        """Whether a row that is scaled down has met the tolerance only for that reason."""
        tolerance = settings.get("constr_viol_tol", _IPOPT_TOLERANCES["constr_viol_tol"])
        return bool(np.any((self.of_g < 1) & (violations > tolerance)))

    def tightened(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """IPOPT's options, with tolerances that hold for the row that is scaled down the most."""
        least = float(np.min(self.of_g))
        tolerances = {name: least * settings.get(name, x) for name, x in _IPOPT_TOLERANCES.items()}
        return {**settings, **tolerances}


def read_scaling(
    model: Any, variables: Sequence[Any], constraints: Sequence[Any], objectives: Sequence[Any]
) -> Scaling:
    finder = SuffixFinder("scaling_factor", 1.0, context=model)

    def factors(components: Sequence[Any]) -> np.ndarray:
        found = np.array([finder.find(each) for each in components], dtype=float)
        return np.where(np.isfinite(found) & (found > 0), found, 1.0)  # as IPOPT reads them

    return Scaling(factors(variables), factors(constraints), float(factors(objectives).prod()))

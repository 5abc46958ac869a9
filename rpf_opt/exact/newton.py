"""One condition at a time, by Newton's method on SciPy's sparse LU."""

import numpy as np

from rpf_opt.exact.system import System

LONGEST_STEP = 0.4  # of a voltage magnitude or branch angle
_PATIENCE = 6  # iterations without a new best


def newton(system: System, start: np.ndarray, iterations: int = 40) -> np.ndarray | None:
    """The solved point, or None."""
    point, errors = start.copy(), []
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            equations, jacobian = system.linearise(point)
            if not np.isfinite(equations).all():
                return None
            errors.append(np.abs(equations).max())
            if errors[-1] < system.tolerance:
                return point if point[: len(system.case.buses)].min() > 0 else None
            if len(errors) - np.argmin(errors) > _PATIENCE:
                return None
            try:
                step = system.factorise(jacobian).solve(equations)
            except RuntimeError:
                return None
            point[: system.size] -= step / max(
                1.0, np.abs(step[: system.voltages]).max() / LONGEST_STEP
            )
    return None

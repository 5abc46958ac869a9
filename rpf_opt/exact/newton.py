"""One condition at a time, by Newton's method on SciPy's sparse LU."""

import numpy as np
from scipy.sparse.linalg import splu

from rpf_opt.exact.system import System

LONGEST_STEP = 0.4  # of a voltage magnitude or branch angle


def newton(system: System, start: np.ndarray, iterations: int = 40) -> np.ndarray | None:
    """The solved point, or None."""
    point = start.copy()
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            equations, jacobian = system.linearise(point)
            if not np.isfinite(equations).all():
                return None
            if np.abs(equations).max() < system.tolerance:
                return point if point[: len(system.case.buses)].min() > 0 else None
            try:
                step = splu(jacobian).solve(equations)
            except RuntimeError:
                return None
            point[: system.size] -= step / max(
                1.0, np.abs(step[: system.voltages]).max() / LONGEST_STEP
            )
    return None

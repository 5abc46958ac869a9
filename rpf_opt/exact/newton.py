"""Solve one condition by Newton's method, with SciPy's sparse LU."""

import numpy as np

from rpf_opt.exact.system import System

# In p.u. or radians: a step is shortened so that no magnitude or branch angle moves further.
# Shorter steps take more iterations, and longer ones may jump to a low-voltage solution.
LONGEST_STEP = 0.4
# Newton's method gives up after this many iterations without a new lowest residual. More would
# rescue a few hard conditions, and slow down every one that has no solution.
_MAX_STALLED_ITERATIONS = 6
_NEW_LOWEST = 0.95  # of the lowest before. Steps that go round in a circle gain less.


def newton(system: System, start: np.ndarray, iterations: int = 40) -> np.ndarray | None:
    """Return the solved point, or None if the method does not converge."""
    point = start.copy()
    lowest, stalled = np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            equations, jacobian = system.linearise(point)
            if not np.isfinite(equations).all():
                return None
            error = np.abs(equations).max()
            if error < system.tolerance:
                return point if point[: len(system.case.buses)].min() > 0 else None
            lowest, stalled = (error, 0) if error < _NEW_LOWEST * lowest else (lowest, stalled + 1)
            if stalled == _MAX_STALLED_ITERATIONS:
                return None
            try:
                step = system.factorise(jacobian).solve(equations)
            except RuntimeError:
                return None
            longest = np.abs(step[: system.voltages]).max()
            point[: system.size] -= step / max(1.0, longest / LONGEST_STEP)
    return None

"""One condition at a time, by Newton's method on SciPy's sparse LU."""

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from rpf_opt.exact.system import System

LONGEST_STEP = 0.4  # of a voltage magnitude or branch angle


def newton(
    system: System, start: np.ndarray, least_squares: bool = False, iterations: int = 40
) -> np.ndarray | None:
    """The solved point, or None. With `least_squares` the slacks stay put and rho is minimised."""
    point = start.copy()
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            equations, jacobian = system.linearise(point)
            if not np.isfinite(equations).all():
                return None
            if not least_squares and np.abs(equations).max() < system.tolerance:
                break
            try:
                factors = splu(jacobian)
            except RuntimeError:
                return None
            if least_squares:
                equations = removable_part(system, factors, equations)
                if np.abs(equations).max() < system.tolerance:
                    break
            step = factors.solve(equations)
            step /= max(1.0, np.abs(step[: system.voltages]).max() / LONGEST_STEP)
            moving = system.first_slack if least_squares else system.size
            point[:moving] -= step[:moving]
        else:
            return None
    return point if point[: len(system.case.buses)].min() > 0 else None


def removable_part(system: System, factors: SuperLU, equations: np.ndarray) -> np.ndarray:
    """What a step in the voltages and states can cancel.

    An island has one more equation than those unknowns, so one direction lies out of their
    reach: the left null vector of their Jacobian, which the square system's transpose gives.
    The states' own equations must hold exactly, so nothing of it remains in them.
    """
    island = system.island_of_row
    normal = factors.solve((np.arange(system.size) >= system.first_slack) * 1.0, trans="T")
    soft = np.where(np.arange(system.size) < system.residuals, normal, 0.0)
    amount = np.bincount(island, normal * equations) / np.bincount(island, soft * soft)
    return equations - amount[island] * soft

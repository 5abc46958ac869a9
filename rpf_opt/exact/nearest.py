"""Minimise rho for a condition that has no power flow, where Gauss-Newton's matrix is singular."""

from collections.abc import Callable

import casadi
import numpy as np
from scipy import sparse

from rpf_opt.exact.system import system_of
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states
from rpf_opt.grid.slack import power_slack
from rpf_opt.nlp.stack import BufferedCall

# The search stops when a step lowers rho by less than this share. That leaves about three correct
# digits, which is enough to rank outages.
_SMALLEST_DECREASE = 1e-5
# It also stops when the linear model predicts a decrease below this share, which is near rounding.
_SMALLEST_PREDICTED_DECREASE = 1e-12
# The first damping, in squares of the grid's `power_scale`. It adapts after each step, so its value
# affects only the number of iterations.
_INITIAL_DAMPING = 1.0
_DAMPING_AFTER_A_FAILURE = 4.0  # times the last
# This bounds the time spent on one outage. The best point so far is then returned.
_MAX_ITERATIONS = 200


def least_residual(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return the residual of least rho, by the Levenberg-Marquardt method from these voltages."""
    system = system_of(case, power_slack(case, "distributed"))
    point = system.point(voltages, start_states(case, voltages, controls), controls)
    free = system.first_slack  # the voltages and states move, and the slack stays at 0
    equations, jacobian = system.linearise(point)
    damping = _INITIAL_DAMPING * power_scale(case) ** 2
    solve = _normal_equations(jacobian[:, :free])
    for _ in range(_MAX_ITERATIONS):
        squares = equations @ equations
        gradient = (equations @ jacobian)[:free]
        step = solve(jacobian.data[: jacobian.indptr[free]], gradient, np.array([damping]))
        trial = point.copy()
        trial[:free] -= step
        with np.errstate(all="ignore"):
            trial_equations, trial_jacobian = system.linearise(trial)
        if trial[: len(case.buses)].min() > 0:
            decrease = squares - trial_equations @ trial_equations
        else:
            decrease = -1.0  # a step to a negative voltage is rejected
        predicted = step @ (gradient + damping * step)
        if decrease > 0:
            point, equations, jacobian = trial, trial_equations, trial_jacobian
            damping *= max(1 / 3, 1 - (2 * decrease / predicted - 1) ** 3)  # Nielsen's rule
        else:
            damping *= _DAMPING_AFTER_A_FAILURE
        if 0 < decrease < _SMALLEST_DECREASE * squares:
            break
        if not predicted > _SMALLEST_PREDICTED_DECREASE * squares:
            break
    return equations[: system.residuals]


def _normal_equations(like: sparse.csc_array) -> Callable[..., np.ndarray]:
    """A function from a Jacobian's entries, a gradient and a damping to the step.

    casadi plans its LDL' factorisation once, and then takes a third of the time of SciPy's LU.
    """
    pattern = casadi.Sparsity(*like.shape, like.indptr.tolist(), like.indices.tolist())
    jacobian, gradient = (
        casadi.MX.sym("jacobian", pattern),
        casadi.MX.sym("gradient", like.shape[1]),
    )
    damping = casadi.MX.sym("damping")
    matrix = casadi.mtimes(jacobian.T, jacobian) + damping * casadi.DM.eye(like.shape[1])
    step = casadi.densify(casadi.solve(matrix, gradient, "ldl"))
    return BufferedCall(casadi.Function("step", [jacobian, gradient, damping], [step]))

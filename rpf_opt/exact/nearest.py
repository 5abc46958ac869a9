"""The RPF of a condition that has no power flow, where Gauss-Newton's matrix is singular."""

import numpy as np
from scipy import sparse

from rpf_opt.exact.angles import sparse_lu
from rpf_opt.exact.system import system_of
from rpf_opt.grid.base_power import power_scale
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import start_states
from rpf_opt.grid.slack import power_slack

_SETTLED = 1e-5  # of rho: the gain of a step, below which it stops


def least_residual(case: Case, voltages: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """By Levenberg and Marquardt's method from these voltages, to about three digits of rho."""
    system, n = system_of(case, power_slack(case, "distributed")), len(case.buses)
    point, free = (
        system.point(voltages, start_states(case, voltages, controls), controls),
        system.first_slack,
    )
    equations, jacobian = system.linearise(point)
    damping, identity = 1e-2 * power_scale(case) ** 2, sparse.eye_array(free)
    for _ in range(200):
        moving, trial, squares = jacobian[:, :free], point.copy(), equations @ equations
        gradient = moving.T @ equations
        step = sparse_lu(moving.T @ moving + damping * identity, 0.0).solve(gradient)
        trial[:free] -= step
        with np.errstate(all="ignore"):
            found = system.linearise(trial)
        gain = squares - found[0] @ found[0] if trial[:n].min() > 0 else -1.0
        expected = step @ (gradient + damping * step)
        if gain > 0:
            point, (equations, jacobian) = trial, found
            damping *= max(1 / 3, 1 - (2 * gain / expected - 1) ** 3)
        else:
            damping *= 4
        if 0 < gain < _SETTLED * squares or not expected > 1e-12 * squares:
            break
    return equations[: system.residuals]

"""Power flows of many conditions, by whichever solver is quicker for their number."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpf_opt.exact.newton import LONGEST_STEP, newton
from rpf_opt.exact.rows import row_solver
from rpf_opt.exact.system import System
from rpf_opt.grid.residual import steady_states

_WORTH_THE_KERNEL = 20_000  # unknowns in all; the kernel must be loaded, and once compiled
_RETRIES = 50  # conditions that are tried one by one


def power_flows(system: System, guesses: np.ndarray) -> np.ndarray:
    """From rows of (voltages, states, controls) to solved ones. A row that fails gets NaN."""
    size, first = system.size, system.first_slack
    starts = np.hstack(
        [guesses[:, :first], np.zeros((len(guesses), size - first)), guesses[:, first:]]
    )
    small = len(guesses) * size <= _WORTH_THE_KERNEL
    points = _together(system, starts) if small else _by_kernel(system, starts)
    for k in np.flatnonzero(np.isnan(points).any(axis=1))[:_RETRIES]:
        solved = newton(system, starts[k], iterations=20)
        points[k] = np.nan if solved is None else solved
    controls = system.slack.apply(points[:, size:], points[:, first:size])
    values = np.hstack([points[:, :first], controls])
    values[np.isnan(values).any(axis=1)] = np.nan
    return values


def _by_kernel(system: System, starts: np.ndarray) -> np.ndarray:
    controls = np.ascontiguousarray(starts[:, system.size :])
    voltages, rho = np.empty((len(starts), system.voltages)), np.empty(len(starts))
    slacks = row_solver(system.case, system.slack).solve(controls, False, voltages, rho)
    return np.hstack([voltages, steady_states(system.case, voltages, controls), slacks, controls])


def _together(system: System, starts: np.ndarray) -> np.ndarray:
    """Newton's method on one block-diagonal matrix."""
    points, solved = starts.copy(), np.full(starts.shape, np.nan)
    left, buses = np.arange(len(starts)), len(system.case.buses)
    with np.errstate(all="ignore"):
        for _ in range(12):
            equations, jacobian = system.linearise_all(points[left])
            error = np.abs(equations).max(axis=1)
            done = (error < system.tolerance) & (points[left, :buses].min(axis=1) > 0)
            solved[left[done]] = points[left[done]]
            going = np.isfinite(error) & (error >= system.tolerance)
            if not going.any():
                break
            if not going.all():
                kept = np.flatnonzero(np.repeat(going, system.size))
                jacobian = sparse.csc_array(jacobian[:, kept][kept])
            left = left[going]
            try:
                step = splu(jacobian).solve(equations[going].ravel()).reshape(len(left), -1)
            except RuntimeError:
                break
            longest = np.abs(step[:, : system.voltages]).max(axis=1, keepdims=True)
            points[left, : system.size] -= step / np.maximum(1.0, longest / LONGEST_STEP)
    return solved

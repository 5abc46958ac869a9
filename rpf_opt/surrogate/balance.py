"""Close each island's power balance on a surrogate, for many conditions at once."""

import numpy as np

from rpf_opt.exact.batch import BatchSolver
from rpf_opt.grid.vectors import control_slices
from rpf_opt.surrogate.network import CHUNK, Network

_TOLERANCE = 1e-9  # p.u. of power
_ITERATIONS = 30


def close_balance(
    network: Network,
    solver: BatchSolver,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
) -> np.ndarray:
    """Fill `voltages` and `rho`, and return the slacks, by the secant method. NaN where it fails."""
    slacks = np.full((len(controls), len(solver.system.case.islands)), np.nan)
    voltages[:], rho[:] = np.nan, np.nan
    with np.errstate(all="ignore"):
        for first in range(0, len(controls), CHUNK):
            part = slice(first, first + CHUNK)
            _close(network, solver, controls[part], voltages[part], rho[part], slacks[part])
    return slacks


def _close(
    network: Network,
    solver: BatchSolver,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
    slacks: np.ndarray,
) -> None:
    case, slack = solver.system.case, solver.system.slack
    parts = control_slices(case)
    surplus = np.zeros((controls.shape[1], slacks.shape[1]))  # controls -> generation minus load
    surplus[np.arange(len(surplus)), slack.island] = 1.0
    surplus[parts.load_p] *= -1.0
    for other in (parts.gen_vref, parts.load_q, parts.injectors):
        surplus[other] = 0.0
    slope = slack.shift @ surplus + controls @ (slack.gain[:, None] * surplus)
    value = -(controls @ surplus) / slope  # the lossless answer
    rows, before = np.arange(len(controls)), None
    for _ in range(_ITERATIONS):
        moved = slack.apply(controls[rows], value)
        predicted = network(moved)
        balance, measured = solver.measure(predicted, moved)
        error = np.abs(balance).max(axis=1)
        done = (error < _TOLERANCE) & (predicted[:, : len(case.buses)].min(axis=1) > 0)
        voltages[rows[done]], rho[rows[done]] = predicted[done], measured[done]
        slacks[rows[done]] = value[done]
        if before is not None:
            secant = (balance - before[1]) / (value - before[0])
            slope = np.where(secant / slope > 0, secant, slope)
        going = error >= _TOLERANCE
        if not going.any():
            return
        rows, slope, before = rows[going], slope[going], (value[going], balance[going])
        value = before[0] - before[1] / slope

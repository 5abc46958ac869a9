"""Close each island's power balance on a surrogate, for many conditions at once."""

import numpy as np

from rpf_opt.exact.rows import RowSolver
from rpf_opt.grid.slack import move
from rpf_opt.grid.vectors import control_slices
from rpf_opt.surrogate.folding import ForwardPass, fold
from rpf_opt.surrogate.network import CHUNK, Network

_TOLERANCE = 1e-8  # p.u. of power
_ITERATIONS = 30


def close_balance(
    network: Network,
    solver: RowSolver,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
) -> np.ndarray:
    """Fill `voltages` and `rho`, and return the slacks. NaN where it fails."""
    slacks = np.full((len(controls), len(solver.system.case.islands)), np.nan)
    rho[:] = np.nan
    with np.errstate(all="ignore"):
        surplus, losses = _estimate(solver)
        for first in range(0, len(controls), CHUNK):
            chunk = (each[first : first + CHUNK] for each in (controls, voltages, rho, slacks))
            _close(network, solver, surplus, losses, *chunk)
    voltages[np.isnan(rho)] = np.nan
    return slacks


def _estimate(solver: RowSolver) -> tuple[np.ndarray, np.ndarray]:
    """An island's balance is about `controls @ surplus - losses`, with the case's own losses."""
    system, case = solver.system, solver.system.case
    parts, own = control_slices(case), case.controls[None]
    surplus = np.zeros((own.shape[1], len(case.islands)))
    surplus[np.arange(len(surplus)), system.slack.island] = 1.0
    surplus[parts.load_p] *= -1.0
    for other in (parts.gen_vref, parts.load_q, parts.injectors, parts.equipment):
        surplus[other] = 0.0
    balance = solver.measure(solver.reference[None, : system.voltages], own)[0]
    return surplus, np.nan_to_num(own @ surplus - balance)


def _close(
    network: Network,
    solver: RowSolver,
    surplus: np.ndarray,
    losses: np.ndarray,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
    slacks: np.ndarray,
) -> None:
    case, slack = solver.system.case, solver.system.slack
    k = slack.moved
    slope = slack.shift @ surplus + controls @ (slack.gain[:, None] * surplus)
    value = (losses - controls @ surplus) / slope

    rows, given, moved = np.arange(len(controls)), controls[:, k], slack.apply(controls, value)
    folded = fold(network, moved, k)  # so that each step multiplies only the moved controls
    tried: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_ITERATIONS):
        predicted = ForwardPass(folded, moved[:, k]).outputs
        balance, measured = solver.measure(predicted, moved)
        error = np.abs(balance).max(axis=1)
        done = np.flatnonzero(error < _TOLERANCE)
        done = done[predicted[done, : len(case.buses)].min(axis=1) > 0]
        voltages[rows[done]], rho[rows[done]] = predicted[done], measured[done]
        slacks[rows[done]] = value[done]
        tried = [(value, balance), *tried[:2]]
        if not (going := error >= _TOLERANCE).all():
            if not going.any():
                return
            rows, given, moved, slope = (each[going] for each in (rows, given, moved, slope))
            folded = folded.for_conditions(going)
            tried = [(at[going], off[going]) for at, off in tried]
        value = _next_guess(tried, slope)
        moved[:, k] = move(given, value[:, slack.island[k]], slack.shift[k], slack.gain[k])


def _next_guess(tried: list[tuple[np.ndarray, np.ndarray]], slope: np.ndarray) -> np.ndarray:
    """Interpolate the slack as a function of the balance, through up to three points."""
    (value, balance), *earlier = tried
    step = balance / slope
    if earlier:
        inverse = (value - earlier[0][0]) / (balance - earlier[0][1])
        step = np.where((inverse * slope > 0) & np.isfinite(inverse), balance * inverse, step)
    if len(earlier) == 2:
        (value_1, balance_1), (value_2, balance_2) = earlier
        bend = (inverse - (value_1 - value_2) / (balance_1 - balance_2)) / (balance - balance_2)
        correction = bend * balance * balance_1
        step -= np.where(np.abs(correction) < 0.5 * np.abs(step), correction, 0.0)
    return value - step

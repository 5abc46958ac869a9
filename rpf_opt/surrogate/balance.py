"""Close each island's power balance on a surrogate, for many conditions at once."""

import numpy as np

from rpf_opt.exact.rows import RowSolver
from rpf_opt.grid.slack import move
from rpf_opt.grid.vectors import control_slices
from rpf_opt.surrogate.folding import ForwardPass, fold
from rpf_opt.surrogate.network import CHUNK, Network

_TOLERANCE = 1e-8  # p.u. of power imbalance, far below a network's own error
_MAX_ITERATIONS = 30  # A condition that is not balanced by then has failed.


def close_balance(
    network: Network,
    solver: RowSolver,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
) -> np.ndarray:
    """Find the slacks that balance each row of `controls`, and fill `voltages` and `rho` in place.

    Returns the slack of each island in each row. A row that fails is NaN throughout.
    """
    slacks = np.full((len(controls), len(solver.system.case.islands)), np.nan)
    rho[:] = np.nan
    with np.errstate(all="ignore"):
        surplus, losses = _linear_balance(solver)
        for first in range(0, len(controls), CHUNK):
            chunk = (each[first : first + CHUNK] for each in (controls, voltages, rho, slacks))
            _balance_chunk(network, solver, surplus, losses, *chunk)
    voltages[np.isnan(rho)] = np.nan
    return slacks


def _linear_balance(solver: RowSolver) -> tuple[np.ndarray, np.ndarray]:
    """An island's balance is about `controls @ surplus - losses`, with the case's own losses."""
    system = solver.system
    case = solver.system.case
    parts = control_slices(case)
    own = case.controls[None]
    surplus = np.zeros((own.shape[1], len(case.islands)))
    surplus[np.arange(len(surplus)), system.slack.island] = 1.0
    surplus[parts.load_p] *= -1.0
    for other in (parts.gen_vref, parts.load_q, parts.injectors, parts.equipment):
        surplus[other] = 0.0
    balance = solver.measure(solver.reference[None, : system.voltages], own)[0]
    return surplus, np.nan_to_num(own @ surplus - balance)


def _balance_chunk(
    network: Network,
    solver: RowSolver,
    surplus: np.ndarray,
    losses: np.ndarray,
    controls: np.ndarray,
    voltages: np.ndarray,
    rho: np.ndarray,
    slacks: np.ndarray,
) -> None:
    """Iterate on one chunk of rows, and drop each from the work once it is balanced."""
    case = solver.system.case
    slack = solver.system.slack
    columns = slack.moved
    # The first guess comes from the linear estimate of the balance.
    derivative = slack.shift @ surplus + controls @ (slack.gain[:, None] * surplus)
    value = (losses - controls @ surplus) / derivative

    rows = np.arange(len(controls))
    given = controls[:, columns]
    moved = slack.apply(controls, value)
    folded = fold(network, moved, columns)  # Each step then multiplies only the moved controls.
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MAX_ITERATIONS):
        predicted = ForwardPass(folded, moved[:, columns]).outputs
        balance, measured = solver.measure(predicted, moved)
        error = np.abs(balance).max(axis=1)
        done = np.flatnonzero(error < _TOLERANCE)
        done = done[predicted[done, : len(case.buses)].min(axis=1) > 0]
        voltages[rows[done]] = predicted[done]
        rho[rows[done]] = measured[done]
        slacks[rows[done]] = value[done]
        history = [(value, balance), *history[:2]]
        unbalanced = error >= _TOLERANCE  # A row with NaN drops out too.
        if not unbalanced.all():
            if not unbalanced.any():
                return
            rows, given, moved, derivative = (
                each[unbalanced] for each in (rows, given, moved, derivative)
            )
            folded = folded.for_conditions(unbalanced)
            history = [(guess[unbalanced], mismatch[unbalanced]) for guess, mismatch in history]
        value = _next_guess(history, derivative)
        moved[:, columns] = move(
            given, value[:, slack.island[columns]], slack.shift[columns], slack.gain[columns]
        )


def _next_guess(history: list[tuple[np.ndarray, np.ndarray]], derivative: np.ndarray) -> np.ndarray:
    """The next slack, by inverse interpolation through the last three (slack, balance) pairs.

    With one pair this is a Newton step with the estimated `derivative`, and with two a secant step.
    With three it is inverse quadratic interpolation, where the quadratic term is small.
    """
    (value, balance), *earlier = history
    step = balance / derivative
    if earlier:
        inverse = (value - earlier[0][0]) / (balance - earlier[0][1])
        step = np.where((inverse * derivative > 0) & np.isfinite(inverse), balance * inverse, step)
    if len(earlier) == 2:
        (value_1, balance_1), (value_2, balance_2) = earlier
        earlier_inverse = (value_1 - value_2) / (balance_1 - balance_2)
        curvature = (inverse - earlier_inverse) / (balance - balance_2)
        correction = curvature * balance * balance_1
        step -= np.where(np.abs(correction) < 0.5 * np.abs(step), correction, 0.0)
    return value - step

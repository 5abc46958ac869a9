"""Let users' variables follow the exact power flow, and judge the rows that still cannot hold.

A linear program minimises the largest weighted violation of the linearised rows. Its multipliers
add up the rows in conflict so that the user's variables cancel. What is left is one limit on the
grid's quantities, which is judged as if the user had written it on them directly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rpf_opt.solving.checking.limits import Breach, Violations
from rpf_opt.solving.checking.rows import ROUNDING, RowSystem

_NEWTON_STEPS = 20  # for nonlinear rows; a regular system takes two or three
_HALVINGS = 50  # of one step: from a derivative of nearly 0, it can be 1e15 times too long
_SETTLED = 1e-3  # in tolerances: the gain below which no further step is taken
_STEP_COST = 1e-5  # makes the shortest of equal steps the best; above HiGHS's tolerance of 1e-7
_NO_CONFLICT = 1e-6  # in tolerances: the same margin above HiGHS's tolerance
_CONFLICTS = 10  # that are judged in one group of rows, starting with the worst


class _Linearised(NamedTuple):
    values: np.ndarray
    in_followers: sparse.csr_array
    in_grid: sparse.csr_array
    weights: np.ndarray  # of each row: about its tolerance
    units: np.ndarray  # of each follower: the move that changes a row by its weight


class _Optimum(NamedTuple):
    violation: float  # the largest, in weights
    step: np.ndarray
    multipliers: np.ndarray  # positive at an upper bound, and negative at a lower one


def judge(system: RowSystem) -> Violations:
    if np.isnan(values := system.values()).any():
        name = system.rows[int(np.isnan(values).argmax())].source.name
        return Violations(np.inf, [Breach(f"{name}, which has no value there,", np.inf)])
    linear = _linearise(system)
    if not system.follower_count:
        return _judge_single_row(system, linear)
    is_held = np.zeros(system.follower_count, dtype=bool)
    if not system.is_linear.all():
        linear, has_settled = _follow(system, linear)
        if not has_settled:  # so the derivatives promise a solution that is not there
            is_held[linear.in_followers[~system.is_linear].indices] = True
    return _judge_conflicts(system, linear, is_held)


def _judge_single_row(system: RowSystem, linear: _Linearised) -> Violations:
    excess = float(system.excess(linear.values)[0])
    breach = _breach(system, 0, excess)
    return Violations(breach.excess, [breach] if abs(excess) > linear.weights[0] else [])


def _judge_conflicts(system: RowSystem, linear: _Linearised, is_held: np.ndarray) -> Violations:
    largest = 0.0
    for _ in range(_CONFLICTS):
        optimum = _minimise_violation(system, linear, is_held, step_cost=0.0)
        if optimum is None:
            name = f"{system.rows[0].source.name}, whose variables cannot follow it,"
            return Violations(np.inf, [Breach(name, np.inf)])
        if optimum.violation <= _NO_CONFLICT:
            break
        multipliers = optimum.multipliers
        weight = float(np.abs(multipliers) @ (linear.weights * ~_is_bound(system)))
        excess, gradient = optimum.violation * weight, multipliers @ linear.in_grid
        tolerance = system.tolerance(gradient, excess) if gradient.any() else weight
        k = _culprit(system, np.abs(multipliers) * linear.weights)
        own_excess = excess / multipliers[k]
        breach = _breach(system, k, own_excess)
        largest = max(largest, breach.excess)
        if excess > tolerance and abs(own_excess) > ROUNDING:
            return Violations(largest, [breach])
        # This conflict is tolerated, but it may hide one with a smaller tolerance.
        (system.high if own_excess > 0 else system.low)[k] += own_excess
    return Violations(largest, [])


def _culprit(system: RowSystem, shares: np.ndarray) -> int:
    """The row to name for a conflict: a limit if it has one, and not an equality that ties it."""
    is_limit = np.array([not row.is_equality for row in system.rows])
    of_limits = shares * is_limit
    return int(of_limits.argmax() if of_limits.max() > _NO_CONFLICT else shares.argmax())


def _breach(system: RowSystem, k: int, excess: float) -> Breach:
    """Like any constraint's violation, it is relative to the bound where that exceeds 1."""
    row = system.rows[k]
    bound = row.high if excess > 0 else row.low
    size = max(1.0, abs(bound)) if np.isfinite(bound) else 1.0
    return Breach(row.source.name, float(abs(excess) / size))


def _is_bound(system: RowSystem) -> np.ndarray:
    """A follower's bounds never give way, since a function may have no value beyond them."""
    return np.array([row.source is row.body for row in system.rows])


def _follow(system: RowSystem, linear: _Linearised) -> tuple[_Linearised, bool]:
    """Damped Newton steps. Returns the rows at the last point, and whether the steps settled."""
    is_held = np.zeros(system.follower_count, dtype=bool)
    for _ in range(_NEWTON_STEPS):
        before = _largest_violation(system, linear.values, linear.weights)
        optimum = _minimise_violation(system, linear, is_held, _STEP_COST)
        if optimum is None:
            break
        if before - optimum.violation <= _SETTLED:
            return linear, True
        start = system.position
        for halvings in range(_HALVINGS):
            system.move_to(start + 0.5**halvings * optimum.step)
            if _largest_violation(system, system.values(), linear.weights) < before:
                break
        else:
            system.move_to(start)
            break
        linear = _linearise(system)
    return linear, False


def _largest_violation(system: RowSystem, values: np.ndarray, weights: np.ndarray) -> float:
    return float((np.abs(system.excess(values)) / weights).max())


def _linearise(system: RowSystem) -> _Linearised:
    """A row that reads the grid has its tolerance as its weight, and passes that on to others."""
    values, (in_followers, in_grid) = system.values(), system.jacobians()
    excess, weights = system.excess(values), np.zeros(len(values))
    for k in np.flatnonzero(np.diff(in_grid.indptr)):
        weights[k] = system.tolerance(in_grid[[k]].toarray()[0], excess[k])
    entries = in_followers.tocoo()
    rows, columns, slopes = entries.row, entries.col, np.abs(entries.data)
    units = np.full(system.follower_count, np.inf)
    while (new := (weights[rows] > 0) & np.isinf(units[columns])).any():
        np.minimum.at(units, columns[new], weights[rows[new]] / slopes[new])
        new = (weights[rows] == 0) & np.isfinite(units[columns])
        np.maximum.at(weights, rows[new], slopes[new] * units[columns[new]])
    units[np.isinf(units)] = ROUNDING  # no derivative ties these to the grid
    return _Linearised(values, in_followers, in_grid, np.maximum(weights, ROUNDING), units)


def _minimise_violation(
    system: RowSystem, linear: _Linearised, is_held: np.ndarray, step_cost: float
) -> _Optimum | None:
    """The variables are the steps up, the steps down, and the largest violation."""
    from scipy.optimize import linprog  # it is slow to load, and few models need it

    values, weights, is_bound = linear.values, linear.weights, _is_bound(system)
    scaled = sparse.diags_array(1 / weights) @ linear.in_followers
    scaled = scaled @ sparse.diags_array(linear.units)
    give = sparse.csr_array(np.where(is_bound, 0.0, -1.0)[:, None])
    matrix = sparse.block_array([[scaled, -scaled, give], [-scaled, scaled, give]], format="csr")
    room = np.concatenate([system.high - values, values - system.low]) / np.tile(weights, 2)
    # A solver may leave a variable a rounding error beyond its bound.
    room = np.where(np.tile(is_bound, 2), room.clip(0.0), room)
    is_finite = np.isfinite(room)
    longest = np.append(np.tile(np.where(is_held, 0.0, np.inf), 2), np.inf)
    found = linprog(
        np.append(np.full(2 * system.follower_count, step_cost), 1.0),
        A_ub=matrix[is_finite],
        b_ub=room[is_finite],
        bounds=np.column_stack([np.zeros(len(longest)), longest]),
        method="highs-ds",  # the multipliers of a vertex belong to one conflict, not to a mix
    )
    if not found.success:
        return None
    up, down = found.x[:-1].reshape(2, -1)
    marginals = np.zeros(len(room))
    marginals[is_finite] = found.ineqlin.marginals
    at_upper, at_lower = -marginals.reshape(2, -1)
    return _Optimum(found.x[-1], (up - down) * linear.units, (at_upper - at_lower) / weights)

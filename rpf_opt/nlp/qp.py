"""Solve a program by PIQP, if it is a convex quadratic one."""

from typing import Any, NamedTuple, cast

import numpy as np
import piqp
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse

from rpf_opt.nlp.components import is_positive_definite
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.stack import Program

NAME = "piqp"
_ITERATIONS = 100
_NARROW = 1e-9  # a range that is an equation: an interior point has no room in it
_FAR = 1e8
_GOOD_ENOUGH = 1e-7  # the residuals of an answer that ran out of iterations


class _Step(NamedTuple):
    """Minimise `gradient . d + d' hessian d / 2`, with `matrix @ d` and d within their bounds."""

    hessian: Any
    gradient: np.ndarray
    matrix: Any
    row_bounds: np.ndarray
    bounds: np.ndarray


def is_convex(program: Program, at: np.ndarray) -> bool:
    """Of its objective, at this point."""
    program.move(at)
    hessian = _hessian(program)
    if hessian.count_nonzero() == np.count_nonzero(diagonal := hessian.diagonal()):
        return bool((diagonal >= 0).all())
    return is_positive_definite(hessian + 1e-9 * _size(hessian.data) * sparse.eye_array(len(at)))


def solve_quadratic(
    program: Program, data: Data, stages: np.ndarray, tolerance: float, tee: bool
) -> Answer | None:
    """None if its rows bend, or its objective is no parabola. The answer is as IPOPT's.

    `stages` has the period of some variables, and -1 for the others. `tolerance` is that of the
    objective, in its own unit.
    """
    start = data.start.clip(data.lower, data.upper)
    program.move(start)
    levels, slopes, gradient = program.values(), program.jacobian(), program.gradient()
    bends = program.hessian(0.0, np.random.default_rng(0).uniform(1, 2, program.count))
    if bends.any() or not np.isfinite(np.concatenate([levels, slopes, gradient])).all():
        return None
    matrix = sparse.csc_array(
        (slopes, tuple(program.jacobian_entries)), (program.count, program.size)
    )
    rows, bounds = np.array([data.row_lower, data.row_upper]), np.array([data.lower, data.upper])
    step = _Step(_hessian(program), gradient, matrix, _near(rows - levels), _near(bounds - start))
    moves, duals, ending = _solve(step, stages, tolerance, tee)
    expected = gradient + step.hessian @ moves
    program.move(x := (start + moves).clip(*bounds))
    if ending == Ending.optimal and not (
        np.allclose(program.jacobian(), slopes, rtol=1e-9, atol=0)
        and np.allclose(program.gradient(), expected, rtol=0, atol=1e-7 * _size(expected))
    ):
        return None  # a kink, or a higher power
    nearest = (levels := program.values()).clip(*rows)
    violations = np.abs(levels - nearest) / np.maximum(1, np.abs(nearest))
    message = "solve succeeded" if ending == Ending.optimal else "it found no feasible point"
    found = x, program.objective(), duals, expected - duals @ matrix, violations
    return Answer(cast(Any, None), ending, message, 0, *found)


def _near(bounds: np.ndarray) -> np.ndarray:
    """A bound so far away would only upset the interior point. The answer is checked against it."""
    return np.where(bounds * [[-1], [1]] > _FAR, [[-np.inf], [np.inf]], bounds)


def _hessian(program: Program) -> Any:
    values, (first, second) = (
        program.hessian(1.0, np.zeros(program.count)),
        program.hessian_entries,
    )
    halves = values * np.where(first == second, 0.5, 1.0)
    half = sparse.csc_array((halves, (first, second)), (program.size, program.size))
    return half + half.T


def _solve(step: _Step, stages: np.ndarray, tolerance: float, tee: bool) -> tuple[Any, ...]:
    """Variables that cannot move are left out."""
    free, scale = np.flatnonzero(np.diff(step.bounds, axis=0)[0] > _NARROW), _size(step.gradient)
    moves, duals, (low, high) = (
        np.zeros(len(stages)),
        np.zeros(step.matrix.shape[0]),
        step.row_bounds,
    )
    if not len(free):
        holds = (low < _NARROW).all() and (high > -_NARROW).all()
        return moves, duals, Ending.optimal if holds else Ending.other
    solver = piqp.SparseSolver()
    settings = solver.settings
    if (
        order := _by_stage(step.matrix[:, free], step.hessian[:, free][free], stages[free])
    ) is not None:
        free, settings.kkt_solver = free[order], piqp.KKTSolver.sparse_multistage
    settings.verbose, settings.max_iter = tee, _ITERATIONS
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = 1e-9
    settings.eps_duality_gap_abs = tolerance / scale
    equal = high - low <= _NARROW
    ranged, matrix = ~equal & np.isfinite(step.row_bounds).any(axis=0), step.matrix[:, free].tocsr()
    solver.setup(
        sparse.csc_matrix(sparse.triu(step.hessian[:, free][free]) / scale),
        step.gradient[free] / scale,
        *(sparse.csc_matrix(matrix[equal]), low[equal]),
        *(sparse.csc_matrix(matrix[ranged]), low[ranged], high[ranged]),
        *step.bounds[:, free].copy(),
    )
    status, found = solver.solve(), solver.result
    residual = max(found.info.primal_res, found.info.dual_res_rel, 0.1 * found.info.duality_gap_rel)
    is_near = status == piqp.PIQP_MAX_ITER_REACHED and residual < _GOOD_ENOUGH
    if status != piqp.PIQP_SOLVED and not is_near:
        return moves, duals, Ending.other
    moves[free], duals[equal], duals[ranged] = found.x, -found.y, found.z_l - found.z_u
    return moves, scale * duals, Ending.optimal


def _by_stage(matrix: Any, hessian: Any, stages: np.ndarray) -> np.ndarray | None:
    """An order in which only neighbouring stages meet, apart from the last, which may meet any.

    PIQP then factorises dense blocks, in a quarter of the time. None if there is no such order.
    """
    (rows, columns), last = matrix.tocoo().coords, stages.max()
    for _ in range(3):  # a variable joins the latest stage that it shares a row with
        of_row, found = np.full(matrix.shape[0], -1), np.full(len(stages), -1)
        np.maximum.at(of_row, rows, stages[columns])
        np.maximum.at(found, columns, of_row[rows])
        stages = np.where(stages < 0, found, stages)
    stages = np.where(stages < 0, last, stages)
    is_inner, latest = stages[columns] < last, np.zeros(matrix.shape[0], dtype=np.int64)
    np.maximum.at(latest, rows[is_inner], stages[columns[is_inner]])
    first, second = (stages[each] for each in hessian.tocoo().coords)
    gaps = np.r_[(latest[rows] - stages[columns])[is_inner], (first - second)[first < last]]
    if last < 2 or gaps.max(initial=0) > 2 or np.bincount(stages).max() > 4 * len(stages) / last:
        return None
    return np.argsort(stages, kind="stable")


def _size(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0)) or 1.0

"""The PIQP back end, for a program that is convex and quadratic."""

from typing import Any, NamedTuple

import numpy as np
import piqp
from pyomo.opt import TerminationCondition as Ending
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rpf_opt.nlp.components import excess, is_positive_definite
from rpf_opt.nlp.ipopt import Answer
from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.qp_step import INFINITE_BOUND, QuadraticStep
from rpf_opt.nlp.stack import Program

NAME = "piqp"
_MAX_ITERATIONS = 100
# PIQP's absolute and relative tolerances. They equal the `constr_viol_tol` that IPOPT is given.
_TOLERANCE = 1e-9
# A run that reaches its last iteration is still accepted with residuals below this.
_ACCEPTABLE_RESIDUAL = 1e-7
# Bounds closer than this count as an equation, since an interior point has no room between them.
_NARROWEST_RANGE = 1e-9
# A bound farther than this from the start, in the variable's own size, upsets the interior point
# method. PIQP does not get it, and the answer is checked against it.
_FARTHEST_BOUND = 1e8


class _Solution(NamedTuple):
    step: np.ndarray
    duals: np.ndarray
    is_optimal: bool


def is_convex(program: Program, at: np.ndarray) -> bool:
    """Whether the program's objective is convex at this point."""
    program.move(at)
    hessian = _objective_hessian(program)
    diagonal = hessian.diagonal()
    if hessian.count_nonzero() == np.count_nonzero(diagonal):
        return bool((diagonal >= 0).all())
    shift = 1e-9 * _largest(hessian.data)  # so that a semidefinite matrix passes
    return is_positive_definite(hessian + shift * sparse.eye_array(len(at)))


def solve_quadratic(
    program: Program, data: Data, stages: np.ndarray, tolerance: float, tee: bool
) -> Answer | None:
    """Solve the program, and answer as IPOPT would. None means that IPOPT must take it.

    That is so if a row is nonlinear, if the objective is not quadratic, or if the numbers differ
    too much in size for PIQP. `stages` has the period of each of the grids' variables, and -1 for
    the others. `tolerance` is that of the objective, in its own unit.
    """
    start = data.start.clip(data.lower, data.upper)
    program.move(start)
    values, entries, gradient = program.values(), program.jacobian(), program.gradient()
    random_multipliers = np.random.default_rng(0).uniform(1, 2, program.count)
    has_nonlinear_rows = program.hessian(0.0, random_multipliers).any()
    if has_nonlinear_rows or not np.isfinite(np.concatenate([values, entries, gradient])).all():
        return None
    shape = (program.count, program.size)
    qp = QuadraticStep(
        _objective_hessian(program),
        gradient,
        sparse.csc_array((entries, tuple(program.jacobian_entries)), shape),
        np.array([data.row_lower, data.row_upper]) - values,
        np.array([data.lower, data.upper]) - start,
    )
    solution = _solve_in_natural_units(qp, stages, tolerance, tee)
    if solution is None:
        return None
    x = (start + solution.step).clip(data.lower, data.upper)
    program.move(x)
    ending, message = Ending.other, "it found no feasible point"
    if solution.is_optimal:
        if not _is_as_predicted(program, entries, gradient + qp.hessian @ solution.step):
            return None
        ending, message = Ending.optimal, "solve succeeded"
    return Answer(
        problem=None,
        ending=ending,
        message=message,
        iterations=0,
        x=x,
        objective=program.objective(),
        duals=solution.duals,
        bound_duals=qp.bound_duals(solution.step, solution.duals),
        violations=excess(program.values(), data.row_lower, data.row_upper),
    )


def _is_as_predicted(program: Program, jacobian: np.ndarray, gradient: np.ndarray) -> bool:
    """A kink or a higher power shows as derivatives that differ from a quadratic program's."""
    return np.allclose(program.jacobian(), jacobian, rtol=1e-9, atol=0) and np.allclose(
        program.gradient(), gradient, rtol=0, atol=1e-7 * _largest(gradient)
    )


def _objective_hessian(program: Program) -> Any:
    first, second = program.hessian_entries
    values = program.hessian(1.0, np.zeros(program.count))
    halves = values * np.where(first == second, 0.5, 1.0)
    half = sparse.csc_array((halves, (first, second)), (program.size, program.size))
    return half + half.T


def _solve_in_natural_units(
    qp: QuadraticStep, stages: np.ndarray, tolerance: float, tee: bool
) -> _Solution | None:
    """None if PIQP has failed, or may be wrong, because of the sizes of the numbers."""
    of_variables, of_rows = qp.natural_units(is_per_unit=stages >= 0)
    is_rescaled = bool((of_rows > 1).any())
    if is_rescaled:
        qp = qp.in_units(of_variables, of_rows)
    if qp.has_a_faint_cost_on_a_long_way(is_per_unit=stages >= 0):
        return None
    near = qp._replace(row_bounds=_without_far(qp.row_bounds), bounds=_without_far(qp.bounds))
    step, duals, is_optimal = _solve_without_idle_penalties(near, stages, tolerance, tee)
    all_bounds = np.hstack([qp.row_bounds, qp.bounds])
    was_left_out = np.isinf(np.hstack([near.row_bounds, near.bounds]))
    is_far = (was_left_out & (np.abs(all_bounds) < INFINITE_BOUND)).any(axis=0)
    if not is_optimal and (is_rescaled or is_far.any()):
        return None
    if is_far.any():
        reached = np.concatenate([qp.jacobian @ step, step])
        if (excess(reached, *all_bounds)[is_far] > _ACCEPTABLE_RESIDUAL).any():
            return None
    if is_rescaled:
        step = _projected_on_rows(qp, step, of_rows > 1)
    return _Solution(step * of_variables, duals / of_rows, is_optimal)


def _without_far(bounds: np.ndarray) -> np.ndarray:
    return np.where(bounds * [[-1], [1]] > _FARTHEST_BOUND, [[-np.inf], [np.inf]], bounds)


def _projected_on_rows(qp: QuadraticStep, step: np.ndarray, is_rescaled: np.ndarray) -> np.ndarray:
    """Remove what PIQP's tolerance leaves in the rescaled rows: it is large in their own unit."""
    step = step.clip(*qp.bounds)
    values = qp.jacobian @ step
    lower, upper = qp.row_bounds
    is_active = is_rescaled & (np.minimum(values - lower, upper - values) < _ACCEPTABLE_RESIDUAL)
    has_room = np.minimum(step - qp.bounds[0], qp.bounds[1] - step) > _ACCEPTABLE_RESIDUAL
    if is_active.any() and has_room.any():
        residual = (values.clip(lower, upper) - values)[is_active]
        jacobian = qp.jacobian[:, has_room].tocsr()[is_active]
        correction = lsqr(jacobian, residual, atol=_TOLERANCE, btol=_TOLERANCE)[0]
        if np.abs(correction).max() < _ACCEPTABLE_RESIDUAL:
            step[has_room] += correction
    return step


def _solve_without_idle_penalties(
    qp: QuadraticStep, stages: np.ndarray, tolerance: float, tee: bool
) -> _Solution:
    """A penalty that is not paid still sets the scale of PIQP's errors, so solve again without."""
    first = _run_piqp(qp, stages, tolerance, tee)
    is_idle = qp.idle_penalties(first.step) & _is_free(qp)
    if not (first.is_optimal and is_idle.any()):
        return first
    at_bounds = np.where(is_idle, qp.favoured_bounds(), 0.0)
    second = _run_piqp(qp.with_fixed(is_idle, at_bounds), stages, tolerance, tee)
    second = second._replace(step=second.step + at_bounds)
    would_stay = qp.bound_duals(second.step, second.duals) * qp.gradient >= 0
    return second if second.is_optimal and would_stay[is_idle].all() else first


def _is_free(qp: QuadraticStep) -> np.ndarray:
    return qp.bounds[1] - qp.bounds[0] > _NARROWEST_RANGE


def _run_piqp(qp: QuadraticStep, stages: np.ndarray, tolerance: float, tee: bool) -> _Solution:
    """PIQP gets only the variables that can move, and an objective with a gradient of at most 1."""
    free = np.flatnonzero(_is_free(qp))
    step = np.zeros(len(stages))
    duals = np.zeros(qp.jacobian.shape[0])
    lower, upper = qp.row_bounds
    if not len(free):
        holds = (lower < _NARROWEST_RANGE).all() and (upper > -_NARROWEST_RANGE).all()
        return _Solution(step, duals, bool(holds))
    scale = _largest(qp.gradient[free])
    solver = piqp.SparseSolver()
    settings = solver.settings
    order = _order_by_stage(qp.jacobian[:, free], qp.hessian[:, free][free], stages[free])
    if order is not None:
        free = free[order]
        settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    settings.verbose = tee
    settings.max_iter = _MAX_ITERATIONS
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = _TOLERANCE
    settings.eps_duality_gap_abs = tolerance / scale
    is_equation = upper - lower <= _NARROWEST_RANGE
    is_inequality = ~is_equation & np.isfinite(qp.row_bounds).any(axis=0)
    jacobian = qp.jacobian[:, free].tocsr()
    solver.setup(
        sparse.csc_matrix(sparse.triu(qp.hessian[:, free][free]) / scale),
        qp.gradient[free] / scale,
        sparse.csc_matrix(jacobian[is_equation]),
        lower[is_equation],
        sparse.csc_matrix(jacobian[is_inequality]),
        lower[is_inequality],
        upper[is_inequality],
        *qp.bounds[:, free].copy(),
    )
    status = solver.solve()
    found = solver.result
    residual = max(found.info.primal_res, found.info.dual_res_rel, 0.1 * found.info.duality_gap_rel)
    is_acceptable = status == piqp.PIQP_MAX_ITER_REACHED and residual < _ACCEPTABLE_RESIDUAL
    if status != piqp.PIQP_SOLVED and not is_acceptable:
        return _Solution(step, duals, False)
    step[free] = found.x
    duals[is_equation] = -found.y
    duals[is_inequality] = found.z_l - found.z_u
    return _Solution(step, scale * duals, True)


def _order_by_stage(jacobian: Any, hessian: Any, stages: np.ndarray) -> np.ndarray | None:
    """An order in which only neighbouring stages are coupled, apart from the last one.

    PIQP then factorises dense blocks, in a quarter of the time. None if there is no such order.
    """
    rows, columns = jacobian.tocoo().coords
    last = stages.max()
    for _ in range(3):  # A variable without a stage joins the latest that it shares a row with.
        of_row, of_column = np.full(jacobian.shape[0], -1), np.full(len(stages), -1)
        np.maximum.at(of_row, rows, stages[columns])
        np.maximum.at(of_column, columns, of_row[rows])
        stages = np.where(stages < 0, of_column, stages)
    stages = np.where(stages < 0, last, stages)
    is_before_last = stages[columns] < last
    latest = np.zeros(jacobian.shape[0], dtype=np.int64)
    np.maximum.at(latest, rows[is_before_last], stages[columns[is_before_last]])
    first, second = (stages[each] for each in hessian.tocoo().coords)
    gaps = np.r_[(latest[rows] - stages[columns])[is_before_last], (first - second)[first < last]]
    if last < 2 or gaps.max(initial=0) > 2:
        return None
    has_a_wide_stage = np.bincount(stages).max() > 4 * len(stages) / last
    return None if has_a_wide_stage else np.argsort(stages, kind="stable")


def _largest(values: np.ndarray) -> float:
    """The largest magnitude, or 1 if all are 0."""
    return float(np.abs(values).max(initial=0.0)) or 1.0

"""Solve a model with a large neural network again, with only the limits that were near before.

IPOPT then gets the small, dense program of `substituted.py`. Its answer counts only if it keeps all
the model's rows, and it comes with the duals that the whole model would have given.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition as Ending

from rpf_opt.nlp.components import excess
from rpf_opt.nlp.ipopt import Answer, run_warm
from rpf_opt.nlp.options import uses_scaling_factors
from rpf_opt.nlp.problem import Data, Problem
from rpf_opt.nlp.programs import Adapter
from rpf_opt.nlp.substituted import Substituted, Substitution, movable_leaves

# With fewer entries in the network's Jacobian, the calls into Python cost more than they save.
_LEAST_ENTRIES = 5000
# A limit is near within this share of the range between its two ends, or of its only end.
_NEAR_IN_A_RANGE = 0.1
_NEAR_ONE_END = 0.5
_BINDING = 1e-3  # of that nearness
_PLACES_AT_A_TIME = 16  # room for limits grows by this many, since new room needs a new solver
_MOST_RUNS = 3  # each with the limits that the one before has broken
_BROKEN = 1e-9  # a limit that was left out may be exceeded by this much, as one that IPOPT has
# The matrix is small and dense, so MUMPS's scaling and matching take longer than they save.
_DENSE_OPTIONS = {
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
}


def solve_again(
    problem: Problem, data: Data, options: Mapping[str, Any], tee: bool
) -> Answer | None:
    """None if the shortcut does not suit this model or has failed. The usual way is then open."""
    if problem.multipliers is None or data.conflicts or not _suits(problem, data, options):
        return None
    if not (isinstance(problem.shortcut, _Shortcut) and problem.shortcut.fits(data)):
        problem.shortcut = _Shortcut(problem, data)
    return problem.shortcut.answer(data, {**_DENSE_OPTIONS, **options}, tee)


def _suits(problem: Problem, data: Data, options: Mapping[str, Any]) -> bool:
    """It takes one smooth network, whose outputs are all free and whose inputs are all distinct."""
    is_scaled = uses_scaling_factors(options)
    if len(problem.links) != 1 or is_scaled or "warm_start_init_point" in options:
        return False
    (link,) = problem.links
    if link.kink_width is not None:
        return False
    can_move = movable_leaves(data)
    ends = link.inputs + link.outputs
    is_large = can_move[link.inputs].sum() * len(link.outputs) >= _LEAST_ENTRIES
    return bool(is_large and can_move[link.outputs].all() and len(set(ends)) == len(ends))


class _Shortcut:
    def __init__(self, problem: Problem, data: Data) -> None:
        self._problem, self._shape = problem, _shape_of(data)
        self._substitution = Substitution(problem, data)
        self._has_bound = np.zeros(len(self._substitution.optional_rows), dtype=bool)
        self._places = -1

    def fits(self, data: Data) -> bool:
        return np.array_equal(self._shape, _shape_of(data))

    def answer(self, data: Data, options: Mapping[str, Any], tee: bool) -> Answer | None:
        own, bounds = self._substitution, self._substitution.row_bounds(data)
        assert self._problem.multipliers is not None
        of_rows, of_bounds = (self._problem.multipliers[name] for name in ("rows", "bounds"))
        multipliers = np.append(of_rows[: own.model_rows], of_bounds[own.columns.outputs])
        # The model's values are still those of the last solution.
        values = own.calls["nlp_g"](data.start, data.parameters)
        room = self._room(np.append(values, data.start[own.columns.outputs]), bounds)
        for _ in range(_MOST_RUNS):
            chosen = self._choose(room)
            program, adapter = self._program, self._adapter
            small = program.fill(data, own.optional_rows[chosen])
            adapter.start(
                {"rows": multipliers[program.rows], "bounds": of_bounds[own.columns.kept]}
            )
            found = adapter.checked(run_warm(adapter, small, options, tee))
            if found.ending != Ending.optimal:
                return None
            program.move(found.x)
            values = program.all_values()
            violations = excess(values, *bounds)
            is_broken = ~(violations[own.optional_rows] <= _BROKEN)
            is_broken[chosen] = False
            room = np.minimum(room, self._room(values, bounds))
            self._has_bound |= room < _BINDING
            if not is_broken.any():
                return self._of_the_whole_model(found, data, violations)
        return None

    def _room(self, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """How far each optional row is from its limits. Below 1 it is near."""
        rows = self._substitution.optional_rows
        values, (lower, upper) = values[rows], bounds[:, rows]
        only_end = np.minimum(np.abs(lower), np.abs(upper))
        has_range = np.isfinite(upper - lower)
        reach = np.where(has_range, _NEAR_IN_A_RANGE * (upper - lower), _NEAR_ONE_END * only_end)
        with np.errstate(all="ignore"):
            room = np.minimum(values - lower, upper - values) / reach
        # An end at 0 gives no measure of what is near.
        return np.where(np.isinf(only_end), np.inf, np.where(reach > 0, np.nan_to_num(room), 0.0))

    def _choose(self, room: np.ndarray) -> np.ndarray:
        """The near rows and those that have ever bound. The next nearest fill the spare places."""
        room = np.where(self._has_bound, 0.0, room)
        if (needed := int((room < 1).sum())) > self._places:
            self._places = min(len(room), -(-needed // _PLACES_AT_A_TIME) * _PLACES_AT_A_TIME)
            self._program = Substituted(self._substitution, self._places)
            self._adapter = Adapter(self._program)
        return np.argsort(room, kind="stable")[: self._places]

    def _of_the_whole_model(self, found: Answer, data: Data, violations: np.ndarray) -> Answer:
        """The duals of the network's rows and of the pinned variables follow from stationarity."""
        own, program, problem = self._substitution, self._program, self._problem
        outputs, count = own.columns.outputs, own.model_rows
        spread = program.spread(-found.duals)  # in IPOPT's signs
        gradient = program.lagrangian_gradient(1.0, spread)
        of_links = -gradient[outputs]
        pinned = np.flatnonzero(
            np.isin(own.input_columns, np.flatnonzero(data.lower == data.upper))
        )
        if len(pinned):
            values = np.r_[program.x, data.parameters]
            at = values[None, own.input_columns[pinned]]
            jacobian = own.network(values, pinned)(at).jacobian()[0]
            gradient[own.input_columns[pinned]] -= of_links @ jacobian
        of_bounds = -gradient
        of_bounds[own.columns.kept], of_bounds[outputs] = -found.bound_duals, spread[count:]
        of_rows = np.append(spread[:count], of_links)
        problem.multipliers = {"rows": of_rows, "bounds": of_bounds}
        return replace(
            found,
            problem=problem,
            x=program.x.copy(),
            objective=problem.sign * found.objective,
            duals=-problem.sign * of_rows,
            bound_duals=-problem.sign * of_bounds,
            violations=np.pad(violations[:count], (0, len(outputs))),
            bound_violations=excess(program.x, data.lower, data.upper),
        )


def _shape_of(data: Data) -> np.ndarray:
    """Which variables can move, and which rows are equations."""
    return np.append(data.lower < data.upper, data.row_lower < data.row_upper)

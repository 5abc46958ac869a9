"""The last resort of a search that has found no point, and its only proof that there is none.

Neither search proves that. HiGHS sees the nonlinear rows linearised at one point, and Bonmin's
verdict holds only for a convex model. The linear constraints alone are a true relaxation, so no
choice of the integers that they rule out can have a solution.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from rpf_opt.nlp.integers.linearised import UNTIL_A_POINT, Linearised
from rpf_opt.nlp.integers.relaxed import Relaxed
from rpf_opt.nlp.integers.search import Search
from rpf_opt.nlp.problem import Problem
from rpf_opt.nlp.stack import Stack

# Up to this many combinations of the integers, each is solved. It bounds the time that a failure
# takes, since each combination costs a solve and its diagnosis.
_MAX_COMBINATIONS = 100


def try_every_choice(search: Search, problem: Problem) -> bool:
    """Solve each choice of the integers that the linear constraints allow, if there are few.

    `problem` is the model with its integers relaxed. Returns whether it is proven infeasible.
    """
    start, integers = search.relaxation_point, search.relaxed.integers
    linear = _linear_part(problem, start[: len(problem.free)], integers)
    choices = np.floor(linear.data.upper[integers]) - np.ceil(linear.data.lower[integers]) + 1
    are_few = math.prod(choices.tolist()) <= _MAX_COMBINATIONS
    model = Linearised(linear, linear.data.start, [], search.tee, search.seconds_left)
    model.set_trust_region(np.inf)
    all_are_infeasible = True
    for _ in range(_MAX_COMBINATIONS + 1):
        if search.seconds_left <= 0:
            break
        proposal = model.solve(None, UNTIL_A_POINT | {"time_limit": search.seconds_left})
        if proposal.x is None or not are_few:
            return proposal.is_infeasible and all_are_infeasible
        x = start.copy()
        x[integers] = proposal.x[integers]
        trial = search.solve_fixed(x, True)
        search.record(x, trial)
        all_are_infeasible &= trial.is_infeasible
        model.exclude(x[integers])
    return False


def _linear_part(problem: Problem, start: np.ndarray, integers: np.ndarray) -> Relaxed:
    """The model without its nonlinear constraints, and without the grids' periods and outages."""
    of_networks = {id(link) for each in problem.structure.embeddings for link in each.links}
    is_linear = [
        id(row) not in of_networks and row.body.polynomial_degree() in (0, 1)
        for row in problem.constraints
    ]
    data = problem.data()
    data = replace(
        data,
        start=start,
        row_lower=np.where(is_linear, data.row_lower, -np.inf),
        row_upper=np.where(is_linear, data.row_upper, np.inf),
    )
    program = Stack(problem, data.parameters, [], sparse.coo_array((len(is_linear), len(start))))
    return Relaxed(
        program, data, integers, np.full(len(start), np.inf), (program.count, program.size)
    )

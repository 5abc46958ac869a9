"""Branch and bound on the nonlinear model, by the Bonmin of the casadi wheel."""

import contextlib
import io
import math
import sys
import time
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from rpf_opt.nlp.deadline import SHORTEST_LIMIT
from rpf_opt.nlp.integers.relaxed import Proposal
from rpf_opt.nlp.integers.search import Search
from rpf_opt.nlp.ipopt import ONE_AT_A_TIME, interruptible
from rpf_opt.nlp.problem import Problem

# Outer approximation assumes convexity, and on a grid it cuts off the optimum. The branching rule
# stays the default: "most-fractional" crashes this build.
_OPTIONS = {"algorithm": "B-BB", "nlp_failure_behavior": "fathom"}
_QUIET = {"print_level": 0, "sb": "yes", "nlp_log_level": 0}
# Bonmin takes a value this near to a whole one as whole. Multiplied by a big M, the difference lets
# a unit run while it is off.
_INTEGER_TOLERANCE = 1e-6
# Above this M the tolerance shrinks in proportion, and rounds of HiGHS follow Bonmin.
_SAFE_BIG_M = 1e3
# Above this M the tolerance shrinks no further, as it would come near to rounding errors.
_LARGEST_BIG_M = 1e9
# Without a point, Bonmin returns an objective of at least this size.
_NO_OBJECTIVE = 1e49


def branch(search: Search, problem: Problem, nodes: int | None) -> None:
    """Run Bonmin for at most this many nodes, and let the search try its answer.

    `problem` is the search's own model, with the integers relaxed.
    """
    big_m = _largest_big_m(problem, search.relaxed.integers)
    limits = {"integer_tolerance": _INTEGER_TOLERANCE * min(1.0, _SAFE_BIG_M / big_m)}
    if nodes is not None:
        limits["node_limit"] = nodes
    # Bonmin counts CPU time, which with several threads runs out before the deadline.
    cpu_deadline = time.process_time() + search.seconds_left
    proposal, is_finished = _run(search, problem, limits)
    search.ran_out_of_time |= not is_finished and time.process_time() >= cpu_deadline
    if proposal.x is not None:
        search.consider(proposal.x)
    is_confirmed = math.isclose(
        search.best_objective, proposal.objective, rel_tol=1e-5, abs_tol=1e-6
    )
    search.has_converged = is_finished and is_confirmed and big_m <= _SAFE_BIG_M


def _largest_big_m(problem: Problem, integers: np.ndarray) -> float:
    """How far a row, or a continuous variable in it, moves when an integer moves by 1."""
    data = problem.data()
    jacobian = problem.functions["nlp_jac_g"](data.start, data.parameters)[1].sparse()
    entries = abs(sparse.coo_array(jacobian))
    is_integer = np.isin(entries.col, integers)
    own, others = np.zeros((2, entries.shape[0]))
    np.fmax.at(own, entries.row[is_integer], entries.data[is_integer])
    np.fmax.at(others, entries.row[~is_integer], entries.data[~is_integer])
    ratios = own / np.where(others > 0, np.minimum(others, 1.0), 1.0)
    return float(np.clip(ratios.max(initial=1.0), 1.0, _LARGEST_BIG_M))


def _run(search: Search, problem: Problem, limits: dict[str, Any]) -> tuple[Proposal, bool]:
    """Bonmin's best point, and whether it has finished its tree."""
    data = problem.data()
    functions = problem.functions
    tee = search.tee
    x, p = (casadi.MX.sym(name, functions["nlp_f"].numel_in(name)) for name in "xp")
    f, g = (casadi.densify(functions[name](x, p)) for name in ("nlp_f", "nlp_g"))
    seconds = float(np.clip(search.seconds_left, SHORTEST_LIMIT, 1e10))
    options = {
        "bonmin": {**_OPTIONS, **_QUIET, "bb_log_level": int(tee), "time_limit": seconds, **limits},
        "discrete": np.isin(np.arange(x.numel()), search.relaxed.integers).tolist(),
        "cache": functions,
        "no_nlp_grad": True,
        "calc_multipliers": False,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
    }
    bounds = {"lbx": data.lower, "ubx": data.upper, "lbg": data.row_lower, "ubg": data.row_upper}
    with (
        ONE_AT_A_TIME,
        interruptible(),
        contextlib.redirect_stdout(sys.stdout if tee else io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        try:
            solver = casadi.nlpsol("search", "bonmin", {"x": x, "p": p, "f": f, "g": g}, options)
            found = solver(x0=data.start, p=data.parameters, **bounds)
        except RuntimeError:  # This is how Bonmin gives up.
            return Proposal(None), False
    point = found["x"].full().ravel()
    status = solver.stats()["return_status"]
    objective = float(found["f"])
    has_objective = abs(objective) < _NO_OBJECTIVE
    has_point = np.isfinite(point).all() and has_objective and status != "INFEASIBLE"
    proposal = Proposal(point, objective) if has_point else Proposal(None)
    return proposal, status in ("SUCCESS", "INFEASIBLE")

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

from rpf_opt.nlp.integers.linearised import Proposal
from rpf_opt.nlp.integers.search import Search
from rpf_opt.nlp.ipopt import ONE_AT_A_TIME, interruptible
from rpf_opt.nlp.problem import Problem

# Outer approximation assumes convexity, and on a grid it cuts off the optimum. The branching rule
# stays the default: "most-fractional" crashes this build.
_OPTIONS = {"algorithm": "B-BB", "nlp_failure_behavior": "fathom"}
_QUIET = {"print_level": 0, "sb": "yes", "nlp_log_level": 0}
# Bonmin takes a value this near to a whole one as whole. Times a big M, that is a unit which runs
# while it is off. So a large M gets a finer tolerance, and Bonmin does not have the last word.
_WHOLE, _SAFE_M, _HOPELESS_M = 1e-6, 1e3, 1e9


def branch(search: Search, problem: Problem, nodes: int | None) -> None:
    """`problem` is the search's own, with the integers relaxed. The search checks the answer."""
    big_m = _largest_big_m(problem, search.relaxed.integers)
    limits = {"integer_tolerance": _WHOLE * min(1.0, _SAFE_M / big_m)}
    limits |= {} if nodes is None else {"node_limit": nodes}
    # Bonmin counts CPU time, which with several threads runs out before the deadline.
    cpu_deadline = time.process_time() + search.seconds_left
    proposal, is_finished = _run(search, problem, limits)
    search.was_hurried |= not is_finished and time.process_time() >= cpu_deadline
    if proposal.x is not None:
        search.consider(proposal.x)
    is_borne_out = math.isclose(search.least, proposal.objective, rel_tol=1e-5, abs_tol=1e-6)
    search.has_settled = is_finished and is_borne_out and big_m <= _SAFE_M


def _largest_big_m(problem: Problem, integers: np.ndarray) -> float:
    """How far a row, or a continuous variable in it, moves when an integer moves by 1."""
    data = problem.data()
    jacobian = problem.functions["nlp_jac_g"](data.start, data.parameters)[1].sparse()
    slopes = abs(sparse.coo_array(jacobian))
    is_integer = np.isin(slopes.col, integers)
    own, others = np.zeros((2, slopes.shape[0]))
    np.fmax.at(own, slopes.row[is_integer], slopes.data[is_integer])
    np.fmax.at(others, slopes.row[~is_integer], slopes.data[~is_integer])
    ratios = own / np.where(others > 0, np.minimum(others, 1.0), 1.0)
    return float(np.clip(ratios.max(initial=1.0), 1.0, _HOPELESS_M))


def _run(search: Search, problem: Problem, limits: dict[str, Any]) -> tuple[Proposal, bool]:
    data, functions, tee = problem.data(), problem.functions, search.tee
    integers, seconds = search.relaxed.integers, max(search.seconds_left, 1e-3)
    x, p = (casadi.MX.sym(name, functions["nlp_f"].numel_in(name)) for name in "xp")
    f, g = (casadi.densify(functions[name](x, p)) for name in ("nlp_f", "nlp_g"))
    settings = {**_OPTIONS, **_QUIET, "bb_log_level": int(tee), "time_limit": min(seconds, 1e10)}
    settings |= limits
    options = {"bonmin": settings, "discrete": np.isin(np.arange(x.numel()), integers).tolist()}
    options |= dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False)
    options |= {"calc_multipliers": False, "no_nlp_grad": True, "cache": functions}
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
        except RuntimeError:  # it gives up by an exception
            return Proposal(None), False
    point, status = found["x"].full().ravel(), solver.stats()["return_status"]
    objective = float(found["f"])
    has_point = np.isfinite(point).all() and abs(objective) < 1e49 and status != "INFEASIBLE"
    proposal = Proposal(point, objective) if has_point else Proposal(None)
    return proposal, status in ("SUCCESS", "INFEASIBLE")

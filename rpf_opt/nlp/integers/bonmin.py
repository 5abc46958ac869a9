"""Branch and bound on the nonlinear model, by the Bonmin of the casadi wheel."""

import contextlib
import io
import sys

import casadi
import numpy as np

from rpf_opt.nlp.integers.search import Search
from rpf_opt.nlp.ipopt import ONE_AT_A_TIME, interruptible
from rpf_opt.nlp.problem import Problem

# Outer approximation assumes convexity, and on a grid it cuts off the optimum. The branching rule
# stays the default: "most-fractional" crashes this build.
_OPTIONS = {"algorithm": "B-BB", "nlp_failure_behavior": "fathom"}
_QUIET = {"print_level": 0, "sb": "yes", "nlp_log_level": 0}


def branch(search: Search, problem: Problem, nodes: int | None) -> None:
    """`problem` is the search's own, with the integers relaxed. The search checks the answer."""
    x, is_finished = _run(search, problem, nodes)
    if x is not None:
        search.consider(x)
    search.has_settled = is_finished
    search.is_exhausted |= is_finished and x is None


def _run(search: Search, problem: Problem, nodes: int | None) -> tuple[np.ndarray | None, bool]:
    data, functions, tee = problem.data(), problem.functions, search.tee
    integers, seconds = search.relaxed.integers, max(search.seconds_left, 1e-3)
    x, p = (casadi.MX.sym(name, functions["nlp_f"].numel_in(name)) for name in "xp")
    f, g = (casadi.densify(functions[name](x, p)) for name in ("nlp_f", "nlp_g"))
    settings = {**_OPTIONS, **_QUIET, "bb_log_level": int(tee), "time_limit": min(seconds, 1e10)}
    settings |= {} if nodes is None else {"node_limit": nodes}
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
            return None, False
    point, status = found["x"].full().ravel(), solver.stats()["return_status"]
    has_point = (
        np.isfinite(point).all() and abs(float(found["f"])) < 1e49 and status != "INFEASIBLE"
    )
    return point if has_point else None, status in ("SUCCESS", "INFEASIBLE")

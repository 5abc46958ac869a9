"""Solve many operating conditions of one grid at once, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact.flows import flow_solver
from rpf_opt.exact.many import rows_per_chunk
from rpf_opt.exact.rows import row_solver
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.connectivity import splits_the_grid
from rpf_opt.grid.slack import DEFAULT_DROOP, Slack, frequency_slack, power_slack
from rpf_opt.grid.vectors import as_rows
from rpf_opt.surrogate.balance import close_balance
from rpf_opt.surrogate.surrogate import as_surrogate, at_edge, controls_in_layout, matching_case
from rpf_opt.surrogate.topologies import for_case, is_known

# The rows times the unknowns that are solved at once. More would take more working memory, and
# make the wait after Ctrl-C longer.
_VALUES_PER_CHUNK = 1_000_000


@dataclass(frozen=True, eq=False)
class BatchResult:
    """One row per condition. A row that did not converge holds NaN.

    `controls` are those after the slack has acted. `slack` has a column for each island: power
    in p.u., or `frequency - 1`. `in_range` is False where a surrogate left its training range.
    `at_limit` has a column for each generator: 1 or -1 at its upper or lower reactive limit.
    """

    voltages: np.ndarray
    controls: np.ndarray
    rho: np.ndarray
    converged: np.ndarray
    slack: np.ndarray
    in_range: np.ndarray
    at_limit: np.ndarray


def solve_batch(
    case: Case,
    controls: Any,
    slack: Any = None,
    surrogate: Any = None,
    *,
    droop: Any = DEFAULT_DROOP,
    hold_voltage: bool = False,
    q_limits: bool = False,
) -> BatchResult:
    """Solve many conditions at once, in compiled code and without Pyomo.

    Args:
        case: The grid, from `load_case`.
        controls: A row for each condition, in p.u. and in the order of `case.control_names`.
        slack: None is the RPF, which minimises `rho`. A generator's number, "default" (MATPOWER's
            choice), "distributed" or `{generator: weight}` gives the power flow, and "frequency"
            the quasi-steady state.
        surrogate: A `Surrogate`, a shipped name or an `.onnx` path. None is the exact equations. No
            exact check follows a surrogate, so read `rho` and `in_range`.
        droop: As for `QuasiSteadyState`, in p.u.
        hold_voltage: As for `PowerFlow`, on exact physics. Each row's `gen_vref` is then the
            voltage to hold, and None is the default slack.
        q_limits: As for `PowerFlow`, on exact physics.

    Returns:
        Arrays with a row for each condition: `converged`; `voltages` and `rho`, which are NaN where
        it did not; `controls` after the slack has acted; `slack` by island, as power in p.u. or as
        `frequency - 1`; `in_range`, which is false outside a surrogate's training range and
        topologies; and `at_limit` by generator, which is 1 or -1 at
        its upper or lower reactive limit.

    Examples:
        >>> case = rpf.load_case("case9")
        >>> batch = rpf.solve_batch(case, np.tile(case.controls, (100, 1)), slack="distributed")
        >>> batch.voltages.shape, bool(batch.converged.all())
        ((100, 18), True)
    """
    require_case(case)
    holds_voltage = bool(hold_voltage or q_limits)
    if holds_voltage:
        if surrogate is not None:
            raise InputError("a batch holds voltages on exact physics only; leave out surrogate=")
        if slack is None:
            slack = "default"
    rows = np.atleast_2d(as_rows(controls, case.control_names, "controls"))
    if surrogate is not None:
        surrogate = for_case(as_surrogate(surrogate), case)
        matched = matching_case(surrogate, case)
        rows = controls_in_layout(case, matched, rows)
        case = matched
    rule = slack_rule(case, slack, droop)
    solver = row_solver(case, rule)
    count = len(rows)
    result = BatchResult(
        voltages=np.empty((count, solver.system.voltages)),
        controls=np.empty(rows.shape),
        rho=np.empty(count),
        converged=np.empty(count, dtype=bool),
        slack=np.zeros((count, len(case.islands))),
        in_range=np.ones(count, dtype=bool),
        at_limit=np.zeros((count, len(case.generators)), dtype=np.int8),
    )
    step = rows_per_chunk(_VALUES_PER_CHUNK, solver.system.size)
    for first in range(0, count, step):
        part = slice(first, first + step)
        given = np.require(rows[part], requirements=["C", "A", "W"])
        # These are views, which the solvers fill in place.
        voltages = result.voltages[part]
        rho = result.rho[part]
        if holds_voltage:
            flows = flow_solver(case, rule, True).solve(given, bool(q_limits))
            for name in ("voltages", "controls", "rho", "slack", "at_limit"):
                getattr(result, name)[part] = getattr(flows, name)
            result.converged[part] = ~np.isnan(rho)
            continue
        if surrogate is None:
            result.slack[part] = solver.solve(given, slack is None, voltages, rho)
        elif slack is None:
            voltages[:] = surrogate.network(given)
            rho[:] = solver.measure(voltages, given)[1]
            voltages[np.isnan(rho)] = np.nan
        else:
            result.slack[part] = close_balance(surrogate.network, solver, given, voltages, rho)
        if surrogate is not None:
            is_split = splits_the_grid(case, given)
            voltages[is_split], rho[is_split] = np.nan, np.nan
        result.converged[part] = ~np.isnan(rho)
        result.controls[part] = given if slack is None else rule.apply(given, result.slack[part])
        if surrogate is not None:
            result.in_range[part] = ~at_edge(surrogate, result.controls[part]).any(axis=1)
            result.in_range[part] &= is_known(surrogate, given)
    return result


def slack_rule(case: Case, slack: Any, droop: Any) -> Slack:
    """How the controls respond to the slack variable of each island."""
    if isinstance(slack, str) and slack == "frequency":
        rule = frequency_slack(case, droop)
        if len(np.unique(rule.island[rule.moved])) < len(case.islands):
            raise InputError("nothing responds to the frequency in an island; set a droop")
        return rule
    return power_slack(case, "distributed" if slack is None else slack)

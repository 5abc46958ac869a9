"""One battery behind a connection, and its best plan by another solver."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import rpf_opt as rpf


def behind_a_connection(battery, resistance, most_export_mw):
    bus = [[k, kind, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95] for k, kind in ((1, 3), (2, 1))]
    tables = {
        "bus": bus,
        "gen": [[1, 0, 0, 2.5, -2.5, 1, 1, 1, 5, -most_export_mw]],
        "branch": [[1, 2, resistance, 0.002, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, 30, 0]],
    }
    case = rpf.load_case({"baseMVA": 1.0} | {k: np.array(v, float) for k, v in tables.items()})
    return case.with_injector(battery, bus=2, name="s")


def best_arbitrage(price, efficiency, start):
    """Of 1 MW and 1 MWh on a copper plate, by HiGHS. Columns: charge, discharge, direction."""
    n, price = len(price), np.array(price, dtype=float)
    sums, one, least = np.tril(np.ones((n, n))), np.eye(n), np.r_[np.full(n - 1, -start), 0]
    rows = [
        LinearConstraint(np.c_[sums * efficiency, -sums / efficiency, 0 * one], least, 1 - start),
        LinearConstraint(np.c_[one, 0 * one, -one], ub=0),
        LinearConstraint(np.c_[0 * one, one, one], ub=1),
    ]
    is_binary = np.repeat([0, 0, 1], n)
    costs = np.r_[price, -price, 0 * price]
    return milp(costs, constraints=rows, integrality=is_binary, bounds=Bounds(0, 1)).fun


def overlap(plan):
    return max(min(plan.charge[key].value, plan.discharge[key].value) for key in plan.charge)

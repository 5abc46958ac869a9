"""Reactive prices and the prices of limits, against MATPOWER and finite differences."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import STUDIES, executable, solved

import rpf_opt as rpf


def weighted(case):
    m = pyo.ConcreteModel()
    m.opf = rpf.OptimalPowerFlow(case, objective=False)
    m.profit = pyo.Objective(expr=-0.3 * m.opf.cost, sense=pyo.maximize)
    return solved(m)


ROUTES = {
    "block": lambda case: solved(rpf.OptimalPowerFlow(case)),
    "executable": lambda case: solved(rpf.OptimalPowerFlow(case), solver=executable()),
    "weighted": weighted,
    "schedule": lambda case: solved(rpf.Schedule(case, {"load_scale": [0.9, 1]}, hours=0.5))[1],
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", STUDIES["prices"])
def test_matpowers_multipliers(name, route):
    theirs, ours = (
        pd.Series(STUDIES["prices"][name]).map(np.array),
        ROUTES[route](rpf.load_case(name)),
    )
    for found, expected in (
        (ours.buses.lmp, theirs.lam_p),
        (ours.buses.lmp_q, theirs.lam_q),
        (ours.buses.limit_price, theirs.mu_vmax - theirs.mu_vmin),
        (ours.generators.limit_price, theirs.mu_pmax - theirs.mu_pmin),
        (ours.branches.limit_price, theirs.mu_sf + theirs.mu_st),
    ):
        np.testing.assert_allclose(found, expected, atol=2e-3, rtol=1e-3)


def test_the_other_limits_are_worth_their_prices(case9):
    def optimum(q_max=-20.0, angle=3.0, tap=0.97, shunt=5.0):
        data = case9.to_dict()
        data["gen"][1, 3], data["branch"][3, 12] = q_max, angle
        case = rpf.load_case(data).with_tap(2, 0.9, tap).with_shunt(9, 0, shunt / 100)
        return solved(rpf.OptimalPowerFlow(case))

    base = optimum()
    for change, step, price in (
        ({"q_max": -19.99}, 0.01, base.generators.limit_price_q[2]),
        ({"tap": 0.97001}, 1e-5, base.equipment.limit_price["tap[2]"]),
        ({"shunt": 5.01}, 0.01, base.equipment.limit_price["shunt_b_mvar[9]"]),
    ):
        assert price > 1e-3
        assert (base.cost - optimum(**change).cost) / step == pytest.approx(price, rel=5e-3)
    tight = optimum(angle=2.0)  # the file limits -phi, so phi is at its lower limit
    saved = (tight.cost - optimum(angle=2.001).cost) / 0.001
    assert saved > 1 and tight.branches.limit_price_phi[4] == pytest.approx(-saved, rel=5e-3)


def test_a_surrogate_has_the_exact_prices():
    name = "pglib_opf_case30_ieee"
    case = rpf.load_case(name)
    exact = solved(rpf.OptimalPowerFlow(case))
    plan = solved(rpf.Schedule(case, {"load_scale": [1]}, surrogate=name))
    for learned in (solved(rpf.OptimalPowerFlow(case, surrogate=name)), plan[0]):
        np.testing.assert_allclose(learned.buses.lmp_q, exact.buses.lmp_q, atol=0.1)
        np.testing.assert_allclose(
            learned.branches.limit_price, exact.branches.limit_price, atol=0.2
        )
        assert learned.buses.limit_price[1] == pytest.approx(exact.buses.limit_price[1], rel=0.1)
    assert exact.buses.lmp_q.abs().max() > 0.5
    np.testing.assert_allclose(plan.lmp_q.loc[0], plan[0].buses.lmp_q)


def test_a_secure_opfs_reactive_price(case9):
    def optimum(q):
        options = {"controls": {"load_q[9]": q}, "outages": [9]}
        return solved(rpf.SecureOptimalPowerFlow(case9, **options))

    slope = (optimum(0.5001).cost - optimum(0.4999).cost) / 0.02
    assert optimum(0.5).buses.lmp_q[9] == pytest.approx(slope, rel=1e-2)

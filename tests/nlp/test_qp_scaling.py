"""The reduced method's answer does not depend on the units of a user's own variables and costs."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf


def schedule():
    battery = rpf.Battery(0.3, 0.9, efficiency=0.95)
    case = rpf.load_case("case30").with_injector(battery, bus=5, name="store")
    k = np.arange(4)
    day = {"load_scale": 0.75 + 0.2 * np.sin(k / 2.5), "price[1]": 3 + np.sin(k / 2.5 + 0.5)}
    m = pyo.ConcreteModel()
    m.plan = rpf.Schedule(case, pd.DataFrame(day), objective=False)
    m.goal = pyo.Objective(expr=m.plan.cost)
    return m


@cache
def with_a_hard_limit():
    """By IPOPT in the full space, and in p.u."""
    m = schedule()
    m.limit = pyo.Constraint(expr=sum(m.plan.gen_p[:, 2]) <= 1.2)
    return rpf.solve(m, method="full")


def assert_same_as_the_hard_limit(m):
    result, right = rpf.solve(m, method="reduced"), with_a_hard_limit()
    assert result.status == "solved" and result.solver == "piqp"
    assert result.cost == pytest.approx(right.cost, abs=1e-3)
    np.testing.assert_allclose(result.lmp, right.lmp, atol=1e-3)


@pytest.mark.parametrize(("penalty", "side"), [(1e9, 1), (1e12, 1), (1e9, -1)])
def test_a_penalty_that_is_not_paid_changes_no_price(penalty, side):
    m = schedule()
    m.slack = pyo.Var(bounds=(0, None) if side > 0 else (None, 0), initialize=side)
    m.limit = pyo.Constraint(expr=sum(m.plan.gen_p[:, 2]) <= 1.2 + side * m.slack)
    m.goal.expr += penalty * side * m.slack
    assert_same_as_the_hard_limit(m)


@pytest.mark.parametrize("unit", [1e4, 1e6, 1e8])
def test_a_bound_on_an_energy_in_a_small_unit(unit):
    m = schedule()
    m.energy = pyo.Var(bounds=(0, 1.2 * unit))
    m.total = pyo.Constraint(expr=m.energy == unit * sum(m.plan.gen_p[:, 2]))
    assert_same_as_the_hard_limit(m)


def test_a_limit_on_a_sum_of_energies_in_wh():
    m = schedule()
    m.energy, m.total = pyo.Var(m.plan.periods), pyo.Var()
    m.each = pyo.Constraint(
        m.plan.periods, rule=lambda m, t: m.energy[t] == 1e8 * m.plan.gen_p[t, 2]
    )
    m.adds_up = pyo.Constraint(expr=m.total == sum(m.energy.values()))
    m.limit = pyo.Constraint(expr=m.total <= 1.2e8)
    assert_same_as_the_hard_limit(m)


def test_a_far_bound_that_binds_is_kept():
    m = schedule()
    m.sold = pyo.Var(bounds=(0, 5e8))
    m.goal.expr -= 1e-6 * m.sold
    assert rpf.solve(m, method="reduced").status == "solved"
    assert m.sold.value == pytest.approx(5e8)

"""`nlp_scaling_method="user-scaling"` on models with periods or outages."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf

SCALED = {"nlp_scaling_method": "user-scaling"}


def with_a_cap_in_mw(case9, kind, cap_mw=100):
    m = pyo.ConcreteModel()
    if kind == "schedule":
        m.grid = rpf.Schedule(case9, {"load_scale": [0.9, 1.0]}, objective=False)
        gen_p = m.grid.gen_p[1, 2]
    else:
        m.grid = rpf.SecureOptimalPowerFlow(case9, objective=False)
        gen_p = m.grid.gen_p[2]
    m.mw = pyo.Var(bounds=(None, cap_mw))
    m.meter = pyo.Constraint(expr=m.mw == 100 * gen_p)
    m.goal = pyo.Objective(expr=m.grid.cost)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.mw, 0.01), (m.meter, 0.02), (m.goal, 1e-3)])
    return m


@pytest.mark.parametrize("method", ["full", "reduced"])
@pytest.mark.parametrize("kind", ["schedule", "secure"])
def test_scaling_changes_neither_cost_nor_prices(case9, kind, method):
    right = rpf.solve(plain := with_a_cap_in_mw(case9, kind), method="full")
    result = rpf.solve(m := with_a_cap_in_mw(case9, kind), options=SCALED, method=method)
    assert result.cost == pytest.approx(right.cost, rel=1e-6)
    assert m.dual[m.meter] == pytest.approx(plain.dual[plain.meter], abs=1e-2)
    np.testing.assert_allclose(result.buses.lmp, right.buses.lmp, atol=1e-2)


def test_ipopt_sees_the_scaled_objective(case9, capfd):
    result = rpf.solve(with_a_cap_in_mw(case9, "schedule"), options=SCALED, method="full", tee=True)
    logged = re.findall(r"Objective\.+:\s+(\S+)", capfd.readouterr().out)
    assert float(logged[-1]) == pytest.approx(1e-3 * result.cost, rel=1e-6)


def test_a_scaled_model_is_still_diagnosed(case9):
    result = rpf.solve(with_a_cap_in_mw(case9, "schedule", cap_mw=5), options=SCALED)
    assert result.status == "infeasible"

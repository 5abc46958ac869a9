import io

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_flow, pypower_opf, solved

import rpf_opt as rpf


def at_loads(case, result):
    """The case as a dict, with a result's loads less its injectors' power."""
    data = case.to_dict()
    data["bus"][:, 2:4] = result.buses[["load_p_mw", "load_q_mvar"]]
    for bus, p, q in result.injectors.itertuples(index=False):
        data["bus"][bus - 1, 2:4] -= p, q
    return data


def day(case, ramp, capacity):
    level = 0.85 + 0.3 * np.sin(np.arange(24) * np.pi / 12)
    stored = case.with_injector(rpf.PowerInjector(), bus=5, name="battery")
    m = pyo.ConcreteModel()
    m.hour = pyo.Block(range(24))
    m.energy = pyo.Var(range(24), bounds=(0, capacity), initialize=0)
    m.links = pyo.ConstraintList()
    for t, hour in m.hour.items():
        hour.opf = rpf.OptimalPowerFlow(
            stored.scale_loads(level[t]), objective=False, decide=["gen_p", "gen_vref", "battery.p"]
        )
        m.links.add(m.energy[t] == m.energy[(t - 1) % 24] - hour.opf.control("battery.p"))
        for g in hour.opf.generators if t else ():
            m.links.add((-ramp, hour.opf.gen_p[g] - m.hour[t - 1].opf.gen_p[g], ramp))
    m.cost = pyo.Objective(expr=sum(hour.opf.cost for hour in m.hour.values()))
    return m, solved(m)


def test_a_day_with_ramps_and_a_battery(case9):
    m, loose = day(case9, ramp=9, capacity=1.5)
    for t in (0, 6, 18):  # without ramps, each hour is PYPOWER's OPF at its net load
        assert loose[m.hour[t]].cost == pytest.approx(
            pypower_opf(at_loads(case9, loose[m.hour[t]]))["f"], rel=1e-6
        )
    assert max(e.value for e in m.energy.values()) == pytest.approx(1.5, abs=1e-6)
    m, tight = day(case9, ramp=0.07, capacity=1.5)
    dispatch = np.array([tight[hour].generators.p_mw for hour in m.hour.values()])
    assert np.abs(np.diff(dispatch, axis=0)).max() == pytest.approx(7, abs=1e-5)
    assert loose.cost < tight.cost == pytest.approx(tight.objective)
    with pytest.raises(rpf.InputError, match=r"result\[block\]"):
        _ = tight.buses


def test_preventive_n_minus_1(case9):
    data, outages = case9.to_dict(), [3, 5, 6, 8]
    data["branch"][[5, 7], 5] = 120
    case, m = rpf.load_case(data), pyo.ConcreteModel()
    m.base = rpf.OptimalPowerFlow(case)
    m.out = pyo.Block(
        outages, rule=lambda _, k: rpf.OptimalPowerFlow(case.without_branch(k), objective=False)
    )
    m.same = pyo.Constraint(
        outages, [2, 3], rule=lambda m, k, g: m.out[k].gen_p[g] == m.base.gen_p[g]
    )
    secure, worst = solved(m), 0
    assert secure[m.base].cost > pypower_opf(data)["f"] + 0.1
    for k in outages:
        after = case.without_branch(k).to_dict()
        after["gen"][:, 1] = secure[m.base].generators.p_mw
        after["gen"][:, 5] = secure[m.out[k]].buses.vm_pu[:3]
        flows = pypower_flow(after)["branch"]
        worst = max(worst, (np.hypot(flows[:, [13, 15]], flows[:, [14, 16]]).T / flows[:, 5]).max())
    assert worst == pytest.approx(1, abs=1e-6)


def test_scenarios_share_a_dispatch_on_mixed_physics(case9, surrogate9):
    def shared(surrogates):
        m = pyo.ConcreteModel()
        m.s = pyo.Block(range(3))
        for k, level in enumerate((0.85, 0.95, 1.05)):
            m.s[k].opf = rpf.OptimalPowerFlow(
                case9.scale_loads(level), surrogate=surrogates[k], objective=False
            )
        m.same = pyo.Constraint(
            [1, 2], [2, 3], rule=lambda m, k, g: m.s[k].opf.gen_p[g] == m.s[0].opf.gen_p[g]
        )
        m.cost = pyo.Objective(expr=sum(s.opf.cost for s in m.s.values()) / 3)
        return m

    exact = solved(shared([None] * 3))
    for surrogates in ([surrogate9] * 3, [surrogate9, None, surrogate9]):
        result = solved(m := shared(surrogates), polish=True)
        assert result.unpolished.check.ok
        assert result.unpolished.cost == pytest.approx(exact.cost, rel=1e-4)
        assert result.cost == pytest.approx(exact.cost, rel=1e-7)
    assert result.unpolished[m.s[1].opf].check is None


def test_load_shedding(case9):
    heavy = case9.scale_loads(2.4)
    m = model_of(opf := rpf.OptimalPowerFlow(heavy, objective=False))
    m.shed = pyo.Var(opf.loads, bounds=(0, 1), initialize=0)
    m.served = pyo.ConstraintList()
    for load in (*opf.load_p.values(), *opf.load_q.values()):
        m.served.add(load == load.value * (1 - m.shed[load.index()]))
        load.unfix()
    m.cost = pyo.Objective(
        expr=opf.cost + 1e5 * sum(opf.load_p[b].value * m.shed[b] for b in opf.loads)
    )
    result = solved(m)
    assert 0 < 2.4 * 315 - result.buses.load_p_mw.sum() < 100
    data = at_loads(heavy, result)
    data["gen"][:, 1], data["gen"][:, 5] = result.generators.p_mw, result.buses.vm_pu[:3]
    assert pypower_flow(data)["gen"][0, 1] == pytest.approx(result.generators.p_mw[1], abs=1e-5)
    assert result.violations.empty


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_an_emission_caps_price_is_the_tax_that_does_the_same(case9, surrogate):
    rates = np.array([0.4, 1.0, 0.2])  # t/MWh
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate))
    m.cap = pyo.Constraint(
        expr=sum(100 * r * m.grid.gen_p[g + 1] for g, r in enumerate(rates)) <= 170
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result, data = solved(m), case9.to_dict()
    assert m.dual[m.cap] < -1
    data["gencost"][:, 5] -= m.dual[m.cap] * rates
    np.testing.assert_allclose(result.generators.p_mw, pypower_opf(data)["gen"][:, 1], atol=0.02)


@pytest.mark.parametrize("level", [1.005, 1.15])
def test_a_policy_with_a_dead_band_and_volt_var(case9, surrogate9, level):
    def policy(b):
        f = b.frequency - 1
        beyond = pyo.Expr_if(f < -0.001, f + 0.001, pyo.Expr_if(f > 0.001, f - 0.001, 0))
        return {
            "gen_p[2]": b.setpoint["gen_p[2]"] - 75 * beyond,
            "load_q[9]": b.setpoint["load_q[9]"] + 2 * (b.vm[9] - 1),
        }

    case = case9.scale_loads(level)
    exact, learned = (
        solved(rpf.QuasiSteadyState(case, policy=policy, surrogate=s)) for s in (None, surrogate9)
    )
    f, power = exact.frequency_pu - 1, exact.generators.p_mw
    assert (f < -0.001) == (level > 1.1)
    assert power[2] == pytest.approx(163 - 7500 * min(f + 0.001, 0))
    assert power[3] == pytest.approx(85 - 270 * f / 0.04)
    assert exact.buses.load_q_mvar[9] == pytest.approx(
        50 * level + 200 * (exact.buses.vm_pu[9] - 1)
    )
    assert np.abs(rpf.residual(case, exact.voltages, exact.controls)).max() < 1e-8
    assert learned.frequency_pu == pytest.approx(exact.frequency_pu, abs=1e-6)


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_clone_pprint_and_deactivation(case9, surrogate):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate))
    m.other = rpf.PowerFlow(case9.scale_loads(9))
    m.other.deactivate()
    first, copy = solved(m), m.clone()
    copy.grid.set_controls({"load_p[5]": 1.1})
    fresh = rpf.OptimalPowerFlow(case9, surrogate=surrogate, controls={"load_p[5]": 1.1})
    assert solved(copy).cost == pytest.approx(solved(fresh).cost, rel=1e-8)
    assert pyo.value(m.grid.cost) == pytest.approx(first.cost) == solved(m).cost
    m.pprint(text := io.StringIO())
    assert "kcl_real" in text.getvalue()


def test_two_objectives_get_advice(case9):
    m = model_of(rpf.OptimalPowerFlow(case9))
    m.second = rpf.OptimalPowerFlow(case9)
    with pytest.raises(rpf.InputError, match="objective=False"):
        rpf.solve(m)

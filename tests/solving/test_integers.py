"""Integer variables, against enumeration and dynamic programming."""

import io
import itertools
import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import ROOT, pypower_opf, solved

import rpf_opt as rpf

commitment = runpy.run_path(ROOT / "benchmarks" / "integers.py")["commitment"]
METHODS = ["rpf_bonmin", "rpf_highs"]


def siting():
    """Three capacitors of 450 kvar on the 33-bus feeder, for the least losses in kW."""
    case, m = rpf.load_case("case33bw"), pyo.ConcreteModel()
    m.opf = rpf.OptimalPowerFlow(case, objective=False, decide=["gen_p", "gen_vref", "load_q"])
    m.site = pyo.Var(m.opf.loads, within=pyo.Binary)
    demand = dict(zip(m.opf.loads, case.loads.q, strict=True))
    m.net = pyo.Constraint(
        m.opf.loads, rule=lambda m, k: m.opf.load_q[k] + 0.045 * m.site[k] == demand[k]
    )
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.site.values()) <= 3)
    m.kw = pyo.Objective(expr=1e4 * m.opf.gen_p[1] - 3715)
    return m


def test_siting(capfd):
    assert solved(siting(), solver="rpf_highs").objective == pytest.approx(136.8337, rel=5e-3)
    result = solved(m := siting(), solver="auto")
    assert result.objective == pytest.approx(136.8337, abs=1e-3)
    assert [k for k in m.site if m.site[k].value == 1] == [12, 30, 31]
    assert all(v.is_binary() and not v.fixed and v.value in (0, 1) for v in m.site.values())
    assert 130 < result.relaxation < result.objective and not result.timed_out
    assert "need not be the global optimum" in result.message and result.rho < 1e-16
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", METHODS)
def test_stepped_taps_on_a_feeder_equal_enumeration(method):
    plain = rpf.load_case("case33bw").with_zip_loads((0.5, 0.2, 0.3))
    case = plain.with_tap(6, 0.9, 1.1, step=0.025).with_tap(25, 0.9, 1.1, step=0.025)
    case = case.with_shunt(30, 0, 0.15, step=0.05)
    taps = np.linspace(0.9, 1.1, 9)
    rows = np.tile(case.controls, (324, 1))
    rows[:, -3:] = list(itertools.product(taps, taps, [0, 0.05, 0.1, 0.15]))
    flows = rpf.solve_batch(case, rows, hold_voltage=True)
    vm = flows.voltages[:, :33]
    power = np.where(
        (vm.min(axis=1) >= 0.9) & (vm.max(axis=1) <= 1.1), flows.controls[:, 0], np.inf
    )
    result = solved(rpf.OptimalPowerFlow(case), solver=method)
    np.testing.assert_allclose(result.controls[-3:], rows[power.argmin(), -3:], atol=1e-8)
    assert result.controls[0] == pytest.approx(power.min(), abs=1e-7)


@pytest.mark.parametrize(("hours", "startup"), [(4, 1), (14, 0.05)])
def test_three_units_equal_dynamic_programming(case9, hours, startup):
    data = case9.to_dict()
    data["gencost"][:, 1] *= startup
    data["gencost"][:, 6] *= 2
    states = [np.array(each) for each in itertools.product((0, 1), repeat=3)][1:]

    def dispatch(level, on):
        edited = rpf.load_case(data).scale_loads(level).to_dict()
        edited["gen"][:, 7] = on
        result = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case(edited)), "rpf_ipopt")
        return np.inf if result.cost is None else result.cost

    levels = np.round(0.75 + 0.25 * np.sin(2 * np.pi * np.arange(hours) / hours), 12)
    running = {level: [dispatch(level, on) for on in states] for level in set(levels)}
    switching = np.array([[(b > a) @ data["gencost"][:, 1] for b in states] for a in states])
    least = np.where(np.eye(7), 0, np.inf)  # by the state before the day, and the present one
    for level in levels:
        least = (least[:, :, None] + switching).min(axis=1) + running[level]
    result = solved(m := commitment(rpf.load_case(data), hours), solver="auto")
    assert result.objective == pytest.approx(least.diagonal().min(), rel=1e-6)
    assert {v.value for v in m.on.values()} == {0, 1}


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_sees_the_rounds(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("rpf_opt.nlp.progress.QUIET_SECONDS", 0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.goal = pyo.Objective(expr=(m.x - 0.4) ** 2)
    assert solved(m, solver="rpf_highs").objective == pytest.approx(0.16)
    shown = stream.getvalue()
    assert ("s, round 1, no solution yet" in shown and shown.endswith(" \r")) == terminal
    assert bool(shown) == terminal


def switchable(m, gen_p, on):
    """Generator 2 of case9 may stop, and save 2500 $/h."""
    gen_p.setlb(0)
    m.rules.add(gen_p >= 0.1 * on)
    m.rules.add(gen_p <= 3 * on)
    return 2500 * on


@pytest.mark.parametrize("method", METHODS)
def test_on_a_surrogate_and_polished(case9, method):
    m = pyo.ConcreteModel()
    m.opf = rpf.OptimalPowerFlow(case9, surrogate="case9", objective=False)
    m.blocks = pyo.Var(within=pyo.NonNegativeIntegers)
    m.size = pyo.Constraint(expr=m.opf.gen_p[2] == 0.25 * m.blocks)
    m.saving = pyo.Objective(expr=-m.opf.cost, sense=pyo.maximize)
    result = solved(m, solver=method, polish=True)
    data = case9.to_dict()
    data["gen"][1, 8:10] = 125
    assert m.blocks.value == 5 and result.unpolished.check.ok
    assert result.cost == pytest.approx(pypower_opf(data)["f"], rel=1e-6)
    assert result.relaxation == pytest.approx(-5296.69, abs=0.01)


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_in_a_schedule(case9, surrogate):
    m = pyo.ConcreteModel()
    m.plan = rpf.Schedule(case9, {"load_scale": [0.6, 1.1]}, surrogate=surrogate, objective=False)
    m.on, m.rules = pyo.Var(m.plan.periods, within=pyo.Binary), pyo.ConstraintList()
    idle = sum(switchable(m, m.plan.gen_p[t, 2], m.on[t]) for t in m.plan.periods)
    m.cost = pyo.Objective(expr=m.plan.cost + idle)
    result = solved(m, solver="auto")
    off = case9.scale_loads(0.6).to_dict()
    off["gen"][1, 8:10] = 0
    expected = pypower_opf(off)["f"] + pypower_opf(case9.scale_loads(1.1).to_dict())["f"]
    assert [m.on[t].value for t in m.on] == [0, 1]
    assert result.cost == pytest.approx(expected, rel=1e-4)


def test_steps_in_schedules_scenarios_and_secure_opfs(case9):
    case = case9.with_tap(2, 0.9, 1.1, step=0.04).with_shunt(9, 0, 0.6, step=0.2)
    table = pd.DataFrame({"load_scale": [0.6, 1.2]})
    each = rpf.solve_scenarios(case, table, "opf")
    plan = solved(rpf.Schedule(case, table), solver="auto")
    assert plan.cost == pytest.approx(each.cost.sum(), rel=1e-6)
    secure = solved(rpf.SecureOptimalPowerFlow(case), solver="auto")
    assert not secure.outages.violations[secure.outages.status == "solved"].any()
    for controls in (*plan.controls, secure.controls):
        positions = (controls[-2:] - [0.9, 0]) / [0.04, 0.2]
        np.testing.assert_allclose(positions, positions.round(), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_no_integer_point_is_never_solved(case9, method):
    m = pyo.ConcreteModel()
    m.opf = rpf.OptimalPowerFlow(case9)
    m.k = pyo.Var(within=pyo.Integers, bounds=(0, 3), initialize=2)
    m.size = pyo.Constraint(expr=m.opf.gen_p[2] == m.k)
    m.opf.gen_p[2].bounds = 1.2, 1.8
    result = rpf.solve(m, method)
    assert (result.status, result.cost, m.k.value) == ("infeasible", None, 2)
    assert result.buses.empty and result.relaxation == pytest.approx(5296.69, abs=0.01)
    m.opf.gen_p[2].bounds = 3.2, 3.4
    assert "even with the integers relaxed" in rpf.solve(m, method).message


def test_a_time_limit_gives_the_best_point_so_far(monkeypatch):
    """On a clock that stands still until the first integer point is checked."""
    from rpf_opt.nlp.integers import search

    now, consider = [0.0], search.Search.consider

    def considered(self, x):
        found = consider(self, x)
        now[0] = 1e9 * (self.best is not None)
        return found

    monkeypatch.setattr(search.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(search.Search, "consider", considered)
    result = solved(m := siting(), solver="rpf_highs", time_limit=600)
    assert result.timed_out and "time limit" in result.message and result.to_dict()["timed_out"]
    assert sum(v.value for v in m.site.values()) == 3 and result.rho < 1e-16


def test_a_time_limit_before_any_point_is_a_failure():
    result = rpf.solve(siting(), time_limit=1e-6)
    assert result.status == "failed" and result.timed_out and result.objective is None


def test_a_linear_model_and_the_refusal_by_ipopt():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.NonNegativeIntegers)
    m.room = pyo.Constraint(expr=6 * m.x[1] + 4 * m.x[2] <= 2500)
    m.other = pyo.Constraint(expr=m.x[1] + 2 * m.x[2] <= 601)
    m.value = pyo.Objective(expr=5 * m.x[1] + 4 * m.x[2], sense=pyo.maximize)
    best = max(5 * a + 4 * min((2500 - 6 * a) // 4, (601 - a) // 2) for a in range(417))
    assert solved(m, solver="auto").objective == pytest.approx(best)
    with pytest.raises(rpf.InputError, match="integer"):
        rpf.solve(m, "rpf_ipopt")

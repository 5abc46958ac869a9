"""A modeller's own powers at buses. The right answers are those of the same load in the case."""

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import pypower_opf, solved
from meters import readings

import rpf_opt as rpf

DAY = {"load_scale": [0.8, 1.0, 1.1]}


def with_load(case, bus, p, q=0.0):
    data = case.to_dict()
    data["bus"][bus - 1, 2:4] += case.base_mva * p, case.base_mva * q
    return rpf.load_case(data)


def electrolyser(case, bus, value=2600.0, **options):
    """It draws up to 0.4 p.u., and its hydrogen is worth less the more that it makes."""
    m = pyo.ConcreteModel()
    m.draw = pyo.Var(bounds=(0, 0.4), initialize=0.1)
    task = options.pop("task", rpf.OptimalPowerFlow)
    m.grid = task(case, injections={bus: (-m.draw, -0.2 * m.draw)}, objective=False, **options)
    m.goal = pyo.Objective(expr=m.grid.cost - value * m.draw + 500 * m.draw**2)
    return m


@pytest.mark.parametrize(
    "task", [rpf.ResidualPowerFlow, rpf.PowerFlow, rpf.QuasiSteadyState, rpf.OptimalPowerFlow]
)
@pytest.mark.parametrize("bus", [5, 6])
def test_a_constant_is_the_same_load_in_the_case(case9, task, bus):
    right = solved(task(with_load(case9, bus, 0.3, 0.1).with_k_v(case9.generators.k_v)))
    result = solved(task(case9, injections={bus: (-0.3, -0.1)}))
    assert result.voltages == pytest.approx(right.voltages, abs=1e-6)
    assert result.injectors[["bus", "p_mw", "q_mvar"]].iloc[0].tolist() == pytest.approx(
        [bus, -30, -10]
    )


def test_a_decided_draw_has_pypowers_cost_and_stops_at_its_price(case9):
    m = electrolyser(case9, bus=6)
    result, draw = solved(m), m.draw.value
    assert 0.01 < draw < 0.39
    right = pypower_opf(with_load(case9, 6, draw, 0.2 * draw).to_dict())
    assert result.cost == pytest.approx(right["f"], rel=1e-6)
    price = result.buses.lmp[6] + 0.2 * result.buses.lmp_q[6]
    assert 100 * price == pytest.approx(2600 - 1000 * draw, rel=1e-5)


def test_a_surrogate_follows_it_through_the_buses_load_and_the_polish_is_exact(case9):
    right = solved(exact := electrolyser(case9, bus=5))
    m = electrolyser(case9, bus=5, surrogate="case9")
    result = solved(m, polish=True)
    assert result.unpolished.check.ok
    assert result.unpolished.objective == pytest.approx(right.objective, rel=1e-4)
    assert result.unpolished.buses.lmp[5] == pytest.approx(right.buses.lmp[5], rel=1e-2)
    assert m.draw.value == pytest.approx(exact.draw.value, abs=1e-6)
    through_omlt = solved(electrolyser(case9, bus=5, surrogate="case9"), omlt=True)
    assert through_omlt.objective == pytest.approx(result.unpolished.objective, rel=1e-7)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_it_holds_after_each_outage(case9, method):
    m = electrolyser(case9, bus=6, task=rpf.SecureOptimalPowerFlow, voltage_margin=0.02)
    result = solved(m, method=method)
    loaded = with_load(case9, 6, m.draw.value, 0.2 * m.draw.value).with_k_v(case9.generators.k_v)
    right = solved(rpf.SecureOptimalPowerFlow(loaded, voltage_margin=0.02))
    assert result.cost == pytest.approx(right.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "surrogate"), [("full", None), ("reduced", None), ("reduced", "case9")]
)
def test_a_schedule_moves_a_flexible_draw_to_its_cheap_periods(case9, method, surrogate):
    m = pyo.ConcreteModel()
    m.draw = pyo.Var(range(3), bounds=(0, 0.3), initialize=0.1)
    m.enough = pyo.Constraint(expr=sum(m.draw.values()) == 0.4)
    m.plan = rpf.Schedule(case9, DAY, injections={5: lambda t: -m.draw[t]}, surrogate=surrogate)
    result = solved(m, method=method)
    draws = [each.value for each in m.draw.values()]
    assert draws == pytest.approx([0.3, 0.1, 0.0], abs=1e-5)
    cases = (
        with_load(case9.scale_loads(s), 5, p) for s, p in zip(*DAY.values(), draws, strict=True)
    )
    right = sum(pypower_opf(case.to_dict())["f"] for case in cases)
    assert result.cost == pytest.approx(right, rel=1e-6)
    assert result.injectors.p_mw.tolist() == pytest.approx([-30, -10, 0], abs=1e-3)


def test_each_way_to_give_a_value_for_each_period_is_the_same(case9):
    m, values = pyo.ConcreteModel(), [-0.1, 0.0, -0.2]
    m.power = pyo.Param(range(3), initialize=dict(enumerate(values)), mutable=True)
    ways = values, np.array(values), dict(enumerate(values)), values.__getitem__, m.power
    costs = [solved(rpf.Schedule(case9, DAY, injections={6: way})).cost for way in ways]
    rolled = rpf.solve_rolling(case9, DAY, window=2, step=1, injections={6: values})
    assert [*costs, rolled.cost] == pytest.approx([costs[0]] * 6, rel=1e-8)
    assert costs[0] > solved(rpf.Schedule(case9, DAY)).cost + 500


def test_a_changed_parameter_counts_in_the_next_solve(case9):
    m = pyo.ConcreteModel()
    m.power = pyo.Param(initialize=0.0, mutable=True)
    m.flow = rpf.PowerFlow(case9, injections={6: m.power})
    before = solved(m).slack_mw
    m.power = -0.3
    assert solved(m).slack_mw - before == pytest.approx(30, abs=1.5)


def test_a_state_estimate_finds_an_unknown_injection(case9):
    meters = readings(solved(rpf.PowerFlow(case9, injections={6: -0.25})), seed=0)
    m = pyo.ConcreteModel()
    m.unknown = pyo.Var(initialize=0.0)
    m.grid = rpf.StateEstimation(case9, meters[meters.type != "p_mw"], injections={6: m.unknown})
    solved(m)
    assert m.unknown.value == pytest.approx(-0.25, abs=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"injections": {99: 0.1}}, "no bus 99"),
        ({"injections": {6: 0.1}, "surrogate": "case9"}, "bus 6"),
        ({"injections": {5: "0.1"}}, "a number or a Pyomo expression"),
        ({"injections": {5: np.nan}}, "bus 5"),
        ({"injections": {5: (1, 2, 3)}}, "bus 5"),
        ({"injections": [0.1]}, "must be {bus: p}"),
    ],
)
def test_a_bad_injection_is_refused_by_name(case9, options, words):
    with pytest.raises(rpf.InputError, match=words):
        rpf.OptimalPowerFlow(case9, **options)
    with pytest.raises(rpf.InputError, match=words):
        rpf.Schedule(case9, DAY, **options)


def test_a_bus_without_a_load_points_to_injections(case9):
    with pytest.raises(rpf.InputError, match="injections"):
        rpf.OptimalPowerFlow(case9).control("load_p[6]")


def test_a_plant_is_sampled_in_its_own_range(case9):
    plant = rpf.PowerInjector(0.1, ranges={"p": (0.0, 0.8)})
    data = rpf.generate_dataset(case9.with_injector(plant, bus=6, name="wind"), 60)
    powers = data.controls[:, data.case.control_names.index("wind.p")]
    assert 0 <= powers.min() < 0.1 and 0.7 < powers.max() <= 0.8

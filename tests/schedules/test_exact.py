"""Exact schedules against PYPOWER, a linear program and a published cost."""

import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import ROOT, executable, model_of, pypower_opf, solved
from scipy.optimize import linprog

import rpf_opt as rpf

PRICES = [30.0, 12.0, 55.0, 80.0, 20.0, 64.0]
LOADS = [40.0, 35.0, 60.0, 70.0, 30.0, 55.0]


def two_buses(**battery):
    """A line without losses, so that the schedule is a linear program."""
    data = {
        "baseMVA": 100.0,
        "version": "2",
        "bus": [
            [k, kind, pd, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9]
            for k, kind, pd in [(1, 3, 0), (2, 1, 50)]
        ],
        "gen": [[1, 50, 0, 99, -99, 1, 100, 1, 200, -200]],
        "branch": [[1, 2, 0, 0.02, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
    }
    case = rpf.load_case(
        {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in data.items()}
    )
    return case.with_injector(rpf.Battery(0.2, 0.5, **battery), bus=2, name="b")


def by_linear_program(hours, efficiency, start):
    """In MW and MWh. The unknowns are charge, discharge and energy."""
    n, value = len(PRICES), hours * np.array(PRICES)
    step = np.eye(n) - np.roll(np.eye(n), -1, axis=1)
    first, bounds = np.zeros(n), [(0, 20)] * 2 * n + [(0, 50)] * n
    if start is not None:
        step[0, -1], first[0], bounds[-1] = 0, 50 * start, (50 * start, 50)
    rows = np.hstack([-efficiency * np.diag(hours), np.diag(hours) / efficiency, step])
    best = linprog(np.r_[value, -value, np.zeros(n)], A_eq=rows, b_eq=first, bounds=bounds)
    return best.fun + value @ LOADS


@pytest.mark.parametrize(
    ("hours", "efficiency", "start"),
    [(1, 1, None), (0.5, 0.9, None), ([1, 2, 0.25, 1, 3, 1], 0.8, 0.4), (2, 1, 1.0)],
)
def test_a_battery_earns_what_a_linear_program_finds(hours, efficiency, start):
    table = pd.DataFrame({"price[1]": PRICES, "load_p_mw[2]": LOADS})
    case = two_buses(efficiency=efficiency, start=start)
    model = model_of(rpf.Schedule(case, table, hours=hours))
    result = solved(model)
    expected = by_linear_program(np.ones(6) * hours, efficiency, start)
    assert result.cost == pytest.approx(expected, rel=1e-7)
    assert result.periods.cost.sum() == pytest.approx(pyo.value(model.grid.cost))
    np.testing.assert_allclose(result.lmp[2], PRICES, rtol=1e-6)
    assert result.energy_mwh.b[3] == pytest.approx(100 * model.grid.energy[3, "b"].value)


def test_a_battery_never_burns_energy_at_a_negative_price():
    table = pd.DataFrame({"price[1]": [-50.0, -40.0, -60.0, -30.0, 20.0]})
    model = model_of(rpf.Schedule(two_buses(efficiency=0.8, start=1.0), table))
    result = solved(model)
    assert "charging and discharging at once" in result.message
    power = result.injectors.p_mw.to_numpy()
    change = np.diff(np.r_[50.0, result.energy_mwh.b])
    np.testing.assert_allclose(change, np.where(power > 0, -power / 0.8, -power * 0.8), atol=1e-3)
    assert [each.ub for each in model.grid.discharge.values()] == [0.2] * 5


@pytest.mark.parametrize("name", ["case9", "case30"])
def test_uncoupled_periods_are_pypowers_opfs(name):
    case, scales = rpf.load_case(name), [0.8, 1.0, 0.9]
    available = [np.nan, 30.0, 20.0]
    table = pd.DataFrame(
        {"load_scale": scales, "gen_p_max_mw[2]": [case.generators.p_max[1] * 100, *available[1:]]}
    )
    result = solved(model_of(rpf.Schedule(case, table, hours=2)))
    for t, scale in enumerate(scales):
        data = case.scale_loads(scale).to_dict()
        data["gen"][1, 8] = table["gen_p_max_mw[2]"][t]
        answer = pypower_opf({k: v for k, v in data.items() if k not in ("branch_g", "k_v")})
        assert result[t].cost == pytest.approx(answer["f"], rel=2e-5)
        assert result.periods.cost[t] == pytest.approx(2 * answer["f"], rel=2e-5)
        np.testing.assert_allclose(result[t].buses.lmp, answer["bus"][:, 13], rtol=5e-3)


def test_a_price_replaces_a_piecewise_cost_in_its_period_alone(tmp_path):
    table = tmp_path / "periods.csv"
    table.write_text("hour,price[2]\n1,\n2,0\n")
    result = solved(model_of(rpf.Schedule(rpf.load_case("case30pwl"), table)))
    assert result[0].cost == pytest.approx(5835.07, abs=0.01)  # MATPOWER's
    assert result[1].generators.p_mw[2] == pytest.approx(80.0, abs=1e-4)


def test_ramps_hold_and_cost_what_blocks_tied_by_hand_cost(case9):
    scales, hours = [0.7, 1.0, 1.05, 0.8], [1, 1, 0.5, 2]
    table = pd.DataFrame({"load_scale": scales})
    result = solved(model_of(rpf.Schedule(case9, table, hours=hours, ramp={2: 0.02, 3: 0.05})))
    model = pyo.ConcreteModel()
    model.t = pyo.Block(
        range(4),
        rule=lambda _, t: rpf.OptimalPowerFlow(case9.scale_loads(scales[t]), objective=False),
    )
    model.ramps = pyo.ConstraintList()
    for t in (1, 2, 3):
        for g, most in ((2, 0.02 * 3.0 * hours[t]), (3, 0.05 * 2.7 * hours[t])):
            model.ramps.add((-most, model.t[t].gen_p[g] - model.t[t - 1].gen_p[g], most))
    model.cost = pyo.Objective(expr=sum(h * model.t[t].cost for t, h in enumerate(hours)))
    assert result.cost == pytest.approx(solved(model).objective, rel=1e-7)
    assert result.generators.p_mw.unstack()[2].diff()[1] == pytest.approx(6.0, abs=1e-4)


def test_the_533_bus_feeder_costs_the_reference_figure():
    study = runpy.run_path(str(ROOT / "benchmarks" / "feeder533.py"))
    result = solved(model_of(rpf.Schedule(study["study"]()[0], study["table"](24))))
    assert result.cost == pytest.approx(14762.478, abs=1e-3)


def test_another_solver_gives_the_same_answer_and_prices(feeder, day):
    ours, theirs = (
        solved(model_of(rpf.Schedule(feeder, day[16:22])), solver=solver)
        for solver in ("rpf_ipopt", executable())
    )
    assert theirs.cost == pytest.approx(ours.cost, rel=1e-7)
    np.testing.assert_allclose(theirs.lmp, ours.lmp, rtol=1e-4)


def test_prices_are_in_dollars_under_any_weight_and_beside_other_blocks(case9):
    table = pd.DataFrame({"load_scale": [0.85, 1.05]})
    model = pyo.ConcreteModel()
    model.s = pyo.Block(
        [0, 1], rule=lambda *_: rpf.Schedule(case9, table, hours=3, objective=False)
    )
    model.opf = rpf.OptimalPowerFlow(case9, objective=False)
    goal = 0.2 * model.s[0].cost + 0.7 * model.s[1].cost + 0.1 * model.opf.cost
    model.goal = pyo.Objective(expr=-goal, sense=pyo.maximize)
    result = solved(model)
    for part in model.s.values():
        np.testing.assert_allclose(result[part].lmp[5], [21.49, 26.18], atol=0.01)
    assert result[model.opf].buses.lmp[5] == pytest.approx(25.00, abs=0.01)
    assert result.cost == pytest.approx(2 * result[model.s[0]].cost + 5296.69, abs=0.01)
    with pytest.raises(rpf.InputError, match="several blocks"):
        _ = result.periods
    assert "s[1]" in str(result) and set(result.to_dict()["blocks"]) == {"s[0]", "s[1]", "opf"}


def test_labels_reach_the_table_of_periods(feeder, day):
    result = solved(model_of(rpf.Schedule(feeder, day[:3])))
    assert result.periods.time.tolist() == day.time[:3].tolist()
    assert result.controls.shape == (3, len(feeder.control_names))
    np.testing.assert_array_equal(result.voltages[-1], result[2].voltages)
    assert np.abs(rpf.residual(feeder, result.voltages, result.controls)).max() < 1e-8
    with pytest.raises(IndexError, match="0 to 2"):
        result[3]


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({}, {"hours": [1, 2]}, "one for each of the 3 periods"),
        ({}, {"hours": 0}, "hours must be above 0"),
        ({}, {"ramp": -0.1}, "must not be negative"),
        ({}, {"ramp": {7: 0.1}}, "no generator 7"),
        ({}, {"ramp": [0.1]}, "1 values of ramp for 3 generators"),
        ({}, {"decide": ["gen_P"]}, "Did you mean gen_p"),
        ({"price[9]": 1.0}, {}, r"nothing for the column price\[9\]"),
        ({"gen_p_max_mw[2]": -1.0}, {}, "must not be negative"),
        ({"price[1]": ["1", "dear", "3"]}, {}, "dear"),
    ],
)
def test_bad_input_names_its_cause(case9, columns, options, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.Schedule(case9, pd.DataFrame({"load_scale": [1, 0.9, 1], **columns}), **options)


def test_a_generator_without_a_cost_or_a_price_is_refused():
    with pytest.raises(rpf.InputError, match=r"no gencost.*price\[1\]"):
        rpf.Schedule(two_buses(), pd.DataFrame({"load_scale": [1.0]}))


@pytest.mark.parametrize(
    "options", [{"power": 0}, {"energy": -1}, {"efficiency": 95}, {"start": 2}, {"reactive": -1}]
)
def test_a_battery_refuses_impossible_ratings(options):
    with pytest.raises(rpf.InputError, match=next(iter(options))):
        rpf.Battery(**{"power": 1, "energy": 1, **options})

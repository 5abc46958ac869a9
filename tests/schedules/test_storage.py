"""Storage, sizing and a rolling horizon. The costs are those of the same models written out as an
OPF block to a period, with a plain injector and the battery's rules as the user's constraints."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf
from rpf_opt.cli import main

DAY = pd.DataFrame(
    {
        "load_scale": [0.6, 0.55, 0.8, 0.95, 0.9, 1.0, 1.1, 0.8],
        "price[1]": [8, 5, 24, 30, 12, 28, 45, 20],
    }
)
PLAIN = {"power": 0.3, "energy": 1.2, "efficiency": 0.95}
WORN = PLAIN | {
    "charge_power": 0.2,
    "charge_efficiency": 0.9,
    "least": 0.1,
    "loss": 0.01,
    "wear": 2,
}
FLEET = {"power": 0.0, "charge_power": 0.25, "energy": 1.5, "efficiency": 0.9}
TRIPS = {
    "store.available": [1, 1, 0.2, 0.2, 0.4, 0.2, 0.8, 1],
    "store.drain_mw": [0, 0, 15, 5, 5, 15, 0, 0],
    "store.least": [0, 0.9, 0, 0, 0, 0, 0, 0],
}


def grid(unit):
    return rpf.load_case("case9").with_injector(rpf.Battery(**unit), bus=5, name="store")


@pytest.fixture(scope="module")
def network():
    return rpf.train(grid(PLAIN), periods=DAY, features="linear", samples=500, progress=False)


@pytest.fixture(params=["full", "reduced", "surrogate"])
def route(request, network):
    """The options of the Schedule, and those of solve."""
    if request.param == "surrogate":
        return {"hours": 3, "surrogate": network}, {}
    return {"hours": 3}, {"method": request.param}


def priced(plan):
    m = pyo.ConcreteModel()
    m.plan = plan
    plan.battery_power.unfix(), plan.battery_energy["store"].unfix()
    plan.objective.expr += 2000 * plan.battery_power["store"] + 1500 * plan.battery_energy["store"]
    return m


@pytest.mark.parametrize(
    ("unit", "table", "cost"),
    [(PLAIN, DAY, 104589.124), (WORN, DAY, 106237.767), (FLEET, DAY.assign(**TRIPS), 109982.206)],
)
def test_each_kind_of_storage_has_its_cost(route, unit, table, cost):
    result = rpf.solve(rpf.Schedule(grid(unit), table, **route[0]), **route[1])
    assert result.cost == pytest.approx(cost, abs=2e-3)


def test_sizing(route):
    m = priced(rpf.Schedule(grid(PLAIN), DAY, **route[0]))
    result = rpf.solve(m, **route[1])
    assert result.objective == pytest.approx(103895.014, abs=2e-3)
    sizes = m.plan.battery_power["store"].value, m.plan.battery_energy["store"].value
    assert sizes == pytest.approx((1.1522, 5.8699), abs=1e-4)


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_sized_on_its_own_and_by_any_solver(copy):
    first = pyo.ConcreteModel()
    first.plan = rpf.Schedule(grid(PLAIN), DAY, hours=3)
    second = copy(first)
    second.del_component(plan := second.plan)
    pyo.assert_optimal_termination(pyo.SolverFactory("rpf_ipopt").solve(m := priced(plan)))
    assert pyo.value(m.plan.objective) == pytest.approx(103895.014, abs=2e-2)
    assert rpf.solve(first).cost == pytest.approx(104589.124, abs=2e-3)


@pytest.mark.parametrize("unit", [WORN | {"start": 0.4}, {"power": 0.3, "energy": 1.2}])
@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_size_fixed_at_another_value_is_that_battery(unit, factor):
    table = DAY.assign(**{"store.available": TRIPS["store.available"]})
    plan = rpf.Schedule(grid(unit), table, hours=3)
    plan.battery_power["store"].fix(0.3 * factor)
    plan.battery_energy["store"].value = 1.2 * factor
    other = grid(unit | {"power": 0.3 * factor, "energy": 1.2 * factor})
    assert rpf.solve(plan).cost == pytest.approx(
        rpf.solve(rpf.Schedule(other, table, hours=3)).cost
    )


def test_a_users_bound_outlives_sizing():
    plan = rpf.Schedule(grid(PLAIN), DAY, hours=3)
    plan.energy[1, "store"].setub(1.0)
    assert rpf.solve(priced(plan)).energy_mwh.store[1] == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize(
    ("drain", "words"),
    [
        # It holds 150 MWh, takes in 13.5 in each period, and gives up 45 and then 270.
        ([0, 0, 15, 90, 5, 15, 0, 0], "the battery store lacks 138 MWh in period 3"),
        ([0, 0, -80, 0, 0, 0, 0, 0], "the battery store overflows by 225 MWh in period 2"),
    ],
)
def test_an_impossible_trip_is_named(route, drain, words):
    table = DAY.assign(**TRIPS | {"store.drain_mw": drain})
    result = rpf.solve(rpf.Schedule(grid(FLEET), table, **route[0]), **route[1])
    assert result.status == "infeasible" and words in result.message


@pytest.mark.parametrize(("column", "value"), [("least", 1.2), ("least", -1), ("available", 80)])
def test_a_share_out_of_range_is_named(column, value):
    table = DAY.assign(**{f"store.{column}": [0, 0, value, 0, 0, 0, 0, 0]})
    with pytest.raises(rpf.InputError, match=f"period 2: store.{column} is {value}"):
        rpf.Schedule(grid(PLAIN), table)


@pytest.mark.parametrize(
    "wrong",
    [{"power": 0}, {"least": 1.1}, {"loss": 1}, {"wear": -1}, {"charge_efficiency": 0}],
)
def test_a_battery_refuses_what_cannot_be(wrong):
    with pytest.raises(rpf.InputError, match=f"a battery's {next(iter(wrong))} must be"):
        rpf.Battery(**PLAIN | wrong)


@pytest.mark.parametrize(
    "text",
    [
        "power_mw,charge_power_mw,efficiency,charge_efficiency,least,loss,wear|30,20,.95,.9,.1,.01,2",
        "P discharge (kW),P charge (kW),eta_out,eta_in,soc_min,self_discharge,Wear ($/MWh)"
        "|30000,20000,95%,90%,10%,1%,2",
        "p_max_mw,max_charge_mw,efficiency_dispatch,efficiency_store,min_e_mwh,"
        "self-discharge_percent_per_day,degradation_cost_per_kwh|30,20,.95,.9,12,21.432186,0.002",
    ],
)
def test_the_table_of_batteries_takes_the_usual_headings(tmp_path, capsys, text):
    header, row = text.split("|")
    (tmp_path / "b.csv").write_text(f"name,bus,energy_mwh,{header}\nstore,5,120,{row}\n")
    DAY.to_csv(tmp_path / "p.csv")
    files = ["--periods", str(tmp_path / "p.csv"), "--batteries", str(tmp_path / "b.csv")]
    assert main(["schedule", "case9", *files, "--hours", "3"]) == 0
    assert "cost 106237.767" in capsys.readouterr().out


@pytest.mark.parametrize("start", [0.5, None])
def test_rolling(route, start):
    case = grid(PLAIN | {"start": start})
    result = rpf.solve_rolling(case, DAY, window=3, step=2, **route[0], **route[1])
    assert result.cost == pytest.approx(105712.088, abs=2e-3)
    power = result.injectors.p_mw.to_numpy()
    drawn = 3 * power * np.where(power > 0, 1 / 0.95, 0.95)
    assert result.energy_mwh.store.to_numpy() == pytest.approx(60 - drawn.cumsum(), abs=1e-3)
    assert result.lmp[1].to_numpy()[:3] == pytest.approx(DAY["price[1]"][:3], abs=1e-4)


def test_ramps_carry_over_and_each_window_can_be_edited():
    seen = []

    def edit(model, plan, first):
        seen.append((first, len(plan.periods)))
        model.cap = pyo.Constraint(plan.periods, rule=lambda m, t: plan.gen_p[t, 3] <= 0.7)

    result = rpf.solve_rolling(grid(PLAIN), DAY, window=4, step=3, ramp={1: 0.1}, edit=edit)
    powers = result.generators.p_mw.unstack()
    assert seen == [(0, 4), (3, 4), (6, 2)] and powers[3].max() == pytest.approx(70)
    changes = powers[1].diff().abs()
    assert changes.max() < 25 + 1e-4 and changes[[3, 6]].max() == pytest.approx(25)


def test_one_window_is_the_secure_schedule():
    case, how = grid(PLAIN | {"start": 0.3}), {"outages": None, "voltage_margin": 0.02}
    whole = rpf.solve(rpf.Schedule(case, DAY, rating_factor=0.8, **how))
    rolled = rpf.solve_rolling(case, DAY, window=8, step=4, rating_factor=0.8, **how)
    assert rolled.cost == pytest.approx(whole.cost)
    assert rolled.outages.binding.sort_index().equals(whole.outages.binding.sort_index())


def test_a_window_without_an_answer_is_named_by_the_tables_periods():
    table = DAY.assign(**{"store.drain_mw": [0, 0, 0, 0, 0, 0, 95, 0]})
    result = rpf.solve_rolling(grid(FLEET), table, hours=3, window=3, step=2)
    assert result.status == "infeasible" and result.cost is None
    assert "window of periods 4, 5, 6" in result.message and "MWh in period 6" in result.message
    assert result.periods.violation_pu.gt(0).tolist() == [False] * 6 + [True]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"step": 4}, "step is 4"), ({"step": 0}, "step must"), ({"step": 1, "ramps": 1}, "ramp")],
)
def test_rolling_refuses_bad_options(options, words):
    with pytest.raises(rpf.InputError, match=words):
        rpf.solve_rolling(grid(PLAIN), DAY, window=3, **options)


def test_the_command_rolls(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DAY.assign(duration_h=3).to_csv("p.csv")
    (tmp_path / "b.csv").write_text("bus,power_mw,energy_mwh,efficiency\n5,30,120,0.95\n")
    words = "schedule case9 --periods p.csv --batteries b.csv --window 3"
    assert main([*words.split(), "--step", "2", "--plot", "p.png", "--out", "plan.csv"]) == 0
    assert pd.read_csv("plan.csv").cost.sum() == pytest.approx(105712.088, abs=2e-3)
    assert main(words.split()) == 2 and "--step" in capsys.readouterr().err

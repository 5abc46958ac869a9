"""What a rolling horizon assumes at a window's start and end must not falsify its answer."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf

PRICES = pd.DataFrame({"price[1]": [45, 22, 12]})


def with_battery(case, *ratings, **options):
    return case.with_injector(rpf.Battery(*ratings, **options), bus=5, name="ev")


def trips(*drain_mw):
    return pd.DataFrame({"ev.available": [int(not mw) for mw in drain_mw], "ev.drain_mw": drain_mw})


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_window_may_end_during_a_trip(case9, method):
    case = with_battery(case9, 0.3, 0.6, start=0.8)
    result = rpf.solve_rolling(case, trips(0, 0, 15, 15, 0, 0), window=4, step=2, method=method)
    assert result.status == "solved"
    assert "as full as it can be" in result.message
    assert result.energy_mwh.ev[[1, 3, 5]].tolist() == pytest.approx([60, 30, 48], abs=1e-2)
    assert result.objective == pytest.approx(result.cost)


def test_a_window_may_end_while_the_grid_cannot_recharge(case9):
    def edit(model, plan, first):
        for t in plan.periods:
            if first + t < 2:  # 315 MW of load leave no room for charging
                total = sum(plan.gen_p[t, g] for g in plan.generators)
                model.add_component(f"cap{t}", pyo.Constraint(expr=total <= 3.1))

    case = with_battery(case9, 0.3, 0.6, start=0.8)
    result = rpf.solve_rolling(case, trips(0, 0, 0, 0), window=2, step=2, edit=edit)
    assert result.status == "solved"
    assert result.energy_mwh.ev[1] < 38
    assert result.energy_mwh.ev[3] == pytest.approx(48, abs=1e-3)


def test_the_end_of_the_table_and_a_users_own_target_stay_hard(case9):
    def edit(model, plan, first):
        plan.final_energy["ev"].set_value(plan.energy[len(plan.periods) - 1, "ev"] >= 0.5)

    case = with_battery(case9, 0.3, 0.6, start=0.8)
    assert rpf.solve_rolling(case, trips(0, 0, 0, 30), window=2, step=2).status == "infeasible"
    edited = rpf.solve_rolling(case, trips(0, 30, 0, 0), window=2, step=2, edit=edit)
    assert edited.status == "infeasible"


@pytest.mark.parametrize(
    ("start", "table", "options", "advice"),
    [
        (0.2, trips(0, 0, 50, 0, 0, 0), {}, "longer window"),
        (None, trips(50, 0, 0, 0), {}, "give it a start"),
        (
            0.5,
            pd.DataFrame({"load_scale": [1.0] * 4, "gen_p_max_mw[2]": [300, 300, 60, 60]}),
            {"ramp": {2: 0.1}},
            "longer window",
        ),
    ],
)
def test_a_feasible_schedule_is_not_called_infeasible(case9, start, table, options, advice):
    case = with_battery(case9, 0.3, 0.6, start=start)
    assert rpf.solve(rpf.Schedule(case, table, **options)).status == "solved"
    result = rpf.solve_rolling(case, table, window=2, step=2, **options)
    assert result.status == "failed"
    assert advice in result.message
    assert "failed" in str(result)


@pytest.mark.parametrize("size", [0.2, 1.5, None])
def test_one_resized_window_is_the_resized_schedule(case9, size):
    def edit(model, plan, first):
        if size is None:
            plan.battery_energy["ev"].unfix()
            plan.objective.expr += 300 * plan.battery_energy["ev"]
        else:
            plan.battery_energy["ev"].fix(size)

    case = with_battery(case9, 0.5, 0.9, start=0.5, loss=0.05)
    model = pyo.ConcreteModel()
    model.plan = rpf.Schedule(case, PRICES, hours=2)
    edit(model, model.plan, 0)
    whole = rpf.solve(model)
    rolled = rpf.solve_rolling(case, PRICES, window=3, step=3, hours=2, edit=edit)
    assert rolled.objective == pytest.approx(whole.objective, rel=1e-7)
    pd.testing.assert_frame_equal(rolled.periods, whole.periods, atol=1e-2, rtol=1e-4)


def test_a_battery_that_shrinks_later_delivers_no_more_than_it_holds(case9):
    def edit(model, plan, first):
        if first > 0:
            plan.battery_energy["ev"].fix(0.2)

    table = pd.DataFrame({"price[1]": [10, 45, 12]})
    result = rpf.solve_rolling(with_battery(case9, 0.5, 0.9), table, window=2, step=1, edit=edit)
    assert result.energy_mwh.ev[0] == pytest.approx(90, abs=1e-3)
    assert result.injectors.p_mw.iloc[1] == pytest.approx(20, abs=1e-3)
    assert "loses the 70 MWh" in result.message


def test_a_users_objective_is_not_reported_as_the_cost(case9):
    def edit(model, plan, first):
        model.generation = pyo.Objective(expr=sum(plan.gen_p.values()))

    table = pd.DataFrame({"load_scale": [0.8, 1.0, 0.9]})
    options = {"window": 2, "edit": edit, "objective": False}
    apart = rpf.solve_rolling(case9, table, step=2, **options)
    assert apart.objective == pytest.approx(apart.generators.p_mw.sum() / 100)
    assert rpf.solve_rolling(case9, table, step=1, **options).objective is None

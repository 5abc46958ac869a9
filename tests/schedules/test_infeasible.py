import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved

import rpf_opt as rpf


def overloaded(day, periods, factor):
    day.loc[periods, day.columns.str.startswith("load")] *= factor
    return day


def missed(result):
    assert (result.status, result.cost) == ("infeasible", None), result.message
    return result.periods.index[result.periods.violation_pu > 0].tolist()


def test_the_periods_are_those_whose_own_opf_has_no_solution(feeder, physics, day):
    table = overloaded(day, [7, 18], 3.0)
    model = model_of(rpf.Schedule(feeder, table, surrogate=physics))
    result = rpf.solve(model)
    assert missed(result) == [7, 18]
    assert f"periods 7 ({day.time[7]}), 18 ({day.time[18]})" in result.message
    limits = result.binding_limits
    assert limits.limit[limits.period == 18].str.contains(r"flow_limit\[18,|vm\[18,").any()
    assert not result[18].violations.empty and result[3].violations.empty
    for t in (7, 18):  # even with batteries that never run out
        controls = dict(zip(feeder.control_names, result.controls[t], strict=True))
        decide = ["gen_p", "gen_vref", "market", "village", "farm"]
        opf = rpf.OptimalPowerFlow(feeder, controls=controls, decide=decide)
        for g in (2, 3):
            opf.gen_p[g].setub(table[f"gen_p_max_mw[{g}]"][t] / feeder.base_mva)
        assert rpf.solve(model_of(opf), "rpf_ipopt").status == "infeasible"


def test_a_users_constraint_is_named_with_its_period(feeder, physics, day):
    model = model_of(rpf.Schedule(feeder, day, surrogate=physics))
    model.rule = pyo.Constraint(expr=model.grid.vm[19, 36] >= 1.06)
    result = rpf.solve(model)
    assert missed(result) == [19] and "rule" in result.message
    model.rule.deactivate()
    assert solved(model).cost == pytest.approx(
        solved(model_of(rpf.Schedule(feeder, day))).cost, rel=1e-4
    )


@pytest.mark.parametrize("solver", ["rpf_ipopt", executable()])
def test_a_ramp_that_cannot_follow_the_load(case9, solver):
    table = pd.DataFrame({"load_scale": [0.8, 0.8, 1.0, 1.0]})
    result = rpf.solve(model_of(rpf.Schedule(case9, table, ramp=0.01)), solver)
    assert missed(result) == [2] and "grid.ramp_limit[2,2]" in result.message


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_the_edge_of_feasibility_is_where_an_opf_puts_it(feeder, physics, day, margin):
    """The highest voltage that a bus can reach, as an objective and as a limit."""
    highest = model_of(rpf.Schedule(feeder, day[16:22], objective=False))
    highest.goal = pyo.Objective(expr=highest.grid.vm[3, 36], sense=pyo.maximize)
    model = model_of(rpf.Schedule(feeder, day[16:22], surrogate=physics))
    model.grid.vm[3, 36].setlb(solved(highest).objective + margin)
    assert rpf.solve(model).status == ("infeasible" if margin > 0 else "solved")


def test_a_load_that_no_power_flow_can_carry(feeder, physics, day):
    result = rpf.solve(
        model_of(rpf.Schedule(feeder, overloaded(day, [2], 40.0), surrogate=physics))
    )
    assert missed(result) == [2]


def test_a_fixed_value_outside_its_bounds(feeder, physics, day):
    model = model_of(rpf.Schedule(feeder, day, surrogate=physics))
    model.grid.injector_control[4, "farm", "p"].fix(1.0)
    result = rpf.solve(model)
    assert result.status == "infeasible"
    assert "period 4" in result.message and "injector_control[4,farm,p]" in result.message

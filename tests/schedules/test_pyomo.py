"""A schedule's components behave as Pyomo's do, although their entries are made on demand."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved

import rpf_opt as rpf


@pytest.fixture
def model(feeder, physics, day):
    return model_of(rpf.Schedule(feeder, day[17:22], surrogate=physics))


def test_components_are_dense_and_take_slices(model):
    plan = model.grid
    assert len(plan.vm) == 5 * 36 and (4, 36) in plan.vm and (5, 1) not in plan.vm
    assert len(list(plan.gen_p[:, 1])) == 5 and len(plan.flow_limit) == 5 * 35 * 2
    assert plan.control(2, "farm.p") is plan.injector_control[2, "farm", "p"]
    with pytest.raises(KeyError):
        plan.vm[0, 99]
    plan.vm.setlb(0.96)
    result = solved(model)
    assert result.periods.vm_min_pu.min() == pytest.approx(0.96, abs=1e-6)
    loss = pyo.value(plan.p_from[1, 7] + plan.p_to[1, 7]) * plan.case.base_mva
    assert loss == pytest.approx(result[1].branches.loc[7, ["p_from_mw", "p_to_mw"]].sum())


def test_duals_are_the_slopes_of_the_cost(model):
    plan, step = model.grid, 1e-4
    model.dual, model.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    model.floor = pyo.Param(initialize=0.975, mutable=True)
    model.rule = pyo.Constraint(expr=plan.vm[3, 36] >= model.floor)
    solved(model)
    raised = plan.vm[1, 36].value + 0.002
    plan.vm[1, 36].setlb(raised)
    first = solved(model)
    duals = model.dual[model.rule], model.ipopt_zL_out[plan.vm[1, 36]]
    assert min(duals) > 10
    model.floor = 0.975 + step
    second = solved(model)
    assert (second.cost - first.cost) / step == pytest.approx(duals[0], rel=0.03)
    plan.vm[1, 36].setlb(raised + step)
    third = solved(model)
    assert (third.cost - second.cost) / step == pytest.approx(
        (duals[1] + model.ipopt_zL_out[plan.vm[1, 36]]) / 2, rel=0.03
    )
    plan.load_p[2, 20].fix(plan.load_p[2, 20].value + step)
    slope = (solved(model).cost - third.cost) / step / plan.case.base_mva
    assert slope == pytest.approx(third.lmp[20][2], rel=0.01)


def test_ratings_can_be_rewritten_and_switched_off(feeder, physics, day):
    data = feeder.to_dict()
    data["branch"][0, 5] = 3.3
    tight = rpf.load_case(data)
    for each in feeder.injectors:
        tight = tight.with_injector(rpf.Battery(**vars(each.store)), bus=each.bus, name=each.name)
    free = solved(model_of(rpf.Schedule(feeder, day, surrogate=physics))).cost
    model = model_of(rpf.Schedule(tight, day, surrogate=physics))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    limited, limits = solved(model), model.grid.flow_limit
    assert limited.cost > free + 0.1
    t = int(np.argmin([model.dual[limits[t, 1, "from"]] for t in range(24)]))
    assert model.dual[limits[t, 1, "from"]] < -1
    limits[t, 1, "from"] = model.grid.p_from[t, 1] <= 3.0 / tight.base_mva
    assert solved(model)[t].branches.p_from_mw[1] == pytest.approx(3.0, abs=1e-4)
    limits.deactivate()
    assert solved(model).cost == pytest.approx(free, rel=1e-5)
    with pytest.raises(rpf.InputError, match="deactivate it instead"):
        del limits[0, 1, "to"]


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_a_model_of_its_own(model, copy):
    model.rule = pyo.Constraint(expr=model.grid.vm[3, 36] >= 0.97)
    model.grid.flow_limit[0, 3, "to"].deactivate()
    cost, twin = solved(model).cost, copy(model)
    assert solved(twin).cost == pytest.approx(cost, rel=1e-6)
    twin.grid.price[2, 1] = 500.0
    twin.grid.vm[0, 30].setlb(0.98)
    assert solved(twin).cost > cost + 100
    assert solved(model).cost == pytest.approx(cost, rel=1e-6)


def test_an_objective_of_ones_own(feeder, day, network):
    peaks = []
    for surrogate in (None, network):
        model = model_of(rpf.Schedule(feeder, day, surrogate=surrogate, objective=False))
        model.peak = pyo.Var()
        model.under = pyo.Constraint(range(24), rule=lambda m, t: m.grid.gen_p[t, 1] <= m.peak)
        sag = sum((model.grid.vm[t, 36] - 1) ** 2 for t in range(24))
        model.goal = pyo.Objective(expr=model.peak + sag)
        result = solved(model)
        assert (
            result.generators.p_mw.unstack()[1].max() <= (model.peak.value + 1e-6) * feeder.base_mva
        )
        peaks.append(result.objective)
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-4)


def test_what_a_schedule_cannot_follow_is_refused(model):
    model.grid.gen_p[0, 2].domain = pyo.Binary
    for solver in ("rpf_ipopt", executable()):
        with pytest.raises(rpf.InputError, match="integer"):
            rpf.solve(model, solver)
    model.grid.gen_p[0, 2].domain = pyo.Reals
    model.grid.p_from[0, 1].set_value(0.0)
    with pytest.raises(rpf.InputError, match=r"p_from\[0,1\] has been given another expression"):
        rpf.solve(model)


def test_a_limit_on_iterations_ends_the_solve(model):
    result = rpf.solve(model, options={"max_iter": 2})
    assert (result.status, result.cost) == ("failed", None) and "iterations" in result.message


def test_beside_a_power_flow_on_another_surrogate(model, case9):
    alone = solved(model).cost
    model.flow = rpf.PowerFlow(case9, surrogate="case9")
    result = solved(model)
    assert result.cost == pytest.approx(alone, rel=1e-6) and "flow" in str(result)
    assert result[model.flow].check.ok and result[model.flow].slack_mw == pytest.approx(
        -0.6, abs=0.2
    )

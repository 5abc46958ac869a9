"""On a surrogate, "solved" means that the exact power flow keeps every limit."""

import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import DATA, executable, model_of, pypower_flow, solved
from omlt import OmltBlock

import rpf_opt as rpf
from rpf_opt.solving.engine import rounds


def by_pypower(case, period):
    """One period's power flow, with each injector as a load and the generators at their outputs."""
    data = {k: v for k, v in case.to_dict().items() if k not in ("branch_g", "k_v")}
    buses = period.buses
    data["bus"][:, 2:4] = buses[["load_p_mw", "load_q_mvar"]]
    for each in period.injectors.itertuples():
        data["bus"][buses.index.get_loc(each.bus), 2:4] -= each.p_mw, each.q_mvar
    data["gen"][:, [1, 2, 5]] = period.generators[["p_mw", "q_mvar", "vm_pu"]]
    return pypower_flow(data)


def with_rules(case, table, surrogate):
    model = model_of(rpf.Schedule(case, table, surrogate=surrogate))
    plan = model.grid
    model.voltage = pyo.Constraint(expr=plan.vm[20, 36] >= 0.975)
    model.flow = pyo.Constraint(expr=plan.p_from[3, 1] + plan.p_from[4, 1] <= 3.0 / case.base_mva)
    model.held = pyo.Constraint(expr=plan.vm[12, 24] == 1.02)
    plan.vm[2, 1].fix(1.01)
    plan.gen_q[19, 1].setub(0.8 / case.base_mva)
    return model


def test_every_limit_holds_in_pypowers_flow_and_the_cost_is_the_exact_one(feeder, network, day):
    model = with_rules(feeder, day, network)
    result, exact = solved(model), solved(with_rules(feeder, day, None))
    assert result.cost == pytest.approx(exact.cost, rel=1e-4)
    assert result.cost > solved(model_of(rpf.Schedule(feeder, day))).cost + 1  # the rules bind
    assert result.check.ok and result.check.max_violation_pu <= 1e-6
    flows = [by_pypower(feeder, period) for period in result]
    vm = np.array([flow["bus"][:, 7] for flow in flows])
    np.testing.assert_allclose(result.voltages[:, :36], vm, atol=1e-8)
    assert (vm >= feeder.buses.vm_min - 1e-6).all() and (vm <= feeder.buses.vm_max + 1e-6).all()
    for flow in flows:
        branch = flow["branch"]
        loads = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T))
        assert (loads <= branch[:, 5] + 1e-6 * feeder.base_mva).all()
    assert vm[20, 35] >= 0.975 - 1e-6
    np.testing.assert_allclose([vm[12, 23], vm[2, 0]], [1.02, 1.01], atol=1e-6)
    assert flows[3]["branch"][0, 13] + flows[4]["branch"][0, 13] <= 3.0 + 1e-6 * feeder.base_mva
    assert flows[19]["gen"][0, 2] <= 0.8 + 1e-6 * feeder.base_mva
    bought = np.array([flow["gen"][0, 1] for flow in flows])
    assert result.cost == pytest.approx(bought @ day["price[1]"], rel=1e-7)
    assert model.grid.vm[7, 30].value == pytest.approx(vm[7, 29], abs=1e-8)
    assert np.median(np.abs(result.lmp - exact.lmp)) < 0.05


class Spy:
    """Notes what it is handed, and passes it on."""

    def __init__(self):
        self.solver, self.outputs, self.options = executable(), [], {}

    def solve(self, model, **options):
        blocks = model.component_data_objects(pyo.Block, active=True)
        networks = [each for each in blocks if isinstance(each.parent_component(), OmltBlock)]
        self.outputs.append([len(each.outputs) for each in networks])
        return self.solver.solve(model, **options)


def test_another_solver_gets_omlt_blocks_of_the_outputs_in_use(feeder, network, day):
    spy, results = Spy(), []
    for solver in (spy, "rpf_ipopt"):
        model = model_of(rpf.Schedule(feeder, day[17:21], surrogate=network))
        model.rule = pyo.Constraint(expr=model.grid.vm[3, 36] >= 0.965)
        results.append(solved(model, solver=solver))
        assert model.grid.component("in_use") is None
    assert results[0].cost == pytest.approx(results[1].cost, rel=1e-6)
    np.testing.assert_allclose(results[0].lmp, results[1].lmp, rtol=1e-3)
    on_network = [each for each in spy.outputs if each]
    assert on_network and on_network == spy.outputs[: len(on_network)]  # the exact rounds follow
    assert all(len(each) == 4 and max(each) < 30 for each in on_network)  # of 71 voltages
    rounds_in_process = int(re.search(r"in (\d+) rounds", results[1].message)[1])
    assert len(spy.outputs) <= rounds_in_process + 1
    assert "OMLT's constraints" in results[0].message and "as matrices" in results[1].message


@pytest.mark.parametrize("solver", [executable(), pyo.SolverFactory("rpf_ipopt")])
def test_a_solver_called_directly_sees_every_limit(feeder, physics, day, solver):
    model = model_of(rpf.Schedule(feeder, day[11:13], surrogate=physics))
    plan = model.grid
    for load in (1.0, 0.0):
        plan.load_p[0, 36].fix(load * plan.load_p[0, 36].value)
        pyo.assert_optimal_termination(solver.solve(model))
        cost, vm = pyo.value(plan.cost), [each.value for each in plan.vm.values()]
        assert max(vm) == pytest.approx(1.05, abs=1e-6)
        assert cost == pytest.approx(solved(model).cost, abs=0.1)
    assert len(list(model.component_data_objects(pyo.Constraint, active=True))) > 2 * 70


@pytest.mark.parametrize("name", ["case9", "pglib_opf_case30_ieee"])
def test_a_surrogate_for_single_conditions_serves_a_schedule(name):
    case, table = rpf.load_case(name), pd.DataFrame({"load_scale": [0.85, 0.9, 1.0, 0.93]})
    learned, exact = (
        solved(model_of(rpf.Schedule(case, table, ramp=0.1, surrogate=each)))
        for each in (name, None)
    )
    assert learned.cost == pytest.approx(exact.cost, rel=1e-4)
    assert learned.violations.empty
    assert np.abs(rpf.residual(case, learned.voltages, learned.controls)).max() < 1e-8
    np.testing.assert_allclose(learned.lmp, exact.lmp, rtol=0.02)


def test_a_file_of_version_1_works_in_a_schedule():
    surrogate = rpf.load_surrogate(DATA / "surrogate_v1.onnx")
    table = pd.DataFrame({"load_scale": [0.9, 1.0]})
    learned, exact = (
        solved(model_of(rpf.Schedule(surrogate.case, table, surrogate=each)))
        for each in (surrogate, None)
    )
    assert learned.cost == pytest.approx(exact.cost, rel=1e-2) and learned.violations.empty


def test_a_period_outside_the_training_range_is_named(feeder, network, day):
    day.loc[5, "load_p_mw[2]"] = 0.6
    result = solved(model_of(rpf.Schedule(feeder, day, surrogate=network)))
    assert f"period 5 ({day.time[5]}), by load_p[2]" in result.message
    assert result.periods.index[~result.periods.in_range].tolist() == [5]
    assert result.check.at_edge == ["load_p[2]"] and result.violations.empty


def test_rounds_that_do_not_settle_say_so_and_auto_goes_on(feeder, network, day, monkeypatch):
    monkeypatch.setattr(rounds.Rounds, "most_rounds", 5)
    monkeypatch.setattr(rounds, "_VIOLATION_TOLERANCE", -1.0)
    model = model_of(rpf.Schedule(feeder, day, surrogate=network))
    before = model.grid.energy[4, "farm"].value
    result = rpf.solve(model, method="reduced")
    assert result.status == "failed" and result.cost is None and result.periods.empty
    assert "did not settle" in result.message and "violates grid." in result.message
    assert model.grid.energy[4, "farm"].value == before
    went_on = solved(model)
    assert "on the full model" in went_on.message
    exact = solved(model_of(rpf.Schedule(feeder, day)))
    polished = solved(model, polish=True)
    assert [went_on.cost, polished.cost] == pytest.approx([exact.cost] * 2, rel=1e-7)
    assert model.grid.learned.active and not model.grid.exact.active


def test_a_decision_that_the_surrogate_never_saw_vary_is_refused(case9):
    table = pd.DataFrame({"load_scale": [0.9, 1.0]})
    surrogate = rpf.train(
        case9, periods=table, decide="gen_p", features="linear", samples=300, progress=False
    )
    with pytest.raises(rpf.InputError, match=r"decides gen_vref\[1\].*never varied"):
        rpf.solve(model_of(rpf.Schedule(case9, table, surrogate=surrogate)))
    result = solved(model_of(rpf.Schedule(case9, table, surrogate=surrogate, decide="gen_p")))
    exact = solved(model_of(rpf.Schedule(case9, table, decide="gen_p")))
    assert result.cost == pytest.approx(exact.cost, rel=1e-3)

"""What a user edits counts in every table, and a verdict blames only what is in the way."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_grids import on_base, random_grid

import rpf_opt as rpf
from rpf_opt.nlp import deadline
from rpf_opt.solving.engine.rounds import Rounds

CASE9 = rpf.load_case("case9")
DAY = pd.DataFrame({"load_scale": [0.7, 0.9, 1.1], "price[1]": [12, 22, 45]})


def with_battery(*ratings, **options):
    return CASE9.with_injector(rpf.Battery(*ratings, **options), bus=5, name="s")


def test_an_edited_cost_is_the_opfs_cost():
    opf = rpf.OptimalPowerFlow(CASE9)
    opf.cost.expr += 1000 * opf.gen_p[1]
    data = CASE9.to_dict()
    data["gencost"][0, 5] += 10  # the same, in $/MWh
    right = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case(data))).cost
    assert rpf.solve(opf).cost == pytest.approx(right, rel=1e-8)


def test_an_edited_cost_is_the_schedules_cost():
    plan = rpf.Schedule(CASE9, DAY)
    plan.cost.expr += 1000 * plan.gen_p[1, 2]
    result = rpf.solve(plan)
    added = 10 * result.generators.p_mw[1, 2]
    assert added > 100
    assert result.cost == pytest.approx(result.periods.cost.sum() + added)
    assert result.cost == pytest.approx(result.objective)


def test_a_case_without_costs_has_none_until_a_user_gives_one():
    data = CASE9.to_dict()
    del data["gencost"]
    opf = rpf.OptimalPowerFlow(rpf.load_case(data), objective=False)
    opf.least = pyo.Objective(expr=sum(opf.gen_p.values()))
    assert rpf.solve(opf).cost is None
    opf.cost.expr += 100 * sum(opf.gen_p.values())
    result = rpf.solve(opf)
    assert result.cost == pytest.approx(result.generators.p_mw.sum())


def test_the_table_of_outages_knows_each_outages_own_voltage_limits():
    opf = rpf.SecureOptimalPowerFlow(CASE9, outages=[8])
    opf.vm.setub(1.15)
    opf.after[8].vm.setub(1.15)
    row = rpf.solve(opf).outages.iloc[0]
    assert row.vm_max_pu > 1.11 and row.violations == 0


@pytest.mark.parametrize("has_periods", [False, True])
def test_the_table_of_outages_knows_a_rating_that_is_switched_off(has_periods):
    options = {"outages": [8], "voltage_margin": 0.05, "rating_factor": 0.4}
    if has_periods:
        block = rpf.Schedule(CASE9, {"load_scale": [0.3, 1.0]}, **options)
        block.after[1, 8].flow_limit.deactivate()
    else:
        block = rpf.SecureOptimalPowerFlow(CASE9, **options)
        block.after[8].flow_limit.deactivate()
    row = rpf.solve(block).outages.iloc[-1]
    assert row.loading_percent > 45 and row.violations == 0


def test_a_battery_whose_final_energy_is_eased_is_not_blamed():
    table = {"load_scale": [2.7, 1.0], "s.drain_mw": [0, 50]}
    plan = rpf.Schedule(with_battery(0.1, 1.0, start=1.0), table)
    assert "lacks 40 MWh" in rpf.solve(plan).message
    plan.final_energy["s"].set_value(plan.energy[1, "s"] >= 0.2)
    result = rpf.solve(plan)
    assert result.status == "infeasible" and "lacks" not in result.message


@pytest.mark.parametrize(
    "copied", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("has_own_bound", [True, False])
def test_sizing_keeps_a_users_bound_that_equals_the_rating(copied, has_own_bound):
    plan = copied(rpf.Schedule(with_battery(0.3, 0.9), DAY))
    for t in plan.periods if has_own_bound else ():
        plan.control(t, "s.p").bounds = (-0.3, 0.3)
    for size in (plan.battery_power["s"], plan.battery_energy["s"]):
        size.unfix()
        plan.objective.expr += 100 * size
    most = rpf.solve(plan).injectors.p_mw.abs().max()
    assert most == pytest.approx(30, abs=1e-3) if has_own_bound else most > 50


def test_a_battery_gives_reactive_power_only_as_far_as_it_is_available():
    case = CASE9.with_injector(rpf.Battery(0.3, 0.6, reactive=0.1), bus=9, name="s")
    result = rpf.solve(rpf.Schedule(case, {"s.available": [0.0, 0.5, 1.0]}))
    assert result.injectors.q_mvar.tolist() == pytest.approx([0, 5, 10], abs=1e-2)


def test_no_frequency_is_negative():
    result = rpf.solve(rpf.QuasiSteadyState(CASE9.scale_loads(1.8), droop=5))
    assert result.status == "infeasible" and "frequency >= 0" in result.message
    rows = rpf.solve_scenarios(CASE9, pd.DataFrame({"load_scale": [1.0, 1.8]}), "qss", droop=5)
    assert rows.status.tolist() == ["solved", "infeasible"]


def test_a_study_without_a_free_generator_says_so():
    case = with_battery(0.05, 0.05)
    for block in (
        rpf.Schedule(case, DAY, decide=["s"]),
        rpf.OptimalPowerFlow(CASE9.scale_loads(1.2), decide="gen_vref"),
    ):
        assert "no generator is free to balance" in rpf.solve(block).message


def test_securing_a_radial_grid_warns():
    with pytest.warns(rpf.CaseWarning, match="no outage is secured"):
        rpf.SecureOptimalPowerFlow(rpf.load_case("feeder"))


def test_a_diagnosis_moves_neither_the_external_grid_nor_the_wind():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.03, controllable=False)
    pp.create_line_from_parameters(net, 0, 1, 15, 0.4, 0.12, 0, 1.0, max_loading_percent=100)
    pp.create_load(net, 1, 0.1)
    pp.create_sgen(net, 1, 4.0)
    case, table = rpf.load_study(net, {("sgen", "p_mw"): pd.DataFrame({0: [0.1, 4.0]})}, price=50)
    result = rpf.solve(rpf.Schedule(case, table))
    pp.runpp(net, numba=False)
    assert result.status == "infeasible"
    assert result.periods.vm_max_pu[1] == pytest.approx(net.res_bus.vm_pu.max(), abs=1e-4)


def test_a_diagnosis_takes_no_more_power_than_is_available():
    table = {"load_scale": [1.0, 2.0], "gen_p_max_mw[3]": [50.0, 20.0]}
    result = rpf.solve(rpf.Schedule(CASE9, table))
    assert result.status == "infeasible"
    assert result.generators.p_mw[1, 3] == pytest.approx(20, abs=1e-3)


def test_a_constant_in_the_objective_changes_nothing():
    table = {"load_scale": 0.75 + 0.2 * np.sin(np.arange(6))}
    plan = rpf.Schedule(rpf.load_case("case30"), table)
    right = rpf.solve(plan.clone(), method="full").cost
    plan.objective.expr += 1e10
    assert rpf.solve(plan, method="reduced").cost == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_the_time_limit_ends_the_diagnosis_too(monkeypatch, method):
    """The clock jumps past the limit when the first run has failed."""
    now, runs, run = [0.0], [], Rounds.run

    def counted(rounds):
        outcome = run(rounds)
        now[0] = 100.0
        runs.append(rounds.count)
        return outcome

    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(Rounds, "run", counted)
    plan = rpf.Schedule(CASE9, {"load_scale": [1.0, 2.7]})
    result = rpf.solve(plan, method=method, time_limit=50)
    assert (result.status, result.timed_out) == ("failed", True)
    assert "time limit" in result.message and runs[0] > 0 and not any(runs[1:])


@pytest.mark.parametrize("load", [2.6, 4.0])
def test_a_power_flow_beyond_the_nose_is_infeasible_with_reactive_limits_too(load):
    flow = rpf.PowerFlow(CASE9.scale_loads(load), q_limits=True)
    laws = [law.expr for law in flow.voltage_hold.values()]
    result = rpf.solve(flow)
    assert result.status == "infeasible" and "most of it at bus" in result.message
    assert all(
        law.expr is first for law, first in zip(flow.voltage_hold.values(), laws, strict=True)
    )


def test_a_collapsed_point_is_not_the_largest_load_within_reactive_limits():
    """Bisection on power flows gives a factor of 1.28."""
    m = pyo.ConcreteModel()
    m.pf = rpf.PowerFlow(rpf.load_case("case14"), q_limits=True, objective=False)
    m.factor, m.rows = pyo.Var(initialize=1), pyo.ConstraintList()
    for load in [*m.pf.load_p.values(), *m.pf.load_q.values()]:
        m.rows.add(load == load.value * m.factor)
        load.unfix()
    m.most = pyo.Objective(expr=m.factor, sense=pyo.maximize)
    assert rpf.solve(m).status == "failed" or m.factor.value == pytest.approx(1.28, abs=0.01)


@pytest.mark.parametrize("kva", [10, 1])
@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_small_rating_holds_relative_to_its_own_size(kva, method):
    """A cheap source lies behind the rated line, and a dear one beside the load."""
    mw, z = kva / 1500, 250 * 100 / kva
    bus = [
        [k, kind, p, 0, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9]
        for k, kind, p in ((1, 3, 0), (2, 2, 2 * mw))
    ]
    gen = [[k, mw, 0, mw, -mw, 1, 100, 1, 5 * mw, 0] for k in (1, 2)]
    branch = [[1, 2, 0.02 * z, 0.04 * z, 0, kva / 1000, 0, 0, 0, 0, 1, -360, 360]]
    costs = [[2, 0, 0, 2, price, 0] for price in (20, 80)]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": costs}
    case = rpf.load_case({"baseMVA": 100} | {k: np.array(v, float) for k, v in tables.items()})
    for block in (rpf.OptimalPowerFlow(case), rpf.Schedule(case, {"load_scale": [1.0]})):
        loading = rpf.solve(block, method=method).branches.loading_percent
        assert loading.tolist() == pytest.approx([100], abs=0.01)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_plant_at_unity_power_factor_is_less_load_after_an_outage_too(method):
    data = CASE9.to_dict()
    del data["k_v"]
    as_load = {**data, "bus": data["bus"].copy()}
    as_load["bus"][4, 2] -= 10
    plant = np.zeros(data["gen"].shape[1])
    plant[[0, 1, 5, 6, 7, 8, 9]] = 5, 10, 1, 100, 1, 10, 10
    as_plant = {**data, "gen": np.vstack([data["gen"], plant])}
    as_plant["gencost"] = np.vstack([data["gencost"], [2, 0, 0, 3, 0, 0, 0]])
    for each in (as_load, as_plant):
        opf = rpf.SecureOptimalPowerFlow(rpf.load_case(each), voltage_margin=0.05)
        result = rpf.solve(opf, method=method)
        assert result.cost == pytest.approx(5050.69, abs=0.01)
        assert result.outages.query("status == 'solved'").violations.sum() == 0


def test_a_unit_that_is_off_stays_off_after_an_outage():
    case = CASE9.scale_loads(0.6)
    opf = rpf.SecureOptimalPowerFlow(case, outages=[2, 8], voltage_margin=0.05)
    opf.gen_p[3].setlb(0)
    opf.gen_p[3].fix(0)
    opf.gen_q[3].fix(0)
    assert rpf.solve(opf).status == "solved"
    assert [opf.after[k].gen_q[3].value for k in (2, 8)] == pytest.approx([0, 0], abs=1e-8)


def with_fourth_generator(mw, mvar):
    """At bus 5, with both its powers given."""
    data = CASE9.to_dict()
    del data["k_v"]
    plant = np.zeros(data["gen"].shape[1])
    plant[[0, 1, 2, 3, 4, 5, 6, 7, 8, 9]] = 5, mw, mvar, mvar, mvar, 1, 100, 1, mw, mw
    data["gen"] = np.vstack([data["gen"], plant])
    data["gencost"] = np.vstack([data["gencost"], [2, 0, 0, 3, 0, 0, 0]])
    return rpf.load_case(data)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_generator_with_equal_reactive_limits_keeps_that_power_after_an_outage(method):
    case = with_fourth_generator(0, 20)
    as_load = rpf.SecureOptimalPowerFlow(case.without_generator(4), controls={"load_q[5]": 0.1})
    as_plant = rpf.SecureOptimalPowerFlow(case)
    right, result = rpf.solve(as_load), rpf.solve(as_plant, method=method)
    assert result.cost == pytest.approx(right.cost, rel=1e-7)
    assert as_plant.after[9].gen_q[4].value == pytest.approx(0.2)
    lowest = [each.outages.set_index("number").vm_min_pu[9] for each in (right, result)]
    assert lowest[1] == pytest.approx(lowest[0], abs=1e-6)
    assert result.outages.query("status == 'solved'").violations.sum() == 0


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_unit_that_is_off_in_one_period_is_no_unit_after_that_periods_outages(method):
    secure = {"outages": [2, 8], "voltage_margin": 0.02}
    plan = rpf.Schedule(CASE9, {"load_scale": [0.6, 1.0]}, **secure)
    plan.gen_p[0, 3].setlb(0)
    plan.gen_p[0, 3].fix(0)
    plan.gen_q[0, 3].fix(0)
    costs = rpf.solve(plan, method=method).periods.cost
    alone = (CASE9.scale_loads(0.6).without_generator(3), CASE9)
    right = [rpf.solve(rpf.SecureOptimalPowerFlow(each, **secure)).cost for each in alone]
    assert costs.tolist() == pytest.approx([right[0] + 335, right[1]], rel=1e-6)
    assert plan.after[0, 8].gen_q[3].value == pytest.approx(0, abs=1e-8)
    assert abs(plan.after[1, 8].gen_q[3].value) > 0.01


@pytest.mark.parametrize(("load", "is_needed"), [(1.0, True), (0.6, False)])
def test_a_unit_that_an_integer_switches_off_secures_nothing(load, is_needed):
    """At the full load there is no secure point without the unit."""
    m = pyo.ConcreteModel()
    m.opf = opf = rpf.SecureOptimalPowerFlow(CASE9.scale_loads(load), objective=False)
    m.on, m.switch = pyo.Var(within=pyo.Binary), pyo.ConstraintList()
    for output in (opf.gen_p[3], opf.gen_q[3]):
        m.switch.add(output >= output.lb * m.on)
        m.switch.add(output <= output.ub * m.on)
    opf.gen_p[3].setlb(0)
    m.cost = pyo.Objective(expr=opf.cost + 3000 * m.on)
    assert rpf.solve(m).status == "solved" and m.on.value == is_needed
    assert (max(abs(opf.after[k].gen_q[3].value) for k in opf.outages) > 1e-7) == is_needed


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_miss_is_given_in_its_limits_unit_and_is_the_same_on_any_base(method):
    grid = random_grid(4)
    messages = []
    for base in (1.0, 100.0, 1e4):
        plan = rpf.Schedule(on_base(grid, base).case, {"load_scale": [1.0, 2.5]})
        messages.append(rpf.solve(plan, method=method).message)
    assert all(re.search(r"period 1 .* is missed by [\d.]+ (MW|MVA|Mvar)", m) for m in messages)
    amounts = [float(re.search(r"missed by ([\d.]+)", each)[1]) for each in messages]
    assert amounts == pytest.approx([amounts[0]] * 3, rel=0.02)


@pytest.mark.parametrize("load", [2.55, 3.0])
def test_a_scenario_beyond_the_nose_is_infeasible_with_reactive_limits_too(load):
    """Its block starts from the voltages of the case's own load."""
    row = rpf.solve_scenarios(CASE9, pd.DataFrame({"load_scale": [load]}), q_limits=True).iloc[0]
    assert row.status == "infeasible" and "most of it at bus" in row.message

"""Held voltages and reactive limits, in blocks, batches and tables."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import MATPOWER, STUDIES, executable, model_of, solved

import rpf_opt as rpf
from rpf_opt.cli import main


def varied(case, count, spread=0.15):
    rows, loads = np.tile(case.controls, (count, 1)), len(case.loads)
    first, rng = 2 * len(case.generators), np.random.default_rng(0)
    rows[:, first : first + 2 * loads] *= rng.uniform(1 - spread, 1 + spread, (count, 2 * loads))
    rows[:, first // 2 : first] += rng.uniform(-0.02, 0.02, (count, first // 2))
    return rows


@pytest.mark.parametrize("name", STUDIES["q_limits"])
def test_matpowers_voltages(name):
    case, expected = rpf.load_case(name), STUDIES["q_limits"][name]["vm_pu"]
    result = solved(rpf.PowerFlow(case, q_limits=True))
    np.testing.assert_allclose(result.buses.vm_pu, expected, rtol=0, atol=1e-6)
    for count in (1, 6):  # a large grid has another solver for a few rows
        batch = rpf.solve_batch(case, np.tile(case.controls, (count, 1)), q_limits=True)
        np.testing.assert_allclose(batch.voltages[-1], result.voltages, rtol=0, atol=1e-8)
    named = result.generators.at_limit
    assert named.map({"": 0, "max": 1, "min": -1}).tolist() == batch.at_limit[-1].tolist()
    assert f"generator {named.index[named != ''][0]}" in result.message


@pytest.mark.parametrize("name", ["case5", "case24_ieee_rts", "case300"])
def test_a_batch_holds_voltages_as_matpower_does(name):
    case = rpf.load_case(name)
    batch = rpf.solve_batch(case, case.controls, "default", hold_voltage=True)
    vm = batch.voltages[0, : len(case.buses)]
    np.testing.assert_allclose(vm, MATPOWER[name]["vm_pu"], rtol=0, atol=1e-6)
    block = solved(rpf.PowerFlow(case, hold_voltage=True))
    np.testing.assert_allclose(batch.controls[0], block.controls, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case118"])
def test_each_generator_holds_its_voltage_or_lets_it_go_to_the_proper_side(name):
    case = rpf.load_case(name).with_injector(rpf.PowerInjector(0.1, 0.05), bus=5, name="own")
    rows, gens = varied(case, 40), case.generators
    batch = rpf.solve_batch(case, rows, "distributed", q_limits=True)
    assert batch.converged.all() and {-1, 0, 1} == set(batch.at_limit.ravel())
    assert np.abs(rpf.residual(case, batch.voltages, batch.controls)).max() < 1e-8
    vm, refs = batch.voltages[:, gens.bus], slice(len(gens), 2 * len(gens))
    q = gens.k_v * vm * (batch.controls[:, refs] - vm)
    last = [np.flatnonzero(gens.bus == bus)[-1] for bus in gens.bus]
    above = vm - rows[:, refs][:, last]
    assert (q > gens.q_min - 1e-7).all() and (q < gens.q_max + 1e-7).all()
    assert np.abs(above[batch.at_limit == 0]).max() < 1e-8
    assert (batch.at_limit * above < 1e-8).all()
    limits = np.where(batch.at_limit > 0, gens.q_max, gens.q_min)
    assert np.abs(q - limits)[batch.at_limit != 0].max() < 1e-7
    block = rpf.PowerFlow(case, slack="distributed", q_limits=True)
    for row in (3, 17, 30):  # one model, whose generators must return from their limits
        block.set_controls(rows[row])
        np.testing.assert_allclose(solved(block).voltages, batch.voltages[row], rtol=0, atol=1e-8)


def test_the_slack_stays_when_its_generator_is_at_a_limit(case9):
    data = case9.to_dict()
    data["gen"][0, 3] = 10.0
    result = solved(rpf.PowerFlow(rpf.load_case(data), q_limits=True))
    assert result.generators.at_limit.tolist() == ["max", "", ""]
    assert result.generators.q_mvar[1] == pytest.approx(10.0) and result.buses.vm_pu[1] < 1.04
    assert result.generators.p_mw[[2, 3]].tolist() == [163.0, 85.0]


def test_a_solver_called_directly_keeps_the_limits():
    model = model_of(rpf.PowerFlow(rpf.load_case("case39"), q_limits=True))
    pyo.assert_optimal_termination(executable().solve(model))
    vm = [each.value for each in model.grid.vm.values()]
    np.testing.assert_allclose(vm, STUDIES["q_limits"]["case39"]["vm_pu"], rtol=0, atol=1e-6)


def test_scenarios_and_the_command(capsys):
    table = pd.DataFrame({"load_scale": [1.0]})
    answers = rpf.solve_scenarios(rpf.load_case("case39"), table, "pf", q_limits=True)
    assert answers.at_q_limit[0] == "8"
    assert main(["pf", "case39", "--q-limits"]) == 0
    printed = capsys.readouterr().out
    assert "generator 8 at a reactive limit" in printed and "droop" not in printed


def test_a_large_power_flow_is_solved_without_ipopt_only_if_nothing_is_in_the_way():
    case = rpf.load_case("case_ACTIVSg500")
    model = model_of(rpf.PowerFlow(case, hold_voltage=True))
    quick, by_ipopt = solved(model), solved(model, options={"tol": 1e-9})
    assert "Newton" in quick.message and "Newton" not in by_ipopt.message
    np.testing.assert_allclose(quick.voltages, by_ipopt.voltages, rtol=0, atol=1e-8)
    bus, flow = int(case.loads.number[0]), model.grid
    flow.load_q[bus].unfix()
    model.own = pyo.Constraint(expr=flow.vm[bus] == 1.0)
    assert solved(model).buses.vm_pu[bus] == pytest.approx(1.0, abs=1e-8)
    model.own.deactivate()
    flow.load_q[bus].fix(case.loads.q[0])
    flow.exact.kcl_real[bus].set_value(flow.kcl_real[bus] == 0.1)
    assert solved(model).slack_mw > quick.slack_mw + 9

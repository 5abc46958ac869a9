"""Switches and impedances as controls. The right answers are PYPOWER's, on the edited matrices."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import pypower_flow, pypower_opf, solved

import rpf_opt as rpf
from rpf_opt.cli import main


@pytest.fixture(scope="module")
def pjm():
    return rpf.load_case("pglib_opf_case5_pjm")


def edited(case, opened=(), factors=()):
    data = case.to_dict()
    data["branch"][[k - 1 for k in opened], 10] = 0
    for branch, factor in dict(factors).items():
        data["branch"][branch - 1, 2:4] *= factor
    return data


def open_branches(block, *period):
    own = {key: each for key, each in block.closed.items() if not period or key[0] == period[0]}
    return [key[1] if period else key for key, each in own.items() if each.value == 0]


def test_a_power_flow_is_that_of_the_edited_case(case9):
    case = case9.with_switch().with_impedance(8, 0.5, 3)
    controls = {"closed[5]": 0, "impedance[8]": 2.0}
    result = solved(rpf.PowerFlow(case, controls=controls, hold_voltage=True))
    right = pypower_flow(edited(case9, [5], {8: 2.0}))
    assert result.buses.vm_pu.tolist() == pytest.approx(right["bus"][:, 7], abs=1e-7)
    assert result.buses.va_deg.tolist() == pytest.approx(right["bus"][:, 8], abs=1e-5)
    assert result.branches.p_from_mw.tolist() == pytest.approx(right["branch"][:, 13], abs=1e-5)


def test_only_branches_on_a_cycle_get_a_switch_and_a_tie_line_starts_open(case9):
    assert case9.with_switch().control_names[12:] == [f"closed[{k}]" for k in (2, 3, 5, 6, 8, 9)]
    feeder = rpf.load_case("case33bw").with_switch()
    assert feeder.controls[-6:].tolist() == [1, 0, 0, 0, 0, 0]
    assert solved(rpf.PowerFlow(feeder)).buses.vm_pu.tolist() == pytest.approx(
        solved(rpf.PowerFlow(rpf.load_case("case33bw"))).buses.vm_pu.tolist(), abs=1e-8
    )


def test_a_batch_and_a_scenario_table_set_them(case9):
    case = case9.with_switch().with_impedance(8, 0.5, 3)
    table = pd.DataFrame({"closed[5]": [1, 0, 0], "closed[8]": [1, 1, 0], "impedance[8]": 1.5})
    rows = np.tile(case.controls, (3, 1))
    rows[:, [case.control_names.index(name) for name in table]] = table
    batch = rpf.solve_batch(case, rows, slack="default", hold_voltage=True)
    for k, opened in enumerate([[], [5]]):
        right = pypower_flow(edited(case9, opened, {8: 1.5}))["bus"][:, 7]
        assert batch.voltages[k, :9] == pytest.approx(right, abs=1e-7)
    assert np.isnan(batch.voltages[2]).all()  # that state splits the grid
    assert rpf.solve_scenarios(case, table).status.tolist()[:2] == ["solved"] * 2


def test_a_fixed_state_that_splits_the_grid_is_named(case9):
    result = rpf.solve(
        rpf.PowerFlow(case9.with_switch(), controls={"closed[5]": 0, "closed[8]": 0})
    )
    assert result.status == "infeasible" and "5, 8" in result.message


def test_transmission_switching_finds_the_best_single_opening(pjm):
    opf = rpf.OptimalPowerFlow(pjm.with_switch())
    opf.one = pyo.Constraint(expr=sum(1 - each for each in opf.closed.values()) <= 1)
    result = rpf.solve(opf)
    assert (round(result.cost, 2), open_branches(opf)) == (15174.03, [5])
    assert result.cost == pytest.approx(pypower_opf(edited(pjm, [5]))["f"], rel=1e-6)
    assert result.branches.p_from_mw[5] == 0
    again = solved(rpf.PowerFlow(result.to_case(), hold_voltage=True))
    assert again.buses.vm_pu.tolist() == pytest.approx(result.buses.vm_pu.tolist(), abs=1e-6)


def test_a_feeder_gets_its_published_configuration():
    opf = rpf.OptimalPowerFlow(rpf.load_case("case33bw").with_switch(range(1, 38)), objective=False)
    opf.radial = pyo.Constraint(expr=sum(opf.closed.values()) == 32)
    opf.losses = pyo.Objective(expr=sum(opf.p_from[k] + opf.p_to[k] for k in opf.branches))
    result = rpf.solve(opf)
    assert open_branches(opf) == [7, 9, 14, 32, 37]
    assert 1e3 * opf.case.base_mva * result.objective == pytest.approx(139.551, abs=1e-3)


def test_rules_that_only_a_split_grid_meets_are_infeasible(case9):
    opf = rpf.OptimalPowerFlow(case9.with_switch())
    opf.two = pyo.Constraint(expr=sum(opf.closed.values()) <= 4)
    assert rpf.solve(opf).status == "infeasible"


@pytest.mark.parametrize(("toll", "opened"), [(0, [[], [5], [5]]), (1e4, [[5], [5], [5]])])
def test_a_schedule_switches_by_period_unless_that_costs_too_much(pjm, toll, opened):
    scales = [0.3, 1.0, 0.95]
    plan = rpf.Schedule(pjm.with_switch(5), {"load_scale": scales}, objective=False)
    plan.moved = pyo.Var([1, 2], bounds=(0, 1))
    plan.counts = pyo.ConstraintList()
    for t, sign in [(1, 1), (1, -1), (2, 1), (2, -1)]:
        plan.counts.add(plan.moved[t] >= sign * (plan.closed[t, 5] - plan.closed[t - 1, 5]))
    plan.goal = pyo.Objective(expr=plan.cost + toll * sum(plan.moved.values()))
    result = rpf.solve(plan)
    assert [open_branches(plan, t) for t in range(3)] == opened
    each = (edited(pjm.scale_loads(s), own) for s, own in zip(scales, opened, strict=True))
    assert result.cost == pytest.approx(sum(pypower_opf(data)["f"] for data in each), rel=1e-6)


def test_a_secure_opf_opens_nothing_that_leaves_an_outage_to_split_the_grid(pjm):
    options = {"rating_factor": 1.5, "voltage_margin": 0.04}
    opf = rpf.SecureOptimalPowerFlow(pjm.with_switch(), **options)
    result = rpf.solve(opf)
    assert open_branches(opf) == [] and set(result.outages.status) == {"solved"}
    assert result.cost == pytest.approx(solved(rpf.SecureOptimalPowerFlow(pjm, **options)).cost)


def test_other_integers_are_decided_too(pjm):
    opf = rpf.OptimalPowerFlow(pjm.with_switch([4, 5]).with_shunt(2, 0, 0.6, step=0.3))
    result = rpf.solve(opf)
    assert open_branches(opf) == [5] and opf.position["shunt_b", 2].value in (0, 1, 2)
    assert result.cost < 15174.03


def test_the_time_limit_ends_the_search():
    opf = rpf.OptimalPowerFlow(rpf.load_case("pglib_opf_case30_ieee").with_switch())
    result = rpf.solve(opf, time_limit=1e-3)
    assert result.timed_out and "time limit" in result.message


def test_an_opf_decides_a_series_compensator(pjm):
    opf = rpf.OptimalPowerFlow(pjm.with_impedance(6, 0.8, 1.3))
    result, factor = solved(opf), opf.impedance[6].value
    assert factor == pytest.approx(1.3) and result.equipment.limit_price.iloc[0] != 0
    assert result.cost == pytest.approx(pypower_opf(edited(pjm, (), {6: 1.3}))["f"], rel=1e-6)
    plan = rpf.Schedule(pjm.with_impedance(6, 0.8, 1.3), {"load_scale": [1.0]})
    assert solved(plan, method="reduced").cost == pytest.approx(result.cost, rel=1e-7)


def test_a_dataset_keeps_them_and_its_samples_meet_the_equations(case9, tmp_path):
    case = case9.with_switch().with_impedance(8, 0.5, 2)
    rpf.generate_dataset(case, 20).save(tmp_path / "data.npz")
    data = rpf.load_dataset(tmp_path / "data.npz")
    assert data.case.control_names == case.control_names
    factors = data.controls[:, case.control_names.index("impedance[8]")]
    assert factors.min() < 0.9 and factors.max() > 1.5
    residuals = rpf.residual(data.case, data.voltages, data.controls)
    assert 0.5 * (residuals**2).sum(axis=1) == pytest.approx(data.rho, abs=1e-12)


@pytest.mark.filterwarnings("ignore::rpf_opt.CaseWarning")
def test_a_saved_case_has_the_solved_state(pjm, tmp_path):
    result = rpf.solve(rpf.OptimalPowerFlow(pjm.with_switch(5).with_impedance(6, 1.1, 1.1)))
    rpf.save_case(result.to_case(), tmp_path / "solved.m")
    saved = rpf.load_case(tmp_path / "solved.m").to_dict()["branch"]
    assert saved[:, [2, 3, 10]] == pytest.approx(
        edited(pjm, [5], {6: 1.1})["branch"][:, [2, 3, 10]]
    )


def test_the_command_decides_a_switch(capsys):
    assert main(["opf", "pglib_opf_case5_pjm", "--switch", "5"]) == 0
    assert "15174.03" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda case: case.with_switch(99), "branch 99"),
        (lambda case: case.with_impedance(2, 0, 1), "above 0"),
        (lambda case: rpf.PowerFlow(case.with_switch(), controls={"closed[2]": 0.5}), "closed"),
    ],
)
def test_a_bad_one_is_refused(case9, edit, words):
    with pytest.raises(rpf.InputError, match=words):
        edit(case9)

"""Taps, shifters and shunts as controls, against PYPOWER on edited cases."""

import numpy as np
import pandas as pd
import pytest
from answers import executable, pypower_flow, pypower_opf, solved

import rpf_opt as rpf

# control: matrix, row, column, and the file's units to one of ours
PLACES = {
    "tap[8]": ("branch", 7, 8, 1.0),
    "tap[9]": ("branch", 8, 8, 1.0),
    "shift[9]": ("branch", 8, 9, 180 / np.pi),
    "shift[2]": ("branch", 1, 9, 180 / np.pi),
    "shunt_b[9]": ("bus", 8, 5, 100.0),
    "shunt_b[14]": ("bus", 13, 5, 100.0),
}
SETTINGS = dict(zip(PLACES, (1.04, 0.93, 0.05, -0.04, 0.05, 0.1), strict=True))


@pytest.fixture(scope="module")
def plain():
    data = rpf.load_case("case14").to_dict()
    data["branch"][:, 5] = 900  # PYPOWER's OPF needs a rating
    return rpf.load_case(data)


@pytest.fixture(scope="module")
def case(plain):
    case = plain.with_shunt(9, 0, 0.3).with_tap(8, 0.9, 1.1).with_phase_shifter(9, -0.2, 0.2)
    return case.with_tap(9, 0.9, 1.1).with_phase_shifter(2, -0.2, 0.2).with_shunt(14, -0.1, 0.2)


def edited(case, settings):
    data = case.to_dict()
    for name, value in settings.items():
        matrix, row, column, unit = PLACES[name]
        data[matrix][row, column] = value * unit
    return data


def test_the_controls_follow_all_others_and_start_at_the_files_values(plain, case):
    case = case.with_injector(rpf.PowerInjector(), bus=4, name="pv")
    assert case.control_names == [*plain.control_names, "pv.p", "pv.q", *PLACES]
    np.testing.assert_allclose(case.controls[-6:], [0.978, 0.969, 0, 0, 0.19, 0])
    np.testing.assert_allclose(
        solved(rpf.PowerFlow(case)).voltages, solved(rpf.PowerFlow(plain)).voltages, atol=1e-9
    )
    assert "tap[8]" not in case.without_branch(8).control_names
    assert rpf.PowerFlow(plain).component("tap") is None


def test_a_power_flow_has_the_true_flows(case):
    theirs = pypower_flow(edited(case, SETTINGS))
    ours = solved(rpf.PowerFlow(case, controls=SETTINGS, hold_voltage=True))
    np.testing.assert_allclose(ours.buses[["vm_pu", "va_deg"]], theirs["bus"][:, 7:9], atol=1e-7)
    flows = ours.branches[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows, theirs["branch"][:, 13:17], atol=1e-6)
    assert ours.branches.tap[9] == 0.93 and ours.buses.shunt_b_mvar[14] == pytest.approx(10)
    assert ours.equipment.value["shift_deg[9]"] == pytest.approx(np.degrees(0.05))


def test_batches_scenarios_and_outages_follow_the_settings(case):
    theirs = pypower_flow(edited(case, SETTINGS))["bus"][:, 7]
    rows = np.tile(case.controls, (40, 1))
    rows[1:, -6:] = list(SETTINGS.values())
    np.testing.assert_allclose(
        rpf.solve_batch(case, rows, hold_voltage=True).voltages[-1, :14], theirs, atol=1e-8
    )
    headings = ["tap[8]", "tap[9]", "shift_deg[9]", "shift_deg[2]"]
    headings += ["shunt_b_mvar[9]", "shunt_b_mvar[14]"]
    values = [SETTINGS[name] * unit for name, (*_, unit) in PLACES.items()]
    table = pd.DataFrame([values, [0, *values[1:]]], columns=headings)
    found = rpf.solve_scenarios(case, table, hold_voltage=True)
    np.testing.assert_allclose(found.filter(like="vm_pu").iloc[0], theirs, atol=1e-8)
    np.testing.assert_allclose(found[headings].iloc[0], values)
    assert found.status[1] == "invalid" and "above 0" in found.message[1]

    ours = rpf.screen_outages(case, controls=SETTINGS, hold_voltage=True).set_index("number")
    for branch in (2, 5, 9):
        data = edited(case, SETTINGS)
        data["branch"][branch - 1, 10] = 0
        flows = pypower_flow(data)["branch"]
        assert ours.losses_mw[branch] == pytest.approx(flows[:, [13, 15]].sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "edit", "low", "high"),
    [
        ("tap[8]", "with_tap", 0.9, 1.1),
        ("shift[2]", "with_phase_shifter", -0.1, 0.1),
        ("shunt_b[14]", "with_shunt", -0.1, 0.2),
    ],
)
def test_a_decided_setting_reaches_the_optimum_of_a_scan(plain, name, edit, low, high):
    case = getattr(plain, edit)(int(name[:-1].partition("[")[2]), low, high)
    best = solved(rpf.OptimalPowerFlow(case))
    values = np.linspace(low, high, 41)
    scan = [solved(rpf.OptimalPowerFlow(rpf.load_case(edited(plain, {name: v})))) for v in values]
    costs = np.array([each.cost for each in scan])
    assert costs.min() - 0.02 < best.cost <= costs.min() + 1e-4 < costs.max() - 1
    assert abs(best.controls[-1] - values[costs.argmin()]) <= values[1] - values[0]
    theirs = pypower_opf(edited(plain, {name: best.controls[-1]}))
    assert best.cost == pytest.approx(theirs["f"], rel=1e-6)


def test_other_blocks_and_routes_decide_alike(case):
    best = solved(rpf.OptimalPowerFlow(case))
    assert solved(rpf.OptimalPowerFlow(case), solver=executable()).cost == pytest.approx(best.cost)
    plan = solved(rpf.Schedule(case, pd.DataFrame({"load_scale": [0.8, 1.0]})))
    assert plan[1].cost == pytest.approx(best.cost, rel=1e-7)
    pd.testing.assert_frame_equal(plan[1].equipment, best.equipment, atol=1e-2)
    secure = solved(rpf.SecureOptimalPowerFlow(case, outages=[2, 8, 9], voltage_margin=0.01))
    assert secure.cost >= best.cost - 1e-4 and not secure.outages.violations.any()


def test_a_surrogate_learns_a_tap(case9):
    case = case9.with_tap(2, 0.9, 1.1)
    surrogate = rpf.train(case, samples=6000, steps=1500, sampler="dispatch", progress=False)
    for tap in (0.92, 1.08):
        flow = solved(rpf.PowerFlow(case, surrogate=surrogate, controls={"tap[2]": tap}))
        assert flow.check.ok and flow.check.max_flow_error_mvar < 1
    exact = solved(rpf.OptimalPowerFlow(case))
    learned = solved(rpf.OptimalPowerFlow(case, surrogate=surrogate))
    assert learned.check.ok and learned.cost == pytest.approx(exact.cost, rel=1e-4)
    with pytest.raises(rpf.InputError, match=r"controls are tap\[2\], not none"):
        rpf.PowerFlow(case9, surrogate=surrogate)


@pytest.mark.parametrize(
    ("edit", "arguments", "cause"),
    [
        ("with_tap", (99, 0.9, 1.1), "no branch 99"),
        ("with_shunt", (99, 0, 1), "no bus 99"),
        ("with_tap", (1, 1.1, 0.9), "above high"),
        ("with_tap", (1, 0, 1.1), "above 0"),
        ("with_tap", (1, 0.9, np.inf), "finite"),
        ("with_phase_shifter", (1, -30, 30), "radians"),
        ("with_tap", (1, 0.99, 1.01, 0.05), "fits no"),
        ("with_shunt", (5, 0, 1, -0.1), "step must be above 0"),
        ("with_dc_lines", (), "no DC lines"),
    ],
)
def test_bad_equipment_is_named(case9, edit, arguments, cause):
    with pytest.raises(rpf.InputError, match=cause):
        getattr(case9, edit)(*arguments)

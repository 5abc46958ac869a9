"""The N-1 table, against MATPOWER and against blocks on edited cases."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from answers import STUDIES, solved

import rpf_opt as rpf
from rpf_opt.cli import main


def test_matpowers_outages():
    expected = pd.DataFrame(STUDIES["outages"]["case39"]).set_index("branch")
    table = rpf.screen_outages(rpf.load_case("case39"), hold_voltage=True)
    table = table.set_index("number").sort_index()
    assert (table.status == np.where(expected.splits, "split", "solved")).all()
    whole = table.status == "solved"
    for column in ("vm_min_pu", "losses_mw"):
        np.testing.assert_allclose(table[column][whole], expected[column][whole], atol=1e-6)
    assert table.lost_load_mw[[27, 14, 46]].tolist() == pytest.approx([680.0, 9.2, 0.0])


def after(case, row):
    """The case without the element, and without what that cuts off."""
    data = case.to_dict()
    data["branch" if row.element == "branch" else "gen"][
        row.number - 1, 10 if row.element == "branch" else 7
    ] = 0
    if row.status == "split":
        ends = data["branch"][data["branch"][:, 10] > 0, :2]
        lone = ~np.isin(data["bus"][:, 0], ends)
        assert lone.sum() == 1
        data["bus"][lone, 1] = 4
    return rpf.load_case(data)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case9", {}),
        ("case9", {"hold_voltage": True}),
        ("case30", {"slack": "distributed", "q_limits": True}),
        ("case24_ieee_rts", {"hold_voltage": True, "slack": "distributed"}),
    ],
)
def test_each_row_is_the_power_flow_of_the_edited_case(name, options):
    case = rpf.load_case(name)
    table = rpf.screen_outages(case, generators=None, **options)
    assert len(table) == len(case.branches) + len(case.generators)
    rows = table[table.status != "no solution"]
    for row in (rows if name == "case9" else pd.concat([rows[:6], rows[6::9]])).itertuples():
        result = solved(rpf.PowerFlow(after(case, row), **options))
        vm, branches = result.buses.vm_pu, result.branches
        assert (row.vm_min_pu, row.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-8)
        assert vm[row.vm_min_bus] == pytest.approx(vm.min(), abs=1e-8)
        assert row.loading_percent == pytest.approx(branches.loading_percent.max(), abs=1e-5)
        assert branches.loading_percent[row.loading_branch] == pytest.approx(row.loading_percent)
        assert row.losses_mw == pytest.approx(
            (branches.p_from_mw + branches.p_to_mw).sum(), abs=1e-5
        )
        assert row.violations == len(result.violations)


def test_a_feeder_loses_all_that_lies_beyond_the_branch():
    case = rpf.load_case("case33bw")
    table = rpf.screen_outages(case, generators=[1])
    assert table[["element", "status"]].iloc[0].tolist() == ["generator", "no solution"]
    assert table.number[1] == 1 and (table.status[1:] == "split").all()
    assert table.lost_load_mw[:2].tolist() == pytest.approx([3.715, 3.715])
    assert table.set_index("number").lost_load_mw[18] == pytest.approx(0.36)  # buses 19 to 22


def test_an_outage_without_a_solution_gets_the_rpfs_rho(case9):
    heavy = case9.scale_loads({9: 2.2})
    table = rpf.screen_outages(heavy)
    worst = table.iloc[0]
    assert (worst.number, worst.status) == (9, "no solution") and np.isnan(worst.vm_min_pu)
    controls = solved(rpf.PowerFlow(heavy)).controls
    nearest = solved(rpf.ResidualPowerFlow(heavy.without_branch(9), controls=controls))
    assert worst.rho == pytest.approx(nearest.rho, rel=1e-2)
    assert worst.rho_buses.startswith(f"{nearest.buses.residual_pu.idxmax()} (")


def test_workers_and_a_users_injector(case9):
    case = case9.with_injector(rpf.SynchronousMachine(p=0.3, vref=1.03), bus=6, name="g")
    with ThreadPoolExecutor(2) as pool:
        table = rpf.screen_outages(case, branches=[2, 5, 1], executor=pool)
    expected = solved(rpf.PowerFlow(case.without_branch(5))).buses.vm_pu.min()
    assert table.set_index("number").vm_min_pu[5] == pytest.approx(expected, abs=1e-8)
    assert rpf.screen_outages(case, branches=[]).columns.tolist() == table.columns.tolist()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"branches": [99]}, "no branch 99"),
        ({"generators": "all"}, "no generator all"),
        ({"q_limit": True}, "q_limits"),
    ],
)
def test_bad_input(case9, options, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.screen_outages(case9, **options)


def test_the_command(tmp_path, capsys):
    assert main(["outages", "case39", "--hold-voltage", "--out", str(tmp_path / "n1.csv")]) == 0
    assert "46 outages: 35 solved, 11 split" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "n1.csv").number[0] == 27
    assert main(["outages", "case9", "--branches", "none", "--generators", "2,3", "--json"]) == 0
    assert {row["number"] for row in json.loads(capsys.readouterr().out)["outages"]} == {2, 3}
    assert main(["outages", "case9", "--branches", "x"]) == 2


def test_it_warns_if_the_intact_grid_has_no_power_flow(case9):
    with pytest.warns(rpf.CaseWarning, match="no power flow even before an outage"):
        table = rpf.screen_outages(case9.scale_loads(4), branches=[3])
    assert table.status.tolist() == ["no solution"]

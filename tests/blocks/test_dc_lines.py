"""DC lines against MATPOWER's `toggle_dcline`."""

import json

import numpy as np
import pandas as pd
import pytest
from answers import STUDIES, solved

import rpf_opt as rpf
from rpf_opt.cli import main

NAME = "t_case9_dcline"
THEIRS = STUDIES["dc_lines"][NAME]


@pytest.fixture(scope="module")
def case():
    with pytest.warns(rpf.CaseWarning, match=r"with_dc_lines\(\) or --dc-lines"):
        return rpf.load_case(NAME).with_dc_lines()


def test_the_power_flow(case):
    result = solved(rpf.PowerFlow(case, hold_voltage=True))
    buses = result.buses.loc[THEIRS["bus"]]
    np.testing.assert_allclose(buses.vm_pu, THEIRS["vm_pu"], atol=1e-7)
    np.testing.assert_allclose(buses.va_deg, THEIRS["va_deg"], atol=1e-6)
    np.testing.assert_allclose(result.dc_lines.p_to_mw, [-8.9, -2, -9.5])


@pytest.mark.parametrize("options", [{"hold_voltage": True}, {"q_limits": True}, {}])
def test_a_batch_equals_the_block(case, options):
    block = solved(rpf.PowerFlow(case, **options))
    batch = rpf.solve_batch(case, case.controls, "default", **options)
    np.testing.assert_allclose(batch.voltages[0], block.voltages, atol=1e-8)
    np.testing.assert_allclose(batch.controls[0], block.controls, atol=1e-7)
    if "q_limits" in options:
        assert block.dc_lines[["q_from_mvar", "q_to_mvar"]].abs().max().max() < 10 + 1e-6


def test_the_opf_and_a_schedule(case):
    result = solved(rpf.OptimalPowerFlow(case))
    assert result.cost == pytest.approx(THEIRS["cost"], rel=1e-6)
    flows = result.dc_lines.p_from_mw.reindex([1, 2, 3, 4], fill_value=0)
    np.testing.assert_allclose(flows, THEIRS["opf_p_from_mw"], atol=1e-3)
    plan = solved(rpf.Schedule(case, pd.DataFrame({"load_scale": [1, 1]})))
    assert plan.cost == pytest.approx(2 * THEIRS["cost"], rel=1e-6)


def test_a_line_trips_with_the_bus_that_an_outage_cuts_off(case):
    row = rpf.screen_outages(case, branches=[4], hold_voltage=True).iloc[0]
    data = case.to_dict()
    data["bus"][2, 1] = 4
    with pytest.warns(rpf.CaseWarning):
        left = solved(rpf.PowerFlow(rpf.load_case(data).with_dc_lines(), hold_voltage=True))
    assert row.status == "split" and list(left.dc_lines.index) == [2, 4]
    assert row.losses_mw == pytest.approx(left.branches[["p_from_mw", "p_to_mw"]].sum().sum())


def test_a_flawed_line_stops_only_those_who_bring_it_in(case):
    data = case.to_dict()
    data["dcline"][1, 9] = 50
    with pytest.warns(rpf.CaseWarning):
        flawed = rpf.load_case(data)
    assert solved(rpf.PowerFlow(flawed)).dc_lines.empty
    with pytest.raises(rpf.InputError, match="DC line 2 has a lower limit above"):
        flawed.with_dc_lines()


def test_the_flags(capsys):
    assert main(["opf", NAME, "--dc-lines", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["cost"] == pytest.approx(THEIRS["cost"], rel=1e-6)
    assert not printed.err
    assert (
        main(["opf", "case9", "--tap", "2=0.9:1.1:0.05", "--shunt-mvar", "9=0:20", "--json"]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert [row["high"] for row in found["equipment"]] == [1.1, 20] and found[
        "relaxation"
    ] < 5296.69
    assert main(["opf", "case9", "--shift-deg", "2=10"]) == 2
    assert "LOW:HIGH" in capsys.readouterr().err

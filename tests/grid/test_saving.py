"""Names, `save_case` and `to_case`."""

import warnings

import numpy as np
import pandapower.networks
import pandas as pd
import pytest
from answers import pypower_flow, solved
from scipy.io import loadmat

import rpf_opt as rpf
from rpf_opt.cli import main

NAMES = ["O'Hare; 50% {x}", "=1+1", "007", "Zürich", "", "a\nb", "'];", "8", "9"]


def saved(case, path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rpf.save_case(case, path)
        return rpf.load_case(path), " ".join(str(each.message) for each in caught)


def equipped():
    case = rpf.load_case("case14").with_tap(8, 0.9, 1.1).with_shunt(9, 0, 0.4)
    case = case.with_phase_shifter(2, -0.1, 0.1).with_zip_loads((0.4, 0.3, 0.3), buses=[4, 9])
    return case.with_injector(rpf.PowerInjector(0.1, 0.02), bus=7, name="pv")


@pytest.mark.parametrize("ending", [".m", ".mat"])
@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: rpf.load_case("case24_ieee_rts").without_generator(3), []),
        (lambda: rpf.load_case("pglib_opf_case30_as"), []),
        (equipped, ["injector pv", "load at bus 4, 9", "tap[8]"]),
        (lambda: rpf.load_case(pandapower.networks.case118()), ["currents", "no bus 0"]),
    ],
)
def test_a_saved_opf_is_the_same_point(tmp_path, make, named, ending):
    best = solved(rpf.OptimalPowerFlow(make()))
    case, said = saved(best.to_case(), tmp_path / f"best{ending}")
    assert all(part in said for part in named) and bool(said) == bool(named)
    for each in (case, best.to_case()):
        again = solved(rpf.PowerFlow(each, hold_voltage=True))
        np.testing.assert_allclose(again.voltages, best.voltages, atol=1e-7)
        assert again.buses.index.equals(best.buses.index) and abs(again.slack_mw) < 1e-5
    data = case.to_dict()
    if ending == ".mat":
        data = loadmat(tmp_path / "best.mat", simplify_cells=True)["mpc"]
    data = {key: data[key] for key in ("version", "baseMVA", "bus", "gen", "branch")}
    data["bus"][:, 7] = 1.0
    theirs = pypower_flow(data)["bus"][:, 7:9]
    np.testing.assert_allclose(theirs, best.buses[["vm_pu", "va_deg"]], atol=1e-6)


@pytest.mark.parametrize("ending", [".m", ".mat"])
def test_a_net_with_switches_and_iron_losses(tmp_path, ending):
    flow = solved(rpf.PowerFlow(rpf.load_case(pandapower.networks.example_multivoltage())))
    case, said = saved(flow.to_case(), tmp_path / f"a{ending}")
    again = solved(rpf.PowerFlow(case, hold_voltage=True))
    assert "conductance" in said and again.branches.source_table.equals(flow.branches.source_table)
    pd.testing.assert_frame_equal(again.buses[["vm_pu", "name"]], flow.buses[["vm_pu", "name"]])


def test_dc_lines_are_saved(tmp_path):
    with pytest.warns(rpf.CaseWarning):
        best = solved(rpf.OptimalPowerFlow(rpf.load_case("t_case9_dcline").with_dc_lines()))
    case, said = saved(best.to_case(), tmp_path / "a.m")
    again = solved(rpf.PowerFlow(case.with_dc_lines(), hold_voltage=True))
    np.testing.assert_allclose(again.voltages, best.voltages, atol=1e-7)
    assert "DC line 1, 2, 4" in said


@pytest.mark.parametrize("file", ["2 odd-name.m", "a.mat"])
def test_names_stay_text(tmp_path, case9, file):
    data = case9.to_dict() | {"bus_name": NAMES, "gen_name": ["G1", "G2", "G3"]}
    case, _ = saved(rpf.load_case(data).without_generator(2), tmp_path / file)
    result = solved(rpf.PowerFlow(case))
    assert [name.replace("a b", "a\nb") for name in result.buses.name] == NAMES
    assert result.generators.name.to_dict() == {1: "G1", 3: "G3"}


def test_matpowers_names():
    assert solved(rpf.PowerFlow(rpf.load_case("case14"))).buses.name[14] == "Bus 14    LV"
    with pytest.warns(rpf.CaseWarning, match="dcline"):
        assert rpf.load_case("case_RTS_GMLC").to_dict()["bus_name"][0] == "ABEL"


def test_the_flag_and_its_refusals(tmp_path, case9, capsys):
    assert main(["opf", "case9", "--save", str(tmp_path / "a.m")]) == 0
    assert rpf.load_case(tmp_path / "a.m").generators.p[1] == pytest.approx(1.3432, abs=1e-4)
    (tmp_path / "t.csv").write_text("load_scale\n0.8\n1\n")
    periods = ["--periods", str(tmp_path / "t.csv")]
    assert main(["schedule", "case9", *periods, "--save", str(tmp_path / "p.mat")]) == 0
    assert rpf.load_case(tmp_path / "p_0.mat").loads.p[0] == pytest.approx(0.72)
    assert main(["pf", str(tmp_path / "a.m"), "--save", str(tmp_path / "a.m")]) == 2
    assert main(["pf", "case9", "--save", str(tmp_path / "a.raw")]) == 2
    assert "as .m or .mat" in capsys.readouterr().err
    with pytest.raises(rpf.InputError, match="no solution to make a case of"):
        rpf.solve(rpf.PowerFlow(case9.scale_loads(5))).to_case()

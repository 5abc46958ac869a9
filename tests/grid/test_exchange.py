"""PSS/E, CGMES and PowerModels, in files that powerio writes."""

import re
import shutil
import sys
import warnings
import zipfile

import numpy as np
import powerio
import pytest
from answers import DATA, MATPOWER, pypower_flow, solved

import rpf_opt as rpf
from rpf_opt.formats.names import find_case

SHIPPED = find_case("t_case9_pf").parent


def load(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        case = rpf.load_case(path)
    return case, " ".join(str(w.message) for w in caught if w.category is rpf.CaseWarning)


def converted(tmp_path, name, kind, file):
    powerio.emit(powerio.parse(find_case(name)), kind, tmp_path / file)
    return tmp_path / file


@pytest.mark.parametrize("name", ["case9", "case14"])
@pytest.mark.parametrize(
    ("kind", "file"),
    [
        ("psse", "a.raw"),
        ("psse35", "a.RAW"),
        ("psse-rawx", "a.rawx"),
        ("powermodels-json", "a.json"),
        ("cgmes", "folder"),
        ("cgmes", "zipped"),
    ],
)
def test_a_round_trip_gives_matpowers_voltages(tmp_path, name, kind, file):
    path = converted(tmp_path, name, kind, file)
    path = shutil.make_archive(path, "zip", path) if file == "zipped" else path
    case, _ = load(path)
    buses = solved(rpf.PowerFlow(case, hold_voltage=True)).buses
    np.testing.assert_allclose(buses.vm_pu, MATPOWER[name]["vm_pu"], atol=1e-6)
    assert name == "case9" or buses.name.iloc[0] == "Bus 1     HV"
    if kind == "powermodels-json":
        assert solved(rpf.OptimalPowerFlow(case)).cost == pytest.approx(MATPOWER[name]["cost"])


def kilovolts(path):
    case, _ = load(path)
    return solved(rpf.PowerFlow(case, hold_voltage=True)).buses.vm_pu * case.to_dict()["bus"][:, 9]


def test_a_nominal_voltage_in_cgmes_changes_no_kilovolt(tmp_path):
    """The windings stay rated at 33 kV, and every impedance is in ohms."""
    folder = converted(tmp_path, "case_ieee30", "cgmes", "folder")
    before, (equipment,) = kilovolts(folder), folder.glob("*EQ*")
    text, count = re.subn(r"(nominalVoltage>)33\b", r"\g<1>30", equipment.read_text())
    equipment.write_text(text)
    assert count == 1
    np.testing.assert_allclose(kilovolts(folder), before, rtol=1e-8)


def test_a_cgmes_line_may_join_two_nominal_voltages(tmp_path, case9):
    data = case9.to_dict()
    data["bus"][0, 9] = 380
    rpf.save_case(rpf.load_case(data), tmp_path / "a.m")
    powerio.emit(powerio.parse(tmp_path / "a.m"), "cgmes", folder := tmp_path / "folder")
    before, (equipment,) = kilovolts(folder), folder.glob("*EQ*")
    levels = equipment.read_text().split("<cim:VoltageLevel ")
    base = re.compile(r'VoltageLevel.BaseVoltage rdf:resource="[^"]*"')
    levels[5] = base.sub(base.search(levels[1])[0], levels[5], count=1)
    equipment.write_text("<cim:VoltageLevel ".join(levels))
    assert (load(folder)[0].to_dict()["bus"][:, 9] == 380).sum() == 2
    np.testing.assert_allclose(kilovolts(folder), before, rtol=1e-8)


def test_the_raw_files_of_matpower():
    case, said = load(SHIPPED / "t_case9_save2psse.raw")
    assert "DC lines keep their scheduled power" in said
    data = case.to_dict()
    data["bus"][[2, 3, 6], 2] += [4, -1, -3]
    ours = solved(rpf.PowerFlow(case, q_limits=True))
    np.testing.assert_allclose(ours.buses.vm_pu, pypower_flow(data)["bus"][:, 7], atol=1e-8)
    assert ours.buses.name[5] == "bus 5" and ours.dc_lines.name[1] == "DCLINE 1"
    with pytest.raises(rpf.InputError, match="line 1"):
        rpf.load_case(SHIPPED / "t_psse_case.raw")  # it holds no grid, only a parser's exercises


RAW = """0, 100.0, 33, 0, 0, 60.0 / made for this test


1,'NORD', 230.0,3,1,1,1,1.02,0.0
2,'SÜD', 230.0,1,1,1,1,1.0,0.0
3,'C', 115.0,1,1,1,1,1.0,0.0
4,'D', 13.8,2,1,1,1,1.01,0.0
5,'BEHIND', 115.0,1,1,1,1,1.0,0.0
0 / END OF BUS DATA, BEGIN LOAD DATA
5,'1',1,1,1,30.0,10.0,8.0,2.0,12.0,-4.0,1,1
2,'1',0,1,1,500.0,10.0,0.0,0.0,0.0,0.0,1,1
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
1,'1',0.0,0.0,99.0,-99.0,1.02,0,100.0,0,1,0,0,1,1,100,200.0,0.0
4,'G2',10.0,0.0,99.0,-99.0,1.05,3,100.0,0,1,0,0,1,1,100,200.0,0.0
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
1,2,'1',0.01,0.1,0.04,100,0,0,0.001,-0.05,0.0,0.02,1
3,5,'1',0.0,0.0,0.0,100,0,0,0,0,0,0,1
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
2,3,4,'1',1,1,1,0.0,0.0,2,'STAR',1
0.0,0.10,100,0.0,0.12,100,0.0,0.16,100,1.0,0.0
1.03,0,0,100,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0,0,100,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0,0,100,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
Q
"""


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_what_matpowers_matrices_lack(tmp_path, encoding):
    (tmp_path / "a.raw").write_text(RAW, encoding, newline="\r\n")
    case, said = load(tmp_path / "a.raw")
    ours = solved(rpf.PowerFlow(case, hold_voltage=True)).buses
    assert "generator 2 regulates another bus" in said and ours.name[2] == "SÜD"
    v = ours.vm_pu[5]
    load_p, load_q = 30 + 8 * v + 12 * v**2, 10 + 2 * v + 4 * v**2
    rest = [1, 1, 0, 1, 1, 2, 0]
    bus = [[1, 3, 0, 0, 0.1, -5], [2, 1, 0, 0, 0, 2], [3, 1, load_p, load_q, 0, 0]]
    bus += [[4, 2, 0, 0, 0, 0], [6, 1, 0, 0, 0, 0]]
    gen = [[k, p, 0, 99, -99, vg, 100, 1, 200, 0] for k, p, vg in ((1, 0, 1.02), (4, 10, 1.01))]
    lines = [
        (1, 2, 0.01, 0.1, 0.04, 0),
        (2, 6, 0, 0.07, 0, 1.03),
        (3, 6, 0, 0.03, 0, 0),
        (4, 6, 0, 0.09, 0, 0),
    ]
    by_hand = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([row + rest for row in bus]),
        "gen": np.array([row + [0] * 11 for row in gen]),
        "branch": np.array([[*row[:5], 0, 0, 0, row[5], 0, 1, -360, 360] for row in lines]),
    }
    theirs = pypower_flow(by_hand)["bus"][:, 7:9]
    np.testing.assert_allclose(ours.loc[[1, 2, 3, 4, 6], ["vm_pu", "va_deg"]], theirs, atol=1e-7)


def test_stored_voltages_are_met_or_the_cause_is_named(tmp_path, case9):
    data = case9.to_dict()
    data["gen"][1, 3] = 2.0
    flow = solved(rpf.PowerFlow(rpf.load_case(data), q_limits=True))
    stored = flow.to_case().to_dict()
    stored["gen"][1, 5] = 1.025

    def saved(name):
        rpf.save_case(rpf.load_case(stored), tmp_path / "a.m")
        powerio.emit(powerio.parse(tmp_path / "a.m"), "psse", tmp_path / name)
        return load(tmp_path / name)

    case, said = saved("a.raw")
    assert "generator 2 is not its set point: it is at a reactive limit" in said
    assert "no power flow" not in said
    again = solved(rpf.PowerFlow(case, q_limits=True))
    np.testing.assert_allclose(again.voltages, flow.voltages, atol=1e-6)
    stored["bus"][6, 2] += 5
    assert "5 MVA over at bus 7" in saved("b.raw")[1]


def test_limits_and_a_missing_extra(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as big:
        for k in range(41):
            big.writestr(f"{k}.xml", b" " * 10_000_000)
    for depth in (1, 2):
        with zipfile.ZipFile(tmp_path / f"{depth}.zip", "w") as outer:
            outer.write(tmp_path / ("big.zip" if depth == 1 else "1.zip"), "inner.zip")
    (tmp_path / "deep.json").write_text("[" * 100_000)
    for name, cause in (
        ("big.zip", "400 MB"),
        ("1.zip", "400 MB"),
        ("2.zip", "nested"),
        ("deep.json", "deep.json"),
    ):
        with pytest.raises(rpf.InputError, match=cause):
            rpf.load_case(tmp_path / name)
    for library, file in (
        ("powerio", tmp_path / "deep.json"),
        ("pypowsybl", DATA / "grids/motor.zip"),
    ):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(rpf.InputError, match=r"rpf-opt\[formats\]"):
            rpf.load_case(file)

"""Set points and limits in utilities' files, against a sweep by hand or pypowsybl's load flow."""

import json
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from answers import solved
from cgmes_writer import Cgmes
from library_grids import powsybl_voltages, random_powsybl

import rpf_opt as rpf

Z = 0.02 + 0.1j
SWING, LINE = "1,'1',40,0,99,-99,1.0,0,100", "1,2,'1',0.02,0.1,0,68"


def far_end(source, impedance, drawn):
    """The voltage behind an impedance. `drawn` is in p.u., or a function of the magnitude."""
    volts = complex(source)
    for _ in range(300):
        volts = source - impedance * np.conj(
            (drawn(abs(volts)) if callable(drawn) else drawn) / volts
        )
    return volts


def flow(source, **options):
    """With what the reader has said."""
    with warnings.catch_warnings(record=True, action="always") as said:
        case = rpf.load_case(source)
    words = " ".join(str(each.message) for each in said if each.category is rpf.CaseWarning)
    return solved(rpf.PowerFlow(case, hold_voltage=True, **options)), words


@pytest.fixture
def raw(tmp_path):
    def write(
        buses=("1,'A',132,3", "2,'B',132,1"),
        load="40,10",
        machines=(SWING,),
        first="0,100,33,0,0,50",
    ):
        rows = [first, "", ""]
        for section in (buses, [f"2,'1',1,1,1,{load}"], (), machines, [LINE], *[()] * 14):
            rows += [*section, "0"]
        (path := tmp_path / "own.raw").write_text("\n".join([*rows, "Q", ""]))
        return path

    return write


def test_a_swing_machine_holds_its_set_point_whatever_its_reactive_limits(raw):
    far = far_end(1.03, Z, 0.6 + 0.25j)
    buses = [
        "1,'A',132,3,1,1,1,1.03,0",
        f"2,'B',132,2,1,1,1,{abs(far):.6f},{np.angle(far, True):.5f}",
    ]
    machines = ["1,'1',61,29,0,0,1.03,0,100", "2,'1',20,10,10,-10,1.02,0,100"]
    result, said = flow(raw(buses, "80,35", machines), q_limits=True)
    assert result.buses.vm_pu.tolist() == pytest.approx([1.03, abs(far)]) and "q_limits" in said
    unsolved = flow(raw(machines=["1,'1',50,0,0,0,1.05,0,100"]))[0]
    assert unsolved.buses.vm_pu[2] == pytest.approx(abs(far_end(1.05, Z, 0.4 + 0.1j)))


def test_apostrophes_currents_and_load_parts_that_cancel(raw):
    buses = ["1,'KING''S WEIR',132,3,1,1,1,1.0,0,1.1,0.9,1.1,0.9", "2,'B',132,1"]
    result = flow(raw(buses, "60,25,0,0,0,25", first="0,100,33,0,1,50"))[0]
    vm = abs(far_end(1, Z, lambda vm: 0.6 + 0.25j * (1 - vm**2)))
    assert result.buses.name[1] == "KING'S WEIR" and result.buses.vm_pu[2] == pytest.approx(vm)
    current = abs(60 + 25j * (1 - vm**2)) / vm
    assert result.branches.loading_percent[1] == pytest.approx(100 * current / 68)
    with pytest.raises(rpf.InputError, match="set IC to 0"):
        rpf.load_case(raw(first="1,100,33,0,0,50"))


def test_a_rawx_file_needs_no_caseid(tmp_path):
    tables = {
        "bus": (["ibus", "baskv", "ide"], [[1, 132, 3], [2, 132, 1]]),
        "load": (["ibus", "pl", "ql"], [[2, 35, 10]]),
        "generator": (["ibus", "pg", "vs"], [[1, 35, 1.0]]),
        "acline": (["ibus", "jbus", "rpu", "xpu"], [[1, 2, 0.02, 0.1]]),
    }
    network = {name: {"fields": fields, "data": data} for name, (fields, data) in tables.items()}
    (path := tmp_path / "bare.rawx").write_text(json.dumps({"network": network}))
    assert flow(path)[0].buses.vm_pu[2] == pytest.approx(abs(far_end(1, Z, 0.35 + 0.1j)))


def test_a_benchmarks_sample_is_read_and_its_rating_of_current_is_named(tmp_path):
    bus = {"base_kv": 110.0, "vm": 1.0, "va": 0.0, "vmin": 0.95, "vmax": 1.05}
    unit = {
        "pg": 0.0,
        "qg": 0.0,
        "vg": 1.0,
        "mbase": 100.0,
        "gen_status": 1,
        "model": 2,
        "ncost": 2,
    }
    unit |= {"pmin": 0.0, "pmax": 3.0, "qmin": -2.0, "qmax": 2.0}
    line = {"f_bus": 1, "t_bus": 2, "br_r": 0.0, "br_x": 0.1, "br_status": 1, "tap": 1.0}
    line |= dict.fromkeys(("g_fr", "g_to", "b_fr", "b_to", "shift"), 0.0) | {"c_rating_a": 0.4}
    tables = {
        "bus": [{**bus, "bus_i": k, "bus_type": kind} for k, kind in ((1, 3), (2, 2))],
        "gen": [{**unit, "gen_bus": k, "cost": [c, 0.0]} for k, c in ((1, 1000.0), (2, 5000.0))],
        "branch": [{**line, "transformer": False, "angmin": -1.0, "angmax": 1.0}],
        "load": [{"load_bus": 2, "pd": 1.0, "qd": 0.0, "status": 1}],
    }
    network = {
        name: {str(k): {**row, "index": k} for k, row in enumerate(rows, 1)}
        for name, rows in tables.items()
    }
    sample = {"network": network | {"baseMVA": 100.0, "per_unit": True}, "solution": {}}
    (path := tmp_path / "sample.json").write_text(json.dumps(sample))
    result, said = flow(path)
    assert result.branches.p_from_mw[1] == pytest.approx(100) and "c_rating_a of branch 1" in said


def test_a_block_for_a_call_without_outputs_is_skipped(tmp_path):
    text = """function mpc = own
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 20 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
if nargout == 0
    disp(mpc);
end
"""
    (path := tmp_path / "own.m").write_text(text)
    assert flow(path)[0].branches.p_from_mw[1] == pytest.approx(20)


def two_operators(model, boundary):
    model.put(boundary, "BaseVoltage", "KV", BaseVoltage_nominalVoltage=400)
    model.border(
        ("BD", "border", "") if boundary[0] == "BD" else ("EQ", "border", "N"), "X", "west"
    )
    for owner, node, ohms in (("west", "A", 3 + 30j), ("east", "B", 2 + 22j)):
        model.node(owner, node, "west")
        model.line(owner, "west", node, "X", ohms)
    model.machine("west", "west", "A", 408)
    model.load("east", "west", "B", 300 + 110j)
    return model


@pytest.mark.parametrize("boundary", [("BD", "border", ""), ("EQ", "border", "Common")])
def test_a_merged_cgmes_model_with_one_topology(tmp_path, boundary):
    result = flow(two_operators(Cgmes(), boundary).save(tmp_path / "merged.zip"))[0]
    assert result.buses.vm_pu.min() == pytest.approx(abs(far_end(1.02, (5 + 52j) / 1600, 3 + 1.1j)))


def with_remote_converter(grid):
    control = {"voltage_regulator_on": True, "target_v": 228, "regulated_element_id": "D2"}
    grid.update_loads(id="D2", connected=True)
    grid.update_vsc_converter_stations(id="H2", **control)


def with_a_changed_remote_set_point(grid):
    grid.update_loads(id="D6", connected=True)
    control = {"voltage_regulator_on": True, "target_v": 63.5, "regulated_element_id": "D6"}
    grid.update_generators(id="G3", connected=True, target_p=9, **control)
    powsybl_voltages(grid)
    grid.update_generators(id="G3", target_v=64.5)


@pytest.mark.parametrize("edit", [with_remote_converter, with_a_changed_remote_set_point])
def test_a_remote_bus_reaches_its_set_point(edit):
    edit(grid := random_powsybl(4))
    found, right = flow(grid)[0].buses.set_index("source_id").vm_pu, powsybl_voltages(grid)
    nominal = grid.get_voltage_levels().nominal_v.to_numpy()
    np.testing.assert_allclose(found[right.index], right / nominal, atol=1e-7)


def test_a_converters_reactive_set_point_survives_cgmes(tmp_path):
    grid = random_powsybl(9)
    targets = grid.get_vsc_converter_stations().target_q.tolist()
    grid.save(tmp_path / "export.zip", "CGMES")
    with (
        zipfile.ZipFile(tmp_path / "export.zip") as export,
        zipfile.ZipFile(tmp_path / "own.zip", "w") as own,
    ):
        for name in (each for each in export.namelist() if not each.endswith("SV.xml")):
            text = export.read(name).decode()
            own.writestr(name, re.sub(r"(<cim:ACDCConverter\.q>)[^<]*", r"\g<1>0", text))
    result, said = flow(tmp_path / "own.zip")
    given = -result.dc_lines[["q_from_mvar", "q_to_mvar"]].iloc[0]
    assert "differs" not in said and sorted(given) == pytest.approx(sorted(targets))


def test_the_witness_names_what_we_do_not_read():
    grid = random_powsybl(4)
    grid.create_extensions(
        "standbyAutomaton", id="SVC", b0=5e-4, standby=True, low_voltage_threshold=200,
        low_voltage_setpoint=210, high_voltage_threshold=245, high_voltage_setpoint=240,
    )  # fmt: skip
    assert re.search(r'differs from pypowsybl.* "B5" .with generator SVC', flow(grid)[1])
    with warnings.catch_warnings(action="error", category=rpf.CaseWarning):
        rpf.load_case(grid, check=False)


def test_a_limit_in_another_unit_than_the_others_is_named():
    grid = random_powsybl(4)
    limits = {"element_id": ["L1", "L2"], "type": ["APPARENT_POWER", "ACTIVE_POWER"], "value": 99.0}
    table = pd.DataFrame(limits).assign(name="p", side="TWO", acceptable_duration=-1)
    grid.create_loading_limits(table.set_index("element_id"))
    assert "the limit in MW of L2" in flow(grid)[1]

"""Utilities' files, against pypowsybl's load flow, runpp and stored PSS/E solutions."""

import io
import re
import warnings
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
import pytest
from answers import DATA, solved
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pypowsybl import loadflow

import rpf_opt as rpf
from rpf_opt.formats.names import find_case

GRIDS, MATPOWERS = DATA / "grids", find_case("t_case9_pf").parent
RAW = (GRIDS / "one_bare_end.raw").read_text()


def load(source):
    with warnings.catch_warnings(record=True, action="always") as caught:
        case = rpf.load_case(source)
    assert len(caught) <= 1 and all(len(str(each.message)) < 500 for each in caught)
    return case, "".join(str(each.message) for each in caught)


def voltages(source, **options):
    case, said = load(source)
    return solved(rpf.PowerFlow(case, hold_voltage=True, **options)).buses.vm_pu, said


def raw(tmp_path, text):
    (tmp_path / "a.raw").write_text(text)
    return tmp_path / "a.raw"


@pytest.mark.parametrize(
    ("file", "bus", "vm"),
    [
        ("pandapower1.json", 1, 0.98409),
        ("pandapower2.json", 1, 0.89540),
        ("idle_set_point.m", 2, 0.98871),
        ("winding_stat2.raw", 4, 1.00237),
        ("winding_stat3.raw", 4, 0.97820),
        ("winding_stat4.raw", 4, 0.97666),
        ("revision30.raw", 3, 1.00436),
        ("no_revision.raw", 3, 1.00436),
        ("bare_ends.raw", 3, 1.00436),
        ("one_bare_end.raw", 3, 1.00436),
        ("motor.zip", 2, 0.98250),
        ("equivalent_injection.zip", 2, 1.00909),
        ("equivalent_branch.zip", 2, 1.00749),
        ("asymmetrical.zip", 2, 0.99240),
        ("open_end.zip", 2, 1.01342),
        ("sv_tap.zip", 2, 1.01733),
        ("switch_one_node.zip", 3, 0.97854),
        ("switch_two_bases.zip", 4, 0.93600),
        ("three_windings.zip", 3, 0.99691),
    ],
)
def test_a_sound_file_gives_its_voltage_and_no_warning(file, bus, vm):
    found, said = voltages(GRIDS / file)
    assert found[bus] == pytest.approx(vm, abs=6e-6) and not said


def against_pypowsybl(source, grid):
    result = solved(rpf.PowerFlow(load(source)[0], hold_voltage=True))
    ours, buses = result.buses, grid.get_bus_breaker_view_buses()
    if "source_id" not in ours:
        ours["source_id"] = [f"B{number}" for number in ours.index]
    slacks = ",".join(buses.bus_id[ours.source_id[result.islands.index]])
    own = {"slackBusSelectionMode": "NAME", "slackBusesIds": slacks}
    parameters = loadflow.Parameters(
        **dict.fromkeys(("distributed_slack", "use_reactive_limits", "read_slack_bus"), False),
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters=own | {"newtonRaphsonConvEpsPerEq": "1e-11"},
    )
    loadflow.run_ac(grid, parameters)
    buses = grid.get_bus_breaker_view_buses().dropna(subset="v_mag")
    theirs = buses.v_mag / grid.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    assert len(theirs) > 2
    np.testing.assert_allclose(ours.set_index("source_id").vm_pu[theirs.index], theirs, atol=1e-6)
    return result


def both_micro_grids():
    grid = pypowsybl.network.create_micro_grid_be_network()
    grid.merge([pypowsybl.network.create_micro_grid_nl_network()])
    return grid


def with_fixed_q():
    """Its converters and its compensator follow set points of Q, and a battery charges."""
    grid = pypowsybl.network.create_four_substations_node_breaker_network()
    fixed = {"regulating": False, "local_target_q": 40.0}
    grid.update_vsc_converter_stations(id="VSC1", **fixed)
    grid.update_hvdc_lines(id="HVDC1", converters_mode="SIDE_1_INVERTER_SIDE_2_RECTIFIER")
    grid.update_static_var_compensators(id="SVC", local_target_q=25.0)
    grid.update_static_var_compensators(id="SVC", regulation_mode="REACTIVE_POWER")
    return grid


EXAMPLES = {
    **{
        name: getattr(pypowsybl.network, f"create_{name}")
        for name in (
            *("micro_grid_be_network", "micro_grid_nl_network", "ieee300"),
            "four_substations_node_breaker_network",
            "eurostag_tutorial_example1_with_tie_lines_and_areas",
            "metrix_tutorial_six_buses_network",
        )
    },
    "both micro grids": both_micro_grids,
    "fixed reactive powers": with_fixed_q,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_pypowsybl_network_has_its_own_load_flow(name):
    grid = EXAMPLES[name]()
    before = grid.get_buses()
    load(grid)
    assert grid.get_buses().equals(before) and len(grid.get_variant_ids()) == 1
    against_pypowsybl(grid, grid)


@pytest.mark.parametrize(("kind", "file"), [("CGMES", "a.zip"), ("XIIDM", "a.xiidm")])
@pytest.mark.parametrize("name", list(EXAMPLES)[3:5])
def test_its_files_keep_tie_lines_and_dc_links(tmp_path, name, kind, file):
    EXAMPLES[name]().save(path := tmp_path / file, kind)
    parameters = {"iidm.import.cgmes.import-node-breaker-as-bus-breaker": "true"}
    result = against_pypowsybl(path, pypowsybl.network.load(path, parameters))
    assert len(result.dc_lines) == (2 if "four" in name else 0)


def test_limits_and_names_are_kept():
    grid = pypowsybl.network.create_micro_grid_be_network()
    result = solved(rpf.PowerFlow(load(grid)[0], hold_voltage=True))
    against_pypowsybl(grid, grid)
    line, limits = grid.get_lines().iloc[0], grid.get_loading_limits().reset_index()
    limit = limits.query("element_id == @line.name and acceptable_duration == -1").value.min()
    ours = result.branches.set_index("source_id").loc[line.name]
    assert ours["name"] == line["name"] and "BE-G1" in result.generators.name.tolist()
    assert ours.loading_percent == pytest.approx(100 * max(line.i1, line.i2) / limit, rel=1e-6)


UCTE = """##C 2007.05.01
A made-up grid
##N
##ZFR
FFFFFA11              0 3 400.00 0.00000 0.00000 -100.00 0.00000 9000.00 -9000.0 9000.00 -9000.0
FFFFFB11              0 0        100.000 30.0000 0.00000 0.00000
FFFFFC11              0 0        50.0000 10.0000 0.00000 0.00000
##L
FFFFFA11 FFFFFB11 1 0 2.0000 20.000 100.0000   1000
FFFFFB11 FFFFFC11 1 0 2.0000 30.000 100.0000   1000
"""


def test_ucte(tmp_path):
    (path := tmp_path / "a.uct").write_text(UCTE)
    assert against_pypowsybl(path, pypowsybl.network.load(path)).buses.name[2] == "FFFFFB11"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><rdf:RDF>&b;</rdf:RDF>', "DOCTYPE"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode("utf-16"), "DOCTYPE"),
        ("<a>" * 99, "nested deeper"),
        ("<rdf:RDF>", "damaged"),
        ("<notes/>", "holds no CGMES"),
        (None, "holds no CGMES"),
    ],
)
def test_a_folder_is_checked_before_the_library_sees_it(tmp_path, monkeypatch, content, words):
    monkeypatch.setattr(pypowsybl.network, "load", None)
    if content is not None:
        (tmp_path / "a.xml").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(rpf.InputError, match=words):
        rpf.load_case(tmp_path)


@pytest.mark.parametrize("profile", ["EQ", "SSH"])
def test_a_missing_profile_is_refused(tmp_path, profile):
    with zipfile.ZipFile(io.BytesIO((GRIDS / "motor.zip").read_bytes())) as archive:
        archive.extractall(tmp_path, [n for n in archive.namelist() if f"_{profile}." not in n])
    with pytest.raises(rpf.InputError, match="profile"):
        rpf.load_case(tmp_path)


def test_the_old_layouts_of_matpowers_files_give_their_stored_voltages():
    case, said = load(MATPOWERS / "t_psse_case2.raw")  # revision 29
    found = solved(rpf.PowerFlow(case, hold_voltage=True)).buses
    stored = case.to_dict()["bus"][:, 7:9]
    np.testing.assert_allclose(found[["vm_pu", "va_deg"]], stored, atol=2e-4, rtol=1e-5)
    assert not said

    case, said = load(MATPOWERS / "t_psse_case3.raw")  # revision 30, with every kind of record
    assert said.startswith("t_psse_case3: it is read without multi-terminal DC line 1, FACTS")
    from rpf_opt.formats.stored import _power_mismatch

    at_those = {153, 155, 3006, 212, 213, 401, 402}
    assert {*case.buses.number[np.abs(_power_mismatch(case).real) > 0.011].tolist()} == at_those


@pytest.mark.parametrize("ends", ["0", "0 / END", " 0 ,", "0 END OF DATA"])
@pytest.mark.parametrize("file", ["revision30.raw", "one_bare_end.raw"])
@pytest.mark.parametrize("between", [",", " ", " ,\t"])
def test_any_revision_unstated_and_without_comments(tmp_path, file, ends, between):
    body = re.sub(r"(?m)^0( /.*)?$", ends, (GRIDS / file).read_text().partition("\n")[2])
    text = f"0, 100.0\n{body}".replace(".0,", ",").replace(",", between)
    found, said = voltages(raw(tmp_path, text))
    assert found[3] == pytest.approx(1.00436, abs=6e-6) and not said


@pytest.mark.parametrize(
    "unit",
    [
        "2,3,0,'1',2,2,1,0.001,-0.02,2,'T',1\n0.003,0.12,60\n107,0,5\n20.6,0",
        "2,3,0,'1',3,3,2,40000,0.01,2,'T',1\n200000,0.12,60\n0.98,110,0\n1.02,21",
    ],
)
@pytest.mark.parametrize("revision", [33, 35])
def test_a_transformers_units_as_pypowsybl_reads_them(tmp_path, unit, revision):
    path = raw(tmp_path, re.sub(r"2,3,0,'1'(.*\n){4}", f"{unit}\n", RAW))
    path.write_text(path.read_text().replace("\n0\n", "\n0 / END OF BUS DATA, BEGIN LOAD DATA\n"))
    grid = pypowsybl.network.load(path)
    if revision == 35:
        import powerio

        powerio.emit(powerio.parse(path), "psse35", path := tmp_path / "b.raw")
        grid = pypowsybl.network.load(path)
    against_pypowsybl(path, grid)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text.replace("\n0\n", "\n"), "line 7: "),
        (lambda text: re.sub(r"0 / END OF LOAD.*\n", "", text), "the load data ends as if"),
        (lambda text: text[: text.index("0 / END OF GEN")], "cut off in its generator data"),
        (lambda text: text.replace("3,'1',1,1,1,20", "9,'1',1,1,1,20"), "line 9: .* unknown bus 9"),
        (lambda text: text.replace("40.0,15.0", "4O.0,15.0"), "line 8: PL is 4O.0"),
        (lambda text: text.replace("33,", "23,", 1), "revision 23"),
        (lambda text: text.replace("Q", "0\n0\n7,8\n0\nQ"), "after the last"),
    ],
)
def test_no_record_vanishes(tmp_path, edit, words):
    with pytest.raises(rpf.InputError, match=words):
        rpf.load_case(raw(tmp_path, edit(RAW)))


def line_to_a_load(p_mw, q_mvar, **limits):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02, **limits)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.1, 0.4, 10, 0.6)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


def with_a_curve():
    net = line_to_a_load(60, 30)
    curve = {"reactive_capability_curve": True, "id_q_capability_characteristic": 0}
    pp.create_gen(
        net, 1, 40, 1.02, min_q_mvar=-50, max_q_mvar=50, curve_style="straightLineYValues", **curve
    )
    points = {"p_mw": [0.0, 50.0], "q_min_mvar": [-30.0, -5.0], "q_max_mvar": [30.0, 5.0]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    create_q_capability_characteristics_object(net)
    return net


@pytest.mark.parametrize(
    ("net", "vm"),
    [(line_to_a_load(30, 10, min_q_mvar=0, max_q_mvar=0), 1.00862), (with_a_curve(), 1.00374)],
)
def test_reactive_limits_as_in_runpp(tmp_path, net, vm):
    pp.to_json(net, path := str(tmp_path / "net.json"))
    for source in (net, path):
        found, said = voltages(source, q_limits=True)
        assert found[1] == pytest.approx(vm, abs=6e-6) and not said
    case = rpf.load_case(net)
    assert rpf.solve_batch(case, case.controls, q_limits=True).voltages[0, 1] == pytest.approx(
        vm, abs=6e-6
    )


def test_flags_that_are_nan_are_their_defaults():
    net = line_to_a_load(30, 10, min_p_mw=-99, max_p_mw=99, min_q_mvar=-99, max_q_mvar=99)
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    net.ext_grid["controllable"] = net.load["controllable"] = np.nan
    case, said = load(net)
    result = solved(rpf.OptimalPowerFlow(case))
    assert not said and result.generators.p_mw[2] == pytest.approx(9, abs=1e-5)
    assert result.buses.vm_pu[0] == pytest.approx(1.02)


def test_a_tap_whose_impedance_has_a_table_says_so():
    with pytest.warns(rpf.CaseWarning, match="table by tap position is not followed"):
        rpf.load_case(GRIDS / "pandapower2.json").with_tap(1, 0.9, 1.1)


def test_no_absurd_root_is_solved():
    """Without its labels the slack keeps its limits, and the only root is at 3.6 p.u."""
    data = rpf.load_case(line_to_a_load(30, 10, min_q_mvar=0, max_q_mvar=0)).to_dict()
    data["branch"] = np.vstack([data["branch"]] * 2) * [1, 1, 2, 2, 0.5, *[1] * 8]
    case = rpf.load_case({key: data[key] for key in ("baseMVA", "bus", "gen", "branch")})
    result = rpf.solve(rpf.PowerFlow(case, q_limits=True))
    assert result.status == "failed" and "3.64 p.u." in result.message
    assert not rpf.solve_batch(case, case.controls, q_limits=True).converged.any()
    with pytest.warns(rpf.CaseWarning, match="no power flow even before"):
        assert set(rpf.screen_outages(case, q_limits=True).status) == {"no solution"}


@pytest.mark.parametrize(
    ("costs", "constant", "cost"),
    [
        ((50, 10), 0, 10 * 100),
        ((50, 10), 1.9, 10 * 102),
        ((50, 49), 0, 50 * 95),  # the loss outweighs the difference, so the line rests
        ((50, 49), 1.95, 50 * 96 + 49),
    ],
)
def test_a_dc_line_loses_power_in_both_directions(costs, constant, cost):
    data = load(GRIDS / "dc_reverse.m")[0].to_dict()
    data["gencost"][:, 4], data["dcline"][0, 15] = costs, constant
    case = load(data)[0].with_dc_lines()
    assert solved(rpf.OptimalPowerFlow(case)).cost == pytest.approx(cost, rel=5e-6)
    plan = rpf.Schedule(case, pd.DataFrame({"load_scale": [1.0, 1.0]}))
    is_resting = constant and costs[1] == 49  # slopes do not settle in that corner of its losses
    assert rpf.solve(plan, method="auto" if is_resting else "reduced").cost == pytest.approx(
        2 * cost, rel=5e-6
    )


def with_three_windings(tertiary_mw):
    net = pp.create_empty_network(sn_mva=100)
    for kv in (110, 20, 10):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    limits = {"min_p_mw": 0, "max_p_mw": 99, "min_q_mvar": -99, "max_q_mvar": 99}
    pp.create_ext_grid(net, 0, **limits), pp.create_gen(net, 1, 1, controllable=True, **limits)
    pp.create_load(net, 1, 40, 5), pp.create_load(net, 2, tertiary_mw), pp.create_shunt(net, 2, 2)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    net.trafo.shift_degree = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", 10), pp.create_poly_cost(net, 0, "gen", 50)
    return net


@pytest.mark.parametrize("tertiary_mw", [0, 3])
def test_the_table_loses_a_three_winding_transformer_whole(tertiary_mw):
    net = with_three_windings(tertiary_mw)
    case = rpf.load_case(net)
    table = rpf.screen_outages(case, hold_voltage=True).set_index("number")
    net.trafo3w.in_service = False
    pp.runpp(net, numba=False)
    assert sorted(table.index) == [1, 2] and table.lost_load_mw[2] == pytest.approx(tertiary_mw)
    for row in (table.loc[2], rpf.screen_outages(case, branches=[4], hold_voltage=True).iloc[0]):
        assert row.loading_percent == pytest.approx(net.res_trafo.loading_percent[0])
        assert row.losses_mw == pytest.approx(net.res_trafo.pl_mw[0])


@pytest.mark.parametrize("method", ["full", "reduced", "written out"])
def test_the_secure_opf_withstands_the_loss_of_all_three_windings(method):
    net = with_three_windings(0)
    opf = rpf.SecureOptimalPowerFlow(rpf.load_case(net), outages=[3], voltage_margin=0.05)
    if method == "written out":
        import pyomo.environ as pyo

        pyo.assert_optimal_termination(pyo.SolverFactory("rpf_ipopt").solve(opf))
    else:
        solved(opf, method=method)
    after = opf.after[3]
    net.trafo3w.in_service = False
    net.ext_grid.vm_pu, net.gen.vm_pu = after.vm[0].value, after.vm[1].value
    net.gen.p_mw = 100 * (opf.gen_p[2].value + after.slack[0].value / 2)
    pp.runpp(net, numba=False)
    assert net.res_trafo.loading_percent[0] == pytest.approx(100, abs=1e-3)


def test_a_raw_files_transformer_is_lost_whole_too(tmp_path):
    text = (GRIDS / "winding_stat2.raw").read_text()
    whole = rpf.load_case(raw(tmp_path, text.replace("'T3',2", "'T3',1")))
    table = rpf.screen_outages(whole, hold_voltage=True).set_index("number")
    without = voltages(raw(tmp_path, text.replace("'T3',2", "'T3',0")))[0]
    assert sorted(table.index) == [1, 2, 3, 4] and table.status[4] == "solved"
    assert table.vm_min_pu[4] == pytest.approx(without.min())

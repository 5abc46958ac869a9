"""pandapower's nets against its own runpp and runopp."""

import copy
import json
import pickle
import runpy

import numpy as np
import pandapower as pp
import pandapower.networks as nets
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import ROOT, solved
from matplotlib.figure import Figure

import rpf_opt as rpf

differences = runpy.run_path(ROOT / "benchmarks" / "pandapower_nets.py")["differences"]
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def agrees(net, source=None):
    case = rpf.load_case(net if source is None else source)
    result = solved(rpf.PowerFlow(case, hold_voltage=True))
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
    assert np.all(np.array(differences(net, result)) < [1e-7, 1e-5, 1e-4])
    batch = rpf.solve_batch(case, case.controls, hold_voltage=True)
    np.testing.assert_allclose(batch.controls[0], result.controls, atol=1e-5)
    return result


@pytest.mark.parametrize(
    "name", ["example_simple", "example_multivoltage", "case24_ieee_rts", "create_cigre_network_lv"]
)
def test_a_net_and_its_json(name, tmp_path):
    net = getattr(nets, name)()
    before = copy.deepcopy(net)
    rpf.load_case(net)
    assert pp.toolbox.nets_equal(net, before)
    pp.to_json(net, tmp_path / "net.json")
    assert agrees(net).buses.name.equals(agrees(net, tmp_path / "net.json").buses.name)


def test_the_overloaded_transformer_shows():
    net = nets.create_cigre_network_mv()
    result = agrees(net)
    loading = result.branches.set_index(["source_table", "source_index"]).loading_percent
    assert (loading["line", 0], loading["trafo", 0]) == pytest.approx((96.5, 101.4), abs=0.05)
    (number,) = result.violations.number
    assert result.branches.name[number] == net.trafo.name[result.branches.source_index[number]]
    table = rpf.screen_outages(result.case, branches=[5], hold_voltage=True)
    assert table.loading_percent[0] > 90
    assert solved(rpf.PowerFlow(result.case)).buses.vm_pu[0] == pytest.approx(1.03, abs=0.01)


def test_joined_buses_each_have_a_row():
    net = nets.example_simple()
    result = agrees(net)
    assert result.buses.name[net.bus.index].tolist() == net.bus.name.tolist()
    assert result.buses.load_p_mw.sum() == pytest.approx(1.2 - 2)
    assert result.case.with_shunt(2, 0, 1).control_names[-1] == "shunt_b[1]"
    for plot in (rpf.plots.network, rpf.plots.voltages):
        assert plot(result, Figure().subplots()).has_data()
    with pytest.raises(rpf.InputError, match="joins it to bus 1"):
        rpf.solve_scenarios(result.case, {"load_p_mw[2]": [1]})


def test_a_joined_bus_can_be_constrained_and_measured():
    net = nets.example_simple()
    net.line["max_loading_percent"] = 1000.0
    flow = agrees(net)
    case, m = flow.case, pyo.ConcreteModel()
    prices = {"price[1]": [20, 30], "price[2]": [25, 25]}
    with pytest.warns(rpf.CaseWarning, match="no bus has an upper voltage limit"):
        m.plan = rpf.Schedule(case, prices, decide=["gen_p[1]", "gen_vref"])
    m.held = pyo.ConstraintList()
    for vm in m.plan.vm[:, 4]:
        m.held.add(vm == 1.01)
    assert solved(m)[1].buses.vm_pu[[3, 4]].tolist() == pytest.approx([1.01, 1.01])
    block = pickle.loads(pickle.dumps(rpf.PowerFlow(case)))
    assert block.vm[4] is block.vm[3] and list(block.vm) == list(block.buses)

    meters = [("vm_pu", bus, net.res_bus.vm_pu[bus], 1e-3) for bus in net.bus.index]
    for kind in ("p_from_mw", "q_from_mvar"):
        meters += [(kind, k, value, 0.01) for k, value in flow.branches[kind].items()]
    table = pd.DataFrame(meters, columns=["type", "element", "value", "std"])
    estimate = solved(rpf.StateEstimation(case, table)).buses.vm_pu[net.bus.index]
    np.testing.assert_allclose(estimate, net.res_bus.vm_pu, atol=1e-6)
    table.loc[len(table)] = "p_mw", 4, 1.0, 0.1
    with pytest.raises(rpf.InputError, match="joins bus 4 to bus 3"):
        rpf.StateEstimation(case, table)
    assert (slopes := rpf.sensitivities(case).vm).loc[4].equals(slopes.loc[3])


def test_a_secure_opf_says_that_the_external_grids_voltage_is_pinned():
    result = rpf.solve(rpf.SecureOptimalPowerFlow(rpf.load_case(nets.case9())))
    assert result.status == "infeasible"
    assert "bus 0 leave its voltage no room" in result.message


def test_what_the_converter_loses():
    net = nets.case9()
    net.gen.loc[0, "vm_pu"] = 1.04
    limits = {"min_p_mw": 0, "max_p_mw": 30, "min_q_mvar": -5, "max_q_mvar": 5}
    pp.create_sgen(net, net.gen.bus[0], 10, 8, controllable=True, name="=wind", **limits)
    pp.create_sgen(net, 4, 12, 1, controllable=True, **limits)
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 100, 40
    pp.create_dcline(net, 3, 8, 20, 2, 0.5, 1.01, 1.0, name="link")
    pp.create_dcline(net, 5, 6, -15, 1, 0.2, 1.02, 1.01)
    pp.create_impedance(net, 4, 6, 0.01, 0.2, 100, bf_pu=0.05, bt_pu=0.01, gt_pu=0.002)
    result = agrees(net)
    wind = result.generators.set_index("name").loc["=wind"]
    assert (wind.source_table, wind.source_index, wind.q_mvar) == ("sgen", 0, pytest.approx(8))
    assert result.dc_lines.p_to_mw[1] == pytest.approx(net.res_dcline.p_to_mw[0])


def with_flexibility():
    net = nets.case9()
    limits = {"min_p_mw": 0, "max_p_mw": 40, "min_q_mvar": 0, "max_q_mvar": 10}
    pp.create_poly_cost(net, pp.create_sgen(net, 4, 5, controllable=True, **limits), "sgen", 20)
    pp.create_poly_cost(net, pp.create_load(net, 6, 5, controllable=True, **limits), "load", -30)
    net.line.loc[2, "max_loading_percent"] = 15
    return net


@pytest.mark.parametrize("make", [nets.case5, nets.case30, with_flexibility])
def test_the_cost_of_runopp(make):
    ours = solved(rpf.OptimalPowerFlow(rpf.load_case(net := make())))
    pp.runopp(net, numba=False, init="pf")
    assert ours.cost == pytest.approx(net.res_cost, rel=2e-6)


def test_what_is_not_modelled_is_named():
    net = nets.case9()
    pp.create_ext_grid(net, 5, vm_pu=1.01)
    pp.create_bus(net, 345, index=40)
    pp.control.ConstControl(net, "load", "p_mw", 0)
    with pytest.warns(rpf.CaseWarning) as caught:
        agrees(net)
    said = " ".join(str(each.message) for each in caught)
    assert all(part in said for part in ("ext_grid 1", "bus 40", "controller 0"))
    pp.create_svc(net, 4, 1, -10, 1.0, 145)
    with pytest.raises(rpf.InputError, match="svc 0 holds FACTS"):
        rpf.load_case(net)


def test_a_json_file_makes_no_object_that_it_names(tmp_path):
    saved, made = json.loads(pp.to_json(nets.case9())), tmp_path / "made.log"
    saved["_object"]["extra"] = {
        "_module": "logging",
        "_class": "FileHandler",
        "_object": str(made),
    }
    (tmp_path / "net.json").write_text(json.dumps(saved))
    assert len(rpf.load_case(tmp_path / "net.json").buses) == 9 and not made.exists()
    (tmp_path / "net.json").write_text(json.dumps(saved)[:5000])
    with pytest.raises(rpf.InputError, match="not a readable pandapower file"):
        rpf.load_case(tmp_path / "net.json")

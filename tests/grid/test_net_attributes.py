"""What a pandapower net says beside its grid: costs, options and limits. And runpp as a witness."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import solved
from library_grids import feeder, phasors, runpp

import rpf_opt as rpf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
FLEXIBLE = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "min_p_mw": 0}


def market(load_mw):
    """A line without losses, so that each optimum follows by hand."""
    net = feeder(load_mw, km=0.1)
    net.line["r_ohm_per_km"] = 0.0
    return net


def optimum(net, table, index):
    result = solved(rpf.OptimalPowerFlow(rpf.load_case(net)))
    units = result.generators.set_index(["source_table", "source_index"])
    return pytest.approx([units.p_mw[table, index], result.cost], abs=1e-3)


def test_a_consumers_quadratic_cost():
    """20 (2 + p) - 60 p + 5 p^2 + 7 is least at p = 4."""
    net = market(2.0)
    pp.create_load(net, 1, 1.0, max_p_mw=10, **FLEXIBLE)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    pp.create_poly_cost(net, 1, "load", -60, cp2_eur_per_mw2=5, cp0_eur=7)
    assert optimum(net, "load", 1) == [-4, -33]


def test_a_consumers_piecewise_cost_and_a_constant_beside_one():
    """2 MW are worth 50 each, and 3 more 10. The grid asks 20, and the plant 4 and a constant."""
    net = market(1.0)
    pp.create_load(net, 1, 1.0, max_p_mw=5, **FLEXIBLE)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-200, 200, 20]])
    pp.create_pwl_cost(net, 1, "load", [[0, 2, -50], [2, 5, -10]])
    assert optimum(net, "load", 1) == [-2, 3 * 20 - 100]
    pp.create_sgen(net, 1, 0, max_p_mw=1, **FLEXIBLE)
    pp.create_poly_cost(net, 0, "sgen", 4, cp0_eur=9)
    assert optimum(net, "sgen", 0) == [1, 2 * 20 - 100 + 4 + 9]


def test_the_cost_of_a_unit_that_is_off_goes_to_no_other():
    net = market(8.0)
    for is_on in (False, True):
        pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=3, controllable=True, in_service=is_on)
    for index, table, price in ((0, "ext_grid", 40), (1, "gen", 10), (0, "gen", 90)):
        pp.create_poly_cost(net, index, table, price)
    assert optimum(net, "gen", 1) == [3, 3 * 10 + 5 * 40]


def test_a_price_goes_to_the_grid_that_is_in_service():
    net = market(3.0)
    net.ext_grid["in_service"] = False
    pp.create_ext_grid(net, 0, index=7), pp.create_sgen(net, 1, 1.0)
    study = rpf.load_study(net, {"sgen.p_mw": pd.DataFrame({0: [1.0]})}, price=50, curtail=True)
    assert solved(rpf.Schedule(*study)).cost == pytest.approx(100, abs=1e-3)


def test_an_external_grid_that_is_not_controllable_keeps_its_voltage():
    case = rpf.load_case(feeder(1.0)).with_injector(rpf.PowerInjector(0.0), bus=1, name="pv")
    opf = rpf.OptimalPowerFlow(case, objective=False)
    opf.control("pv.p").unfix()
    opf.most = pyo.Objective(expr=opf.control("pv.p"), sense=pyo.maximize)
    assert solved(opf).buses.vm_pu[0] == pytest.approx(1.02)


def test_the_option_for_a_three_winding_transformers_losses_counts():
    net = feeder(1.0)
    buses = [pp.create_bus(net, kv) for kv in (10, 6)]
    pp.create_loads(net, buses, [3, 2], [1, 0.5])
    pp.create_transformer3w_from_parameters(
        net, 1, *buses, 20, 10, 6, 40, 25, 15, 11, 9, 13, 0.3, 0.3, 0.3, 60, 1.2
    )
    pp.set_user_pf_options(net, trafo3w_losses="star")
    found, right = phasors(solved(rpf.PowerFlow(rpf.load_case(net), hold_voltage=True))), runpp(net)
    np.testing.assert_allclose(found[right.index], right, atol=1e-8)


def test_a_voltage_dependent_load_that_is_stored_as_zero_stays_so_in_its_profile():
    net = feeder(0.0)
    net.load["const_z_p_percent"] = 100.0
    study = rpf.load_study(net, {"load.p_mw": pd.DataFrame({0: [3.0]})}, price=1)
    net.load["p_mw"] = 3.0
    runpp(net)
    assert solved(rpf.Schedule(*study)).cost == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)


def test_a_storage_keeps_its_power_limits_and_its_charge_is_named():
    net = feeder(1.0)
    pp.create_storage(net, 1, 0, 2.0, sn_mva=1.0, min_p_mw=-0.2, max_p_mw=0.2, soc_percent=10)
    profile = {"load.p_mw": pd.DataFrame({0: [1.0] * 3})}
    with pytest.warns(rpf.CaseWarning, match="soc_percent"):
        study = rpf.load_study(net, profile, price=[100, 20, 20], batteries=True)
    assert solved(rpf.Schedule(*study)).injectors.p_mw.iloc[0] == pytest.approx(0.2, abs=1e-5)


def with_a_tap_of_no_type(net):
    pp.create_transformer(net, 1, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV", tap_pos=-2)
    net.trafo["tap_changer_type"] = None


def with_warm_lines(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    net.user_pf_options = {"consider_line_temperature": True}
    net.bus.loc[1, "name"] = "Mill"


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (with_a_tap_of_no_type, "tap of trafo 0 counts as neutral"),
        (lambda net: net.line.insert(0, "max_loading_percent_nminus1", 150.0), "nminus1"),
        (lambda net: pp.create_gen(net, 1, 0.1, 1.02, slack_weight=3.0), "slack_weight"),
        (
            with_warm_lines,
            r'differs from pandapower.s runpp by .* bus 1 "Mill" .with load 0, line 0',
        ),
        (lambda net: pp.create_load(net, 1, 500), "runpp finds no solution, so .* nothing"),
    ],
)
def test_what_is_not_followed_is_named(edit, words):
    edit(net := feeder(2.0))
    with pytest.warns(rpf.CaseWarning, match=words):
        rpf.load_case(net)
    with warnings.catch_warnings(record=True, action="always") as said:
        rpf.load_case(net, check=False)
    assert not any("pandapower's runpp" in str(each.message) for each in said)


def test_an_opf_without_ratings_says_so():
    net = feeder(1.0)
    del net.line["max_loading_percent"]
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    with pytest.warns(rpf.CaseWarning, match="keeps no rating"):
        rpf.OptimalPowerFlow(rpf.load_case(net))


def test_lost_load_is_all_the_load_that_nothing_can_supply():
    net = feeder(0.5, 1.0)
    pp.create_sgen(net, 2, 3.0)
    table = rpf.screen_outages(rpf.load_case(net), branches=[2], hold_voltage=True)
    assert table.lost_load_mw.tolist() == pytest.approx([1.0])
    pp.create_sgen(net := feeder(1.0, 4.0), 2, 0.2, max_p_mw=0.2, **FLEXIBLE)
    table = rpf.screen_outages(rpf.load_case(net), branches=[1], hold_voltage=True)
    assert table.lost_load_mw.iloc[0] >= 4.8

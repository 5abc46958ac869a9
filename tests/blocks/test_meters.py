"""State estimation as an operator uses it: a net's own meters, bad data, and what is missing."""

import pickle
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from answers import model_of, solved
from library_grids import feeder, phasors, runpp
from meters import readings
from pandapower.estimation import estimate
from scipy.stats import chi2

import rpf_opt as rpf
from rpf_opt.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def metered(net, seed=None):
    """Put runpp's values into net.measurement. A shunt's power belongs to the network."""
    runpp(net)
    rng, rows = np.random.default_rng(seed), []
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
    for bus, at in net.res_bus.iterrows():
        rows += [("v", "bus", at.vm_pu, 0.004, bus, None), ("p", "bus", at.p_mw, 0.1, bus, None)]
        rows += [("q", "bus", at.q_mvar - shunts.q_mvar[bus], 0.1, bus, None)]
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")), ("trafo3w", ("mv",))):
        for index, at in net[f"res_{table}"].iterrows():
            rows += [("p", table, at[f"p_{side}_mw"], 0.1, index, side) for side in sides]
    columns = ["measurement_type", "element_type", "value", "std_dev", "element", "side"]
    table = pd.DataFrame(rows, columns=columns).assign(name=None)[net.measurement.columns]
    if seed is not None:
        table["value"] += table.std_dev * rng.standard_normal(len(table))
    net.measurement = table
    return net


def test_a_noisy_net_gives_pandapowers_estimate_also_with_currents_and_angles():
    net = metered(pandapower.networks.case30(), seed=0)
    for line in (0, 5, 9):
        pp.create_measurement(
            net, "i", "line", 1.02 * net.res_line.i_to_ka[line], 0.002, line, "to"
        )
    for bus in (0, 7, 20):
        pp.create_measurement(net, "va", "bus", net.res_bus.va_degree[bus] + 0.02, 0.02, bus)
    result = solved(rpf.StateEstimation(rpf.load_case(net), net.measurement))
    assert estimate(net, tolerance=1e-11)["success"]
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus_est.vm_pu, atol=1e-7, rtol=0)
    np.testing.assert_allclose(result.buses.va_deg, net.res_bus_est.va_degree, atol=1e-5)
    freedom = len(net.measurement) - (2 * 30 - 1)
    assert f"against {chi2.ppf(0.99, freedom):.4g} for {freedom} degrees" in result.message


def test_an_unmetered_bus_without_elements_injects_nothing_as_pandapower_can_be_told():
    net = metered(pandapower.networks.case30(), seed=0)
    empty = net.bus.index.difference(
        [*net.load.bus, *net.gen.bus, *net.ext_grid.bus, *net.shunt.bus]
    )
    meters = net.measurement
    net.measurement = meters[~((meters.element_type == "bus") & meters.element.isin(empty))].copy()
    net.measurement["std_dev"] *= 100  # pandapower's zero has a std of its own, of 0.001 p.u.
    result = solved(rpf.StateEstimation(rpf.load_case(net), net.measurement))
    assert estimate(net, tolerance=1e-9, zero_injection="no_inj_bus")["success"]
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus_est.vm_pu, atol=1e-5, rtol=0)


def test_transformers_joined_buses_and_a_saved_table(tmp_path):
    net = pandapower.networks.example_multivoltage()
    net.ward, net.xward = net.ward[:0], net.xward[:0]
    right = runpp(metered(net))
    pp.create_measurement(net, "q", "line", net.res_line.q_to_mvar[0], 0.1, 0, net.line.to_bus[0])
    pp.create_measurement(net, "p", "load", 1.0, 0.1, 0, name="mill")
    net.measurement.to_csv(tmp_path / "meters.csv")
    with pytest.warns(UserWarning, match="meter mill is left out"):
        result = solved(
            rpf.StateEstimation(rpf.load_case(net).scale_loads(0.8), tmp_path / "meters.csv")
        )
    np.testing.assert_allclose(phasors(result)[right.index], right, atol=1e-7, rtol=0)


@pytest.mark.parametrize("added", [None, rpf.Battery(2, 8), rpf.PowerInjector(0.0)])
def test_a_metered_injection_is_free_although_it_is_stored_as_zero(added):
    true, case = metered(feeder(1.0, 3.0)), rpf.load_case(feeder(1.0, 0.0))
    if added is not None:
        case = case.with_injector(added, bus=2, name="added")
    result = solved(rpf.StateEstimation(case, true.measurement, controls=case.controls))
    np.testing.assert_allclose(result.buses.vm_pu, true.res_bus.vm_pu, atol=1e-8)
    assert result.buses.load_p_mw[2] - result.injectors.p_mw.sum() == pytest.approx(3)


def test_a_surrogate_names_the_metered_bus_that_it_cannot_free(case9):
    table = readings(solved(rpf.PowerFlow(case9)), 0)
    table.loc[len(table)] = "p_mw", 4, -30.0, 1.0
    with pytest.warns(UserWarning, match="no input for the power at bus 4"):
        rpf.StateEstimation(case9, table, surrogate="case9")


def test_phasor_units_may_have_a_zero_of_their_own(case9):
    truth = solved(rpf.PowerFlow(case9))
    rows = [("vm_pu", bus, vm, 0.004) for bus, vm in truth.buses.vm_pu.items()]
    rows += [
        ("va_deg", bus, (va + 358) % 360 - 180, 0.01) for bus, va in truth.buses.va_deg.items()
    ]
    table = pd.DataFrame(rows, columns=["type", "element", "value", "std"])
    result = solved(rpf.StateEstimation(case9.scale_loads(0.7), table))
    np.testing.assert_allclose(result.voltages, truth.voltages, atol=1e-8)


def test_a_normalised_residual_is_what_leaving_the_meter_out_gains(case9):
    """The square of it is the fall in the misfit, which is exact for linear meters."""
    table = readings(solved(rpf.PowerFlow(case9)), 2)
    result = solved(rpf.StateEstimation(case9, table))
    for row in (0, 13, 30, 35):
        without = solved(rpf.StateEstimation(case9, table.drop(row))).objective
        gain = result.measurements.normalised_residual[row] ** 2
        assert gain == pytest.approx(result.objective - without, rel=0.02, abs=1e-3)


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_a_meter_with_the_wrong_sign_is_named_or_dropped(case9, surrogate):
    table = readings(solved(rpf.PowerFlow(case9)), 2)
    (bad,) = table.query("type == 'p_mw' and element == 7").index
    sound = solved(rpf.StateEstimation(case9, table.drop(bad), surrogate=surrogate))
    table.loc[bad, "value"] *= -1
    with pytest.warns(UserWarning, match=r"fail the chi-squared.*\(p_mw at bus 7\)"):
        assert not solved(
            rpf.StateEstimation(case9, table, surrogate=surrogate)
        ).measurements.dropped.any()
    model = model_of(rpf.StateEstimation(case9, table, bad_data="drop", surrogate=surrogate))
    for each in (model, model, model.clone()):
        with warnings.catch_warnings(action="error"):
            result = solved(each)
        assert result.measurements.query("dropped").index.tolist() == [bad]
        np.testing.assert_allclose(result.voltages, sound.voltages, atol=1e-7)
    assert pickle.loads(pickle.dumps(result)).measurements.dropped[bad]


def test_a_voltage_in_kilovolts_is_no_solution_until_it_is_dropped(tmp_path):
    net = metered(feeder(1.0, 2.0, 1.0))
    net.measurement.loc[6, "value"] *= 20
    result = rpf.solve(rpf.StateEstimation(rpf.load_case(net), net.measurement))
    assert result.status == "failed" and "vm_pu at bus 2" in result.message
    pp.to_json(net, grid := str(tmp_path / "net.json"))
    net.measurement.to_csv(meters := str(tmp_path / "meters.csv"))
    assert main(["estimate", grid, meters, "--bad-data", "drop", "-o", str(tmp_path / "r")]) == 0
    found = pd.read_csv(tmp_path / "r" / "buses.csv").vm_pu
    np.testing.assert_allclose(found, net.res_bus.vm_pu, atol=1e-7)


def test_a_critical_meter_cannot_be_judged_and_stays():
    net = metered(feeder(1.0, 2.0))
    table = net.measurement.query("measurement_type != 'v' or element == 0")
    table = table.query("measurement_type != 'q' or element != 0").copy()
    table.loc[table.measurement_type == "v", "value"] += 0.02
    result = solved(
        rpf.StateEstimation(
            rpf.load_case(net), table.assign(std_dev=table.std_dev), bad_data="drop"
        )
    )
    assert not result.measurements.dropped.any()
    fewest = table.query("element_type == 'bus' and (measurement_type != 'p' or element != 0)")
    result = solved(rpf.StateEstimation(rpf.load_case(net), fewest, bad_data="drop"))
    assert (
        result.measurements.normalised_residual.isna().all()
        and "no meter is redundant" in result.message
    )


def test_what_is_missing_is_named_and_is_enough():
    net = metered(feeder(1.0, 2.0, 1.0))
    case, table = rpf.load_case(net), net.measurement.query("element_type == 'bus'")
    with pytest.raises(rpf.InputError, match="add at least 2 more, such as") as refusal:
        rpf.StateEstimation(
            case, table.query("element < 2 and (element == 0 or measurement_type != 'v')")
        )
    assert "p_mw at bus" in str(refusal.value) and "q_mvar at bus" in str(refusal.value)
    with pytest.warns(UserWarning, match="no voltage is metered"):
        block = rpf.StateEstimation(case, table.query("measurement_type != 'v'"))
    with pytest.raises(rpf.InputError, match="add a vm_pu"):
        rpf.solve(block)
    block.vm[0].fix(1.02)
    np.testing.assert_allclose(solved(block).buses.vm_pu, net.res_bus.vm_pu, atol=1e-8)

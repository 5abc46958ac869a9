import warnings

import numpy as np
import pandapower
import pandapower.networks
import pyomo.environ as pyo
import pytest
from answers import DATA, pypower_flow, solved
from pandapower.converter.pypower import to_ppc

import rpf_opt as rpf

VM, VA = 7, 8


def test_a_turned_reference_bus_leaves_the_power_flow_alone():
    case = rpf.load_case(DATA / "reference_angle.m")
    result = solved(rpf.PowerFlow(case, hold_voltage=True))
    turned = case.to_dict()
    turned["bus"][:, VA] = 0, -30
    assert result.buses.vm_pu[2] == pytest.approx(pypower_flow(turned)["bus"][1, VM], abs=1e-8)
    assert solved(rpf.PowerFlow(case)).buses.vm_pu[2] == pytest.approx(0.9806, abs=5e-5)
    batch = rpf.solve_batch(case, case.controls, slack="default")
    assert batch.voltages[0, 1] == pytest.approx(0.9806, abs=5e-5)


def test_a_large_phase_shift_leaves_the_opf_alone():
    case = rpf.load_case(DATA / "reference_angle_opf.m")
    assert solved(rpf.OptimalPowerFlow(case)).cost == pytest.approx(502.208, abs=1e-3)


@pytest.mark.parametrize(("name", "lowest"), [("case1888rte", 0.848), ("example_simple", 1.02)])
def test_flat_pandapower_files_reach_the_operating_point(name, lowest):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = rpf.load_case(to_ppc(getattr(pandapower.networks, name)(), init="flat"))
    result = solved(rpf.PowerFlow(case, hold_voltage=True))
    assert result.buses.vm_pu.min() == pytest.approx(lowest, abs=1e-3)


def _disguised(case, rng, kind):
    """The same grid, and the row to which each bus has gone."""
    data, n = case.to_dict(), len(case.buses)
    order = np.arange(n)
    if kind == "all angles":
        data["bus"][:, VA] += rng.uniform(-180, 180)
    elif kind == "reference":
        data["bus"][data["bus"][:, 1] == 3, VA] += rng.uniform(-180, 180)
    elif kind == "poor voltages":
        data["bus"][:, VM], data["bus"][:, VA] = rng.uniform(0.05, 2, n), rng.uniform(-180, 180, n)
    else:
        new = dict(zip(data["bus"][:, 0], rng.permutation(5 * n)[:n] + 1, strict=True))
        for matrix, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
            data[matrix][:, columns] = np.vectorize(new.get)(data[matrix][:, columns])
        order = rng.permutation(n)
        data["bus"] = data["bus"][order]
    return rpf.load_case(data), np.argsort(order)


@pytest.mark.parametrize("kind", ["all angles", "reference", "poor voltages", "renumbered"])
@pytest.mark.parametrize("name", ["case9", "case14", "case33bw"])
def test_no_magnitude_depends_on_angles_starts_or_numbers(name, kind):
    case, rng = rpf.load_case(name), np.random.default_rng(len(name + kind))
    n = len(case.buses)

    def magnitudes(case):
        tasks = (rpf.PowerFlow, rpf.QuasiSteadyState, rpf.OptimalPowerFlow)
        batch = rpf.solve_batch(case, case.controls, slack="default").voltages[0]
        return np.array([batch, *(solved(task(case)).voltages for task in tasks)])[:, :n]

    expected = magnitudes(case)
    for _ in range(2):
        other, rows = _disguised(case, rng, kind)
        np.testing.assert_allclose(magnitudes(other)[:, rows], expected, atol=2e-6)


def _on_the_low_branch():
    block = rpf.PowerFlow(rpf.load_case(DATA / "reference_angle.m"))
    block.vm[1].value, block.vm[2].value = 0.8, 0.06
    block.phi[1].value = -np.radians(30) - 1.2
    return block


def test_a_solve_that_lands_on_the_low_branch_starts_again():
    block = _on_the_low_branch()
    pyo.SolverFactory("rpf_ipopt").solve(block)
    assert block.vm[2].value < 0.1
    result = solved(block)
    assert result.buses.vm_pu[2] == pytest.approx(0.9806, abs=5e-5)
    assert "collapsed" not in result.message


def test_the_message_says_when_only_a_collapsed_point_is_left():
    block = _on_the_low_branch()
    block.vm[2].setub(0.5)
    assert "collapsed (0.06" in solved(block).message

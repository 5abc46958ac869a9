"""Ordinary edits of a block, and what the result says about them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import DATA, pypower_opf, solved

import rpf_opt as rpf

QMAX, QMIN, PMAX = 3, 4, 8


def _piecewise(case9, p_max):
    data = case9.to_dict()
    data["gencost"] = np.array(
        [[1, 0, 0, 3, 0, 0, 10, 10 * a, 20, 22 * a] for a in (10.0, 40.0, 50.0)]
    )
    data["gen"][0, PMAX] = p_max
    data["branch"][:, 5] = 0
    return data


def test_a_raised_pmax_meets_no_hidden_bound(case9):
    opf = rpf.OptimalPowerFlow(rpf.load_case(_piecewise(case9, 20)))
    opf.gen_p[1].setub(2.5)
    assert solved(opf).generators.p_mw[1] == pytest.approx(250, abs=1e-4)
    fresh = solved(rpf.OptimalPowerFlow(rpf.load_case(_piecewise(case9, 250))))
    assert solved(opf).cost == pytest.approx(fresh.cost, rel=1e-7)


def test_a_piecewise_cost_outside_the_objective_is_still_the_cost(case9):
    opf = rpf.OptimalPowerFlow(rpf.load_case(_piecewise(case9, 250)), objective=False)
    opf.goal = pyo.Objective(expr=sum(opf.gen_p.values()))
    assert solved(opf).cost == pytest.approx(pyo.value(opf.cost), rel=1e-9)


def test_generators_on_one_bus_share_q_as_in_matpower():
    data = rpf.load_case(DATA / "reference_angle.m").to_dict()
    data["gen"] = np.repeat(data["gen"], 2, axis=0)
    data["gen"][:, QMAX], data["gen"][:, QMIN] = (np.inf, 5), (-np.inf, -5)
    data["bus"][1, 3] = 42.16
    del data["gencost"], data["k_v"]
    result = solved(rpf.PowerFlow(rpf.load_case(data), hold_voltage=True))
    total = result.generators.q_mvar.sum()
    large = total + 10  # what pfsoln puts for Inf
    small = -5 + 10 * (total + large + 5) / (2 * large + 10)
    assert result.generators.q_mvar.tolist() == pytest.approx([total - small, small])
    assert total == pytest.approx(46.92, abs=0.1)
    assert small == pytest.approx(3.79, abs=0.01)
    assert result.violations.query("quantity == 'q_mvar'").empty


def test_a_rewritten_flow_limit_is_no_rating(case9):
    opf = rpf.OptimalPowerFlow(case9)
    opf.flow_limit[7, "to"].set_value(opf.p_to[7] <= 1.2)
    result = solved(opf)
    assert result.branches.p_to_mw[7] == pytest.approx(120, abs=1e-4)
    assert result.violations.empty


def test_generators_show_the_voltage_that_is_held(case9):
    table = solved(rpf.PowerFlow(case9, hold_voltage=True)).generators
    assert table.vm_pu.tolist() == pytest.approx(case9.to_dict()["gen"][:, 5].tolist())
    assert abs(table.vref_pu - table.vm_pu).max() > 1e-3


def test_the_message_says_that_the_grid_has_split():
    whole = rpf.load_case("pglib_opf_case118_ieee")
    assert "split" not in solved(rpf.PowerFlow(whole)).message
    for task in (rpf.PowerFlow, rpf.OptimalPowerFlow):
        assert "the grid has split: bus 116 " in rpf.solve(task(whole.without_branch(183))).message


def test_an_opf_names_a_flaw_in_its_limits(case9):
    data = case9.to_dict()
    assert solved(rpf.OptimalPowerFlow(case9)).cost == pytest.approx(pypower_opf(data)["f"])
    data["gen"][1, PMAX] = -5
    with pytest.warns(rpf.CaseWarning):
        flawed = rpf.load_case(data)
    with pytest.raises(rpf.InputError, match="generator 2 has Pmin"):
        rpf.OptimalPowerFlow(flawed)

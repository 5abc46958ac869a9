"""Corrective security and the loss of a generator, against every outage written out."""

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_flow, solved

import rpf_opt as rpf

PJM = rpf.load_case("pglib_opf_case5_pjm")
MARGINS = {"rating_factor": 1.2, "voltage_margin": 0.04}


def written_out(case, shares, branches, generators=(), rating_factor=1.0, voltage_margin=0.0):
    """A plain OPF for each outage, whose dispatch stays near the intact grid's."""
    data = case.to_dict()
    data["branch"][:, 5] *= rating_factor
    data["branch"][:, 11:13] = -360, 360
    data["bus"][:, 11:13] += voltage_margin, -voltage_margin
    eased, m = rpf.load_case(data), pyo.ConcreteModel()
    grids = [*map(eased.without_branch, branches), *map(eased.without_generator, generators)]
    m.intact = rpf.OptimalPowerFlow(case)
    m.outage, m.ties = pyo.Block(range(len(grids))), pyo.ConstraintList()
    for grid, block in zip(grids, m.outage.values(), strict=True):
        block.opf = rpf.OptimalPowerFlow(grid, objective=False)
        for g, p in block.opf.gen_p.items():
            most = shares.get(g, 0.0) * p.ub
            m.ties.add((-most, p - m.intact.gen_p[g], most))
            m.ties.add(block.opf.gen_vref[g] == m.intact.gen_vref[g])
    return m


@pytest.mark.parametrize(
    ("share", "cost"), [(0, 21126.94), (0.1, 19935.80), (0.2, 18753.03), (0.3, 17588.71)]
)
def test_the_costs_of_a_model_with_every_outage_written_out(share, cost):
    result = solved(rpf.SecureOptimalPowerFlow(PJM, corrective=share, **MARGINS))
    assert result.cost == pytest.approx(cost, abs=0.05)
    assert ("raised_mw" in result.outages) == bool(share)


def test_a_generator_that_cannot_be_replaced_is_named():
    opf = rpf.SecureOptimalPowerFlow(PJM, corrective=0.2, generator_outages=[2, 3], **MARGINS)
    result = rpf.solve(opf)
    assert result.status == "infeasible" and "generator 3" in result.message


@pytest.mark.parametrize(
    ("shares", "generators"),
    [({1: 0.3, 2: 0.1, 3: 0.2}, [2, 3]), ({1: 0.25}, [3]), ({1: 1.0, 2: 1.0, 3: 1.0}, [1, 2, 3])],
)
def test_shares_by_generator_and_lost_generators(case9, shares, generators):
    margins = {"rating_factor": 0.9, "voltage_margin": 0.02}
    right = solved(written_out(case9, shares, [2, 8], generators, **margins)).objective
    options = {"outages": [2, 8], "generator_outages": generators, "corrective": shares, **margins}
    assert solved(rpf.SecureOptimalPowerFlow(case9, **options)).cost == pytest.approx(
        right, rel=1e-6
    )
    plan = rpf.Schedule(case9, {"load_scale": [0.5, 1.0]}, **options)
    assert solved(plan).periods.cost[1] == pytest.approx(right, rel=1e-6)


def test_the_tables_moves_secure_each_outage_in_pypower():
    result = solved(rpf.SecureOptimalPowerFlow(PJM, corrective=0.2, **MARGINS))
    assert result.outages.raised_mw.max() > 50
    for row in result.outages.to_dict("records"):
        moves = np.array([row[f"move_mw[{g}]"] for g in range(1, 6)])
        assert (np.abs(moves) <= 20 * PJM.generators.p_max + 1e-5).all()
        data = PJM.without_branch(row["number"]).to_dict()
        data["gen"][:, 1] = result.generators.p_mw + moves
        flow = rpf.PowerFlow(rpf.load_case(data))
        for g, vref in result.generators.vref_pu.items():
            flow.gen_vref[g].fix(vref)
        ours = solved(flow)
        data["gen"][:, 5] = ours.buses.vm_pu[data["gen"][:, 0]]
        branches = pypower_flow(data)["branch"]
        assert abs(ours.slack_mw) < 1e-3
        assert (np.hypot(branches[:, 13], branches[:, 14]) <= 1.2 * branches[:, 5] + 1e-2).all()


def test_a_user_limits_the_output_after_an_outage(case9):
    shares = dict.fromkeys([1, 2, 3], 0.3)
    right = written_out(case9, shares, [8], [3], voltage_margin=0.02)
    right.cap = pyo.Constraint(expr=right.outage[1].opf.gen_p[2] <= 1.2)
    options = {"outages": [8], "generator_outages": [3], "voltage_margin": 0.02}
    m = model_of(rpf.SecureOptimalPowerFlow(case9, corrective=0.3, **options))
    free = solved(m).cost
    m.cap = pyo.Constraint(expr=m.grid.after_generator[3].gen_p[2] <= 1.2)
    assert free + 1 < solved(m).cost == pytest.approx(solved(right).objective, rel=1e-6)
    assert pyo.value(m.grid.after_generator[3].gen_p[3]) == pytest.approx(0, abs=1e-8)


def test_without_moves_a_lost_generator_is_made_up_as_the_losses_are(case9):
    options = {"outages": [], "generator_outages": [2], "voltage_margin": 0.02}
    opf = rpf.SecureOptimalPowerFlow(case9, rating_factor=0.75, **options)
    result = solved(opf)
    assert result.cost > 5297 and result.outages.binding.all()
    rises = [pyo.value(opf.after_generator[2].gen_p[g] - opf.gen_p[g]) for g in (1, 3)]
    assert rises[0] / rises[1] == pytest.approx(250 / 270)
    assert sum(rises) == pytest.approx(opf.gen_p[2].value, abs=0.05)
    assert result.outages.loading_percent.max() == pytest.approx(75, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corrective": -0.1}, "corrective must be a share"),
        ({"corrective": True}, "corrective must be a share"),
        ({"corrective": {9: 0.1}}, "generator 9"),
        ({"generator_outages": [9]}, "generator 9"),
    ],
)
def test_bad_options_are_refused(case9, options, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.SecureOptimalPowerFlow(case9, **options)

"""The secure OPF, against the costs of models with every outage written out."""

import json
import pickle

import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved

import rpf_opt as rpf
from rpf_opt.cli import main

EASED = {"rating_factor": 1.2, "voltage_margin": 0.04}


@pytest.fixture(scope="module")
def case5():
    return rpf.load_case("pglib_opf_case5_pjm")


@pytest.mark.parametrize(
    ("name", "factor", "cost", "count"),
    [
        ("case5_pjm", 1.2, 21126.94, 6),
        ("case39_epri", 1.5, 139026.59, 35),
        ("case118_ieee", 1.5, 104875.36, 177),
    ],
)
def test_the_reference_costs(name, factor, cost, count):
    case = rpf.load_case(f"pglib_opf_{name}")
    block = rpf.SecureOptimalPowerFlow(case, rating_factor=factor, voltage_margin=0.04)
    result = solved(block)
    assert result.cost == pytest.approx(cost, rel=1e-6) and len(block.outages) == count
    table = rpf.screen_outages(case, controls=result.controls, slack="distributed")
    secured = table[table.status != "split"]
    assert len(secured) == count and secured.loading_percent.max() < 100 * factor + 1e-4
    assert result.outages.violations[result.outages.status == "solved"].sum() == 0


def test_the_outages_that_bind_are_all_that_matters():
    case, options = rpf.load_case("pglib_opf_case39_epri"), EASED | {"rating_factor": 1.5}
    result = solved(rpf.SecureOptimalPowerFlow(case, **options))
    binding = sorted(result.outages.number[result.outages.binding])
    assert f"branch {', '.join(map(str, binding))} binds" in result.message
    costs = [
        solved(rpf.SecureOptimalPowerFlow(case, outages=some, **options)).cost
        for some in (binding, *(set(binding) - {k} for k in binding[:2]))
    ]
    assert costs[0] == pytest.approx(result.cost, rel=1e-7) and max(costs[1:]) < result.cost - 0.01


def test_every_solver_secures_every_outage(case5):
    model = model_of(rpf.SecureOptimalPowerFlow(case5, **EASED))
    ours, theirs = solved(model), solved(model, solver=executable())
    assert theirs.cost == pytest.approx(21126.94, abs=0.01)
    assert theirs.buses.lmp.tolist() == pytest.approx(ours.buses.lmp.tolist(), rel=1e-4)
    direct = pickle.loads(
        pickle.dumps(model_of(rpf.SecureOptimalPowerFlow(case5, **EASED).clone()))
    )
    pyo.assert_optimal_termination(executable().solve(direct))
    assert pyo.value(direct.grid.cost) == pytest.approx(21126.94, abs=0.01)


def test_users_constraints_and_prices(case5):
    model = model_of(rpf.SecureOptimalPowerFlow(case5, **EASED))
    opf = model.grid
    model.cap = pyo.Constraint(expr=opf.gen_p[5] <= 2.0)
    first = solved(model)
    assert first.cost > 21127 and first.generators.p_mw[5] == pytest.approx(200)
    model.cap.deactivate()
    first = solved(model)
    opf.load_p[4].fix(opf.load_p[4].value + 1e-3)
    assert (solved(model).cost - first.cost) / 0.1 == pytest.approx(first.buses.lmp[4], rel=1e-3)
    model.own = pyo.Constraint(expr=opf.after[2].vm[2] <= 1.0)
    result = solved(model)
    lost = solved(
        rpf.PowerFlow(case5.without_branch(2), controls=result.controls, slack="distributed")
    )
    assert lost.buses.vm_pu[2] == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "full"])
def test_it_names_the_outages_that_cannot_be_secured(method):
    case = rpf.load_case("pglib_opf_case14_ieee")
    result = rpf.solve(rpf.SecureOptimalPowerFlow(case), method=method)
    assert (result.status, result.cost) == ("infeasible", None)
    assert "branch 1, 3 cannot be secured" in result.message
    assert sorted(result.outages.number[~result.outages.securable]) == [1, 3]
    assert rpf.solve(rpf.OptimalPowerFlow(case.without_branch(1))).status == "infeasible"
    assert solved(rpf.SecureOptimalPowerFlow(case, outages=[2])).cost > 2178


def test_an_outage_without_any_power_flow_and_an_infeasible_intact_grid(case9):
    heavy = case9.scale_loads({9: 2.0})
    result = rpf.solve(rpf.SecureOptimalPowerFlow(heavy, rating_factor=9, voltage_margin=0.2))
    assert "branch 9 cannot be secured" in result.message
    result = rpf.solve(rpf.SecureOptimalPowerFlow(case9.scale_loads(4)))
    assert result.status == "infeasible" and "shortfall" in result.message and result.outages.empty


def test_on_a_surrogate_the_outages_stay_exact(case9):
    options = {"rating_factor": 0.8, "voltage_margin": 0.02}
    exact = solved(rpf.SecureOptimalPowerFlow(case9, **options))
    result = solved(rpf.SecureOptimalPowerFlow(case9, surrogate="case9", **options), polish=True)
    assert exact.cost > 5297 and result.cost == pytest.approx(exact.cost, rel=1e-7)
    assert result.unpolished.cost == pytest.approx(exact.cost, rel=1e-4)


def test_bad_input_and_the_command(case9, capsys):
    with pytest.warns(rpf.CaseWarning, match="branch 1 splits the grid"):
        rpf.SecureOptimalPowerFlow(case9, outages=[1, 2])
    for options in ({"outages": [77]}, {"rating_factor": 0}, {"voltage_margin": -1}):
        with pytest.raises(rpf.InputError, match=r"branch 77|rating_factor|voltage_margin"):
            rpf.SecureOptimalPowerFlow(case9, **options)
    flags = ["--rating-factor", "1.2", "--voltage-margin", "0.04", "--json"]
    assert main(["opf", "pglib_opf_case5_pjm", *flags]) == 2
    capsys.readouterr()
    assert main(["opf", "pglib_opf_case5_pjm", "--secure", *flags]) == 0
    content = json.loads(capsys.readouterr().out)
    assert content["cost"] == pytest.approx(21126.94, abs=0.01) and len(content["outages"]) == 6

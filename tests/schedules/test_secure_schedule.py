"""Schedules that withstand the loss of any one branch."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved

import rpf_opt as rpf
from rpf_opt.cli import main

DAY = pd.DataFrame(
    {
        "load_scale": [0.6, 0.55, 0.8, 0.95, 0.9, 1.0, 1.1, 0.8],
        "price[1]": [8, 5, 24, 30, 12, 28, 45, 20],
    }
)
EASED = {"rating_factor": 0.8, "voltage_margin": 0.02}
COST = 109978.855  # of a secure OPF for each period, with the battery written by hand


@pytest.fixture
def day(case9):
    case = case9.with_injector(rpf.Battery(0.3, 1.2, efficiency=0.95), bus=5, name="store")
    return model_of(rpf.Schedule(case, DAY, hours=3, outages=None, **EASED))


@pytest.mark.parametrize("how", [{}, {"method": "full"}, {"solver": executable()}])
def test_the_reference_cost(day, how):
    assert solved(day, **how).cost == pytest.approx(COST, abs=0.005)


def test_the_table_the_blocks_and_the_prices(day):
    result, plan = solved(day), day.grid
    table = result.outages
    assert table.index.names == ["period", "branch"] and len(table) == 8 * 9
    assert table.violations[table.status == "solved"].sum() == 0
    t, k = table.index[table.binding][-1]
    assert str(k) in result.message.partition("outages,")[2]
    assert result[t].outages.number.tolist() == table.loc[t].number.tolist()
    flow = solved(
        rpf.PowerFlow(plan.case.without_branch(k), controls=result.controls[t], slack="distributed")
    )
    assert [vm.value for vm in plan.after[t, k].vm.values()] == pytest.approx(
        flow.buses.vm_pu.tolist()
    )
    assert flow.branches.loading_percent.max() == pytest.approx(table.loading_percent[t, k])
    plan.load_p[t, 7].fix(plan.load_p[t, 7].value + 1e-4)
    assert (solved(day).cost - result.cost) / 0.03 == pytest.approx(result.lmp.loc[t, 7], rel=1e-3)
    assert len(pickle.loads(pickle.dumps(result)).to_dict()["outages"]) == 8 * 9


def test_a_solver_called_directly_gets_every_outage(case9):
    model = model_of(rpf.Schedule(case9, DAY[5:7], outages=[3, 8], **EASED))
    twin = pickle.loads(pickle.dumps(model.clone()))
    pyo.assert_optimal_termination(executable().solve(twin))
    assert pyo.value(twin.grid.cost) == pytest.approx(solved(model).cost, rel=1e-6)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_the_periods_and_outages_in_the_way_are_those_of_secure_opfs(method):
    case, loads = rpf.load_case("pglib_opf_case14_ieee"), [0.6, 1.0, 0.7]
    result = rpf.solve(
        rpf.Schedule(case, pd.DataFrame({"load_scale": loads}), outages=None), method=method
    )
    assert (
        result.status == "infeasible"
        and "branch 1, 3 cannot be secured in periods 1, 2" in result.message
    )
    named = sorted(result.outages.index[~result.outages.securable])
    assert named == [(1, 1), (1, 3), (2, 1)]
    assert (
        rpf.solve(rpf.OptimalPowerFlow(case.scale_loads(0.7).without_branch(1))).status
        == "infeasible"
    )
    assert (result.periods.violation_pu > 0).tolist() == [False, True, True]


def test_it_shares_a_model_with_a_secure_opf(case9):
    m = pyo.ConcreteModel()
    m.plan = rpf.Schedule(
        case9, pd.DataFrame({"load_scale": [1.0]}), outages=None, objective=False, **EASED
    )
    m.opf = rpf.SecureOptimalPowerFlow(case9, objective=False, **EASED)
    m.total = pyo.Objective(expr=m.plan.cost + m.opf.cost)
    result, alone = solved(m), solved(rpf.SecureOptimalPowerFlow(case9, **EASED))
    assert result.cost == pytest.approx(2 * alone.cost, rel=1e-7) and alone.cost > 5297
    np.testing.assert_allclose(result[m.plan].lmp.loc[0], result[m.opf].buses.lmp, rtol=1e-4)
    assert result[m.plan].outages.binding.tolist() == result[m.opf].outages.binding.tolist()
    with pytest.raises(rpf.InputError, match="several secure blocks"):
        _ = result.outages


def test_margins_without_outages_give_a_warning(case9):
    with pytest.warns(UserWarning, match="only with outages"):
        rpf.Schedule(case9, DAY, rating_factor=0.8)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DAY.to_csv("day.csv", index=False)
    Path("b.csv").write_text("bus,power_mw,energy_mwh,efficiency\n5,30,120,0.95\n")
    words = [
        "schedule",
        "case9",
        "--periods",
        "day.csv",
        "--batteries",
        "b.csv",
        "--hours",
        "3",
        "-o",
        "r.csv",
    ]
    words += ["--rating-factor", "0.8", "--voltage-margin", "0.02"]
    assert main(words) == 2 and "needs --secure" in capsys.readouterr().err
    assert main([*words, "--secure", "--method", "reduced"]) == 0
    assert "by the reduced method" in capsys.readouterr().out
    assert pd.read_csv("r_summary.csv").cost.item() == pytest.approx(COST, abs=0.005)
    assert list(pd.read_csv("r_outages.csv").columns[:3]) == ["period", "element", "number"]
    assert main([*words, "--secure", "--rating-factor", "0.3"]) == 1
    assert "cannot be secured in period" in "".join(capsys.readouterr())

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import MATPOWER, POUNCE, executable, model_of, solved

import rpf_opt as rpf
from rpf_opt.nlp import problem


def capped(case, **options):
    m = model_of(rpf.OptimalPowerFlow(case, **options))
    m.cap = pyo.Constraint(expr=m.grid.gen_p[2] <= 1.2)
    return m


def test_a_users_cap_binds_on_the_surrogate(case9, surrogate9):
    result = solved(capped(case9, surrogate=surrogate9))
    assert result.generators.p_mw[2] == pytest.approx(120, abs=1e-5)
    assert result.cost == pytest.approx(solved(capped(case9)).cost, rel=1e-4)
    assert result.check.ok


@pytest.mark.parametrize("options", [{}, {"surrogate": "case9"}])
def test_both_routes_agree(case9, options):
    inside, outside = (
        solved(capped(case9, **options)),
        solved(capped(case9, **options), solver=executable()),
    )
    assert "pounce" in outside.solver
    assert inside.cost == pytest.approx(outside.cost, rel=1e-8)
    np.testing.assert_allclose(inside.buses.lmp, outside.buses.lmp, atol=1e-4)
    np.testing.assert_allclose(inside.generators.p_mw, outside.generators.p_mw, atol=1e-3)


def test_auto_takes_idaes_executable_for_a_first_solve(case9, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "ipopt").symlink_to(POUNCE)
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    m = capped(case9)
    assert str(tmp_path) in solved(m, solver="auto").solver
    assert solved(m, solver="auto").solver == "rpf_ipopt"
    assert not hasattr(m, "dual")
    with pytest.raises(rpf.InputError, match="no_such_solver is not available"):
        rpf.solve(m, "no_such_solver")


@pytest.mark.parametrize("options", [{}, {"feasibility": "penalty"}, {"formulation": "reduced"}])
def test_polish(case9, surrogate9, options):
    m, exact = capped(case9, surrogate=surrogate9, **options), solved(capped(case9))
    before, result = solved(m), solved(m, polish=True)
    assert np.abs(rpf.residual(case9, result.voltages, result.controls)).max() < 1e-8
    assert result.cost == pytest.approx(exact.cost, rel=1e-7) == pyo.value(m.grid.cost)
    np.testing.assert_allclose(result.buses.lmp, exact.buses.lmp, atol=1e-4)
    assert result.unpolished.rho > 1e-14
    assert result.unpolished.cost == pytest.approx(before.cost, rel=1e-6)

    assert rpf.solve(m, polish=True, options={"max_iter": 1}).status == "failed"
    m.impossible = pyo.Constraint(expr=sum(m.grid.gen_p.values()) <= 1)
    assert rpf.solve(m, polish=True).status == "infeasible"
    del m.impossible
    assert (m.grid.learned.active, m.grid.exact.active) == (True, False)
    assert solved(m).cost == pytest.approx(before.cost, rel=1e-6)


def swap_objective(m):
    m.grid.objective.deactivate()
    m.losses = pyo.Objective(expr=1e3 * sum(m.grid.gen_p.values()))


def free_a_load(m):
    m.grid.load_p[5].bounds = (0.7, 0.9)
    m.grid.load_p[5].unfix()


EDITS = {
    "a fixed value": (False, lambda m: m.grid.load_p[5].fix(1.1)),
    "a parameter": (False, lambda m: m.limit.set_value(0.8)),
    "a bound": (False, lambda m: m.grid.gen_p[3].setub(0.9)),
    "an added constraint": (
        True,
        lambda m: m.add_component("c", pyo.Constraint(expr=m.grid.gen_p[3] <= 0.9)),
    ),
    "a removed constraint": (True, lambda m: m.del_component(m.cap)),
    "a deactivated constraint": (True, lambda m: m.cap.deactivate()),
    "an edited constraint": (True, lambda m: m.cap.set_value(m.grid.gen_p[2] <= 1.0)),
    "an edited expression": (True, lambda m: m.third.set_value(1.2 * m.grid.gen_p[3])),
    "an edited objective": (
        True,
        lambda m: m.grid.objective.set_value(m.grid.cost + 500 * m.grid.gen_p[1]),
    ),
    "a swapped objective": (True, swap_objective),
    "an unfixed variable": (True, free_a_load),
    "a fixed variable": (True, lambda m: m.grid.gen_p[1].fix(1.2)),
    "a fixed voltage": (True, lambda m: m.grid.vm[4].fix(1.03)),
}


@pytest.mark.parametrize("surrogate", [None, "case9"])
@pytest.mark.parametrize("edit", EDITS)
def test_solving_again_equals_a_fresh_solve(case9, monkeypatch, edit, surrogate):
    def build():
        m = capped(case9, surrogate=surrogate)
        m.limit, m.third = (
            pyo.Param(initialize=1.0, mutable=True),
            pyo.Expression(expr=m.grid.gen_p[3]),
        )
        m.limited = pyo.Constraint(expr=m.third <= m.limit)
        return m

    (structural, change), used, fresh = EDITS[edit], build(), build()
    first, builds, compile_model = solved(used), [], problem.Problem
    change(used)
    change(fresh)
    expected = solved(fresh).objective
    monkeypatch.setattr(problem, "Problem", lambda s: builds.append(s) or compile_model(s))
    assert solved(used).objective == pytest.approx(expected, rel=1e-8)
    assert abs(expected - first.objective) > 0.1
    assert len(builds) == structural
    assert first.buses.load_p_mw[5] == 90


@pytest.mark.parametrize("solver", ["rpf_ipopt", executable()])
def test_past_the_nose_of_the_curve(case9, solver):
    heavy = case9.scale_loads({9: 6})
    m = model_of(rpf.PowerFlow(heavy))
    result = rpf.solve(m, solver)
    assert (result.status, result.slack_mw) == ("infeasible", None)
    r = rpf.residual(heavy, result.voltages, result.controls)
    assert 0.01 < result.rho == pytest.approx(0.5 * r @ r) == pyo.value(m.grid.rho)
    assert result.buses.residual_pu.idxmax() == 9
    assert "at bus 9" in result.message
    for shift in (-0.2, 0.2):  # no other slack does better
        other = result.controls + shift * np.eye(12)[0]
        assert solved(rpf.ResidualPowerFlow(heavy, controls=other)).rho > result.rho
    m.grid.set_controls(case9.controls)
    assert solved(m).slack_mw == pytest.approx(-0.6601551, abs=1e-6)


@pytest.mark.parametrize("surrogate", [None, "case9"])
def test_too_little_capacity(case9, surrogate):
    data = case9.to_dict()
    data["gen"][:, 8] = 100
    result = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case(data), surrogate=surrogate))
    assert (result.status, result.cost) == ("infeasible", None)
    assert "shortfall of 15.0 MW" in result.message
    assert {f"gen_p[{g}] <= 1" for g in (1, 2, 3)} == set(result.binding_limits.limit[:3])


def test_a_branch_of_nearly_zero_impedance():
    case = rpf.load_case("case16am")  # 28.7 MW of load on a 10 MW generator, at 20 $/MWh
    assert "shortfall of 18.7 MW" in rpf.solve(rpf.OptimalPowerFlow(case)).message
    assert 1 < solved(rpf.OptimalPowerFlow(case.scale_loads(0.3))).cost / (20 * 0.3 * 28.7) < 1.01


def test_the_limits_in_the_way_are_named(case9):
    data = case9.to_dict()
    data["branch"][[1, 2], 5] = 30
    result = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case(data)))
    assert result.status == "infeasible"
    assert {name[:12] for name in result.binding_limits.limit[:4]} >= {
        "flow_limit[2",
        "flow_limit[3",
    }


def test_contradictory_constraints_are_named_and_give_no_numbers(case9):
    m = capped(case9)
    m.floor = pyo.Constraint(expr=m.grid.gen_p[2] >= 1.5)
    result = rpf.solve(m)
    assert (result.status, result.cost, result.rho, result.buses.empty) == (
        "infeasible",
        None,
        None,
        True,
    )
    assert "floor" in result.message or "cap" in result.message
    assert m.grid.gen_p[2].value == 1.63


def test_a_solvers_word_is_not_taken(case9):
    loose = dict.fromkeys(("tol", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"), 1e9)
    result = rpf.solve(rpf.PowerFlow(case9.scale_loads(1.5)), "rpf_ipopt", options=loose)
    assert result.status == "failed" or result.rho < 1e-12


def test_a_power_flow_reports_violations(case9):
    data = case9.to_dict()
    data["bus"][8, 12], data["gen"][0, 8], data["gen"][2, 4], data["branch"][6, 5] = (
        1.0,
        70,
        -5,
        150,
    )
    found = solved(rpf.PowerFlow(rpf.load_case(data), hold_voltage=True)).violations
    assert found[["quantity", "number"]].to_numpy().tolist() == [
        ["vm_pu", 9],
        ["p_mw", 1],
        ["q_mvar", 3],
        ["s_mva", 7],
    ]
    np.testing.assert_allclose(found.limit, [1, 70, -5, 150])
    assert found.value[0] == pytest.approx(MATPOWER["case9"]["vm_pu"][8])


def test_results_show_as_tables_and_keep_text_as_text(case9):
    m = pyo.ConcreteModel()
    m.add_component("<b>", rpf.PowerFlow(case9))
    m.second = rpf.PowerFlow(case9)
    result = solved(m)
    assert "<b>" not in result._repr_html_()
    assert "<table" in result[m.second]._repr_html_()

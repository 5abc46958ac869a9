"""What works with Pyomo's `ipopt` works with `rpf_ipopt`."""

import importlib
import io
import pkgutil
import sys

import pyomo.environ as pyo
import pyomo.solvers.tests.models as pyomo_models
import pytest
from answers import executable, solved
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.tests.models.base import all_models

import rpf_opt as rpf
from rpf_opt.nlp import progress, routes

for module in pkgutil.iter_modules(pyomo_models.__path__):
    importlib.import_module(f"{pyomo_models.__name__}.{module.name}")
CONTINUOUS = [
    name
    for name, kind in all_models().items()
    if "kernel" not in name and not kind.capabilities & {"integer", "sos1", "sos2"}
]


def plugin():
    return pyo.SolverFactory("rpf_ipopt")


def disc():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=0.5, bounds=(-3, 3))
    m.x[2].setub(0.6)
    m.disc = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= 1)
    m.goal = pyo.Objective(expr=m.x[1] + m.x[2], sense=pyo.maximize)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize("load", [False, True])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_pyomos_own_models(name, load, tmp_path):
    ours, theirs = all_models(name)(), all_models(name)()
    for case in (ours, theirs):
        case.generate_model(["dual"])
        case.warmstart_model()
    # Pyomo's wheel lacks its files of right values, so the executable makes them.
    right = ours.results_file = tmp_path / "right.json"
    solvable = pyo.check_optimal_termination(executable().solve(theirs.model, load_solutions=False))
    if solvable:
        executable().solve(theirs.model)
        theirs.save_current_solution(right, suffixes=theirs.test_suffixes)
    solver, results = ours.solve("rpf_ipopt", "python", {}, {}, False, load)
    if "trivial" not in name:
        ours.post_solve_test_validation(None, results)
    elif not load:  # loading uses the map up, as with any solver
        assert all(id(row) in results._smap.byObject for row in ours.model.c.values())
    assert pyo.check_optimal_termination(results) == solvable
    if not solvable:
        return
    if not load:
        default = solver.default_variable_value()
        ours.model.solutions.load_from(results, default_variable_value=default)
    matches, difference = ours.validate_current_solution(
        suffixes=ours.test_suffixes, exclude_suffixes={}
    )
    assert matches, difference


def test_all_of_pyomos_continuous_models_are_tried():
    assert len(CONTINUOUS) >= 21


def test_a_matrix_constraint_holds():
    m = disc()
    m.rows = MatrixConstraint([1.0, 1.0], [0, 1], [0, 2], [None], [1.0], list(m.x.values()))
    assert solved(m).objective == pytest.approx(1)
    assert m.dual[m.rows[0]] == pytest.approx(1)
    m.x.set_values({1: 1, 2: 0.5})
    assert routes.violation(m.rows[0]) == pytest.approx(0.5)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(
    ("term", "value", "start", "best"),
    [
        (lambda p, x: x**p, 1, 0, -1.5),
        (lambda p, x: x**p, 0, 0, -1),
        (lambda p, x: x ** (p - 1), 2, 0, -1.5),
        (lambda p, x: pyo.sqrt(p * x), 0, 1, -1),
        (lambda p, x: p * pyo.log(x), 0, 0, -1),
        (lambda p, x: p * pyo.log(x), 0, 2, -1),
        (lambda p, x: (1 - p) * pyo.sqrt(x), 1, 2, -1),
        (lambda p, x: (p * x) * x**0.5, 0, 2, -1),
        (lambda p, x: p / x, 0, 0, -1),
        (lambda p, x: pyo.Expr_if(p >= 1, pyo.sqrt(x), x), 0, -3, -1.5),
    ],
)
def test_a_term_that_a_number_switches_off(term, value, start, best, fixed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start)
    m.p = pyo.Var(initialize=value) if fixed else pyo.Param(initialize=value, mutable=True)
    if fixed:
        m.p.fix()
    m.goal = pyo.Objective(expr=(m.x + 1) ** 2 + term(m.p, m.x))
    solved(m)
    assert m.x.value == pytest.approx(best, abs=1e-6)


def test_a_term_comes_back_with_its_parameter():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=0), pyo.Param(initialize=0, mutable=True)
    m.law = pyo.Constraint(expr=m.x + m.p * pyo.log(m.x) == 1 + m.p)
    m.idle = pyo.Constraint(expr=m.p * m.x == 0)
    solved(m)
    assert m.x.value == pytest.approx(1)
    m.idle.deactivate()
    m.p = 1
    solved(m)
    assert m.x.value == pytest.approx(1.5571456)


def test_an_objective_without_a_value_is_no_solution():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.x.fix(-1)
    m.goal = pyo.Objective(expr=pyo.log(m.x))
    assert rpf.solve(m, "rpf_ipopt").status == "failed"


@pytest.mark.parametrize(("kind", "expected"), [(MaxExpression, 0.5), (MinExpression, 2.0)])
def test_max_and_min(kind, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=kind((2 * m.x, m.x, 4 * m.x)) == 2)
    solved(m)
    assert m.x.value == pytest.approx(expected)


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_an_upper_bounds_multiplier_is_its_sensitivity(sense):
    m = disc()
    m.goal.set_value(-int(sense) * m.goal.expr)
    m.goal.sense = sense
    plugin().solve(m)
    gain = 1 - 0.6 / 0.8  # of x1 + x2 along the circle, per unit of x2
    assert m.ipopt_zU_out[m.x[2]] == pytest.approx(-int(sense) * gain, abs=1e-6)
    assert m.ipopt_zL_out[m.x[2]] == pytest.approx(0, abs=1e-6)


def test_a_multiplier_is_given_for_the_bound_that_exists():
    m = disc()
    m.x[1].setub(None)
    m.x[2].setlb(None)
    plugin().solve(m)
    assert [x.name for x in m.ipopt_zL_out] == ["x[1]"]
    assert [x.name for x in m.ipopt_zU_out] == ["x[2]"]
    assert m.ipopt_zU_out[m.x[2]] == pytest.approx(0.25, abs=1e-6)


def test_scaling_factors_change_the_path_and_not_the_answer(capfd):
    m, options = disc(), {"nlp_scaling_method": "user-scaling"}
    solved(m.clone(), options=options)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[1], 50), (m.x[2], 0.1), (m.disc, 1e-3)])
    for factor in (100, 7):
        m.x.set_values({1: 0.5, 2: 0.5})
        m.scaling_factor[m.goal] = factor
        assert solved(m, options=options, tee=True).objective == pytest.approx(1.4, abs=1e-7)
        assert f"{-1.4 * factor:.4e}"[:5] in capfd.readouterr().out
        assert m.dual[m.disc] == pytest.approx(1 / 1.6, abs=1e-6)
        assert m.ipopt_zU_out[m.x[2]] == pytest.approx(0.25, abs=1e-6)
    plugin().solve(m, tee=True, options=options | {"derivative_test": "second-order"})
    assert "No errors detected" in capfd.readouterr().out


def test_a_row_that_is_scaled_down_still_holds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.root = pyo.Constraint(expr=m.x**2 == 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.root] = 1e-7
    plugin().solve(m, options={"nlp_scaling_method": "user-scaling"})
    assert m.x.value**2 == pytest.approx(2, abs=1e-4)


def test_a_log_file_holds_one_whole_run(tmp_path):
    m, log = disc(), tmp_path / "run.log"
    for _ in range(4):
        plugin().solve(m, logfile=log)
        assert log.read_text().count("EXIT: Optimal") == 1
    log.unlink()
    plugin().solve(m, logfile=log)
    assert "EXIT: Optimal" in log.read_text()
    m.x.fix(2)
    plugin().solve(m, logfile=log)
    assert "did not run" in log.read_text()


def test_an_options_file_is_read_for_each_solve(tmp_path):
    m, path = disc(), tmp_path / "mine.opt"
    for limit, ending in ((1, Ending.maxIterations), (99, Ending.optimal)):
        path.write_text(f"max_iter {limit}\n")
        results = plugin().solve(m, options={"option_file_name": path})
        assert results.solver.termination_condition == ending


def test_the_executables_options_and_keywords():
    options = {"OF_mu_init": 0.01, "halt_on_ampl_error": "yes", "wantsol": 1, "outlev": 0}
    keywords = {"file_determinism": 20, "skip_trivial_constraints": True}
    pyo.assert_optimal_termination(plugin().solve(disc(), options=options, **keywords))
    for solver in ("rpf_ipopt", executable()):
        assert rpf.solve(disc(), solver, options={"OF_max_iter": 1}).status == "failed"
    with pytest.raises(rpf.InputError, match="no keyword tea"):
        plugin().solve(disc(), tea=True)


@pytest.mark.parametrize(
    ("terminal", "quiet", "shown"), [(True, 0, True), (True, 1e9, False), (False, 0, False)]
)
def test_progress_is_for_a_long_solve_on_a_terminal(monkeypatch, terminal, quiet, shown):
    stream, m = io.StringIO(), disc()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    for _ in range(3):
        assert solved(m).objective == pytest.approx(1.4)
    text = stream.getvalue()
    assert (text.count("iteration 0") == 3 and text.endswith(" \r")) if shown else not text

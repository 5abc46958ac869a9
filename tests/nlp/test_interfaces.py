"""Each way to call IPOPT gives the same answer, and keeps the same limits.

The executable is the `ipopt` on PATH if there is one, and otherwise `pounce`.
"""

import math
import os
import shutil
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import POUNCE, model_of, pypower_opf, solved
from pyomo.common import Executable
from pyomo.contrib.appsi.solvers import Highs
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

import rpf_opt as rpf
from rpf_opt.nlp.values import value_of

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")
REAL_IPOPT = shutil.which("ipopt")
EXECUTABLES = ["ipopt", "asl:ipopt", "ipopt_v2"]
APPSI = pytest.param(
    "appsi_ipopt",
    marks=pytest.mark.skipif(
        not (REAL_IPOPT and pyo.SolverFactory("appsi_ipopt").available(False)),
        reason="APPSI reads only IPOPT's own files",
    ),
)


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """Puts an `ipopt` on PATH that may claim a version, and returns a reader of its runs."""

    def write(version="3.14.19"):
        program.write_text(
            "#!/bin/sh\n"
            f'[ $# = 1 ] && echo "Ipopt {version} (Linux), ASL(20190605)" && exit\n'
            f'echo "$@" >> "{runs}"\n'
            f'exec "{REAL_IPOPT or POUNCE}" "$@"\n'
        )
        program.chmod(0o755)
        return lambda: runs.read_text().splitlines()

    program, runs = tmp_path / "ipopt", tmp_path / "runs"
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "absent"))
    monkeypatch.chdir(tmp_path)
    write("3.13.2")
    pyomo_finds = Executable("ipopt")
    pyomo_finds.rehash()
    yield write
    monkeypatch.undo()
    pyomo_finds.rehash()


def opf(case):
    return model_of(rpf.OptimalPowerFlow(case))


def schedule(case):
    return model_of(rpf.Schedule(case, {"load_scale": [0.8, 1.0]}))


@pytest.fixture(scope="module")
def buses9(case9):
    """PYPOWER's price of power at each bus, and the sum of those of the voltage limits."""
    bus = pypower_opf(case9.to_dict())["bus"]
    return bus[:, 13], (bus[:, 15] + bus[:, 16]).sum()


def assert_prices(result, buses9):
    np.testing.assert_allclose(result.buses.lmp, buses9[0], atol=0.01)
    assert result.buses.limit_price.to_numpy().sum() == pytest.approx(buses9[1], rel=0.01)


@pytest.mark.parametrize("solver", [*EXECUTABLES, APPSI, "contrib.solver"])
def test_each_interface_gives_the_prices_and_a_power_flow(case9, buses9, solver):
    if solver == "contrib.solver":
        solver = NewSolverFactory("ipopt")
    assert_prices(solved(opf(case9), solver=solver), buses9)
    voltages = solved(rpf.PowerFlow(case9), solver=solver).buses.vm_pu
    np.testing.assert_allclose(voltages, solved(rpf.PowerFlow(case9)).buses.vm_pu, atol=1e-7)


@pytest.mark.parametrize("kind", ["LOCAL", "EXPORT", "deactivated", "variable"])
def test_a_component_called_dual_keeps_its_values_and_costs_no_prices(case9, buses9, kind):
    m = opf(case9)
    for name in ("dual", "ipopt_zU_out"):
        direction = getattr(pyo.Suffix, kind, pyo.Suffix.IMPORT)
        m.add_component(name, pyo.Var() if kind == "variable" else pyo.Suffix(direction=direction))
    own = m.dual
    if kind == "deactivated":
        own.deactivate()
    assert_prices(solved(m, solver="ipopt"), buses9)
    assert m.dual is own
    if kind != "variable":
        assert (len(own), own.direction, own.active) == (0, direction, kind != "deactivated")


@pytest.mark.parametrize("make", [lambda: NewSolverFactory("highs"), Highs], ids=["new", "appsi"])
def test_the_newer_interfaces_are_taken_with_their_duals(make):
    m, solver = pyo.ConcreteModel(), make()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 1))
    m.least = pyo.Constraint(expr=m.x + m.y >= 2)
    m.goal = pyo.Objective(expr=3 * m.x + m.y)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert solved(m, solver=solver).objective == pytest.approx(4)
    assert (m.dual[m.least], m.rc[m.y]) == pytest.approx((3, -2))
    m.x.setub(0.5)
    assert rpf.solve(m, solver).status == "infeasible"


def test_a_row_that_a_presolve_would_remove_keeps_its_dual():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.held = pyo.Constraint(expr=m.x == 3)
    m.goal = pyo.Objective(expr=m.x**2 + (m.y - 1) ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m, solver="ipopt_v2")
    assert m.dual[m.held] == pytest.approx(6)


def test_a_newer_interface_without_its_solver_is_refused(case9):
    with pytest.raises(rpf.InputError, match="not available"):
        rpf.solve(opf(case9), NewSolverFactory("ipopt", executable="/no/such/ipopt"))


@pytest.mark.parametrize("solver", ["ipopt_v2", APPSI])
def test_a_secure_opf_through_the_newer_interfaces(case9, solver):
    right, found = (
        solved(rpf.SecureOptimalPowerFlow(case9), solver=each) for each in ("rpf_ipopt", solver)
    )
    assert found.cost == pytest.approx(right.cost)
    np.testing.assert_allclose(found.buses.limit_price, right.buses.limit_price, atol=0.1)


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
def test_a_solver_keeps_its_own_options_and_gains_none(case9, name):
    solver = pyo.SolverFactory(name)
    solver.options["max_iter"] = 2
    before = dict(solver.options.items())
    assert rpf.solve(opf(case9), solver).status == "failed"
    solved(opf(case9), solver=solver, options={"max_iter": 99})
    assert dict(solver.options.items()) == before


@pytest.mark.parametrize("solver", ["auto", *EXECUTABLES, APPSI])
def test_an_old_ipopt_gets_its_time_limit_as_cpu_time(install, case9, solver):
    runs = install("3.13.2")
    solved(opf(case9), solver=solver, time_limit=60, options={"max_cpu_time": 90})
    (run,) = runs()
    assert "max_cpu_time=60" in run and "max_wall_time" not in run


@pytest.mark.parametrize("solver", ["auto", *EXECUTABLES, APPSI])
def test_running_out_of_time_ends_the_solve(install, solver):
    runs = install("3.13.2")
    # On a smaller grid, IPOPT can finish before its CPU clock has ticked.
    result = rpf.solve(opf(rpf.load_case("case118")), solver, time_limit=1e-6)
    assert (result.status, result.message) == ("failed", "the time limit was reached")
    assert len(runs()) == 1


@pytest.mark.parametrize("name", ["ipopt.opt", "own.opt"])
@pytest.mark.parametrize("solver", ["rpf_ipopt", *EXECUTABLES])
def test_an_options_file_beats_our_defaults_and_yields_to_options(tmp_path, case9, solver, name):
    (tmp_path / name).write_text("# mine\nMAX_ITER 2 # few\ntol 1d-7\nmax_iter 500\n")
    named = {"option_file_name": name} if name == "own.opt" else {}
    result = rpf.solve(opf(case9), solver, options=named)
    assert result.status == "failed"
    assert result.message in ("maximum iterations exceeded", "maxIterations")  # with no diagnosis
    solved(opf(case9), solver=solver, options=named | {"max_iter": 99})


@pytest.mark.parametrize(("line", "word"), [("max_iter 2", "iter"), ("max_wall_time 1e-6", "time")])
def test_an_options_file_limits_a_schedule(tmp_path, case9, line, word):
    (tmp_path / "ipopt.opt").write_text(line)
    result = rpf.solve(schedule(case9))
    assert result.status == "failed" and word in result.message and "although" not in result.message


def test_an_options_file_that_is_missing_or_incomplete(tmp_path, case9):
    with pytest.warns(RuntimeWarning, match="absent.opt does not exist"):
        solved(opf(case9), options={"option_file_name": "absent.opt"})
    (tmp_path / "ipopt.opt").write_text("max_iter\n")
    with pytest.raises(rpf.InputError, match=r"ipopt\.opt has no value"):
        rpf.solve(opf(case9))


@pytest.mark.parametrize("make", [opf, schedule])
@pytest.mark.parametrize("solver", ["rpf_ipopt", "ipopt"])
def test_a_point_outside_its_bounds_is_not_solved(case9, solver, make):
    options = {"bound_relax_factor": 1e-3, "constr_viol_tol": 1e-2, "honor_original_bounds": "no"}
    result = rpf.solve(make(case9), solver, options=options)
    assert result.status == "failed" and "violates a bound" in result.message


def test_a_variable_that_nothing_reads_may_lie_outside_its_bounds(case9):
    m = opf(case9)
    m.spare = pyo.Var(initialize=0.5, bounds=(0, 1))
    m.spare.setlb(0.9)
    solved(m, solver="ipopt")


def guarded(x):
    return pyo.Expr_if(x >= 0, pyo.sqrt(x), pyo.sqrt(-x))


@pytest.mark.parametrize("solver", ["rpf_ipopt", *EXECUTABLES])
def test_a_branch_that_is_not_taken_needs_no_value(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(0.1, 9))
    m.most = pyo.Constraint(expr=guarded(m.x) <= 2)
    m.goal = pyo.Objective(expr=3 * guarded(m.x), sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(m, solver=solver).objective == pytest.approx(6)
    assert dict(m.dual.items()) == {m.most: pytest.approx(3)}


def test_a_guarded_objective_keeps_the_prices(case9, buses9):
    m = opf(case9)
    goal = next(m.component_data_objects(pyo.Objective))
    goal.expr = guarded(m.grid.cost) ** 2
    assert_prices(solved(m), buses9)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_schedule_with_a_guarded_objective_and_a_guarded_bound(case9, method):
    m = schedule(case9)
    plain = solved(m).objective
    goal = next(m.component_data_objects(pyo.Objective))
    goal.expr = guarded(goal.expr) ** 2
    m.level = pyo.Param(initialize=4, mutable=True)
    m.most = pyo.Constraint(expr=m.grid.vm[1, 5] <= guarded(m.level))
    assert solved(m, method=method).objective == pytest.approx(plain)


def test_the_value_of_an_expression_with_parts_that_have_none():
    m = pyo.ConcreteModel()
    m.x, m.zero, m.unset = pyo.Var(initialize=-4), pyo.Var(initialize=0), pyo.Var()
    m.off = pyo.Param(initialize=0, mutable=True)
    m.named = pyo.Expression(expr=guarded(m.x))
    for expression, right in [
        (1 + 2 * m.x + m.named**2, -3),
        (pyo.Expr_if(m.zero == 0, 1, pyo.sin(m.zero) / m.zero), 1),
        (pyo.Expr_if(m.x <= 0, 5, pyo.log(m.x**0.5)), 5),
        (pyo.Expr_if(m.x <= 0, -m.x, pyo.exp(-1000 * m.x)), 4),
        (pyo.Expr_if(pyo.inequality(-5, m.x, 0), 2, m.unset), 2),
        (m.off * pyo.log(m.x) + 7, 7),
        (1 / (1 + pyo.exp(-1000 * m.x)), 0),
    ]:
        assert value_of(expression) == pytest.approx(right)
    without = [m.x**0.5, m.zero * pyo.log(m.x), pyo.Expr_if(pyo.log(m.x) <= 0, 1, 2), 1 / m.zero]
    assert all(math.isnan(value_of(each)) for each in without)

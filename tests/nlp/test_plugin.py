import signal
import subprocess
import sys
import time

import pyomo.environ as pyo
import pytest
from answers import executable
from pyomo.opt import TerminationCondition as Ending

import rpf_opt as rpf


def plugin():
    return pyo.SolverFactory("rpf_ipopt")


def hs071(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.radius = pyo.Param(initialize=40, mutable=True)
    m.product = pyo.Expression(expr=x[0] * x[1] * x[2] * x[3])
    m.volume = pyo.Constraint(expr=(25, m.product, 90))
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == m.radius)
    m.order = pyo.Constraint(expr=x[2] + 0.5 <= x[1])
    m.goal = pyo.Objective(
        expr=int(sense) * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense
    )
    for name in ("dual", "ipopt_zL_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_published_optimum_with_duals_as_sensitivities(sense):
    m = hs071(sense)
    assert pyo.check_optimal_termination(plugin().solve(m))
    best = pyo.value(m.goal)
    assert int(sense) * best == pytest.approx(17.0140173, abs=1e-6)
    duals = m.dual[m.sphere], m.dual[m.volume], m.ipopt_zL_out[m.x[0]]
    edits = (
        lambda m: m.radius.set_value(40.001),
        lambda m: m.volume.set_value((25.001, m.product, 90)),
        lambda m: m.x[0].setlb(1.001),
    )
    for dual, edit in zip(duals, edits, strict=True):
        edit(moved := m.clone())
        plugin().solve(moved)
        assert (pyo.value(moved.goal) - best) / 0.001 == pytest.approx(dual, rel=5e-3)


def test_duals_are_those_of_pyomos_own_interface():
    ours, theirs = hs071(), hs071()
    for m, solver in ((ours, plugin()), (theirs, executable())):
        m.order.set_value(m.x[2] + 1.5 <= m.x[1])
        solver.solve(m)
    for name in ("volume", "sphere", "order"):
        assert abs(ours.dual[ours.component(name)]) > 1e-3
        assert ours.dual[ours.component(name)] == pytest.approx(
            theirs.dual[theirs.component(name)], abs=1e-6
        )


@pytest.mark.parametrize(
    "name",
    [
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "asinh",
        "atanh",
        "exp",
        "log",
        "log10",
        "sqrt",
    ],
)
def test_functions_without_an_objective(name):
    m, function = pyo.ConcreteModel(), getattr(pyo, name)
    m.x = pyo.Var(initialize=0.4)
    m.root = pyo.Constraint(expr=function(abs(m.x)) == function(0.5))
    assert pyo.check_optimal_termination(plugin().solve(m))
    assert m.x.value == pytest.approx(0.5, abs=1e-7)


def test_an_expression_deeper_than_pythons_stack():
    m = pyo.ConcreteModel()
    m.x = chain = pyo.Var(initialize=0)
    for _ in range(3000):
        chain = (chain + 2) / 2
    m.c = pyo.Constraint(expr=chain + m.x == 5)
    plugin().solve(m)
    assert m.x.value == pytest.approx(3)


def test_endings_leave_the_model_alone():
    m = hs071()
    for keywords, ending in (
        ({"options": {"max_iter": 1}}, Ending.maxIterations),
        ({"timelimit": 1e-9}, Ending.maxTimeLimit),
    ):
        assert plugin().solve(m, **keywords).solver.termination_condition == ending
    m.radius = 1
    assert plugin().solve(m).solver.termination_condition == Ending.infeasible
    m.x.fix()
    assert plugin().solve(m).solver.termination_condition == Ending.infeasible
    assert [x.value for x in m.x.values()] == [1, 5, 5, 1]
    free = pyo.ConcreteModel()
    free.x = pyo.Var(initialize=1)
    free.goal = pyo.Objective(expr=-(free.x**2))
    assert plugin().solve(free).solver.termination_condition == Ending.unbounded


def test_loading_later():
    m = hs071()
    results = plugin().solve(m, load_solutions=False)
    assert m.x[1].value == 5
    m.solutions.load_from(results)
    assert (m.x[1].value, m.dual[m.volume]) == pytest.approx((4.7429994, 0.5522937), abs=1e-6)


def test_tee(capfd):
    plugin().solve(hs071())
    assert capfd.readouterr() == ("", "")
    plugin().solve(hs071(), tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out
    assert plugin().version() >= (3, 14)


def test_refusals():
    m = hs071()
    with pytest.raises(rpf.InputError, match="no_such"):
        plugin().solve(m, options={"no_such": 1})
    m.x[0].domain = pyo.Integers
    for solver in ("rpf_ipopt", executable()):
        with pytest.raises(rpf.InputError, match=r"integer.*x\[0\]"):
            rpf.solve(m, solver)
    m.x[0].fix(float("nan"))
    with pytest.raises(rpf.InputError, match=r"x\[0\].*NaN"):
        plugin().solve(m)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_raises_keyboard_interrupt():
    endless = """
import rpf_opt as rpf
block = rpf.OptimalPowerFlow(rpf.load_case("case300"))
never = {"tol": 1e-30, "acceptable_iter": 0, "max_iter": 10**8}
never |= {"tiny_step_tol": 0, "mu_target": 0, "accept_every_trial_step": "yes"}
try:
    rpf.solve(block, "rpf_ipopt", tee=True, options=never)
except KeyboardInterrupt:
    print("interrupted, then", rpf.solve(block, "rpf_ipopt").status)
"""
    with subprocess.Popen(
        [sys.executable, "-u", "-c", endless], stdout=subprocess.PIPE, text=True
    ) as child:
        next(line for line in child.stdout if line.startswith("iter"))
        time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        assert "interrupted, then solved" in child.stdout.read()

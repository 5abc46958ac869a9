"""Which solver runs, and what is asked of its answer."""

import copy
import os
import pickle
import sys

import pyomo.environ as pyo
import pytest
from answers import POUNCE, executable, model_of, solved
from pyomo.common import Executable

import rpf_opt as rpf
from rpf_opt.nlp import routes
from rpf_opt.nlp.problem import problem_of


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a shell script IDAES's `ipopt`, or the one on PATH."""
    if sys.platform == "win32":
        pytest.skip("needs a shell")

    def write(text=f'#!/bin/sh\nexec "{POUNCE}" "$@"\n', idaes=False):
        (folder := tmp_path / "bin").mkdir()
        (folder / "ipopt").write_text(text)
        (folder / "ipopt").chmod(0o755)
        monkeypatch.setenv("IDAES_DATA", str(tmp_path if idaes else tmp_path / "absent"))
        if not idaes:
            monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
            Executable("ipopt").rehash()  # Pyomo remembers where it last looked
        return folder

    return write


def root():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(0, 3))
    m.root = pyo.Constraint(expr=m.x**2 == 4)
    return m


def with_piecewise(m):
    m.y = pyo.Var()
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 3], f_rule=[0, 2, 1], pw_constr_type="EQ")


def with_sos(m):
    m.y = pyo.Var([1, 2], bounds=(0, 1))
    m.total = pyo.Constraint(expr=m.y[1] + m.y[2] == 1)
    m.either = pyo.SOSConstraint(var=m.y, sos=1)


def with_sos_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = 1


@pytest.mark.parametrize("add", [with_piecewise, with_sos, with_sos_suffix])
@pytest.mark.parametrize("name", ["rpf_ipopt", "ipopt", "asl:ipopt", "ipopt_v2", "appsi_ipopt"])
def test_ipopt_never_drops_a_special_ordered_set(install, add, name):
    path = install() / "ipopt"
    add(m := root())
    solver = pyo.SolverFactory(name, **{"executable": str(path)} if name == "ipopt" else {})
    with pytest.raises(rpf.InputError, match="SOSConstraint"):
        routes.run(solver, m, {}, tee=False)


def test_a_deactivated_set_is_no_obstacle():
    with_sos(m := root())
    m.either.deactivate()
    solved(m)
    solved(m, solver=executable())


@pytest.mark.parametrize(
    "text", ["#!/bin/sh\nexit 127\n", "#!/bin/sh\nexit 0\n", "#!/no/such/shell\n", "no program"]
)
def test_auto_goes_on_without_an_executable_that_cannot_start(install, text, caplog):
    install(text)
    with pytest.warns(RuntimeWarning, match="ipopt gave no answer.*in process"):
        assert solved(root(), solver="auto").solver == "rpf_ipopt"
    assert not caplog.records
    assert rpf.solve(root(), "ipopt").status == "failed"


def test_auto_keeps_a_network_in_process(install, case9, surrogate9):
    folder = install()
    assert str(folder) in solved(rpf.PowerFlow(case9), solver="auto").solver
    learned = model_of(rpf.PowerFlow(case9, surrogate=surrogate9))
    assert solved(learned, solver="auto").solver == "rpf_ipopt"


def test_idaes_executable_finds_its_libraries(install, tmp_path, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))
    script = f'#!/bin/sh\necho "$LD_LIBRARY_PATH" > "$0.seen"\nexec "{POUNCE}" "$@"\n'
    folder = install(script, idaes=True)
    solved(root(), solver="ipopt")
    assert (folder / "ipopt.seen").read_text() == f"{tmp_path}:{folder}\n"
    assert os.environ["LD_LIBRARY_PATH"] == str(tmp_path)


@pytest.mark.parametrize("solver", ["rpf_ipopt", executable()], ids=["library", "program"])
def test_an_infeasible_point_called_optimal_is_refused(solver):
    loose = dict.fromkeys(("tol", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"), 1e9)
    result = rpf.solve(m := root(), solver, options=loose)
    assert (result.status, m.x.value) == ("failed", 1)
    assert "violates root" in result.message


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
@pytest.mark.parametrize("own_suffix", [False, True])
def test_highs(name, own_suffix):
    m = pyo.ConcreteModel()
    m.n = pyo.Var([1, 2], domain=pyo.NonNegativeIntegers)
    m.weight = pyo.Constraint(expr=2 * m.n[1] + 3 * m.n[2] <= 7.5)
    m.worth = pyo.Objective(expr=3 * m.n[1] + 4 * m.n[2], sense=pyo.maximize)
    if own_suffix:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(m, solver=name).objective == pytest.approx(10)
    m.n.domain = pyo.NonNegativeReals
    assert solved(m, solver=name).objective == pytest.approx(11.25)
    assert m.dual[m.weight] == pytest.approx(1.5) if own_suffix else not hasattr(m, "dual")
    m.n.setlb(5)
    assert rpf.solve(m, name).status == "infeasible"
    with pytest.raises(rpf.InputError, match="cannot take this model"):
        rpf.solve(root(), name)


@pytest.mark.parametrize("formulation", ["full", "reduced"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_model_with_a_surrogate_can_be_copied(case9, surrogate9, formulation, duplicate):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate9, formulation=formulation))
    solved(m)
    twin = duplicate(m)
    twin.grid.load_p[5].fix(1.0)
    cost = solved(twin).cost
    assert problem_of(twin).structure.embeddings
    assert solved(m).cost < cost - 100
    m.grid.load_p[5].fix(1.0)
    assert solved(m).cost == pytest.approx(cost)

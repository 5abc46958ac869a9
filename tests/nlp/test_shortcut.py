"""A model with a large network is solved again with the network in its outputs' place."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import rpf_opt as rpf
from rpf_opt.nlp import shortcut

NAME = "pglib_opf_case30_ieee"


@pytest.fixture
def runs(monkeypatch):
    """The small network counts as large. The list gets each run's adapter, data and answer."""
    monkeypatch.setattr(shortcut, "_LEAST_ENTRIES", 0)
    found, run = [], shortcut.run_warm

    def noted(adapter, data, *others):
        found.append((adapter, data, answer := run(adapter, data, *others)))
        return answer

    monkeypatch.setattr(shortcut, "run_warm", noted)
    return found


def study(sense=pyo.minimize):
    """With a variable of the user's that multiplies an output, in a row and in the objective."""
    m = pyo.ConcreteModel()
    m.opf = opf = rpf.OptimalPowerFlow(rpf.load_case(NAME), surrogate=NAME, objective=False)
    m.current = pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.current * opf.vm[2] == opf.gen_p[2])
    m.gap = pyo.Constraint(expr=opf.vm[1] - opf.vm[30] <= 0.2)
    m.spare = pyo.Var(bounds=(0, 1), initialize=0.5)
    cost = opf.cost + 5 * m.spare + 50 * m.current**2 + 900 * (opf.vm[12] - 1) ** 2
    m.goal = pyo.Objective(expr=int(sense) * cost, sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def solved(m, scale=None):
    if scale is not None:
        case = m.opf.case
        controls = zip(case.control_names, case.scale_loads(scale).controls, strict=True)
        m.opf.set_controls({name: value for name, value in controls if name.startswith("load")})
    return rpf.solve(m, "rpf_ipopt")


def by_name(suffix):
    return {component.name: value for component, value in suffix.items()}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_it_gives_the_point_the_duals_and_the_prices_of_a_first_solve(runs, sense):
    again, fresh = study(sense), study(sense)
    solved(again)
    found, expected = solved(again, 0.93), solved(fresh, 0.93)
    assert len(runs) == 1 and runs[0][1].start.size < 20 and found.check.ok
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    np.testing.assert_allclose(found.voltages, expected.voltages, atol=1e-6)
    np.testing.assert_allclose(
        *(each.buses.select_dtypes(float) for each in (found, expected)), atol=1e-3
    )
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        ours, theirs = (by_name(m.component(name)) for m in (again, fresh))
        assert max(map(abs, theirs.values())) > 1
        for key in ours.keys() | theirs.keys():
            assert ours.get(key, 0) == pytest.approx(theirs.get(key, 0), rel=1e-3, abs=0.02), key


def test_a_limit_that_was_left_out_and_is_broken_joins_the_next_run(runs, monkeypatch):
    for name in ("_NEAR_IN_A_RANGE", "_NEAR_ONE_END"):
        monkeypatch.setattr(shortcut, name, 1e-4)
    monkeypatch.setattr(shortcut, "_PLACES_AT_A_TIME", 1)
    again = study()
    solved(again, 0.7)
    again.opf.set_controls(again.opf.case.controls)
    # The plugin alone, since `solve` would notice a broken limit and start again by itself.
    pyo.assert_optimal_termination(pyo.SolverFactory("rpf_ipopt").solve(again))
    assert len(runs) > 1 and runs[1][1].row_lower.size > runs[0][1].row_lower.size
    assert pyo.value(again.goal) == pytest.approx(solved(study(), 1.0).objective, rel=1e-7)


def test_a_variable_that_is_pinned_or_freed_between_solves_counts(runs):
    again, fresh = study(), study()
    solved(again), solved(again, 0.95)
    for m in (again, fresh):
        m.opf.gen_p[2].bounds = (0.8, 0.8)
    assert solved(again, 0.95).objective == pytest.approx(solved(fresh, 0.95).objective, rel=1e-8)
    assert runs[1][1].start.size == runs[0][1].start.size - 1


def test_without_a_solution_the_usual_way_finds_out_why(runs):
    m = study()
    solved(m)
    assert solved(m, 3.0).status == "infeasible" and len(runs) == 1


def test_its_derivatives_are_those_of_finite_differences(runs):
    m = study()
    solved(m), solved(m, 0.95)
    program, rng = runs[0][0]._program, np.random.default_rng(0)
    at, direction = runs[0][2].x, rng.normal(size=program.size)
    multipliers = rng.normal(size=program.count)

    def first_derivatives(step):
        program.move(at + step * direction)
        entries = program.jacobian(), tuple(program.jacobian_entries)
        jacobian = sparse.coo_array(entries, (program.count, program.size))
        lagrangian = 0.01 * program.gradient() + multipliers @ jacobian
        return np.append(program.values(), program.objective()), lagrangian, jacobian

    ahead, behind, here = map(first_derivatives, (1e-6, -1e-6, 0.0))
    slopes = np.append(here[2] @ direction, program.gradient() @ direction)
    np.testing.assert_allclose((ahead[0] - behind[0]) / 2e-6, slopes, rtol=1e-5, atol=1e-6)
    entries = program.hessian(0.01, multipliers), tuple(program.hessian_entries)
    half = sparse.coo_array(entries, (program.size, program.size)).toarray()
    curvature = (half + half.T - np.diag(half.diagonal())) @ direction
    np.testing.assert_allclose((ahead[1] - behind[1]) / 2e-6, curvature, rtol=1e-5, atol=1e-3)

"""What a search for integers says when it finds no point, or runs out of time."""

import time

import pyomo.environ as pyo
import pytest

import rpf_opt as rpf
from rpf_opt.nlp import deadline, ipopt


def factors_of(number, largest):
    m = pyo.ConcreteModel()
    m.count = pyo.Var(within=pyo.Integers, bounds=(0, largest))
    m.size_of = pyo.Var(within=pyo.Integers, bounds=(1, 5))
    m.product = pyo.Constraint(expr=m.count * m.size_of == number)
    m.goal = pyo.Objective(expr=m.count + m.size_of)
    return m


@pytest.mark.parametrize("solver", ["auto", "rpf_highs"])
def test_a_point_that_the_linearisation_rules_out_is_found(solver):
    m = factors_of(7, largest=10)
    assert rpf.solve(m, solver).status == "solved"
    assert (m.count.value, m.size_of.value) == (7, 1)


def test_too_many_choices_to_try_are_not_called_infeasible(monkeypatch):
    monkeypatch.setattr("rpf_opt.nlp.integers.search.Search.run", lambda self: None)
    result = rpf.solve(factors_of(97, largest=100), "rpf_highs")
    assert result.status == "failed" and "another may" in result.message


def test_it_is_infeasible_once_every_choice_is():
    assert rpf.solve(factors_of(11, largest=6), "rpf_highs").status == "infeasible"


def test_linear_constraints_rule_out_any_number_of_choices():
    m = factors_of(500, largest=1000)
    m.odd = pyo.Constraint(expr=2 * m.count - 4 * m.size_of == 241)
    assert rpf.solve(m, "rpf_highs").status == "infeasible"


def test_a_choice_whose_solve_fails_proves_nothing():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(within=pyo.Binary, initialize=0.5)
    m.x = pyo.Var(initialize=1)
    m.goal = pyo.Objective(expr=m.x**2 - pyo.log(m.x * m.on * (1 - m.on)))
    assert rpf.solve(m, "rpf_highs").status == "failed"


def test_a_grid_that_no_commitment_can_balance_is_infeasible(case9):
    """Generator 2 must give 300 MW or nothing, and the others can cover neither rest."""
    m = pyo.ConcreteModel()
    m.plan = rpf.Schedule(case9, {"load_scale": [0.6]})
    m.on = pyo.Var(within=pyo.Binary)
    m.plan.gen_p[0, 2].setlb(0)
    m.plan.gen_p[0, 1].setub(0.5)
    m.plan.gen_p[0, 3].setub(0.5)
    m.block_load = pyo.Constraint(expr=m.plan.gen_p[0, 2] == 3 * m.on)
    result = rpf.solve(m)
    assert result.status == "infeasible" and result.relaxation is not None


def test_the_diagnosis_of_a_relaxation_gets_no_new_time(case9, monkeypatch):
    """On a clock by which each run of IPOPT takes 40 s."""
    now, limits, new_solver = [0.0], [], ipopt._new_solver

    def slow_solver(functions, settings, watcher):
        limits.append(settings["max_wall_time"] - max(60 - now[0], deadline.SHORTEST_LIMIT))
        now[0] += 40
        return new_solver(functions, settings, watcher)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(ipopt, "_new_solver", slow_solver)
    case = case9.with_shunt(9, 0, 0.6, step=0.2)
    result = rpf.solve(rpf.Schedule(case, {"load_scale": [1, 3]}), time_limit=60)
    assert len(limits) > 1 and max(limits) == 0
    assert result.status == "failed" and result.timed_out and "time limit" in result.message

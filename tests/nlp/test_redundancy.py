"""Equations that repeat each other, and limits that leave a variable one value."""

import pyomo.environ as pyo
import pytest

import rpf_opt  # noqa: F401


def solve(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return pyo.SolverFactory("rpf_ipopt").solve(m).solver.termination_condition


def ring(repeats, last=0.0):
    """x1 = x2 = x3, said in 3 + `repeats` equations. Nearest to (1, 2, 6) is their mean."""
    m = pyo.ConcreteModel()
    m.x, m.same = pyo.Var([1, 2, 3], initialize=0), pyo.ConstraintList()
    m.same.add(m.x[1] == m.x[2])
    m.same.add(m.x[2] == m.x[3])
    m.same.add(m.x[3] == m.x[1] + last)
    for k in range(repeats):
        m.same.add((k + 2) * m.x[1] == (k + 1) * m.x[2] + m.x[3])
    m.goal = pyo.Objective(expr=(m.x[1] - 1) ** 2 + (m.x[2] - 2) ** 2 + (m.x[3] - 6) ** 2)
    return m


@pytest.mark.parametrize("repeats", [0, 3])
def test_repeated_equations_leave_the_objective_its_say(repeats):
    assert solve(m := ring(repeats)) == "optimal"
    assert [x.value for x in m.x.values()] == pytest.approx([3, 3, 3])


@pytest.mark.parametrize("repeats", [0, 3])
def test_an_equation_that_is_left_out_must_still_hold(repeats):
    assert solve(m := ring(repeats, last=0.01)) == "infeasible"
    assert m.x[1].value == 0


@pytest.mark.parametrize(("target", "duals"), [(5, (-3, 0)), (-5, (0, 14 / 3))])
@pytest.mark.parametrize("has_another", [True, False])
def test_limits_that_meet_keep_their_duals(target, duals, has_another):
    """At x = 2, the objective's slope is 2 * (2 - target), and a dual is that over the row's."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var()
    m.on = pyo.Var(initialize=1)
    m.on.fix()
    m.below = pyo.Constraint(expr=2 * m.x - 4 * m.on <= 0)
    m.above = pyo.Constraint(expr=3 * m.x - 6 * m.on >= 0)
    m.goal = pyo.Objective(expr=(m.x - target) ** 2 + ((m.y - m.x) ** 2 if has_another else 0))
    assert solve(m) == "optimal" and m.x.value == 2
    assert (m.dual[m.below], m.dual[m.above]) == pytest.approx(duals, abs=1e-6)
    m.on.fix(0)
    m.del_component(m.dual)
    assert solve(m) == "optimal" and m.x.value == 0


@pytest.mark.parametrize("on", [0, 1])
def test_a_row_that_holds_several_variables_at_their_bounds_keeps_a_valid_dual(on):
    """Switched off, p and r have no room. Of all duals that fit, -5 is the marginal one."""
    m = pyo.ConcreteModel()
    m.p, m.r, m.other = (pyo.Var(bounds=(0, 9)) for _ in range(3))
    m.on = pyo.Var(initialize=on)
    m.on.fix()
    m.room = pyo.Constraint(expr=m.p + m.r - 2 * m.on <= 0)
    m.least = pyo.Constraint(expr=m.p - 0.5 * m.on >= 0)
    m.demand = pyo.Constraint(expr=m.p + m.other == 3)
    m.goal = pyo.Objective(expr=m.p - 0.5 * m.r + m.other**2)
    assert solve(m) == "optimal"
    assert (m.p.value, m.r.value) == pytest.approx((2 * on, 0), abs=1e-6)
    assert (m.dual[m.room], m.dual[m.demand]) == pytest.approx((-1, 2) if on else (-5, 6), abs=1e-5)

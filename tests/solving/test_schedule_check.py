"""A schedule's check is computed from its returned values, so it sees what the rounds miss."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import model_of, solved

import rpf_opt as rpf
from rpf_opt.solving import answers


@pytest.fixture
def m(case9, surrogate9):
    table = pd.DataFrame({"load_scale": [0.9, 1.0]})
    return model_of(rpf.Schedule(case9, table, surrogate=surrogate9, ramp=0.5))


@pytest.fixture
def check_after(m, monkeypatch):
    """The check, if the rounds had ended with this fault."""

    def solve_with(fault):
        solution = answers.solution

        def faulty(study, *others):
            fault(study.periods[m.grid].iterate)
            return solution(study, *others)

        monkeypatch.setattr(answers, "solution", faulty)
        return solved(m).check

    return solve_with


def test_a_sound_answer_passes(m):
    check = solved(m).check
    assert check.ok and abs(check.slack_mw) < 1e-5 and check.max_violation_pu < 1e-6


def test_a_wrong_voltage_fails(check_after):
    def fault(iterate):
        iterate.values[1, iterate.template.places("vm")[5]] -= 1e-4

    check = check_after(fault)
    assert not check.ok and "the exact equations are off by 0.0016 in period 1" in check.message


def test_an_open_balance_fails(check_after):
    def fault(iterate):
        iterate.values[0, iterate.template.places("gen_p")[2]] -= 0.02

    check = check_after(fault)
    assert not check.ok and "the balance is off by 2 MW" in check.message
    assert check.slack_mw == pytest.approx(2, abs=1e-4)


def test_a_broken_limit_fails(check_after):
    def fault(iterate):
        column = iterate.template.places("vm")[5]
        iterate.upper[1, column] = iterate.values[1, column] - 0.004

    check = check_after(fault)
    assert (check.ok, check.message) == (False, "the schedule violates vm[1,5] by 0.004")
    assert check.max_violation_pu == pytest.approx(0.004)


def test_a_broken_rating_fails(m, check_after):
    limit = m.grid.flow_limit[1, 7, "to"]
    check = check_after(lambda iterate: limit.set_value(limit.body <= 1.0))
    assert not check.ok and "violates flow[1,7] by 0.3" in check.message


def test_a_broken_ramp_and_a_users_constraint_fail(m, check_after):
    m.most = pyo.Param(initialize=2.0, mutable=True)
    m.cap = pyo.Constraint(expr=m.grid.gen_p[1, 2] <= m.most)

    def fault(iterate):
        m.most.set_value(1.0)
        ramp = m.grid.ramp_limit[1, 2]
        ramp.set_value(ramp.body <= 0.01)

    check = check_after(fault)
    assert not check.ok and "cap by" in check.message and "ramp_limit[1,2] by" in check.message

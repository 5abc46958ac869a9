"""Each reason for which the check fails, alone: the point is exact but for that one thing."""

import pytest
from answers import solved

import rpf_opt as rpf
from rpf_opt.solving.check import check_blocks
from rpf_opt.solving.point import take_point


@pytest.fixture
def exact(case9):
    opf = rpf.OptimalPowerFlow(case9)
    solved(opf)
    assert _check(opf).ok
    return opf


def _check(opf):
    return check_blocks(opf, [opf], [take_point(opf)], learned=False)[0]


def test_a_violated_limit_fails_the_check(exact):
    exact.vm[5].setub(exact.vm[5].value - 0.005)
    check = _check(exact)
    assert not check.ok
    assert check.message == "the exact point violates vm[5] by 0.005"


def test_a_violated_rewritten_flow_limit_fails_the_check(exact):
    exact.flow_limit[7, "to"].set_value(exact.p_to[7] <= 1.0)
    assert "flow_limit[7,to]" in _check(exact).message


def test_an_open_balance_fails_the_check(exact):
    exact.gen_p[1].value += 0.01
    check = _check(exact)
    assert not check.ok
    assert check.message.startswith("the balance is off")
    assert check.slack_mw == pytest.approx(-1, abs=0.05)

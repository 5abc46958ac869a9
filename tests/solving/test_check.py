"""Each reason for which the check fails, alone, and what the check reports."""

from dataclasses import replace

import pandas as pd
import pytest
from answers import model_of, solved
from meters import readings

import rpf_opt as rpf
from rpf_opt.results.check import Check
from rpf_opt.results.point import take_point
from rpf_opt.solving.checking.blocks import check_blocks


@pytest.fixture
def exact(case9):
    opf = rpf.OptimalPowerFlow(case9)
    solved(opf)
    assert _check(opf).ok
    return opf


@pytest.fixture(scope="module")
def rough(case9):
    return rpf.train(case9, features="linear", samples=500, sampler="paper", progress=False)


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


def test_the_errors_in_reactive_power_and_flows_are_the_tables(case9, rough):
    result, truth = (solved(rpf.PowerFlow(case9, surrogate=each)) for each in (rough, None))
    generators = (result.generators - truth.generators).abs().max()
    branches = (result.branches - truth.branches).abs().max()
    expected = {
        "max_q_error_mvar": generators.q_mvar,
        "max_flow_error_mw": max(branches.p_from_mw, branches.p_to_mw),
        "max_flow_error_mvar": max(branches.q_from_mvar, branches.q_to_mvar),
    }
    assert min(expected.values()) > 0.1
    assert {name: result.to_dict()["check"][name] for name in expected} == pytest.approx(expected)
    shown = "Q error {:.2g} Mvar, flow error {:.2g} MW and {:.2g} Mvar".format(*expected.values())
    assert shown in repr(result)


def test_several_blocks_give_the_worst_errors(case9, surrogate9, rough):
    model = model_of(rpf.PowerFlow(case9, surrogate=surrogate9))
    model.rough = rpf.PowerFlow(case9, surrogate=rough)
    result = solved(model)
    for name in ("max_q_error_mvar", "max_flow_error_mw", "max_flow_error_mvar"):
        best, worst = (getattr(result[block].check, name) for block in ("grid", "rough"))
        assert best < worst == getattr(result.check, name)


def test_a_check_still_takes_its_first_six_fields():
    assert Check(True, 0.0, 0.0, 0.0, [], "").max_q_error_mvar is None


def test_the_message_tells_a_wrong_point_from_one_on_the_edge(case9, surrogate9, rough):
    edge = "on or beyond the edge of the training range: load_p[5]"
    good, bad = (
        solved(rpf.PowerFlow(case9, surrogate=_ending_at_the_load(each))).check
        for each in (surrogate9, rough)
    )
    assert (good.ok, good.message) == (False, f"accurate, but {edge}")
    assert not bad.ok and bad.message.endswith(f"the point is wrong, and lies {edge}")
    assert "is off by" in bad.message and "accurate" not in bad.message
    opf = solved(rpf.OptimalPowerFlow(case9, surrogate=_ending_at_the_load(surrogate9))).check
    assert not opf.ok and opf.message.startswith("accurate, but perhaps not the cheapest")


def test_an_estimate_beyond_the_range_passes_only_if_it_is_accurate(case9, surrogate9, rough):
    table = readings(solved(rpf.PowerFlow(case9.scale_loads({5: 1.05}))), seed=0)
    good, bad = (
        solved(rpf.StateEstimation(case9, table, surrogate=_ending_at_the_load(each)))
        for each in (surrogate9, rough)
    )
    assert good.check.at_edge == bad.check.at_edge == ["load_p[5]"]
    assert good.check.ok and not bad.check.ok
    assert "check ok: accurate, but on or beyond" in repr(good)
    truth = solved(rpf.StateEstimation(case9, table))
    assert good.voltages == pytest.approx(truth.voltages, abs=1e-4)


def _ending_at_the_load(surrogate):
    high, k = surrogate.high.copy(), surrogate.control_names.index("load_p[5]")
    high[k] = surrogate.case.controls[k]
    return replace(surrogate, high=high)


def test_a_schedule_reports_its_corrected_networks_errors(case9):
    table = pd.DataFrame({"load_scale": [0.9, 1.0]})
    check = solved(rpf.Schedule(case9, table, surrogate="case9")).check
    errors = (check.max_q_error_mvar, check.max_flow_error_mw, check.max_flow_error_mvar)
    assert check.ok and min(errors) > 0 and max(errors) < 0.01

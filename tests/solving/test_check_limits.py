"""The check judges each limit by its own size, however it is written and on any baseMVA.

A linear surrogate of a heavily loaded street lets about 3% too much through the first line.
PYPOWER's power flow at the returned controls says how much.
"""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_flow, solved

import rpf_opt as rpf
from rpf_opt.results.point import take_point
from rpf_opt.solving.checking.blocks import check_blocks

PG, QG, QMAX, QMIN, VG, PF, QF = 1, 2, 3, 4, 5, 13, 14
LIMIT_MW = 1.5
on_any_base = pytest.mark.parametrize("base", [1.0, 1000.0])


def street(base, rating=0.0):
    """Two loads of 1 MW between a cheap source and a dear one."""
    z = 0.25 * base
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0.4, 1, 1.05, 0.95]]
    bus += [[k, 1, 1, 0.2, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9] for k in (2, 3)]
    gen = [[1, 2, 0, 5, -5, 1, base, 1, 5, 0], [3, 0, 0, 1, -1, 1, base, 1, 2, 0]]
    branch = [
        [k, k + 1, 0.02 * z, 0.04 * z, 0, mva, 0, 0, 0, 0, 1, -360, 360]
        for k, mva in ((1, rating), (2, 0))
    ]
    costs = [[2, 0, 0, 3, 0, price, 0] for price in (20, 80)]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": costs}
    case = rpf.load_case({"baseMVA": base} | {k: np.array(v, float) for k, v in tables.items()})
    return case.with_k_v([140 / base, 45 / base])


@cache
def rough(base):
    return rpf.train(street(base), samples=600, features="linear", progress=False)


def test_an_overload_fails_on_a_base_far_above_the_grids_size():
    case = street(100.0, rating=LIMIT_MW)
    result = solved(rpf.OptimalPowerFlow(case, surrogate=rough(100.0), decide="gen_p"))
    exact = solved(rpf.PowerFlow(case, controls=result.controls))
    data = {k: v for k, v in case.to_dict().items() if k not in ("branch_g", "k_v")}
    data["gen"][:, [PG, QG, VG]] = exact.generators[["p_mw", "q_mvar", "vm_pu"]]
    assert np.hypot(*pypower_flow(data)["branch"][0, [PF, QF]]) > 1.01 * LIMIT_MW
    assert not result.check.ok and "violates flow[1]" in result.check.message


def exact_opf(base):
    """At its solution. Limits that are added afterwards are exceeded by a known amount."""
    m = model_of(rpf.OptimalPowerFlow(street(base, rating=LIMIT_MW), decide="gen_p"))
    solved(m)
    return m


def check_of(m):
    return check_blocks(m, [m.grid], [take_point(m.grid)], learned=False)[0]


@on_any_base
@pytest.mark.parametrize("over", [0.008, 0.012])
def test_a_rating_may_be_exceeded_by_one_percent(base, over):
    m = exact_opf(base)
    limit = m.grid.flow_limit[1, "from"]
    limit.set_value(limit.body <= (LIMIT_MW / base / (1 + over)) ** 2)
    assert check_of(m).ok == (over < 0.01)


@on_any_base
@pytest.mark.parametrize("share", [0.8, 1.2])
@pytest.mark.parametrize(
    ("high", "allowed"),
    [
        (1.0, 0.01),  # of the machine's larger limit
        (9999.0, 0.02),  # a placeholder counts as no more than the load
        (0.0, 2e-4),  # a machine without any range has a share of the load
    ],
)
def test_a_reactive_limit_of_0_is_judged_by_the_machines_size(base, share, high, allowed):
    data = street(base).to_dict()
    data["gen"][1, [QMIN, QMAX]] = 0.0, high
    m = model_of(rpf.OptimalPowerFlow(rpf.load_case(data), decide=["gen_p", "gen_vref[2]"]))
    q = m.grid.gen_q[2]
    q.bounds = (-share * allowed / base,) * 2
    solved(m)
    q.bounds = 0.0, high / base
    assert check_of(m).ok == (share < 1)


def on_the_flow(m, flow, limit):
    m.most = pyo.Constraint(expr=flow <= limit)


def moved_to_the_left(m, flow, limit):
    m.most = pyo.Constraint(expr=1e3 * (limit - flow) >= 0)


def squared(m, flow, limit):
    m.most = pyo.Constraint(expr=flow**2 - limit**2 <= 0)


def as_an_equality(m, flow, limit):
    m.most = pyo.Constraint(expr=flow == limit)


def under_a_capacity(m, flow, limit):
    m.capacity = pyo.Var(initialize=limit)
    m.most = pyo.Constraint(expr=flow <= m.capacity)


def metered(m, flow, limit):
    m.imports = pyo.Var(initialize=limit)
    m.meter = pyo.Constraint(expr=m.imports == flow)


def as_a_bound(m, flow, limit):
    metered(m, flow, limit)
    m.imports.setub(limit)


def as_a_row(m, flow, limit):
    metered(m, flow, limit)
    m.most = pyo.Constraint(expr=m.imports <= limit)


def as_a_fixed_variable(m, flow, limit):
    metered(m, flow, limit)
    m.imports.fix(limit)


def through_a_chain(m, flow, limit):
    m.x = pyo.Var(range(4), initialize=lambda m, k: 100.0**k * limit)
    m.meter = pyo.Constraint(expr=m.x[0] == flow)
    m.chain = pyo.Constraint(range(3), rule=lambda m, k: m.x[k + 1] == 100 * m.x[k])
    m.most = pyo.Constraint(expr=m.x[3] <= 1e6 * limit)


def in_two_directions(m, flow, limit):
    m.imports = pyo.Var(bounds=(0, limit), initialize=limit)
    m.exports = pyo.Var(bounds=(0, None), initialize=0)
    m.meter = pyo.Constraint(expr=m.imports - m.exports == flow)


def in_one_direction_at_a_time(m, flow, limit):
    in_two_directions(m, flow, limit)
    m.either = pyo.Constraint(expr=m.imports * m.exports == 0)


def through_nonlinear_equalities(m, flow, limit):
    m.root, m.level = pyo.Var(initialize=limit**0.5), pyo.Var(initialize=np.log(limit) / 2)
    m.meter = pyo.Constraint(expr=m.root**2 == flow)
    m.scale = pyo.Constraint(expr=pyo.exp(m.level) == m.root)
    m.most = pyo.Constraint(expr=m.level <= np.log(limit) / 2)


def below_a_square(m, flow, limit):
    m.root = pyo.Var(initialize=1e-9)
    m.most = pyo.Constraint(expr=flow + m.root**2 == limit)


EQUALITIES = [as_an_equality, as_a_fixed_variable]
INEQUALITIES = [
    *(on_the_flow, moved_to_the_left, squared, under_a_capacity, as_a_bound, as_a_row),
    *(through_a_chain, in_two_directions, in_one_direction_at_a_time),
    *(through_nonlinear_equalities, below_a_square),
]


@on_any_base
@pytest.mark.parametrize("form", EQUALITIES + INEQUALITIES)
def test_a_users_limit_may_be_exceeded_by_one_percent_in_any_form(base, form):
    solution = exact_opf(base)
    for over in (-0.2, -0.008, 0.008, 0.012, 0.2):
        m = solution.clone()
        form(m, m.grid.p_from[1], pyo.value(m.grid.p_from[1]) / (1 + over))
        before = [each.value for each in m.component_data_objects(pyo.Var)]
        check = check_of(m)
        assert check.ok == ((abs(over) if form in EQUALITIES else over) < 0.01), (over, check)
        assert [each.value for each in m.component_data_objects(pyo.Var)] == before


@pytest.mark.parametrize(
    ("form", "named"),
    [(on_the_flow, "most"), (as_a_bound, "imports"), (as_a_row, "most"), (as_an_equality, "most")],
)
def test_a_surrogates_answer_gets_one_verdict_for_each_form(form, named):
    m = model_of(rpf.OptimalPowerFlow(street(100.0), surrogate=rough(100.0), decide="gen_p"))
    form(m, m.grid.p_from[1], LIMIT_MW / 100)
    result = solved(m, polish=True)
    check = result.unpolished.check
    exact = solved(rpf.PowerFlow(result.case, controls=result.unpolished.controls))
    excess = (exact.branches.p_from_mw[1] - LIMIT_MW) / 100
    assert excess > 0.01 * LIMIT_MW / 100
    assert not check.ok and f"violates {named} by" in check.message
    assert check.max_violation_pu == pytest.approx(excess, rel=0.05)
    assert result.check.ok and result.check.max_violation_pu < 1e-8


@on_any_base
@pytest.mark.parametrize("form", [on_the_flow, as_a_row, in_two_directions])
def test_a_limit_of_0_has_a_share_of_the_load(base, form):
    for excess_mw, is_ok in ((1.5e-4, True), (2.5e-4, False)):
        m = model_of(rpf.OptimalPowerFlow(street(base), decide="gen_p"))
        m.held = pyo.Constraint(expr=m.grid.p_from[2] == excess_mw / base)
        solved(m)
        del m.held
        form(m, m.grid.p_from[2], 0.0)
        assert check_of(m).ok == is_ok


@pytest.mark.parametrize("over", [0.008, 0.012])
def test_a_small_limit_on_large_flows_is_not_hidden_by_a_tolerated_one(over):
    m = exact_opf(100.0)
    sent, received = (pyo.value(each[1]) for each in (m.grid.p_from, m.grid.p_to))
    m.sent, m.received = pyo.Var(initialize=sent), pyo.Var(initialize=received)
    m.meters = pyo.ConstraintList()
    m.meters.add(m.sent == m.grid.p_from[1])
    m.meters.add(m.received == m.grid.p_to[1])
    m.most = pyo.Constraint(expr=m.sent <= sent / 1.005)
    m.losses = pyo.Constraint(expr=m.sent + m.received <= (sent + received) / (1 + over))
    check = check_of(m)
    assert check.ok == (over < 0.01) and ("losses" in check.message) == (over > 0.01)


@pytest.mark.parametrize("over", [0.005, 0.03])
def test_a_ratio_and_a_comparison_of_two_flows(over):
    solution = exact_opf(100.0)
    ratio = pyo.value(solution.grid.q_from[1] / solution.grid.p_from[1]) / (1 + over)
    for rule in (lambda p, q: q / p <= ratio, lambda p, q: q <= ratio * p):
        m = solution.clone()
        m.most = pyo.Constraint(expr=rule(m.grid.p_from[1], m.grid.q_from[1]))
        assert check_of(m).ok == (over < 0.01)


def test_our_own_variables_and_integers_do_not_follow():
    m = exact_opf(100.0)
    m.blocks = pyo.Var(within=pyo.Integers, initialize=1)
    m.whole = pyo.Constraint(expr=m.grid.p_from[1] == 0.014 * m.blocks)
    m.tied = pyo.Constraint(expr=m.grid.p_from[1] == 0.014 * m.grid.gen_vref[1])
    m.grid.gen_vref[1].unfix()
    assert "whole by" in check_of(m).message and "tied by" in check_of(m).message


def test_a_row_without_a_value_at_the_exact_point_fails():
    m = exact_opf(100.0)
    m.room = pyo.Constraint(expr=pyo.sqrt(0.014 - m.grid.p_from[1]) >= 0)
    assert "room, which has no value there" in check_of(m).message


@pytest.mark.parametrize("task", [rpf.OptimalPowerFlow, rpf.PowerFlow])
@pytest.mark.parametrize(("name", "key"), [("vm", 3), ("gen_q", 2)])
def test_a_fixed_or_bounded_variable_of_the_grid_is_judged(task, name, key):
    for ask in (lambda v: v.fix(v.value), lambda v: setattr(v, "bounds", (v.value, v.value))):
        m = model_of(task(street(100.0)))
        solved(m)
        variable = m.grid.component(name)[key]
        variable.set_value(variable.value - 0.002, True)
        ask(variable)
        assert f"{name}[{key}] by " in check_of(m).message


def test_a_power_flows_slack_follows():
    m = model_of(rpf.PowerFlow(street(100.0)))
    solved(m)
    for variable in (m.grid.slack, m.grid.gen_p[1]):
        variable.value -= 1e-5  # within what the balance may miss, but 3% of the slack
    m.most = pyo.Constraint(expr=m.grid.slack <= m.grid.slack.value)
    assert check_of(m).message == "the exact point violates most by 1e-05"


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_closing_slack_spares_a_generator_that_the_user_holds(is_fixed):
    m = model_of(rpf.OptimalPowerFlow(street(100.0), decide="gen_p"))
    if is_fixed:
        m.grid.gen_p[2].fix(1e-4)
        m.small = pyo.Constraint(expr=m.grid.gen_p[2] <= 1e-4 + 0 * m.grid.gen_p[1])
    else:
        m.small = pyo.Constraint(expr=m.grid.gen_p[2] == 1e-4)
    solved(m)
    m.grid.gen_p[1].value -= 1.5e-5
    check = check_of(m)
    assert check.ok and check.slack_mw == pytest.approx(1.5e-3, rel=0.05)


def test_a_shipped_surrogate_with_many_users_rows_raises_no_false_alarm(case9):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate="case9"))
    opf = m.grid
    m.apparent = pyo.Var(opf.branches, bounds=(0, 1.25), initialize=1)
    m.total, m.rules = pyo.Var(), pyo.ConstraintList()
    for k in opf.branches:
        m.rules.add(m.apparent[k] ** 2 == opf.p_from[k] ** 2 + opf.q_from[k] ** 2)
    m.rules.add(m.total == opf.cost + sum(m.apparent.values()))
    m.rules.add(opf.p_from[5] == 0.35)
    opf.vm[5].fix(1.05)
    check = solved(m).check
    assert max(each.value for each in m.apparent.values()) == pytest.approx(1.25)
    assert check.ok and 0 < check.max_violation_pu < 1e-3

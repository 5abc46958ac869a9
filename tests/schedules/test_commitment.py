"""Commitment, reserve and shedding on small systems, against every commitment solved alone."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_opf, solved

import rpf_opt as rpf

NO_LOAD = np.array([300.0, 900.0, 1100.0])  # $/h
LEVELS = [0.5, 1.2, 0.5, 0.5, 1.2]


def three_units():
    data = rpf.load_case("case9").to_dict()
    data["gencost"][:, 1:3], data["gencost"][:, 6] = 0, NO_LOAD
    return rpf.load_case(data)


CASE = three_units()


def units(generators=(1, 2, 3), **columns):
    return pd.DataFrame({"generator": generators, **columns})


def statuses(result):
    return result.generators.on.unstack().to_numpy()


@cache
def by_pypower(level, on):
    """The cost of one hour with these units, or infinity where PYPOWER finds no dispatch."""
    data = CASE.scale_loads(level).to_dict()
    data["gen"][:, 7] = on
    if data["gen"][:, 8] @ on < data["bus"][:, 2].sum():
        return np.inf
    try:
        outputs = pypower_opf(data)["gen"][:, 1]  # Its own total is 0 if only one unit is on.
    except AssertionError:
        return np.inf
    return np.dot(on, list(map(np.polyval, data["gencost"][:, 4:], outputs)))


def histories(hours, min_up_h=0, min_down_h=0, hours_before=99, start_cost=0, stop_cost=0):
    """Each way in which one unit may run, with what its changes cost."""
    for on in itertools.product((0, 1), repeat=len(hours)):
        state, run, cost = int(hours_before > 0), abs(hours_before), 0.0
        for now, length in zip(on, hours, strict=True):
            if now != state:
                is_too_early = run < (min_up_h if state else min_down_h)
                cost += np.inf if is_too_early else start_cost if now else stop_cost
                state, run = now, 0
            run += length
        if cost < np.inf:
            yield on, cost


def cheapest(table, hours):
    rows = table.drop(columns="generator").to_dict("records")
    best = np.inf
    for choice in itertools.product(*(list(histories(hours, **row)) for row in rows)):
        by_period = zip(*(on for on, _ in choice), strict=True)
        running = np.dot(hours, list(map(by_pypower, LEVELS, by_period)))
        best = min(best, running + sum(cost for _, cost in choice))
    return best


RULES = {
    "free": (units(start_cost=0), 1),
    "costs of changes": (units(start_cost=[100, 700, 300], stop_cost=[0, 250, 50]), 1),
    "up": (units(min_up_h=[1, 2, 3], hours_before=-9), 1),
    "down": (units(min_down_h=[3, 2, 2]), 1),
    "still on or off": (units(min_up_h=4, min_down_h=2, hours_before=[-1, 9, 1]), 1),
    "uneven periods": (units(min_up_h=1.5, min_down_h=2, start_cost=200), [2, 0.5, 1, 0.5, 3]),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_commitment_is_the_cheapest_of_all_by_pypower(rule):
    table, hours = RULES[rule]
    plan = rpf.Schedule(CASE.with_commitment(table), {"load_scale": LEVELS}, hours=hours)
    result = solved(plan, solver="auto")
    assert result.cost == pytest.approx(cheapest(table, np.broadcast_to(hours, 5)), rel=1e-6)
    assert result.periods.cost.sum() == pytest.approx(result.cost)
    assert "need not be the global optimum" in result.message
    off = result.generators.query("on == 0")
    assert len(off) and off[["p_mw", "q_mvar", "reserve_mw"]].abs().max().max() < 1e-6


def third_unit_alone(on, ramp_mw_per_h=999, start_mw=999, stop_mw=999, need_mw=0, reserve_mw=999):
    """The cost of one commitment of generator 3, from plain OPFs on the grids that it leaves."""
    m = pyo.ConcreteModel()
    m.hour, m.rows = pyo.Block(range(len(on))), pyo.ConstraintList()
    m.reserve = pyo.Var(range(len(on)), [1, 2, 3], bounds=(0, reserve_mw / 100))
    for t, is_on in enumerate(on):
        case = (CASE if is_on else CASE.without_generator(3)).scale_loads(LEVELS[t])
        m.hour[t].opf = opf = rpf.OptimalPowerFlow(case, objective=False)
        for g, p in opf.gen_p.items():
            m.rows.add(p + m.reserve[t, g] <= p.ub)
        m.rows.add(sum(m.reserve[t, g] for g in opf.gen_p) >= need_mw / 100)
    p = [m.hour[t].opf.gen_p[3] if is_on else None for t, is_on in enumerate(on)]
    for earlier, later in itertools.pairwise(p):
        if earlier is not None and later is not None:
            m.rows.add((-ramp_mw_per_h / 100, later - earlier, ramp_mw_per_h / 100))
        elif earlier is not None:
            m.rows.add(earlier <= stop_mw / 100)
        elif later is not None:
            m.rows.add(later <= start_mw / 100)
    m.cost = pyo.Objective(expr=sum(hour.opf.cost for hour in m.hour.values()))
    return rpf.solve(m, "rpf_ipopt").objective or np.inf


@pytest.mark.parametrize(
    "limits",
    [{"ramp_mw_per_h": 15, "start_mw": 70, "stop_mw": 45}, {"start_mw": 60, "stop_mw": 90}],
)
def test_ramps_and_the_first_and_last_periods(limits):
    choices = {on: third_unit_alone(on, **limits) for on in itertools.product((0, 1), repeat=3)}
    case = CASE.with_commitment(units([3], **limits))
    result = solved(rpf.Schedule(case, {"load_scale": LEVELS[:3]}), solver="auto")
    assert result.cost == pytest.approx(min(choices.values()), rel=1e-6)
    assert result.cost > third_unit_alone((0, 1, 0)) + 50  # so the limits bind
    for on, cost in choices.items():
        given = rpf.Schedule(case, {"load_scale": LEVELS[:3], "gen_on[3]": on})
        assert solved(given).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize(("need", "most"), [(400, 999), (130, 60), (250, 200)])
def test_reserve_keeps_a_unit_on(need, most):
    alone = [
        third_unit_alone(on, need_mw=need, reserve_mw=most)
        for on in itertools.product((0, 1), repeat=2)
    ]
    day = {"load_scale": LEVELS[:2], "reserve_mw": need, "gen_on[1]": 1, "gen_on[2]": 1}
    case = CASE.with_commitment(units(reserve_mw=most))
    result = solved(rpf.Schedule(case, pd.DataFrame(day)), solver="auto")
    assert result.cost == pytest.approx(min(alone), rel=1e-6)
    assert (result.periods.reserve_mw >= need - 1e-5).all()
    held = result.generators.reserve_mw.unstack().to_numpy()
    assert (held <= most + 1e-5).all()
    assert (held + result.generators.p_mw.unstack().to_numpy() <= [250.001, 300.001, 270.001]).all()


def test_reserve_counts_only_in_its_zone():
    case = CASE.with_commitment(units(zone=["west", "west", "east"]))
    result = solved(
        rpf.Schedule(case, {"load_scale": [0.5], "reserve_mw[east]": [250]}), solver="auto"
    )
    assert result.generators.p_mw[0, 3] == pytest.approx(20, abs=1e-4)
    with pytest.raises(rpf.InputError, match="north"):
        rpf.Schedule(case, {"reserve_mw[north]": [10]})


def test_a_reserve_that_cannot_be_held_is_infeasible():
    day = {"load_scale": [0.5, 1.2], "reserve_mw": [500, 500]}
    result = rpf.solve(rpf.Schedule(CASE.with_commitment(units()), day))
    assert result.status == "infeasible" and "stop[" not in result.message
    assert "period 1 needs 500 MW of reserve beside a load of 378 MW" in result.message
    result = rpf.solve(rpf.Schedule(CASE.with_commitment(units(reserve_mw=100)), day, shed=900))
    assert result.status == "infeasible" and "its units can hold only 300 MW" in result.message


def test_prices_are_those_with_the_commitment_held():
    result = solved(
        rpf.Schedule(CASE.with_commitment(units()), {"load_scale": [0.5, 1.2]}), solver="auto"
    )
    for t, on in enumerate(statuses(result)):
        data = CASE.scale_loads(LEVELS[t]).to_dict()
        data["gen"][:, 7] = on
        np.testing.assert_allclose(result.lmp.loc[t], pypower_opf(data)["bus"][:, 13], atol=2e-3)


def test_an_empty_cell_of_gen_on_leaves_the_status_open():
    day = pd.DataFrame({"load_scale": [0.5, 0.5, 1.2], "gen_on[3]": [1, None, 0]})
    result = solved(rpf.Schedule(CASE, day), solver="auto")
    assert statuses(result)[:, 2].tolist() == [1, 0, 0]
    hours = [by_pypower(*each) for each in ((0.5, (1, 1, 1)), (0.5, (1, 1, 0)), (1.2, (1, 1, 0)))]
    assert result.periods.cost.tolist() == pytest.approx(hours, rel=1e-6)
    with pytest.raises(rpf.InputError, match=r"gen_on\[3\]"):
        rpf.Schedule(CASE, {"gen_on[3]": [0.5]})


def test_the_least_output_of_a_period():
    data = CASE.to_dict()
    data["gen"][0, 9] = 150
    result = solved(rpf.Schedule(CASE, {"gen_p_min_mw[1]": [150]}))
    assert result.cost == pytest.approx(pypower_opf(data)["f"], rel=1e-6)


def test_a_piecewise_linear_cost_is_not_paid_while_off():
    case = rpf.load_case("case30pwl")
    data = case.to_dict()
    data["gencost"][4, 5::2] += 500
    result = solved(rpf.Schedule(rpf.load_case(data), {"load_scale": [0.8], "gen_on[5]": [0]}))
    right = solved(rpf.OptimalPowerFlow(case.scale_loads(0.8).without_generator(5)))
    assert result.cost == pytest.approx(right.cost, rel=1e-6)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_shedding_is_matpowers_dispatchable_load(method):
    """MATPOWER writes such a load as a generator of negative output, at a constant power factor."""
    data = CASE.scale_loads(2.8).to_dict()
    loads = data["bus"][data["bus"][:, 2] > 0]
    gen, cost = np.zeros((3, data["gen"].shape[1])), np.zeros((3, 7))
    gen[:, 0], gen[:, 5:8] = loads[:, 0], (1, 100, 1)
    gen[:, [1, 2]] = gen[:, [9, 4]] = -loads[:, 2:4]
    cost[:, [0, 3, 5]], cost[:, 6] = (2, 3, 500), 500 * loads[:, 2]
    data |= {"gen": np.vstack([data["gen"], gen]), "gencost": np.vstack([data["gencost"], cost])}
    data["bus"][:, 2:4] = 0
    del data["k_v"]
    right = solved(rpf.OptimalPowerFlow(rpf.load_case(data)))
    result = solved(rpf.Schedule(CASE, {"load_scale": [1.0, 2.8]}, shed=500), method=method)
    assert result.periods.cost.tolist() == pytest.approx(
        [by_pypower(1.0, (1, 1, 1)), right.cost], rel=1e-6
    )
    shed = 882 + right.generators.p_mw.iloc[3:].sum()
    assert shed > 50 and result.periods.shed_mw.tolist() == pytest.approx([0, shed], abs=1e-3)
    assert "MWh of load is shed, in period 1" in result.message


@pytest.mark.parametrize("price", [0, -5, "high", np.inf])
def test_a_bad_price_of_shedding_is_refused(price):
    with pytest.raises(rpf.InputError, match="shed"):
        rpf.Schedule(CASE, {"load_scale": [1.0]}, shed=price)


def by_given_statuses(case, day, **options):
    """The cheapest of the schedules in which the table gives generator 3's every status."""
    choices = itertools.product((0, 1), repeat=len(day["load_scale"]))
    results = (rpf.solve(rpf.Schedule(case, day | {"gen_on[3]": on}, **options)) for on in choices)
    return min(result.cost or np.inf for result in results)


def test_a_battery_saves_a_start():
    battery = rpf.Battery(power=1.0, energy=1.0, efficiency=0.95)
    plain = CASE.with_commitment(units([3], start_cost=700, hours_before=-5))
    case, day = plain.with_injector(battery, bus=5, name="store"), {"load_scale": LEVELS[:3]}
    result = solved(rpf.Schedule(case, day, ramp=0.4), solver="auto")
    assert result.cost == pytest.approx(by_given_statuses(case, day, ramp=0.4), rel=1e-6)
    assert not statuses(result)[:, 2].any()
    assert statuses(solved(rpf.Schedule(plain, day, ramp=0.4), solver="auto"))[1, 2] == 1


@pytest.mark.parametrize("corrective", [0, 0.2])
def test_security_keeps_a_unit_on_and_one_that_is_off_secures_nothing(corrective):
    secure = {"outages": [2, 3, 5, 6, 8, 9], "corrective": corrective}
    hours = [
        [
            rpf.solve(rpf.SecureOptimalPowerFlow(case.scale_loads(level), **secure)).cost or np.inf
            for case in (CASE.without_generator(3), CASE)
        ]
        for level in (0.6, 1.0)
    ]
    plan = rpf.Schedule(CASE.with_commitment(units([3])), {"load_scale": [0.6, 1.0]}, **secure)
    result = solved(plan, solver="auto")
    assert statuses(result)[:, 2].tolist() == np.argmin(hours, axis=1).tolist() == [0, 1]
    assert result.periods.cost.tolist() == pytest.approx(np.min(hours, axis=1), rel=1e-5)
    assert pyo.value(plan.after[0, 8].gen_q[3]) == pytest.approx(0, abs=1e-7)
    assert pyo.value(plan.after[0, 8].gen_p[3]) == pytest.approx(0, abs=1e-7)
    assert (result.outages.status == "solved").all()


def test_a_users_constraint_on_the_statuses():
    m = model_of(rpf.Schedule(CASE.with_commitment(units()), {"load_scale": LEVELS[:2]}))
    m.crew = pyo.Constraint(expr=m.grid.on[1, 2] + m.grid.on[1, 3] <= 1)
    states = list(itertools.product((0, 1), repeat=3))
    right = min(by_pypower(0.5, on) for on in states)
    right += min(by_pypower(1.2, on) for on in states if on[1] + on[2] <= 1)
    assert solved(m, solver="auto").cost == pytest.approx(right, rel=1e-6)


def test_the_hours_on_carry_over_into_the_next_window():
    """Each window is one hour, and would switch generator 3 off as soon as it might."""
    table = units([3], min_up_h=3, start_cost=10, hours_before=-4, ramp_mw_per_h=30)
    day = {"load_scale": [0.5, 1.3, 0.5, 0.5, 0.5]}
    result = rpf.solve_rolling(CASE.with_commitment(table), day, window=1, step=1)
    assert statuses(result)[:, 2].tolist() == [0, 1, 1, 1, 0]
    np.testing.assert_allclose(np.diff(result.generators.p_mw.unstack()[3][1:3]), -30, atol=1e-4)
    assert result.periods.cost[1] == pytest.approx(by_pypower(1.3, (1, 1, 1)) + 10, rel=1e-6)


def test_one_window_is_the_schedule():
    table, _ = RULES["still on or off"]
    result = rpf.solve_rolling(
        CASE.with_commitment(table), {"load_scale": LEVELS}, window=5, step=5
    )
    assert result.cost == pytest.approx(cheapest(table, np.ones(5)), rel=1e-6)


def test_the_cost_is_the_same_on_another_base():
    data = CASE.to_dict()
    data["baseMVA"] = 1000.0
    data["branch"][:, 2:4] *= 10
    data["branch"][:, 4] /= 10
    table = units(start_cost=100, ramp_mw_per_h=40, start_mw=60, reserve_mw=50)
    day = pd.DataFrame({"load_scale": LEVELS[:3], "reserve_mw": 70})
    usual, other = (
        solved(rpf.Schedule(case.with_commitment(table), day, shed=900), solver="auto").cost
        for case in (
            CASE,
            rpf.load_case({k: data[k] for k in ("baseMVA", "bus", "gen", "branch", "gencost")}),
        )
    )
    assert other == pytest.approx(usual, rel=1e-6)


def test_the_picture_shows_which_units_are_on():
    day = {"load_scale": LEVELS, "gen_on[2]": [1] * 5, "gen_on[3]": [0, 1, 0, 1, 1]}
    figure = rpf.plots.schedule(solved(rpf.Schedule(CASE, day)))[0].figure
    (panel,) = (ax for ax in figure.axes if ax.get_ylabel() == "units that are on")
    assert [label.get_text() for label in panel.get_yticklabels()] == ["2", "3"]
    widths = [[np.ptp(bar.vertices[:, 0]) for bar in row.get_paths()] for row in panel.collections]
    assert widths == [[5], [1, 2]]


def test_a_unit_that_starts_at_its_least_in_the_first_period():
    data = CASE.to_dict()
    data["gen"][2, 8] = 10
    case = CASE.with_commitment(units([3], start_mw=10, hours_before=-1))
    result = solved(rpf.Schedule(case, {"load_scale": [1.0, 1.0], "gen_on[3]": [1, 1]}))
    right = pypower_opf(data)
    assert result.periods.cost[0] == pytest.approx(right["f"], rel=1e-6)
    price = right["gen"][2, 21] - right["gen"][2, 22]
    assert abs(result.generators.limit_price[0, 3]) == pytest.approx(price, abs=1e-2)


def test_the_dual_of_the_need_is_the_price_of_reserve():
    def model(need_mw):
        day = {"load_scale": [1.0], "reserve_mw": [need_mw], "gen_on[1]": [1]}
        m = model_of(rpf.Schedule(CASE.with_commitment(units([2])), day))
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    models = list(map(model, (199, 200, 201)))
    (less, _, more), kept = [solved(m, solver="auto").cost for m in models], models[1]
    assert more > less + 1
    assert kept.dual[kept.grid.reserve_need[0, "all"]] == pytest.approx(
        50 * (more - less), rel=1e-3
    )

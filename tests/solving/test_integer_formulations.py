"""Ways of writing integer models that are hard on solvers.

Each figure is the best of separate continuous OPFs, one for each period and choice of integers.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import solved

import rpf_opt as rpf

METHODS = ["auto", "rpf_highs", "rpf_bonmin"]
# Bonmin takes no Schedule, and for a Schedule "auto" is HiGHS.
ROUTES = [("schedule", "auto"), ("blocks", "rpf_highs"), ("blocks", "rpf_bonmin")]


class Day:
    """The same periods as a Schedule or as OPF blocks, without an objective."""

    def __init__(self, form, case, loads, **options):
        self.m, self.periods = pyo.ConcreteModel(), range(len(loads))
        m, self.form = self.m, form
        m.rules = pyo.ConstraintList()
        if form == "schedule":
            m.plan = rpf.Schedule(case, {"load_scale": loads}, objective=False, **options)
            self.cost = m.plan.cost
            return
        m.hour = pyo.Block(self.periods)
        for hour, load in zip(m.hour.values(), loads, strict=True):
            hour.opf = rpf.OptimalPowerFlow(case.scale_loads(load), objective=False, **options)
        self.cost = sum(hour.opf.cost for hour in m.hour.values())

    def each(self, name, *index):
        if self.form == "schedule":
            return [self.m.plan.component(name)[(t, *index)] for t in self.periods]
        return [hour.opf.component(name)[index] for hour in self.m.hour.values()]

    def commit(self, generator, least):
        self.m.on = on = pyo.Var(self.periods, within=pyo.Binary)
        for t, power in enumerate(self.each("gen_p", generator)):
            power.setlb(0)
            self.m.rules.add(power >= least * on[t])
            self.m.rules.add(power <= power.ub * on[t])
        return on


@pytest.mark.parametrize(("form", "method"), ROUTES[:2])
@pytest.mark.parametrize(("peak", "price", "right"), [(1.2, 500, 9275.695), (1.7, 2000, 16375.173)])
def test_a_start_cost_without_an_upper_bound(case9, form, method, peak, price, right):
    day = Day(form, case9, [0.3, peak])
    m, on = day.m, day.commit(3, 1.0)
    m.start = pyo.Var(within=pyo.NonNegativeReals)
    m.rules.add(m.start >= price * (on[1] - on[0]))
    m.total = pyo.Objective(expr=day.cost + m.start)
    assert solved(m, solver=method).objective == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_start_cost_without_any_bound_in_a_maximisation(case9, is_curved):
    day = Day("blocks", case9, [0.3, 1.7])
    m, on = day.m, day.commit(3, 1.0)
    m.gain = pyo.Var()
    m.rules.add(m.gain <= 0)
    m.rules.add(m.gain <= -2e6 * (on[1] - on[0]))
    gain = 5e-4 * m.gain - 2.5e-10 * m.gain**2 if is_curved else 1e-3 * m.gain  # -2000 $ either way
    m.total = pyo.Objective(expr=gain - day.cost, sense=pyo.maximize)
    assert solved(m, solver="rpf_highs").objective == pytest.approx(-16375.173, abs=0.01)


def test_commitment_with_piecewise_linear_costs(case9):
    data = case9.to_dict()
    data["gen"][:, 9] = 0
    data["gencost"] = np.array(
        [
            [1, 0, 0, 3, 0, 0, 100, 3000, 250, 9000],
            [1, 0, 0, 3, 0, 0, 200, 2000, 300, 3500],
            [1, 0, 0, 3, 0, 0, 100, 3500, 270, 11000],
        ]
    )
    day = Day("schedule", rpf.load_case(data), [0.4, 0.8])
    day.commit(2, 1.5)
    day.m.total = pyo.Objective(expr=day.cost)
    assert solved(day.m, solver="auto").objective == pytest.approx(6936.222, abs=0.01)


def one_setting(case9, form, kind, loads, decide, tie=lambda a, b: a == b):
    if kind == "tap":
        case, number = case9.with_tap(1, 0.9, 1.1, step=0.025), 1
    else:
        case, number = case9.with_shunt(9, 0, 0.3, step=0.1), 9
    day = Day(form, case, loads, decide=[*decide, kind])
    first, *others = day.each(kind, number)
    for setting in others:
        day.m.rules.add(tie(setting, first))
    day.m.total = pyo.Objective(expr=day.cost)
    return day.m, day.each("position", kind, number)


@pytest.mark.parametrize(("form", "method"), ROUTES)
@pytest.mark.parametrize(("kind", "right"), [("tap", 16513.720), ("shunt_b", 16504.240)])
def test_one_setting_all_day(case9, form, method, kind, right):
    m, _ = one_setting(case9, form, kind, [0.9, 1.0, 1.1], ["gen_p[1]"])
    assert solved(m, solver=method).objective == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize("form", ["schedule", "blocks"])
@pytest.mark.parametrize("tie", [lambda a, b: a == b, lambda a, b: (1 + a) / (1 + b) == 1])
@pytest.mark.parametrize("decide", [["gen_p[1]"], ["gen_p[1]", "gen_p[2]"]])
def test_tied_positions_fixed_by_hand(case9, form, tie, decide):
    def alone(load):
        case = case9.with_shunt(9, 0, 0.3).scale_loads(load)
        opf = rpf.OptimalPowerFlow(case, decide=decide)
        opf.shunt_b[9].fix(0.2)
        return solved(opf).cost

    loads = [0.9, 1.1]
    m, positions = one_setting(case9, form, "shunt_b", loads, decide, tie)
    for position in positions:
        position.fix(2)
    assert solved(m).objective == pytest.approx(sum(map(alone, loads)), abs=0.01)
    positions[1].fix(1)
    assert rpf.solve(m, "rpf_ipopt").status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "switch",
    [
        lambda opf, on: opf.gen_p[3] <= 1e6 * on,
        lambda opf, on: 1e-7 * opf.gen_p[3] <= on,
        lambda opf, on: opf.p_from[4] <= 1e10 * on,  # the unit's only branch
    ],
)
def test_a_big_m_does_not_hold_a_unit_off(case9, method, switch):
    m = pyo.ConcreteModel()
    m.opf = rpf.OptimalPowerFlow(case9, objective=False)
    m.on = pyo.Var(within=pyo.Binary)
    m.opf.gen_p[3].setlb(0)
    m.switch = pyo.Constraint(expr=switch(m.opf, m.on))
    m.total = pyo.Objective(expr=m.opf.cost + 100 * m.on)
    assert solved(m, solver=method).objective == pytest.approx(5396.686, abs=0.01)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_relaxation_in_the_wrong_valley_is_solved_again(sense):
    """The valleys' floors are the roots of 4x^3 - 4x + 0.5, and IPOPT starts in the higher."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(-1, 1), initialize=1)
    m.y = pyo.Var(initialize=1)
    m.same = pyo.Constraint(expr=m.y <= 1.1 * m.x)
    m.near = pyo.Constraint(expr=m.y >= 1.1 * m.x - 0.2)
    m.goal = pyo.Objective(expr=sense * ((m.y**2 - 1) ** 2 + 0.5 * m.y), sense=sense)
    result = solved(m, solver="rpf_highs")
    y = np.roots([4, 0, -4, 0.5]).min()
    assert sense * result.objective == pytest.approx(0.21**2 - 0.55)
    assert sense * result.relaxation == pytest.approx((y**2 - 1) ** 2 + 0.5 * y)


def test_the_relaxation_with_a_lossy_battery_is_below_the_optimum(case9):
    battery = rpf.Battery(power=0.3, energy=0.3, efficiency=0.8)
    case = case9.with_injector(battery, bus=5, name="store").with_shunt(9, 0, 0.3, step=0.1)
    periods = {"load_scale": [0.6] * 4, "price[1]": [-20, -30, 10, -25]}
    result = solved(rpf.Schedule(case, periods), solver="auto")
    assert result.relaxation < result.objective - 0.01

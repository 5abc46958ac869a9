"""A model that stays compiled between solves answers as a fresh one does."""

import random

import pyomo.environ as pyo
import pytest
from answers import executable, solved

import rpf_opt as rpf
from rpf_opt.nlp.structure import active

ROUTES = pytest.mark.parametrize("solver", ["rpf_ipopt", executable()], ids=["library", "program"])


def convex_model():
    """Strictly convex under every edit below, so that it has one answer from any start."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(5), bounds=(-4, 4), initialize=0.5)
    m.level = pyo.Var(initialize=-1.0)
    m.level.fix()
    m.p = pyo.Param(range(3), initialize=1.0, mutable=True)
    m.inner, m.end = pyo.Expression(expr=x[1]), pyo.Expression(expr=-1.0)
    m.outer = pyo.Expression(expr=m.inner + x[2])
    m.c = pyo.ConstraintList()
    m.c.add((m.end, x[0], 3))
    m.c.add((m.level, x[3] - x[4], 2 + m.p[2]))
    m.c.add(m.outer <= m.p[0])
    m.part = pyo.Block()
    m.part.disc = pyo.Constraint(expr=x[3] ** 2 + m.p[1] * x[4] ** 2 <= 5)
    m.distance = pyo.Expression(expr=sum((x[k] - k + 2) ** 2 for k in x) + m.level**2)
    m.goal = pyo.Objective(expr=m.distance)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def edit(m, rng):
    x, y = (m.x[k] for k in rng.sample(range(5), 2))
    number, row = rng.uniform(-1, 1), m.c[rng.choice(list(m.c))]
    relation = rng.choice([x + y <= 1 + number, x == y + number, (m.end, x - y, 2), x >= m.end])

    def toggle(part):
        part.deactivate() if part.active else part.activate()

    def turn_objective():
        m.goal.sense = pyo.minimize if m.goal.sense == pyo.maximize else pyo.maximize
        m.distance.set_value(-m.distance.expr)

    edits = [
        lambda: x.setlb(rng.choice([None, number - 1, -m.p[0]])),
        lambda: x.setub(rng.choice([None, number + 1, m.p[2]])),
        lambda: setattr(x, "domain", rng.choice([pyo.Reals, pyo.NonNegativeReals])),
        lambda: x.fix(number),
        m.x.unfix,
        lambda: m.level.unfix() if m.level.fixed and number > 0 else m.level.fix(number),
        lambda: m.p[rng.randrange(3)].set_value(rng.choice([0, 1, 1 + number])),
        lambda: m.inner.set_value(rng.choice([number, x, m.p[1] * x - y, x**2])),
        lambda: m.end.set_value(rng.choice([number, -m.p[0], m.level, x - 1])),
        lambda: m.distance.set_value(m.distance.expr + number * x),
        lambda: row.set_value(relation),
        lambda: m.c.add(relation),
        lambda: len(m.c) > 1 and m.c.__delitem__(row.index()),
        lambda: toggle(row),
        lambda: toggle(m.part),
        turn_objective,
    ]
    rng.choice(edits)()


def answer(m):
    try:
        result = rpf.solve(m, "rpf_ipopt", options={"max_iter": 100})
    except rpf.InputError as error:
        return str(error), []
    if result.status != "solved":
        return "unsolved", []
    return "solved", [result.objective, *(x.value for x in m.x.values())]


@pytest.mark.parametrize("seed", range(20))
def test_any_edits_give_a_fresh_models_answer(seed):
    rng, kept = random.Random(seed), convex_model()
    for _ in range(15):
        (status, numbers), (expected, fresh) = answer(kept.clone()), answer(kept)
        assert status == expected
        assert numbers == pytest.approx(fresh, abs=2e-3)
        edit(kept, rng)


@pytest.mark.parametrize(
    "free", [lambda m: m.end.set_value(m.x[1] + 1), lambda m: m.level.unfix()], ids=["set", "unfix"]
)
def test_a_bound_that_is_freed_is_no_longer_read_as_a_number(free):
    solved(m := convex_model())
    free(m)
    with pytest.raises(rpf.InputError, match=r"range c\[\d\] has a free variable in a bound"):
        solved(m)


def test_a_change_of_sense_alone():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.goal = pyo.Objective(expr=m.x)
    assert solved(m).objective == pytest.approx(1)
    m.goal.sense = pyo.maximize
    assert solved(m).objective == pytest.approx(2)


def periods():
    m = pyo.ConcreteModel()
    m.t = pyo.Block(range(3))
    for k, t in m.t.items():
        t.x, t.y = pyo.Var(), pyo.Var()
        t.cap, t.tie = pyo.Constraint(expr=t.x <= k), pyo.Constraint(expr=t.y == 2 * t.x)
    m.goal = pyo.Objective(expr=sum((t.x - 5) ** 2 for t in m.t.values()))
    m.t[2].deactivate()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@ROUTES
@pytest.mark.parametrize(
    "target",
    [
        lambda m: m.t[:].cap,
        lambda m: m.t[:].x,
        lambda m: m.t[:],
        lambda m: m.goal,
        lambda m: m.t[2].cap,
        lambda m: [m.t[0].cap, m.t[0].x],
    ],
    ids=["constraints", "variables", "blocks", "objective", "deactivated", "mixed"],
)
def test_a_reference_changes_nothing(solver, target):
    m = periods()
    m.view = pyo.Reference(target(m))
    assert solved(m, solver=solver).objective == pytest.approx(25 + 16, abs=1e-5)
    assert [m.dual[m.t[k].cap] for k in (0, 1)] == pytest.approx([-10, -8], abs=1e-5)
    kinds = (pyo.Block, pyo.Constraint, pyo.Var, pyo.Objective)
    assert [len(active(m, kind)) for kind in kinds] == [3, 4, 4, 1]
    assert m.t[2].cap.active


def test_a_block_of_references_is_a_model():
    m, view = periods(), pyo.ConcreteModel()
    view.ties, view.again = pyo.Reference([m.t[0].tie]), pyo.Reference([m.t[0].tie])
    m.t[0].x.fix(3)
    solved(view)
    assert m.t[0].y.value == pytest.approx(6)

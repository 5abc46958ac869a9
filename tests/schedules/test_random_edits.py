"""Random edits of periods and outages, against the same model written out as plain OPF blocks."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf

LOADS, OUTAGES, RAMP = [0.8, 1.0], [3, 6, 9], 0.15
EASED = {"rating_factor": 0.9, "voltage_margin": 0.02}


class Ours:
    def __init__(self, case, loads, outages):
        self.model = m = pyo.ConcreteModel()
        options = {"outages": outages, **EASED} if outages else {}
        self.has_periods = len(loads) > 1
        if self.has_periods:
            table = pd.DataFrame({"load_scale": loads})
            m.grid = rpf.Schedule(case, table, ramp=RAMP, objective=False, **options)
        else:
            m.grid = rpf.SecureOptimalPowerFlow(case, objective=False, **options)
        self.goal, m.rules = m.grid.cost, pyo.ConstraintList()

    def block(self, t, k):
        grid = self.model.grid
        return grid if k is None else grid.after[(t, k) if self.has_periods else k]

    def entry(self, name, t, k, *key):
        index = (t, *key) if self.has_periods and k is None else key
        return self.block(t, k).find_component(name)[index]

    def q_bound(self, t, g, value):
        self.entry("gen_q", t, None, g).setub(value)

    def clear_ratings(self, k):
        for t in range(2 if self.has_periods and k else 1):
            self.block(t, k).flow_limit.clear()

    def prices(self, result):
        return result.lmp.to_numpy() if self.has_periods else result.buses.lmp.to_numpy()[None]


class WrittenOut:
    def __init__(self, case, loads, outages):
        self.model = m = pyo.ConcreteModel()
        self.periods, self.outages = range(len(loads)), outages
        m.part, m.rules = pyo.Block(self.periods, [0, *outages]), pyo.ConstraintList()
        m.slack = pyo.Var(self.periods, outages, initialize=0)
        data, most = case.to_dict(), case.generators.p_max
        data["branch"][:, 5] *= EASED["rating_factor"]
        data["bus"][:, 11:13] += EASED["voltage_margin"], -EASED["voltage_margin"]
        for t, load in enumerate(loads):
            m.part[t, 0].opf = intact = rpf.OptimalPowerFlow(
                case.scale_loads(load), objective=False
            )
            for k in outages:
                grid = rpf.load_case(data).scale_loads(load).without_branch(k)
                m.part[t, k].opf = after = rpf.OptimalPowerFlow(grid, objective=False)
                for g, share in enumerate(most / most.sum(), start=1):
                    after.gen_p[g].bounds = None, None
                    m.rules.add(after.gen_p[g] == intact.gen_p[g] + share * m.slack[t, k])
                    m.rules.add(after.gen_vref[g] == intact.gen_vref[g])
            for g, limit in enumerate(RAMP * most if t else (), start=1):
                m.rules.add((-limit, intact.gen_p[g] - m.part[t - 1, 0].opf.gen_p[g], limit))
        self.goal = sum(self.block(t, None).cost for t in self.periods)

    def block(self, t, k):
        return self.model.part[t, k or 0].opf

    def entry(self, name, t, k, *key):
        return self.block(t, k).find_component(name)[key]

    def q_bound(self, t, g, value):
        for k in (None, *self.outages):
            q = self.entry("gen_q", t, k, g)
            q.setub(min(value, q.ub) if k else value)

    def clear_ratings(self, k):
        for t in self.periods:
            self.block(t, k).flow_limit.clear()

    def prices(self, result):
        """A load is there after each outage too."""
        blocks = [[self.block(t, k) for k in (None, *self.outages)] for t in self.periods]
        return np.array([sum(result[each].buses.lmp for each in own) for own in blocks])


def edit(side, kind, rng, periods, outages):
    """Each side draws the same numbers."""
    t, k = int(rng.integers(periods)), rng.choice([None, *outages])
    bus, g, share = int(rng.choice([5, 7, 9])), int(rng.integers(1, 4)), rng.uniform()
    branch = int(rng.choice([2, 5, 7, 8]))
    if kind == "bound a voltage":
        side.entry("vm", t, k, bus).setlb(0.92 + 0.16 * share)
    elif kind == "bound the intact gen_q":
        side.q_bound(t, g, 0.15 + 0.4 * share)
    elif kind == "fix a voltage":
        side.entry("vm", t, k, g).fix(1.0 + 0.08 * share)
    elif kind == "fix a gen_q":
        side.entry("gen_q", t, k, g).fix(0.15 * share)
    elif kind == "fix an output":
        side.entry("gen_p", t, None, g).fix(0.6 + 0.6 * share)
    elif kind == "lower a rating":
        limit = side.entry("flow_limit", t, k, branch, "to")
        limit.set_value(limit.body <= (0.6 + 0.7 * share) ** 2)
    elif kind == "rewrite a rating":
        flow = side.entry("p_from", t, k, branch)
        side.entry("flow_limit", t, k, branch, "from").set_value((-0.7 - share, flow, 0.7 + share))
    elif kind == "rewrite a balance":
        row = side.entry("exact.kcl_real", t, k, bus)
        row.set_value((1 + share) * row.body + 0.1 * share == 0)
    elif kind == "clear the ratings":
        side.clear_ratings(k)
    elif kind == "make an integer":
        side.entry("gen_q", t, k, g).domain = pyo.Integers
    elif kind == "read in the objective":
        side.goal = side.goal + 5000 * share * (side.entry("vm", t, k, bus) - 1) ** 2
    else:
        flow, q = side.entry("p_from", t, k, branch), side.entry("gen_q", t, None, g)
        side.block(t, k).rule = pyo.Constraint(expr=flow**2 + q <= 0.3 + share)


KINDS = [  # in an order in which each can follow the others
    *("bound a voltage", "bound the intact gen_q", "fix a voltage", "fix a gen_q", "fix an output"),
    *("lower a rating", "rewrite a rating", "rewrite a balance", "clear the ratings"),
    *("make an integer", "read in the objective", "add a constraint"),
]
STUDIES = {"schedule": (LOADS, []), "secure": ([1.0], OUTAGES), "both": (LOADS, OUTAGES)}


def edited(form, case, study, seed):
    loads, outages = STUDIES[study]
    side, rng = form(case, loads, outages), np.random.default_rng([seed, len(study)])
    for kind in sorted({seed % len(KINDS), *rng.choice(len(KINDS), 2).tolist()}):
        edit(side, KINDS[kind], rng, len(loads), outages)
    side.model.goal = pyo.Objective(expr=side.goal)
    return side


@pytest.mark.parametrize("seed", range(len(KINDS)))
@pytest.mark.parametrize("study", STUDIES)
def test_an_edit_counts_as_it_does_in_plain_blocks(case9, study, seed):
    plain = edited(WrittenOut, case9, study, seed)
    expected = rpf.solve(plain.model)
    for method in ("full", "reduced"):
        ours = edited(Ours, case9, study, seed)
        result = rpf.solve(ours.model, method=method)
        assert result.status == expected.status, result.message
        if result.status == "solved":
            assert result.objective == pytest.approx(expected.objective, rel=1e-6)
            cost = sum(expected[plain.block(t, None)].cost for t in plain.periods)
            assert result.cost == pytest.approx(cost, rel=1e-5)
            np.testing.assert_allclose(ours.prices(result), plain.prices(expected), rtol=2e-3)

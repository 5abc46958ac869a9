"""The decomposition, on models that are small enough to have a known optimum."""

import itertools
import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import ROOT, solved

import rpf_opt as rpf
from rpf_opt.nlp.integers.decomposition import Decomposition
from rpf_opt.nlp.integers.search import Search

commitment = runpy.run_path(ROOT / "benchmarks" / "integers.py")["commitment"]


@pytest.fixture(autouse=True)
def without_the_other_search(monkeypatch):
    """It could make up for a failure."""
    monkeypatch.setattr(Search, "run", lambda self: None)


@pytest.fixture
def case(case9):
    data = case9.to_dict()
    data["gencost"][:, 1], data["gencost"][:, 6] = 50, [300, 1200, 1500]
    return rpf.load_case(data)


@pytest.mark.parametrize("as_schedule", [False, True])
def test_a_commitment_written_by_hand(case, as_schedule):
    found = solved(commitment(case, 6, as_schedule=as_schedule), solver="rpf_highs")
    assert found.objective == pytest.approx(30271.29, rel=1e-4)  # by Bonmin's branch and bound
    assert "need not be the global optimum" in found.message and not found.timed_out


def test_a_unit_is_committed_for_its_reactive_power(case):
    """Without generator 3 there is enough active power, but not enough reactive power."""
    data = case.to_dict()
    data["gen"][:2, 3] = -10
    day = {"load_scale": [0.4, 0.9, 0.4]}
    case = rpf.load_case(data).with_commitment(pd.DataFrame({"generator": [3]}))
    costs = {
        on: rpf.solve(rpf.Schedule(case, day | {"gen_on[3]": on})).cost or np.inf
        for on in itertools.product((0, 1), repeat=3)
    }
    assert costs[0, 0, 0] == np.inf and min(costs, key=costs.get) == (0, 1, 0)
    found = solved(rpf.Schedule(case, day), solver="auto")
    assert found.cost == pytest.approx(min(costs.values()), rel=1e-6)


@pytest.mark.parametrize("corrective", [0, 0.2])
def test_a_unit_is_committed_for_an_outage(case, corrective):
    secure = {"outages": [2, 3, 5, 6, 8, 9], "corrective": corrective}
    case = case.with_commitment(pd.DataFrame({"generator": [3]}))
    day = {"load_scale": [0.6, 1.0, 0.6]}
    right = solved(rpf.Schedule(case, day | {"gen_on[3]": [0, 1, 0]}, **secure))
    found = solved(rpf.Schedule(case, day, **secure), solver="auto")
    assert found.cost == pytest.approx(right.cost, rel=1e-5)


@pytest.mark.parametrize("corrective", [0, 0.2])
def test_the_parts_know_what_a_unit_that_is_off_costs_after_an_outage(
    case, monkeypatch, corrective
):
    """Generator 1 alone must then make up for generator 2, so some load is shed."""
    secure = {"outages": [], "generator_outages": [2], "voltage_margin": 0.03, "shed": 900}
    case = case.with_commitment(pd.DataFrame({"generator": [3]}))
    day, estimates = {"load_scale": [0.9, 0.8]}, []
    right = solved(rpf.Schedule(case, day | {"gen_on[3]": [0, 0]}, corrective=corrective, **secure))
    assert right.periods.shed_mw[0] > 10

    def with_the_unit_off(self):
        self._price = 1000.0
        plan = self._master.solve_among(np.zeros((1, 2)), np.zeros(2), gap=0.0, seconds=60.0)
        self._try(self._solve_parts(plan, are_coupled=False))  # It finds the outage that binds.
        estimates.append(self._solve_parts(plan, are_coupled=False).estimate)

    monkeypatch.setattr(Decomposition, "run", with_the_unit_off)
    solved(rpf.Schedule(case, day, corrective=corrective, **secure), solver="auto")
    assert estimates == pytest.approx([right.cost], rel=1e-4)


def test_a_model_without_a_grid():
    """Three plants, each with a curved yield, meet a demand in each of four hours."""
    fixed, size, demands = [3.0, 5.0, 1.0], [4.0, 9.0, 1.0], [0.8, 2.5, 4.4, 1.5]

    def model(sense):
        m, index = pyo.ConcreteModel(), (range(4), range(3))
        m.on, m.rows = pyo.Var(*index, within=pyo.Binary), pyo.ConstraintList()
        m.fuel = pyo.Var(*index, bounds=(0, 9), initialize=1)
        for t, demand in enumerate(demands):
            m.rows.add(sum(pyo.log(1 + m.fuel[t, k]) for k in range(3)) * 1.2 >= demand)
            for k in range(3):
                m.rows.add(m.fuel[t, k] <= size[k] * m.on[t, k])
        cost = sum(m.fuel[t, k] + fixed[k] * m.on[t, k] for t, k in m.on)
        m.goal = pyo.Objective(expr=int(sense) * cost, sense=sense)
        return m

    right = solved(model(pyo.minimize), solver="rpf_bonmin").objective  # It is convex.
    for sense in (pyo.minimize, pyo.maximize):
        found = solved(model(sense), solver="rpf_highs")
        assert found.objective == pytest.approx(int(sense) * right, rel=1e-3)


def test_at_the_time_limit_the_best_checked_plan_is_returned(case, monkeypatch):
    """The clock runs out just after the first proposal has been examined."""
    examine = Decomposition._examine

    def and_run_out(self, plan):
        examine(self, plan)
        self._search.deadline = 0.0

    monkeypatch.setattr(Decomposition, "_examine", and_run_out)
    found = solved(m := commitment(case, 6, as_schedule=True), solver="auto", time_limit=600)
    assert found.timed_out and "the time limit ended the search" in found.message
    assert found.objective >= 30271.28 and found[0].buses.residual_pu.max() < 1e-8
    assert {each.value for each in m.on.values()} == {0, 1}


def test_recombined_proposals_reach_the_optimum_where_the_rounds_end_early(case, monkeypatch):
    """No proposal is right in both periods. The second period needs the offer of all ones."""
    case = case.with_commitment(pd.DataFrame({"generator": [3], "start_cost": 0}))
    day = {"load_scale": [0.5, 1.3]}
    right = solved(rpf.Schedule(case, day | {"gen_on[3]": [0, 1]})).cost

    def only_recombine(self):
        self._add_first_cuts()
        self._proposed += [np.zeros(2), np.array([1.0, 0.0])]
        self._recombine()

    monkeypatch.setattr(Decomposition, "run", only_recombine)
    monkeypatch.setattr("rpf_opt.solving.integers.try_every_choice", lambda *arguments: False)
    assert solved(rpf.Schedule(case, day), solver="auto").cost == pytest.approx(right, rel=1e-6)

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import executable, pypower_opf, solved

import rpf_opt as rpf

LOADS, WEIGHTS, PRICES = (0.85, 1.0, 1.05), (0.2, 0.7, 0.1), (21.49, 25.00, 26.18)
LAM_P = 13


def _scenarios(case, **options):
    model = pyo.ConcreteModel()
    model.s = pyo.Block(range(3))
    for k, load in enumerate(LOADS):
        model.s[k].opf = rpf.OptimalPowerFlow(case.scale_loads(load), objective=False, **options)
    return model, [block.opf.cost for block in model.s.values()]


def _at_bus_5(model, **options):
    result = solved(model, **options)
    return [result[block].buses.lmp[5] for block in model.s.values()]


def _mean(costs):
    return sum(weight * cost for weight, cost in zip(WEIGHTS, costs, strict=True))


OBJECTIVES = {
    "weighted": lambda costs: {"expr": _mean(costs)},
    "in millions": lambda costs: {"expr": (_mean(costs) + 40) / 1e6},
    "profit": lambda costs: {"expr": 9000 - 3 * _mean(costs), "sense": pyo.maximize},
    "curved": lambda costs: {"expr": sum(cost**2 for cost in costs) / 1e4},
}


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_prices_do_not_depend_on_the_costs_weight(case9, kind):
    model, costs = _scenarios(case9)
    model.goal = pyo.Objective(**OBJECTIVES[kind](costs))
    assert _at_bus_5(model) == pytest.approx(PRICES, abs=6e-3)


def test_weighted_prices_by_the_executable_and_on_a_surrogate(case9, surrogate9):
    for options, route in (({}, {"solver": executable()}), ({"surrogate": surrogate9}, {})):
        model, costs = _scenarios(case9, **options)
        model.goal = pyo.Objective(expr=_mean(costs))
        assert _at_bus_5(model, **route) == pytest.approx(PRICES, abs=3e-2)


def test_a_risk_measure_counts_towards_the_weight(case9):
    model, costs = _scenarios(case9)
    model.worst = pyo.Var()
    model.above = pyo.Constraint(range(3), rule=lambda m, k: m.worst >= costs[k])
    model.goal = pyo.Objective(expr=_mean(costs) + 0.5 * model.worst)
    assert _at_bus_5(model) == pytest.approx(PRICES, abs=6e-3)


def test_references_change_no_price(case9):
    model, costs = _scenarios(case9)
    model.goal = pyo.Objective(expr=_mean(costs))
    model.blocks, model.also = pyo.Reference(model.s[:].opf), pyo.Reference(model.goal)
    assert _at_bus_5(model) == pytest.approx(PRICES, abs=6e-3)
    expected = pypower_opf(case9.to_dict())["bus"][:, LAM_P]
    np.testing.assert_allclose(solved(model)[model.s[1]].buses.lmp, expected, atol=2e-3)


def test_without_the_cost_a_price_is_the_objectives_growth_per_mw(case9):
    def generation(extra_mw):
        opf = rpf.OptimalPowerFlow(case9, objective=False)
        opf.load_p[5].value += extra_mw / 100
        opf.goal = pyo.Objective(expr=100 * sum(opf.gen_p.values()))
        return solved(opf)

    growth = (generation(0.1).objective - generation(-0.1).objective) / 0.2
    assert generation(0).buses.lmp[5] == pytest.approx(growth, abs=1e-4)

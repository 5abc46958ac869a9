"""The reduced method gives the full model's answer, over seeded random studies."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rpf_opt as rpf

GRIDS = ["case9", "pglib_opf_case14_ieee", "case30", "pglib_opf_case39_epri", "case33bw"]


def grid(rng, name):
    case = rpf.load_case(name)
    if name == "case33bw":  # two plants that give no reactive power
        data = case.to_dict()
        data.pop("k_v")
        data["gen"], data["gencost"] = (np.repeat(data[k], 3, axis=0) for k in ("gen", "gencost"))
        data["gen"][1:, 0], data["gen"][1:, 1:5], data["gen"][1:, 8] = (18, 33), 0.0, 1.5
        data["gencost"][1:, 4:] = 0.0
        case = rpf.load_case(data)
    size = case.loads.p.sum()
    for k, bus in enumerate(rng.choice(case.loads.number, 2, replace=False).tolist()):
        battery = rpf.Battery(
            0.05 * size, 0.1 * size, reactive=0.02 * size * k, efficiency=1 - 0.07 * k
        )
        case = case.with_injector(battery, bus=bus, name=f"b{k}")
    if rng.uniform() < 0.5:
        case = case.with_tap(int(rng.choice(case.branches.number)), 0.95, 1.05)
        case = case.with_shunt(int(rng.choice(case.loads.number)), 0, 0.05 * size)
    return case


def study(seed):
    rng = np.random.default_rng(seed)
    name, m = GRIDS[seed % len(GRIDS)], pyo.ConcreteModel()
    case, options = grid(rng, name), {"ramp": rng.choice([None, 0.25])}
    if name != "case33bw" and rng.uniform() < 0.4:
        lost = rng.choice(rpf.SecureOptimalPowerFlow(case).outages.data(), 2, replace=False)
        options |= {"outages": lost.tolist(), "rating_factor": 1.3, "voltage_margin": 0.04}
    m.plan = pyo.Block(range(1 + (rng.uniform() < 0.3)))
    for part in m.plan.values():
        table = pd.DataFrame(
            {"load_scale": rng.uniform(0.7, 0.95, 4), "price[1]": rng.uniform(3, 50, 4)}
        )
        part.grid = rpf.Schedule(case, table, hours=[1, 2, 0.5, 1], objective=False, **options)
    plan, last = m.plan[0].grid, m.plan[len(m.plan) - 1].grid
    goal, bus, size = (
        plan.cost + 0.5 * last.cost,
        int(rng.choice(case.loads.number)),
        case.loads.p.sum(),
    )
    m.rules = pyo.ConstraintList()
    m.rules.add(plan.energy[0, "b0"] + last.energy[1, "b0"] <= 0.12 * size)
    if rng.uniform() < 0.5:
        m.peak = pyo.Var(bounds=(0.1 * size, None))
        goal += 10 * case.base_mva * m.peak
        for t in plan.periods:
            m.rules.add(plan.gen_p[t, 1] <= m.peak)
    if rng.uniform() < 0.4:
        p, q = (plan.injector_control[2, "b1", key] for key in "pq")
        m.rules.add(p**2 + q**2 <= (0.015 * size) ** 2)
        m.rules.add(plan.p_from[1, 1] * plan.vm[1, bus] <= 0.6 * size)
    if rng.uniform() < 0.4:
        goal += 20 * case.base_mva * size * sum((plan.vm[t, bus] - 1) ** 2 for t in plan.periods)
    sense = rng.choice([1, -1])
    m.goal = pyo.Objective(expr=sense * goal, sense=int(sense))
    m.dual, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def figures(model, result):
    plan = model.plan[0].grid
    own, rows = result[plan], [*model.rules.values(), *plan.exact.kcl_real.values()]
    return {
        "output": own.generators.p_mw,
        "lmp": own.lmp[list(plan.loads)],  # a generator at two limits at once has a range of prices
        "lmp_q": own.lmp_q,
        "limit prices": own.generators[["limit_price", "limit_price_q"]],
        "ratings' prices": own.branches.limit_price,
        "duals": np.array([model.dual[row] for row in rows]) / plan.case.base_mva,
    }


@pytest.mark.parametrize("seed", range(20))
def test_a_random_study_has_the_answer_of_the_full_model(seed):
    models = {method: study(seed) for method in ("full", "reduced")}
    full, reduced = (rpf.solve(model, method=method) for method, model in models.items())
    assert reduced.status == full.status, reduced.message
    if full.status != "solved":
        return
    assert "by the reduced method" in reduced.message and "on the full model" in full.message
    assert reduced.objective == pytest.approx(full.objective, rel=1e-7)
    expected = figures(models["full"], full)
    for name, found in figures(models["reduced"], reduced).items():
        np.testing.assert_allclose(found, expected[name], rtol=2e-3, atol=0.02, err_msg=name)

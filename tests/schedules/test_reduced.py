"""The reduced method gives the full model's answer, over seeded random studies."""

import re
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved
from pyomo.common.gc_manager import PauseGC
from small_grids import on_base, random_grid, reordered

import rpf_opt as rpf
from rpf_opt.exact.many import KernelFactors
from rpf_opt.nlp.step_control import StepControl

GRIDS = ["case9", "pglib_opf_case14_ieee", "case30", "pglib_opf_case39_epri", "case33bw"]


def grid(rng, name):
    data = rpf.load_case(name).to_dict()
    data["branch"][:, 5] *= 1.03  # a rating that ties with a Pmax would leave a range of prices
    if name == "case33bw":  # two plants that give no reactive power
        data.pop("k_v")
        data["gen"], data["gencost"] = (np.repeat(data[k], 3, axis=0) for k in ("gen", "gencost"))
        data["gen"][1:, 0], data["gen"][1:, 1:5], data["gen"][1:, 8] = (18, 33), 0.0, 1.5
        data["gencost"][1:, 4:], data["gen"][1:, 5] = 0.0, 1.03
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
            m.rules.add(plan.gen_p[t, 1] <= m.peak + 0.01 * size * t)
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
        "lmp": own.lmp,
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


def test_plants_without_reactive_power_keep_their_voltages_and_duals():
    case, models = grid(np.random.default_rng(3), "case33bw"), []
    for method in ("full", "reduced"):
        table = pd.DataFrame({"load_scale": [0.8, 1.0], "gen_p_max_mw[2]": [0.3, 0.0]})
        models.append(m := model_of(rpf.Schedule(case, table)))
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.result = solved(m, method=method)
    full, reduced = (m.result.generators for m in models)
    result = models[1].result
    assert np.abs(rpf.residual(case, result.voltages, result.controls)).max() < 1e-8
    pd.testing.assert_frame_equal(reduced, full, atol=1e-3, rtol=1e-3)
    duals = [[m.dual[row] for row in m.grid.reactive_law.values()] for m in models]
    np.testing.assert_allclose(*duals, atol=1e-2)


def test_the_kernel_and_scipy_give_the_same_slopes(feeder, day, monkeypatch):
    results = []
    for worth in (0, np.inf):
        monkeypatch.setattr("rpf_opt.exact.many._WORTH_THE_KERNEL", worth)
        results.append(solved(rpf.Schedule(feeder, pd.concat([day, day], ignore_index=True))))
    full = solved(rpf.Schedule(feeder, day), method="full")
    for result in results:
        assert result.solver == "piqp" and result.cost == pytest.approx(2 * full.cost, rel=1e-7)
        np.testing.assert_allclose(result.lmp[:24], full.lmp, atol=0.02)


def test_the_kernels_factors_are_freed_without_the_collector(feeder, day, monkeypatch):
    """On a large grid each has tens of megabytes, and a solve seldom sets the collector off."""
    made, make = [], KernelFactors.__init__

    def make_and_note(factors, *arguments):
        made.append(weakref.ref(factors))
        make(factors, *arguments)

    monkeypatch.setattr(KernelFactors, "__init__", make_and_note)
    monkeypatch.setattr("rpf_opt.exact.many._WORTH_THE_KERNEL", 0)
    with PauseGC():
        solved(rpf.Schedule(feeder, day))
        assert made and not any(reference() for reference in made)


def test_a_step_without_a_power_flow_is_shortened(case9, monkeypatch):
    """The linear model would send all the power from one end, far past the nose of the curve."""
    data = case9.to_dict()
    data["branch"][:, 3] *= 3
    data["branch"][:, 5], data["gen"][:, 8], data["gen"][:, 9] = 0, 900, -900
    data["bus"][:, 12] = 0.7
    table = pd.DataFrame({"price[1]": [5.0, 30.0], "price[2]": 50.0, "price[3]": 20.0})
    table["load_scale"] = 0.5
    shares, adapt = [], StepControl.adapt
    monkeypatch.setattr(StepControl, "adapt", lambda *a: (shares.append(a[2]), adapt(*a)))
    reduced, full = (
        solved(rpf.Schedule(rpf.load_case(data), table), method=m) for m in ("reduced", "full")
    )
    assert min(shares) < 1
    assert reduced.cost == pytest.approx(full.cost, rel=1e-7)


def test_a_poor_network_costs_rounds_but_not_the_answer(feeder, network, day):
    *hidden, (weights, biases) = network.network.layers
    poor = replace(
        network, network=replace(network.network, layers=(*hidden, (-3 * weights, biases + 0.01)))
    )
    exact = solved(rpf.Schedule(feeder, day), method="full")
    for surrogate in (network, poor):
        result = solved(rpf.Schedule(feeder, day, surrogate=surrogate), method="reduced")
        assert result.cost == pytest.approx(exact.cost, rel=1e-7)
        np.testing.assert_allclose(result.lmp, exact.lmp, atol=0.02)


def test_another_solver_takes_the_steps_too(feeder, day):
    result = solved(rpf.Schedule(feeder, day[16:20]), solver=executable(), method="reduced")
    full = solved(rpf.Schedule(feeder, day[16:20]), method="full")
    assert "reduced" in result.message and result.cost == pytest.approx(full.cost, rel=1e-7)
    np.testing.assert_allclose(result.lmp, full.lmp, rtol=1e-3)


def test_a_kink_or_a_cubic_is_left_to_ipopt(feeder, day):
    for term in (lambda p: abs(p + 1.0) + p**2, lambda p: 1e3 * (p + 0.1) ** 3):
        results = []
        for method in ("reduced", "full"):
            m = model_of(rpf.Schedule(feeder, day[16:20], objective=False))
            m.goal = pyo.Objective(expr=m.grid.cost + term(m.grid.control(1, "farm.p")))
            results.append(solved(m, method=method))
        assert results[0].objective == pytest.approx(results[1].objective, rel=1e-7)
    assert results[0].solver == "rpf_ipopt"


def test_auto_chooses_by_size(feeder, day, case9):
    crowded = rpf.load_case("pglib_opf_case73_ieee_rts")
    assert "reduced" in solved(rpf.Schedule(feeder, day)).message
    assert "full" in solved(rpf.Schedule(crowded, pd.DataFrame({"load_scale": [0.9] * 6}))).message
    assert "full" in solved(rpf.OptimalPowerFlow(case9), method="reduced").message
    with pytest.raises(rpf.InputError, match="method"):
        rpf.solve(rpf.Schedule(feeder, day), method="quick")


def test_a_terminal_shows_the_rounds(feeder, day, monkeypatch, capsys):
    monkeypatch.setattr("rpf_opt.nlp.progress.QUIET_SECONDS", 0.0)
    solved(rpf.Schedule(feeder, day))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solved(rpf.Schedule(feeder, day))
    assert re.search(r"round 1: \d+ s, violation", capsys.readouterr().err)


def test_a_slack_without_reactive_limits_does_not_make_a_feasible_period_infeasible():
    """IPOPT fails from the first start, and the slack's gen_q must move by 18 p.u. from there."""
    case = rpf.load_case("pglib_opf_case1354_pegase")
    optimum = rpf.solve(rpf.OptimalPowerFlow(case.scale_loads(0.915)))
    slack = case.generators.number[case.islands.slack_generator[0]]
    held = optimum.generators.drop(index=slack)
    row = {f"gen_p_mw[{g}]": p for g, p in held.p_mw.items()} | {"load_scale": 0.915}
    row |= {f"gen_vref_pu[{g}]": vref for g, vref in held.vref_pu.items()}
    plan = rpf.Schedule(case, pd.DataFrame([row]), decide=[f"gen_p[{slack}]", f"gen_vref[{slack}]"])
    for q in plan.gen_q.values():  # room round the one feasible point
        q.bounds = [
            None if end is None else end + 0.01 * s
            for end, s in zip(q.bounds, (-1, 1), strict=True)
        ]
    plan.vm.setub(1.101)
    plan.flow_limit.deactivate()
    result = rpf.solve(plan, method="full")
    assert result.status == "solved" and result.cost == pytest.approx(optimum.cost, rel=1e-4)


@pytest.mark.parametrize("seed", [425, 455])
def test_the_steps_do_not_crawl_along_an_outages_binding_limit(seed):
    case = random_grid(seed).case
    full, reduced = (
        rpf.solve(rpf.SecureOptimalPowerFlow(case, rating_factor=4, voltage_margin=0.1), method=way)
        for way in ("full", "reduced")
    )
    assert reduced.cost == pytest.approx(full.cost, rel=1e-7)


def test_the_steps_do_not_zigzag_across_a_rating():
    grid = reordered(random_grid(660), 660)
    full, reduced = (
        rpf.solve(rpf.Schedule(on_base(grid, 1.0).case, grid.day), method=way)
        for way in ("full", "reduced")
    )
    assert reduced.cost == pytest.approx(full.cost, rel=1e-7)

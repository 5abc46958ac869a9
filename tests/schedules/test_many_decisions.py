"""A schedule with so many decisions that it is solved in the full space, in rough rounds first."""

import numpy as np
import pyomo.environ as pyo
import pytest
from arbitrage import behind_a_connection, best_arbitrage, overlap
from scipy import sparse

import rpf_opt as rpf
from rpf_opt.nlp import definitions
from rpf_opt.solving.engine import barrier, convex_losses, in_process, methods, reach, screening


@pytest.fixture
def runs(monkeypatch):
    """Any schedule counts as costly. The list gets each run's program, data, options and answer."""
    for name in ("_COSTLY_SIZE", "_FEW_BUSES", "_BREAK_EVEN_BY_QP", "_BREAK_EVEN_BY_IPOPT"):
        monkeypatch.setattr(methods, name, 0)
    found, run = [], in_process.run_without_definitions

    def noted(program, data, options, *others):
        found.append((program, data, options, answer := run(program, data, options, *others)))
        return answer

    monkeypatch.setattr(in_process, "run_without_definitions", noted)
    return found


def targets(runs):
    return [options.get("mu_target") for _, _, options, _ in runs]


def with_own_rows(case):
    m = pyo.ConcreteModel()
    m.plan = plan = rpf.Schedule(case, {"load_scale": [0.9, 1.0, 0.95]}, ramp=0.2)
    m.set_point = pyo.Constraint(expr=plan.gen_vref[1, 2] <= 1.02)
    m.circle = pyo.Constraint(expr=plan.gen_p[0, 1] ** 2 + plan.gen_q[0, 1] ** 2 <= 1.9**2)
    plan.gen_vref[2, 3].setub(1.0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def curtailed_feeder(plants=4):
    """A chain of buses, each with a plant that the voltage limit curtails."""
    buses = range(1, plants + 2)
    tables = {
        "bus": [[k, 1 + 2 * (k == 1), 0.01, 0, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95] for k in buses],
        "gen": [[1, 0, 0, 9, -9, 1, 1, 1, 9, -9]]
        + [[k, 0, 0, 0, 0, 1, 1, 1, 0.3, 0] for k in buses[1:]],
        "branch": [[k - 1, k, 0.08, 0.03, 0, 2, 0, 0, 0, 0, 1, -360, 360] for k in buses[1:]],
        "gencost": [[2, 0, 0, 2, 50 * (k == 1), 0] for k in buses],
    }
    tables["bus"][0][-2:] = 1.0, 1.0
    case = rpf.load_case({"baseMVA": 1.0} | {k: np.array(v, float) for k, v in tables.items()})
    return case.with_injector(rpf.Battery(0.05, 0.1, efficiency=0.9), bus=plants + 1, name="s")


def test_each_period_costs_what_pglib_publishes(runs):
    result = rpf.solve(
        rpf.Schedule(rpf.load_case("pglib_opf_case118_ieee"), {"load_scale": [1, 1]})
    )
    assert result.cost / 2 == pytest.approx(9.7214e4, abs=0.5)
    assert targets(runs) == [7.2e-4, None]


def test_the_answer_and_every_dual_are_those_of_the_plain_full_space(runs):
    case = rpf.load_case("pglib_opf_case30_ieee")
    staged, plain = with_own_rows(case), with_own_rows(case)
    found, expected = rpf.solve(staged), rpf.solve(plain, method="full")
    # Each period has 71 voltages, 2 gen_p, 6 gen_q, and only the 2 gen_vref that are read or held.
    assert runs[0][0].size == 3 * (71 + 2 + 6 + 2)
    assert found.cost == pytest.approx(expected.cost, rel=1e-8)
    np.testing.assert_allclose(found.controls, expected.controls, atol=1e-4)
    assert np.abs(rpf.residual(case, found.voltages, found.controls)).max() < 1e-8
    assert plain.dual[plain.circle] < -1
    for name in ("circle", "set_point", "plan.reactive_law", "plan.flow_limit", "plan.exact.kvl"):
        duals = [[m.dual[row] for row in m.find_component(name).values()] for m in (staged, plain)]
        assert name == "set_point" or np.abs(duals[1]).max() > 0.1
        np.testing.assert_allclose(*duals, rtol=1e-3, atol=1e-2, err_msg=name)


def test_a_batterys_power_is_no_variable_but_keeps_its_duals(runs, monkeypatch):
    sizes, run = [], definitions.run_program
    monkeypatch.setattr(definitions, "_LEAST_SHARE", 0.0)
    monkeypatch.setattr(definitions, "run_program", lambda *a: sizes.append(a[0].size) or run(*a))
    battery = rpf.Battery(0.3, 0.6, efficiency=0.9)
    case, models = rpf.load_case("case9").with_injector(battery, bus=5, name="s"), []
    for method in ("auto", "full"):
        m = pyo.ConcreteModel()
        m.plan = rpf.Schedule(case, {"load_scale": [0.6, 0.7, 1.3]}, objective=False)
        power = [m.plan.injector_control[t, "s", "p"] for t in range(3)]
        power[0].setlb(-0.1)  # no longer implied by the ratings, so this one stays
        m.goal = pyo.Objective(expr=m.plan.cost + 3000 * (power[2] - power[1]) ** 2)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        result = rpf.solve(m, method=method)
        duals = [m.dual[row] for row in m.plan.power_split.values()]
        models.append([result.objective, *(each.value for each in power), *duals])
    assert sizes == [runs[0][0].size - 2] * 2 and models[1][1] == pytest.approx(-0.1)
    assert runs[-1][3].iterations < 12  # as with a right Hessian
    np.testing.assert_allclose(*models, rtol=1e-5, atol=1e-8)


def test_a_users_tolerance_is_kept_for_the_last_round(runs):
    plan = rpf.Schedule(rpf.load_case("case9"), {"load_scale": [1.0]})
    assert rpf.solve(plan, options={"tol": 1e-10}).cost == pytest.approx(5296.686, abs=1e-3)
    assert [options["tol"] for _, _, options, _ in runs] == [1.0, 1e-10]


def test_the_directions_are_all_closed_after_the_rough_round(runs):
    case = behind_a_connection(rpf.Battery(1, 1, efficiency=0.9, start=0.5), 1e-6, 5)
    price = [-50, 20, -40, 60, -30, 30] * 17  # too many periods for a search with binaries
    plan = rpf.Schedule(case, {"price[1]": price})
    result = rpf.solve(plan)
    assert result.cost == pytest.approx(best_arbitrage(price, 0.9, 0.5), rel=1e-4)
    assert overlap(plan) < 1e-9 and len(runs) == 2


def test_an_overlap_that_only_the_last_round_shows_is_closed_too(runs, monkeypatch):
    monkeypatch.setattr(barrier, "_FAINT_COST", 1e-12)
    case = behind_a_connection(rpf.Battery(1, 1, efficiency=0.9, start=0.5), 1e-6, 5)
    plan = rpf.Schedule(case, {"price[1]": [-50, -50, -50, 60, 20, 30] * 17})
    assert rpf.solve(plan).status == "solved" and overlap(plan) < 1e-9
    assert targets(runs) == [7.2e-4, None, 1.9e-5, None]


def test_a_rating_that_was_thought_out_of_reach_still_holds(runs, monkeypatch):
    monkeypatch.setattr(screening, "largest_flows", lambda iterate: np.zeros((len(iterate), 6)))
    monkeypatch.setattr(screening, "_NEAR_RATING", 0.999)
    result = rpf.solve(rpf.Schedule(rpf.load_case("pglib_opf_case5_pjm"), {"load_scale": [1.0]}))
    assert result.cost == pytest.approx(1.7552e4, abs=0.5)  # PGLib's, with a rating that binds
    assert targets(runs)[:2] == [7.2e-4, 7.2e-4]


def test_the_reach_of_a_feeders_flows_is_the_sum_of_what_lies_beyond(runs, monkeypatch):
    found = []

    def noted(iterate):
        found.append(reach.largest_flows(iterate))
        return found[-1]

    monkeypatch.setattr(screening, "largest_flows", noted)
    rpf.solve(rpf.Schedule(curtailed_feeder(), {"load_scale": [1.0, 40.0]}))
    beyond = np.array([4, 3, 2, 1])
    np.testing.assert_allclose(found[0], [0.29 * beyond + 0.05, 0.4 * beyond + 0.05])


def test_convex_losses_lead_to_the_optimum_of_the_true_hessian(runs, monkeypatch):
    monkeypatch.setattr(convex_losses, "_FEW_BRANCHES", 0)
    case, table = curtailed_feeder(), {"price[1]": [40, 60, 50, 70]}
    plan = rpf.Schedule(case, table)
    result = rpf.solve(plan)
    assert targets(runs) == [7.2e-4, 1.9e-5, 6e-7] and overlap(plan) < 1e-9
    assert np.abs(rpf.residual(case, result.voltages, result.controls)).max() < 1e-7
    assert result.voltages[:, :5].max() == pytest.approx(1.05, abs=1e-6)
    with_the_same_directions = rpf.Schedule(case, table)
    for name in ("charge", "discharge"):
        for key in (key for key, power in plan.component(name).items() if power.value == 0):
            with_the_same_directions.component(name)[key].setub(0)
    expected = rpf.solve(with_the_same_directions, method="full")
    assert result.cost == pytest.approx(expected.cost, rel=1e-6)

    program, _, _, answer = runs[2]
    program.move(answer.x)
    both = [(each.hessian(1.0, -answer.duals), each) for each in (program, program._program)]
    convex, true = (sparse.coo_array((h, tuple(p.hessian_entries))).diagonal() for h, p in both)
    angles = program._program.hessian_entries[0][program._by_phi]
    assert true[angles].min() < -1 and convex[angles].min() >= 0


def test_an_infeasible_day_is_still_diagnosed(runs):
    result = rpf.solve(rpf.Schedule(rpf.load_case("case9"), {"load_scale": [1.0, 2.8]}))
    assert result.status == "infeasible" and "period 1" in result.message


def test_a_notebook_shows_the_round_and_the_iteration(runs, monkeypatch):
    written = []
    methods_of_a_stream = {"write": lambda _, text: written.append(text), "flush": lambda _: None}
    stream = type("OutStream", (), {"__module__": "ipykernel.iostream", **methods_of_a_stream})
    monkeypatch.setattr("sys.stderr", stream())
    monkeypatch.setattr("rpf_opt.nlp.progress.QUIET_SECONDS", 0.0)
    rpf.solve(rpf.Schedule(rpf.load_case("case9"), {"load_scale": [1.0]}))
    assert "\rround 2, IPOPT: " in "".join(written) and "iteration 0" in "".join(written)

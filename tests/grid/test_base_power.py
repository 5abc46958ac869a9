"""The same grid gives the same answers and verdicts on any base power."""

import numpy as np
import pandas as pd
import pytest

import rpf_opt as rpf
from rpf_opt.grid import columns as c

on_other_bases = pytest.mark.parametrize("base", [1.0, 10_000.0])


def on_base(data, base):
    """Return the case of a PYPOWER dict on another base power, with the default K_V."""
    ratio = base / data["baseMVA"]
    branch = data["branch"].copy()
    branch[:, [c.BR_R, c.BR_X, c.BR_B]] *= [ratio, ratio, 1 / ratio]
    kept = {name: matrix for name, matrix in data.items() if name != "k_v"}
    return rpf.load_case(kept | {"baseMVA": base, "branch": branch})


@pytest.mark.parametrize("base", [1.0, 100.0, 10_000.0])
@pytest.mark.parametrize(
    ("p_max", "q_max", "mvar_per_pu"),
    [(30, 40, 50 / 0.05), (0.3, 0.4, 100), (6000, 8000, 100_000), (9999, 9999, 100 / 0.05)],
    ids=["ordinary", "small", "large", "unlimited"],
)
def test_the_default_droop_is_the_same_on_any_base(case9, base, p_max, q_max, mvar_per_pu):
    data = case9.to_dict()
    data["gen"][2, [c.PG, c.QG, c.PMIN, c.PMAX, c.QMIN, c.QMAX]] = 0, 0, 0, p_max, -q_max, q_max
    assert on_base(data, base).generators.k_v[2] * base == pytest.approx(mvar_per_pu)


@on_other_bases
def test_a_power_flow_has_the_same_voltages_on_any_base(case9, base):
    usual, other = (rpf.solve(rpf.PowerFlow(on_base(case9.to_dict(), b))) for b in (100.0, base))
    assert other.voltages == pytest.approx(usual.voltages, abs=1e-6)


@pytest.mark.parametrize("name", ["case9", "feeder"])
def test_a_shipped_case_has_the_droop_that_its_surrogate_learned(name):
    learned = rpf.load_surrogate(name).case.generators.k_v
    assert rpf.load_case(name).generators.k_v == pytest.approx(learned, rel=1e-12)


def load_sweep(case, factors):
    """Return a row of controls for each factor on the loads."""
    is_load = np.char.startswith(case.control_names, "load")
    return case.controls * np.where(is_load, np.asarray(factors)[:, None], 1.0)


@on_other_bases
@pytest.mark.parametrize(
    "options",
    [{}, {"slack": "distributed"}, {"slack": "frequency"}, {"q_limits": True}],
    ids=["rpf", "distributed", "frequency", "q_limits"],
)
def test_a_batch_is_the_same_on_any_base(case9, base, options):
    data = case9.to_dict()
    data["gen"][1:, c.QMAX] = 20
    factors = [*np.linspace(0.5, 1.4, 30), 30.0]  # the last has no power flow
    cases = [on_base(data, each) for each in (100.0, base)]
    usual, other = (rpf.solve_batch(case, load_sweep(case, factors), **options) for case in cases)
    assert usual.converged[:-1].all()
    assert other.converged.tolist() == usual.converged.tolist()
    assert other.at_limit.tolist() == usual.at_limit.tolist()
    np.testing.assert_allclose(other.voltages, usual.voltages, rtol=0, atol=1e-11)
    np.testing.assert_allclose(other.rho * (base / 100) ** 2, usual.rho, rtol=1e-8, atol=1e-16)


@on_other_bases
def test_a_reactive_limit_binds_alike_on_any_base(case9, base):
    data = case9.to_dict()
    needed = rpf.solve(rpf.PowerFlow(case9, hold_voltage=True)).generators.q_mvar[2]
    data["gen"][1, c.QMAX] = needed - 2e-5
    case = on_base(data, base)
    assert rpf.solve_batch(case, case.controls, q_limits=True).at_limit.tolist() == [[0, 1, 0]]


@on_other_bases
def test_an_unlimited_generator_takes_the_same_share_on_any_base(case9, base):
    data = case9.scale_loads(0.2).to_dict()
    data["gen"][:, c.PG] = 0
    data["gen"][:, c.PMAX] = np.inf, 300, 100
    case = on_base(data, base)
    power = rpf.solve_batch(case, case.controls, "distributed").controls[0, :3]
    assert power / power.sum() == pytest.approx([0.2, 0.6, 0.2])  # it counts as 100 MW


@on_other_bases
def test_a_dc_line_has_its_exact_losses_at_a_low_power_on_any_base(case9, base):
    line = [5, 7, 1, 0.5, 0, 0, 0, 1, 1, -50, 50, -50, 50, -50, 50, 0, 0.1]
    with pytest.warns(rpf.CaseWarning, match="dcline"):
        with_line = on_base(case9.to_dict() | {"dcline": np.array([line])}, base).with_dc_lines()
    data = case9.to_dict()
    data["bus"][[4, 6], c.PD] += 0.5, -0.45
    with_loads = on_base(data, base)
    found, expected = (rpf.solve_batch(k, k.controls, "default") for k in (with_line, with_loads))
    assert found.voltages == pytest.approx(expected.voltages, abs=1e-9)


@on_other_bases
@pytest.mark.parametrize("hold_voltage", [False, True])
def test_outages_are_judged_and_ranked_alike_on_any_base(case9, base, hold_voltage):
    data = case9.scale_loads(1.6).to_dict()
    data["bus"][:, c.VMIN] = 0.97
    data["gen"][:, c.PG] *= 1.6
    data["gen"][:, [c.PMIN, c.PMAX]] = 0, 600
    data["branch"][:, c.RATE_A] = 290
    usual, other = (
        rpf.screen_outages(on_base(data, each), generators=None, hold_voltage=hold_voltage)
        for each in (100.0, base)
    )
    is_power = other.worst.str.match("flow|gen")
    assert is_power.any() and other.worst.str.match("vm").any()
    assert (usual.status == "no solution").any()
    other.loc[is_power, "worst_excess_pu"] *= base / 100
    other["rho"] *= (base / 100) ** 2
    pd.testing.assert_frame_equal(other, usual, rtol=1e-6)


@on_other_bases
@pytest.mark.parametrize(("excess_mw", "violations"), [(1e-3, 1), (1e-5, 0)])
def test_a_slight_violation_counts_alike_on_any_base(case9, base, excess_mw, violations):
    data = case9.to_dict()
    data["gen"][1, c.PMAX] = data["gen"][1, c.PG] - excess_mw
    case = on_base(data, base)
    table = rpf.screen_outages(case, branches=[3], hold_voltage=True)
    assert table.violations.tolist() == [violations]
    assert len(rpf.solve(rpf.PowerFlow(case, hold_voltage=True)).violations) == violations
    scenarios = rpf.solve_scenarios(case, pd.DataFrame({"load_scale": [1.0]}), "pf")
    assert scenarios.violations.tolist() == [violations]


def test_the_default_training_range_of_an_idle_plant_is_the_same_on_any_base():
    from small_grids import on_base, random_grid

    ranges = []
    for base in (1.0, 100.0):
        case = on_base(random_grid(0), base).case
        sunny = case.with_injector(rpf.PowerInjector(), bus=2, name="sun")
        ranges.append(base * sunny.injectors[0].ranges["p"][1])
    assert ranges[0] == pytest.approx(ranges[1])


def test_a_pandapower_net_on_one_mva_has_the_schedule_that_it_has_on_a_hundred():
    import pandapower.networks

    costs = []
    for base in (100.0, 1.0):
        net = pandapower.networks.case39()
        net.sn_mva = base
        day = {"load_scale": np.linspace(0.8, 1.0, 12)}
        costs.append(rpf.solve(rpf.Schedule(rpf.load_case(net), day)).cost)
    assert costs[0] is not None and costs[1] == pytest.approx(costs[0], rel=1e-6)

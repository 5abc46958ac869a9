"""One answer, however a study is written. INVARIANT_SEEDS=1000 runs each on that many grids."""

import os

import numpy as np
import pytest
from small_grids import PERIODS, on_base, random_grid, reordered

import rpf_opt as rpf

pytestmark = pytest.mark.parametrize("seed", range(int(os.environ.get("INVARIANT_SEEDS", "7"))))


def cost_of(block, **options):
    result = rpf.solve(block, **options)
    assert result.status == "solved", result.message
    return result.cost


def secured(case, **options):
    """Its status and its cost, with limits so wide that about half of the grids can be secured."""
    opf = rpf.SecureOptimalPowerFlow(case, rating_factor=4.0, voltage_margin=0.1)
    result = rpf.solve(opf, **options)
    assert result.status != "failed", result.message
    return result.cost or np.inf


def same_as(cost):
    return pytest.approx(cost, rel=2e-6)


def with_battery(grid):
    case = grid.case
    size = 0.1 * grid.data["bus"][:, 2].sum() / case.base_mva
    bus = int(grid.data["bus"][grid.data["bus"][:, 2].argmax(), 0])
    return case.with_injector(
        rpf.Battery(size, size, efficiency=0.95, start=0.5), bus=bus, name="s"
    )


def test_the_answer_is_the_same_on_any_base_in_any_order_and_by_each_method(seed):
    grid = random_grid(seed)
    other = on_base(reordered(grid, seed), [1.0, 10.0, 1000.0][seed % 3])
    assert cost_of(rpf.OptimalPowerFlow(other.case)) == same_as(
        cost_of(rpf.OptimalPowerFlow(grid.case))
    )
    right = cost_of(rpf.Schedule(with_battery(grid), grid.day), method="full")
    assert cost_of(rpf.Schedule(with_battery(other), grid.day), method="reduced") == same_as(right)
    method = ["full", "reduced"][seed % 2]
    assert secured(other.case, method=method) == same_as(secured(grid.case))


def test_the_same_study_in_other_words_has_the_same_answer(seed):
    """A plant is less load, a unit that is off is none, and one rolling window is a schedule."""
    grid = random_grid(seed)
    bus, gen, gencost = (grid.data[name] for name in ("bus", "gen", "gencost"))
    at = 1 + seed % (len(bus) - 1)
    mw, more_load = 0.5 * bus[at, 2], bus.copy()
    more_load[at, 2] += mw
    plant, idle = np.zeros((2, gen.shape[1]))
    plant[[0, 1, 5, 6, 7, 8, 9]] = bus[at, 0], mw, 1, mw, 1, mw, mw
    idle[[0, 3, 4, 5, 6, 7, 8]] = bus[at, 0], mw, -mw, 1, mw, 1, mw
    reworded = grid.with_tables(
        bus=more_load,
        gen=np.vstack([gen, plant, idle]),
        gencost=np.vstack([gencost, *[[2, 0, 0, 3, 0, 0, 0]] * 2]),
    )
    plan = rpf.Schedule(reworded.case, {"load_scale": [1.0]})
    plan.gen_p[0, 5].fix(0.0)
    plan.gen_q[0, 5].fix(0.0)
    right = cost_of(rpf.OptimalPowerFlow(grid.case))
    assert cost_of(plan, method=["full", "reduced"][seed % 2]) == same_as(right)

    case = with_battery(grid)
    rolled = rpf.solve_rolling(case, grid.day, window=PERIODS, step=PERIODS)
    assert rolled.cost == same_as(cost_of(rpf.Schedule(case, grid.day)))


def test_a_study_with_a_known_feasible_point_is_solved_within_each_limit(seed):
    grid = on_base(random_grid(seed), [100.0, 1.0, 1000.0][seed % 3])
    result = rpf.solve(rpf.Schedule(grid.case, grid.day), method=["full", "reduced"][seed % 2])
    assert result.status == "solved", result.message
    assert not result.periods.loading_percent.max() > 100.01

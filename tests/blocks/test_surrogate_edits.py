"""A surrogate cannot follow an edit of Kirchhoff's laws. Each edit here draws 30 MW at bus 6."""

from functools import cache

import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_opf, solved

import rpf_opt as rpf
from rpf_opt.results.point import take_point
from rpf_opt.solving.checking.blocks import check_blocks

PD = 2


def with_draw(grid, key):
    return grid.kcl_real[key] - 0.3 / grid.vm[key] == 0


def rewrite_the_row(m, key):
    m.grid.exact.kcl_real[key].set_value(with_draw(m.grid, key))


def replace_it_in_the_block(m, key):
    m.grid.exact.kcl_real[key].deactivate()
    m.grid.exact.own = pyo.Constraint(expr=with_draw(m.grid, key))


def replace_it_elsewhere(m, key):
    m.grid.exact.kcl_real[key].deactivate()
    m.own = pyo.Constraint(expr=with_draw(m.grid, key))


def delete_and_replace_it(m, key):
    del m.grid.exact.kcl_real[key]
    m.grid.exact.own = pyo.Constraint(expr=with_draw(m.grid, key))


def rewrite_the_sum(m, key):
    m.grid.kcl_real[key] -= 0.3 / m.grid.vm[key]


ROW_EDITS = [rewrite_the_row, replace_it_in_the_block, replace_it_elsewhere]


@cache
def cost_by_pypower(draw_mw):
    data = rpf.load_case("case9").to_dict()
    data["bus"][5, PD] += draw_mw
    return pypower_opf(data)["f"]


def refused_then_polished(m):
    with pytest.raises(rpf.InputError, match=r"ignores the edit of grid\..*kcl_real.*polish=True"):
        rpf.solve(m)
    result = solved(m, polish=True)
    assert not result.unpolished.check.ok
    assert "ignores the edit of grid." in result.unpolished.check.message
    assert "check FAILED" in repr(result.unpolished)
    return result


@pytest.mark.parametrize("edit", [*ROW_EDITS, delete_and_replace_it, rewrite_the_sum])
def test_an_opf(case9, surrogate9, edit):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate9))
    edit(m, 6)
    result = refused_then_polished(m)
    assert result.cost == pytest.approx(cost_by_pypower(30), rel=1e-6)
    assert result.check.ok, result.check.message


@pytest.mark.parametrize("edit", ROW_EDITS)
def test_a_schedule(case9, surrogate9, edit):
    m = model_of(rpf.Schedule(case9, pd.DataFrame({"load_scale": [1, 1]}), surrogate=surrogate9))
    edit(m, (1, 6))
    right = cost_by_pypower(0) + cost_by_pypower(30)
    assert refused_then_polished(m).cost == pytest.approx(right, rel=1e-6)


def test_a_schedule_follows_an_edit_once_its_exact_block_is_active(case9, surrogate9):
    m = model_of(rpf.Schedule(case9, pd.DataFrame({"load_scale": [1, 1]}), surrogate=surrogate9))
    m.grid.exact.activate()
    rewrite_the_row(m, (1, 6))
    result = solved(m)
    assert result.cost == pytest.approx(cost_by_pypower(0) + cost_by_pypower(30), rel=1e-6)
    assert result.check.ok, result.check.message


@pytest.mark.parametrize(
    ("task", "options", "edit"),
    [
        (rpf.SecureOptimalPowerFlow, {"outages": [3], "voltage_margin": 0.05}, rewrite_the_row),
        (rpf.PowerFlow, {}, rewrite_the_row),
        (rpf.ResidualPowerFlow, {}, rewrite_the_sum),
    ],
)
def test_other_blocks(case9, surrogate9, task, options, edit):
    m, exact = (model_of(task(case9, surrogate=each, **options)) for each in (surrogate9, None))
    edit(m, 6)
    edit(exact, 6)
    result = refused_then_polished(m)
    assert result.voltages == pytest.approx(solved(exact).voltages, abs=1e-5)
    assert result.check.ok, result.check.message


def add_a_row(grid):
    grid.exact.cap = pyo.Constraint(expr=next(iter(grid.gen_p.values())) <= 0.5)


def add_a_block(grid):
    grid.exact.more = pyo.Block()
    grid.exact.more.cap = pyo.Constraint(expr=next(iter(grid.gen_p.values())) <= 0.5)


@pytest.mark.parametrize("has_periods", [False, True])
@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (add_a_row, "exact.cap"),
        (add_a_block, "exact.more.cap"),
        (lambda grid: grid.exact.kvl.deactivate(), "exact.kvl"),
        (lambda grid: grid.exact.kvl.clear(), "exact.kvl"),
        (lambda grid: grid.exact.del_component("kcl_imag"), "exact.kcl_imag"),
    ],
)
def test_other_edits_are_named(case9, surrogate9, has_periods, edit, named):
    if has_periods:
        grid = rpf.Schedule(case9, pd.DataFrame({"load_scale": [1, 1]}), surrogate=surrogate9)
    else:
        grid = rpf.OptimalPowerFlow(case9, surrogate=surrogate9)
    edit(model_of(grid).grid)
    with pytest.raises(rpf.InputError, match=f"ignores the edit of .*{named}"):
        rpf.solve(grid)


def test_reading_a_row_cloning_or_undoing_an_edit_is_no_edit(case9, surrogate9):
    m = model_of(rpf.OptimalPowerFlow(case9, surrogate=surrogate9))
    m.grid.exact.kvl.deactivate()
    m.grid.exact.kvl.activate()
    assert solved(m.clone()).check.ok
    m = model_of(rpf.Schedule(case9, pd.DataFrame({"load_scale": [1, 1]}), surrogate=surrogate9))
    assert m.grid.exact.kcl_real[1, 6].equality
    assert solved(m).check.ok


def test_the_check_of_edited_equations_can_fail(case9):
    m = model_of(rpf.OptimalPowerFlow(case9))
    rewrite_the_row(m, 6)
    solved(m)
    m.grid.gen_p[1].value += 0.01
    check = check_blocks(m, [m.grid], [take_point(m.grid)], learned=False)[0]
    assert not check.ok and "exact.kcl_real[1]" in check.message

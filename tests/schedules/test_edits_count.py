"""What a user does to a component of periods or outages either counts, or is refused by name.

The figures are from plain OPF blocks: one for each period, and one for each outage on
`case.without_branch(k)`, with the intact grid's gen_vref and the losses shared by Pmax.
"""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import executable, model_of, solved

import rpf_opt as rpf

CURVES = {  # MW, then $/h
    1: ([0, 100, 250], [0, 3000, 9000]),
    2: ([0, 200, 300], [0, 2000, 3500]),
    3: ([0, 100, 270], [0, 3500, 11000]),
}
either_method = pytest.mark.parametrize("method", ["full", "reduced"])


def schedule(case, loads=(0.8, 1.0), **options):
    return model_of(rpf.Schedule(case, pd.DataFrame({"load_scale": loads}), **options))


@pytest.fixture
def secure(case9):
    return model_of(rpf.SecureOptimalPowerFlow(case9))


@pytest.fixture
def piecewise(case9):
    data = case9.to_dict()
    data["gen"][:, 9] = 0
    data["gencost"] = np.array([[1, 0, 0, 3, *np.ravel(c, order="F")] for c in CURVES.values()])
    return schedule(rpf.load_case(data), [0.8, 1.0, 1.2], objective=False)


@either_method
@pytest.mark.parametrize("solver", ["auto", executable()])
def test_a_fixed_q_after_an_outage_stays(secure, method, solver):
    secure.grid.after[5].gen_q[3].fix(0.1)
    assert solved(secure, solver=solver, method=method).cost == pytest.approx(5310.966, abs=0.01)
    assert secure.grid.after[5].gen_q[3].value == 0.1


@either_method
@pytest.mark.parametrize(
    "edit", [lambda vm: vm.fix(1.09), lambda vm: vm.setlb(1.05), lambda vm: vm.setlb(1.3)]
)
def test_an_outage_whose_edit_cannot_be_met_is_named(secure, edit, method):
    edit(secure.grid.after[9].vm[9])
    result = rpf.solve(secure, method=method)
    assert result.status == "infeasible"
    assert result.outages.number[~result.outages.securable].tolist() == [9]


@pytest.mark.parametrize("is_made_first", [False, True])
def test_a_bound_on_the_intact_gen_q_holds_after_outages(secure, is_made_first):
    if is_made_first:
        list(secure.component_data_objects(pyo.Var))
    secure.grid.gen_q[1].setub(0.3)
    assert solved(secure).cost == pytest.approx(5727.217, abs=0.01)
    pyo.assert_optimal_termination(executable().solve(secure))
    assert pyo.value(secure.grid.cost) == pytest.approx(5727.217, abs=0.01)


@either_method
def test_an_objective_that_only_outages_bound(case9, method):
    m = model_of(rpf.SecureOptimalPowerFlow(case9, objective=False))
    m.lowest = pyo.Var(initialize=0.9)
    for k in m.grid.outages:
        m.grid.after[k].floor = pyo.Constraint(m.grid.buses, rule=lambda b, i: m.lowest <= b.vm[i])
    m.goal = pyo.Objective(expr=m.lowest, sense=pyo.maximize)
    assert solved(m, method=method).objective == pytest.approx(0.931028, abs=1e-5)


@either_method
def test_an_integer_that_only_the_grid_reads(case9, secure, method):
    m = schedule(case9)
    m.grid.gen_q[1, 2].domain = secure.grid.after[5].gen_q[3].domain = pyo.Integers
    assert rpf.solve(m, method=method).cost == pytest.approx(9177.4108, abs=1e-3)
    assert rpf.solve(secure, method=method).cost == pytest.approx(5302.884, abs=0.01)
    assert m.component("integers") is None


def test_outages_can_be_switched_off_or_taken_from_their_set(case9):
    options = {"rating_factor": 0.8, "voltage_margin": 0.02}
    alone = solved(rpf.SecureOptimalPowerFlow(case9, outages=[3], **options)).cost
    opf = rpf.SecureOptimalPowerFlow(case9, **options)
    assert solved(opf).cost > alone + 1
    for k in (2, 5):
        opf.outages.remove(k)
    for k in (6, 8, 9):
        opf.after[k].deactivate()
    assert solved(opf).cost == pytest.approx(alone, rel=1e-7)
    opf.outages.add(1)
    with pytest.raises(rpf.InputError, match="branch 1 splits the grid"):
        rpf.solve(opf)


def test_a_budget_does_not_inflate_a_piecewise_cost(piecewise):
    piecewise.generation = pyo.Objective(expr=sum(piecewise.grid.gen_p.values()))
    piecewise.budget = pyo.Constraint(expr=piecewise.grid.cost <= 1e5)
    assert solved(piecewise).cost == pytest.approx(26079.38, abs=0.5)


def test_a_minimax_reports_the_cost_of_its_dispatch(piecewise):
    m = piecewise
    m.worst = pyo.Var()
    m.above = pyo.Constraint(m.grid.periods, rule=lambda m, t: m.worst >= m.grid.period_cost[t])
    m.goal = pyo.Objective(expr=m.worst)
    result = solved(m)
    powers = result.generators.p_mw.items()
    assert result.cost == pytest.approx(
        sum(np.interp(p, *CURVES[g]) for (_, g), p in powers), abs=0.01
    )


def test_a_model_that_gains_from_an_inflated_cost_is_refused(piecewise):
    piecewise.generation = pyo.Objective(expr=sum(piecewise.grid.gen_p.values()))
    piecewise.spend = pyo.Constraint(expr=(5e4, piecewise.grid.cost, 6e4))
    with pytest.raises(rpf.InputError, match="spend gains from a higher cost"):
        rpf.solve(piecewise)


@either_method
def test_rewritten_rows_keep_their_prices(case9, method):
    m = schedule(case9)
    row = m.grid.exact.kcl_real[1, 5]
    row.set_value(2 * row.body == 0)
    assert solved(m, method=method).lmp.loc[1, 5] == pytest.approx(24.9985, abs=1e-3)
    limit = m.grid.flow_limit[1, 7, "to"]
    limit.set_value(limit.body <= 1.0)
    assert solved(m, method=method)[1].branches.limit_price[7] == pytest.approx(9.9574, abs=1e-3)


def test_cleared_ratings_are_gone(case9):
    data = case9.to_dict()
    data["branch"][6, 5] = 100
    m = schedule(rpf.load_case(data))
    assert solved(m).cost > 9300
    m.grid.flow_limit.clear()
    assert solved(m).cost == pytest.approx(9177.408, abs=0.01) and not len(m.grid.flow_limit)


def test_pyomos_own_methods_see_every_entry(case9):
    m, page = schedule(case9), io.StringIO()
    result = solved(m)
    assert list(m.grid.vm.extract_values().values()) == pytest.approx(result.buses.vm_pu.tolist())
    m.grid.flow_limit.display(ostream=page)
    assert page.getvalue().count("'to'") == 2 * 9


@pytest.mark.parametrize("is_schedule", [False, True])
def test_a_setting_that_is_unfixed_has_its_range(case9, is_schedule):
    def built(**step):
        case, decide = case9.with_shunt(9, 0, 0.1, **step), ["gen_p", "gen_vref"]
        m = (
            schedule(case, [1.0], decide=decide)
            if is_schedule
            else model_of(rpf.OptimalPowerFlow(case, decide=decide))
        )
        m.grid.shunt_b.unfix()
        return m

    assert solved(built()).equipment.value.item() == pytest.approx(10.0, abs=1e-3)
    with pytest.raises(rpf.InputError, match=r"name shunt_b\[9\] in decide"):
        rpf.solve(built(step=0.05))


@pytest.mark.parametrize(
    "edit",
    [
        lambda b, p: b.add_component("cap", pyo.Constraint(expr=p.gen_p[1, 2] <= 1.0)),
        lambda b, p: b.balance.deactivate(),
        lambda b, p: b.network.omlt.outputs[0].fix(0.0),
        lambda b, p: p.add_component("own", pyo.Constraint(expr=b.network.omlt.outputs[0] <= 0)),
    ],
)
def test_an_edit_of_a_periods_network_is_refused(case9, edit):
    m = schedule(case9, surrogate="case9")
    edit(m.grid.learned[1], m.grid)
    with pytest.raises(rpf.InputError, match=r"learned\[1\]"):
        rpf.solve(m)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda plan: plan.vm.clear(), "grid.vm cannot be deleted"),
        (lambda plan: plan.del_component("gen_q"), "gen_q has been removed"),
        (lambda plan: plan.period_cost.clear(), "period_cost has been removed or emptied"),
        (lambda plan: plan.periods.add(2), "periods has changed"),
        (lambda plan: plan.after[0, 3].p_to[2].set_value(0), r"after\[0,3\].p_to\[2\] has been"),
    ],
)
def test_what_cannot_count_is_refused_by_name(case9, edit, cause):
    m = schedule(case9, outages=[3])
    with pytest.raises(rpf.InputError, match=cause):
        edit(m.grid)
        rpf.solve(m)


@pytest.mark.parametrize("rename", [False, True])
def test_a_scaled_model_is_refused_and_its_advice_works(case9, rename):
    m = model_of(rpf.OptimalPowerFlow(case9))
    m.cap = pyo.Constraint(expr=m.grid.gen_p[2] <= 1.0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.grid.gen_p[2]] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)
    with pytest.raises(rpf.InputError, match="scale_model"):
        rpf.solve(scaled)
    result = solved(m, options={"nlp_scaling_method": "user-scaling"})
    assert result.cost == pytest.approx(5467.162, abs=0.01)


def test_a_users_row_has_no_role_by_its_name(case9):
    messages = []
    for name in ("energy_balance", "mine"):
        m = schedule(case9)
        m.add_component(name, pyo.Constraint(expr=m.grid.vm[1, 9] >= 1.09))
        messages.append(rpf.solve(m).message.replace(name, "it"))
    assert messages[0] == messages[1] and "period 1" in messages[0]

"""Disjuncts, transformations, and the tools that are built on Pyomo."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import model_of, pypower_opf, solved
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port

import rpf_opt as rpf


def transform(model, name, **options):
    pyo.TransformationFactory(name).apply_to(model, **options)


def either_topology(case9, make):
    m = pyo.ConcreteModel()
    m.paid, m.way = pyo.Var(bounds=(0, 1e5)), Disjunct([0, 1])
    for k, (case, toll) in enumerate([(case9, 500), (case9.without_branch(5), 0)]):
        m.way[k].grid = make(case)
        m.way[k].pays = pyo.Constraint(expr=m.paid >= m.way[k].grid.cost + toll)
    m.either, m.least = Disjunction(expr=list(m.way.values())), pyo.Objective(expr=m.paid)
    return m


@pytest.mark.parametrize(
    "make",
    [
        lambda case: rpf.OptimalPowerFlow(case, objective=False),
        lambda case: rpf.Schedule(case, {"load_scale": [1.0]}, objective=False),
    ],
)
def test_the_chosen_disjuncts_grid_has_its_tables_and_prices(case9, make):
    m, right = either_topology(case9, make), pypower_opf(case9.without_branch(5).to_dict())
    transform(m, "gdp.bigm", bigM=1e5)
    for _ in range(2):  # the first solve must leave the model as the transformation did
        result = rpf.solve(m)
        assert result.objective == pytest.approx(right["f"], rel=1e-6)
        buses = result[m.way[1].grid].buses
        assert buses.vm_pu.tolist() == pytest.approx(right["bus"][:, 7].tolist(), abs=1e-3)
        assert buses.lmp.tolist() == pytest.approx(right["bus"][:, 13], abs=1e-2)
        assert m.way.ctype is Disjunct and not m.way[1].active and not m.way[1].indicator_var.fixed
    with pytest.raises(KeyError, match="not solved"):
        result[m.way[0].grid]


def test_a_surrogate_in_a_disjunct_is_checked(case9):
    m = pyo.ConcreteModel()
    m.paid, m.way = pyo.Var(bounds=(0, 1e5)), Disjunct([0, 1])
    m.way[0].grid = rpf.OptimalPowerFlow(case9, surrogate="case9", objective=False)
    m.way[0].pays = pyo.Constraint(expr=m.paid >= m.way[0].grid.cost)
    m.way[1].pays = pyo.Constraint(expr=m.paid >= 9000)
    m.either, m.least = Disjunction(expr=list(m.way.values())), pyo.Objective(expr=m.paid)
    m.way[1].indicator_var.fix(False)
    m.way[0].indicator_var.fix(True)
    transform(m, "gdp.bigm", bigM=1e5)
    result = rpf.solve(m)
    assert result.check.ok and result.cost == pytest.approx(5296.69, abs=0.1)


@pytest.mark.parametrize("task", [rpf.PowerFlow, rpf.SecureOptimalPowerFlow, rpf.Schedule])
def test_every_component_can_be_sliced(case9, task):
    block = task(case9, {"load_scale": [1.0]}) if task is rpf.Schedule else task(case9)
    for component in model_of(block).component_objects((pyo.Var, pyo.Constraint)):
        assert len(list(component[...])) == len(component)


@pytest.mark.parametrize(
    "name",
    [
        "contrib.constraints_to_var_bounds",
        "contrib.deactivate_trivial_constraints",
        "contrib.detect_fixed_vars",
        "contrib.propagate_fixed_vars",
        "contrib.remove_zero_terms",
        "core.tighten_constraints_from_vars",
        "gdp.partition_disjuncts",
    ],
)
def test_a_transformation_that_keeps_the_model_keeps_its_answer(case9, name):
    m = model_of(rpf.OptimalPowerFlow(case9))
    m.output = pyo.Var(initialize=1)
    m.link = pyo.Constraint(expr=m.output == m.grid.gen_p[2])
    transform(m, name)
    result = solved(m)
    assert (round(result.cost, 2), round(result.buses.lmp[5], 2)) == (5296.69, 25.0)


@pytest.mark.parametrize(
    "name", ["contrib.aggregate_vars", "core.scale_model", "contrib.fourier_motzkin_elimination"]
)
def test_one_that_the_tables_cannot_follow_is_refused_by_name(case9, name):
    m = model_of(rpf.OptimalPowerFlow(case9))
    m.output = pyo.Var(initialize=1)
    m.link = pyo.Constraint(expr=m.output == m.grid.gen_p[2])
    transform(m, name, **({"vars_to_eliminate": m.output} if "fourier" in name else {}))
    with pytest.raises(rpf.InputError, match=name):
        rpf.solve(m)


@pytest.mark.parametrize("kind", ["dae", "network", "gdp"])
def test_a_forgotten_transformation_is_named(case9, kind):
    m = model_of(opf := rpf.OptimalPowerFlow(case9))
    if kind == "dae":
        m.t = ContinuousSet(bounds=(0, 1))
        m.heat = pyo.Var(m.t)
        m.rate = DerivativeVar(m.heat)
    elif kind == "network":
        m.a, m.b = (Port(initialize={"p": opf.gen_p[g]}) for g in (1, 2))
        m.arc = Arc(source=m.a, destination=m.b)
    else:
        m.zone = Disjunction(expr=[[opf.gen_p[2] <= 1], [opf.gen_p[2] >= 1.8]])
    with pytest.raises(rpf.InputError, match=rf"transformation {kind}\."):
        rpf.solve(m)


def test_a_cases_arrays_cannot_be_edited_in_place(case9):
    tables = case9, case9.data, case9.buses, case9.branches, case9.generators, case9.loads
    arrays = [getattr(table, field.name) for table in tables for field in fields(table)]
    arrays = [each for each in arrays if isinstance(each, np.ndarray)]
    assert len(arrays) > 40 and not any(each.flags.writeable for each in arrays)
    assert case9.to_dict()["branch"].flags.writeable and case9.controls.flags.writeable


def test_a_rewritten_flow_is_refused(case9):
    opf = rpf.OptimalPowerFlow(case9)
    opf.p_from[5].set_value(0 * opf.vm[1])
    with pytest.raises(rpf.InputError, match=r"p_from\[5\].*with_switch"):
        rpf.solve(opf)


def test_prices_are_in_dollars_where_the_objective_reads_the_cost_through_a_variable(case9):
    m = model_of(rpf.OptimalPowerFlow(case9, objective=False))
    m.z = pyo.Var()
    m.link, m.goal = pyo.Constraint(expr=m.z == m.grid.cost), pyo.Objective(expr=0.7 * m.z)
    assert solved(m).buses.lmp[5] == pytest.approx(24.9985, abs=1e-3)


@pytest.mark.usefixtures("own_solver_names")
@pytest.mark.parametrize("options", [{"block_solver": "rpf_ipopt"}, {}])
def test_idaes_initialises_a_power_flow(case9, options):
    from idaes.core.initialization import BlockTriangularizationInitializer

    rpf.register_as_ipopt()
    m = model_of(rpf.PowerFlow(case9))
    BlockTriangularizationInitializer(**options).initialize(m)
    right = solved(rpf.PowerFlow(case9)).buses.vm_pu
    assert np.allclose([each.value for each in m.grid.vm.values()], right, atol=1e-5)


@pytest.mark.usefixtures("own_solver_names")
def test_parmest_estimates_an_impedance(case9):
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.experiment import Experiment

    class Metered(Experiment):
        def __init__(self, scale):
            self.case = case9.scale_loads(scale).with_impedance(8, 0.5, 2)

        def get_labeled_model(self):
            true = solved(rpf.PowerFlow(self.case, controls={"impedance[8]": 1.3})).buses.vm_pu
            m = model_of(rpf.PowerFlow(self.case))
            m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
            m.experiment_outputs.update((m.grid.vm[bus], true[bus]) for bus in (8, 9))
            factor = m.grid.impedance[8]
            m.unknown_parameters[factor] = pyo.ComponentUID(factor)
            return m

    rpf.register_as_ipopt()
    estimator = parmest.Estimator([Metered(0.9), Metered(1.1)], obj_function="SSE")
    assert pd.Series(estimator.theta_est()[1]).iloc[0] == pytest.approx(1.3, abs=1e-2)

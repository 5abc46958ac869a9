"""`residual` on Pyomo variables: a user's own power flow, and each form of argument."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from answers import pypower_flow, solved
from omlt import OmltBlock
from omlt.neuralnet import FullSpaceSmoothNNFormulation, NetworkDefinition
from omlt.neuralnet.layer import DenseLayer, InputLayer

import rpf_opt as rpf

BUS_TYPE, PD, QD, VM, VA = 1, 2, 3, 7, 8
PG, VG, TAP = 1, 5, 8


def own_power_flow(case, given=None):
    """Generator 1 is the slack, and each generator holds its voltage."""
    m, gens = pyo.ConcreteModel(), case.generators
    m.v = pyo.Var(case.voltage_names, initialize=lambda m, name: float(name.startswith("vm")))
    m.u = pyo.Var(case.control_names)
    for name, value in zip(case.control_names, case.controls.tolist(), strict=True):
        m.u[name].fix((given or {}).get(name, value))
    m.u["gen_p[1]"].unfix()
    for number, bus, vm in zip(gens.number, case.buses.number[gens.bus], gens.vref, strict=True):
        m.u[f"gen_vref[{number}]"].unfix()
        m.v[f"vm[{bus}]"].fix(float(vm))
    r = rpf.residual(case, m.v, m.u)
    m.kirchhoff = pyo.Constraint(range(len(r)), rule=lambda m, k: r[k] == 0)
    solved(m)
    return np.array([m.v[f"vm[{bus}]"].value for bus in case.buses.number]), m.u["gen_p[1]"].value


def assert_as_pypower(data, vm, slack):
    flow = pypower_flow({k: data[k] for k in ("baseMVA", "bus", "gen", "branch")})
    np.testing.assert_allclose(vm, flow["bus"][:, VM], atol=1e-8)
    assert slack * data["baseMVA"] == pytest.approx(flow["gen"][0, PG], abs=1e-6)


@pytest.mark.parametrize("name", ["case9", "case14"])
def test_a_users_own_power_flow_is_pypowers(name):
    case = rpf.load_case(name)
    assert_as_pypower(case.to_dict(), *own_power_flow(case))


def test_with_a_tap_a_zip_load_and_an_injector(case9):
    case = case9.with_tap(1, 0.9, 1.1).with_zip_loads((0.5, 0.3, 0.2), (1, 0, 0), buses=[5])
    case = case.with_injector(rpf.Battery(0.3, 0.6), bus=7, name="store")
    vm, slack = own_power_flow(case, {"tap[1]": 1.04, "store.p": 0.25})
    data = case9.to_dict()
    data["branch"][0, TAP] = 1.04
    data["bus"][6, PD] -= 25
    data["bus"][4, [PD, QD]] *= 0.5 * vm[4] ** 2 + 0.3 * vm[4] + 0.2, vm[4] ** 2
    assert_as_pypower(data, vm, slack)


@pytest.fixture
def m(case9):
    """Two conditions, away from any solution."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.voltages = np.r_[np.ones(9), np.zeros(9)] + 0.05 * rng.standard_normal((2, 18))
    m.controls = case9.controls + 0.05 * rng.standard_normal((2, 12))
    m.v = pyo.Var(range(2), range(18), initialize=lambda m, t, k: m.voltages[t, k])
    m.first = pyo.Expression(range(18), rule=lambda m, k: m.v[0, k])
    m.u = pyo.Param(range(2), range(12), initialize=lambda m, t, k: m.controls[t, k], mutable=True)
    by_name = dict(zip(case9.control_names, m.controls[0].tolist(), strict=True))
    m.named = pyo.Param(sorted(by_name, reverse=True), initialize=by_name)
    return m


def values_of(expressions):
    return np.reshape([pyo.value(each) for each in expressions.flat], expressions.shape)


VECTORS = {
    "lists": lambda m: (list(m.v[0, :]), list(m.u[0, :])),
    "slices": lambda m: (m.v[0, :], m.u[0, :]),
    "an iterator": lambda m: (m.first.values(), m.controls[0]),
    "an array": lambda m: (np.array(list(m.v[0, :]), dtype=object), m.controls[0].tolist()),
    "components, one by name": lambda m: (m.first, m.named),
    "numbers for the voltages": lambda m: (m.voltages[0], m.named),
    "a mix": lambda m: ([*m.voltages[0, :17], 1 * m.v[0, 17]], (m.u[0, 0], *m.controls[0, 1:])),
}


@pytest.mark.parametrize("form", VECTORS)
def test_each_form_of_a_vector(case9, m, form):
    r = rpf.residual(case9, *VECTORS[form](m))
    right = rpf.residual(case9, m.voltages[0], m.controls[0])
    assert len(r) == 19 and all(each.is_expression_type() for each in r)
    np.testing.assert_allclose(values_of(r), right, atol=1e-12)
    assert pyo.value(sum(x**2 for x in r)) == pytest.approx(right @ right)
    assert pyo.value(0.5 * (r**2).sum(axis=-1)) == pytest.approx(0.5 * right @ right)


def test_rows(case9, m):
    right = rpf.residual(case9, m.voltages, m.controls)
    table = pd.DataFrame(m.controls, columns=case9.control_names).iloc[:, ::-1]
    for given in ((m.v, m.u), ([m.first, m.v[1, :]], table), (m.voltages, m.u)):
        r = rpf.residual(case9, *given)
        np.testing.assert_allclose(values_of(r), right, atol=1e-12)
        np.testing.assert_allclose(values_of((r**2).sum(axis=-1)), (right**2).sum(axis=-1))
    one_for_all = values_of(rpf.residual(case9, m.first, m.u))
    np.testing.assert_allclose(one_for_all, rpf.residual(case9, m.voltages[0], m.controls))


def test_the_inputs_and_outputs_of_an_omlt_block(case9, m):
    network, first = NetworkDefinition(), InputLayer([12])
    last = DenseLayer([12], [18], np.ones((12, 18)), np.zeros(18))
    network.add_layer(first)
    network.add_layer(last)
    network.add_edge(first, last)
    m.net = OmltBlock()
    m.net.build_formulation(FullSpaceSmoothNNFormulation(network))
    r = rpf.residual(case9, m.net.outputs, m.net.inputs)
    m.net.outputs.set_values(dict(enumerate(m.voltages[1])))
    m.net.inputs.set_values(dict(enumerate(m.controls[1])))
    np.testing.assert_allclose(values_of(r), rpf.residual(case9, m.voltages[1], m.controls[1]))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda m: (m.first, m.first), "controls must have length 12 .* the length is 18"),
        (lambda m: (m.v, [m.named] * 3), "2 rows of voltages but 3 rows"),
        (lambda m: (m.first, [np.nan, *m.controls[0, 1:]]), r"gen_p\[1\] is NaN"),
        (lambda m: (m.first, [m.v[0, 0] <= 1, *m.controls[0, 1:]]), r"gen_p\[1\] is a Inequal"),
        (lambda m: (0 * m.voltages[0], m.named), "above 0"),
        (lambda m: (pyo.Var(range(18)), m.named), "not constructed"),
    ],
)
def test_bad_arguments(case9, m, given, cause):
    with pytest.raises(rpf.InputError, match=cause):
        rpf.residual(case9, *given(m))


def test_a_dynamic_injector_is_refused_by_name(case9, m):
    class Lag(rpf.Injector):
        states = {"x": 0.0}  # noqa: RUF012

        def current(self, vm, u, x):
            return x.x, 0.0

        def dynamics(self, vm, u, x):
            return [0.1 * vm - x.x]

    with pytest.raises(rpf.InputError, match="dynamic injector motor"):
        rpf.residual(case9.with_injector(Lag(), bus=5, name="motor"), m.first, m.named)

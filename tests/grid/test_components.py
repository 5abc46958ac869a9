import math
from types import SimpleNamespace

import numpy as np
import pytest
from answers import pypower_flow, solved
from scipy.integrate import solve_ivp

import rpf_opt as rpf


class Heater(rpf.Injector):
    def __init__(self):
        self.controls, self.ranges = {"g": 0.2}, {"g": (0.0, 0.4)}

    def current(self, vm, u, x):
        return -u.g * vm, 0


def test_a_users_injector_equals_pypowers_shunt(case9):
    data = case9.to_dict()
    data["bus"][5, 4] = 20
    case = case9.with_injector(Heater(), bus=6, name="heater")
    result = solved(rpf.PowerFlow(case, hold_voltage=True))
    np.testing.assert_allclose(result.buses.vm_pu, pypower_flow(data)["bus"][:, 7], atol=1e-9)
    assert result.injectors.p_mw["heater"] == pytest.approx(-20 * result.buses.vm_pu[6] ** 2)


def test_zip_loads_equal_shunts_and_a_fixed_point_of_pypower(case9):
    shares, data, vm = (0.5, 0.3, 0.2), case9.to_dict(), np.ones(9)
    for _ in range(30):
        data["bus"][:, 2:4] = case9.data.bus[:, 2:4] * np.polyval(shares, vm)[:, None]
        vm = pypower_flow(data)["bus"][:, 7]
    result = solved(rpf.PowerFlow(case9.with_zip_loads(shares), hold_voltage=True))
    np.testing.assert_allclose(result.buses.vm_pu, vm, atol=1e-9)


def test_frequency_dependent_loads_share_the_response(case9):
    heavy = case9.scale_loads(1.2)
    plain, damped = (
        solved(rpf.QuasiSteadyState(c)) for c in (heavy, heavy.with_frequency_loads(2.0))
    )
    deviation = damped.frequency_pu - 1
    assert damped.buses.load_p_mw[5] == pytest.approx(108 * (1 + 2 * deviation))
    stiffness = 8.2 / 0.04
    assert deviation == pytest.approx(
        (plain.frequency_pu - 1) * stiffness / (stiffness + 2 * 3.78), rel=3e-3
    )


def test_the_machine_rests_where_its_differential_equations_do(case9):
    machine = rpf.SynchronousMachine(p=0.85, vref=1.06)
    block = rpf.PowerFlow(case9.without_generator(3).with_injector(machine, bus=3, name="g3"))
    result = solved(block)
    vm = result.buses.vm_pu[3]

    def rates(_, x):
        return machine.dynamics(
            vm,
            SimpleNamespace(**machine.controls),
            SimpleNamespace(**dict(zip(machine.states, x, strict=True))),
        )

    rest = solve_ivp(rates, (0, 300), [0.3, 0, 1.1, 1], method="LSODA", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    np.testing.assert_allclose([x.value for x in block.injector_state.values()], rest, atol=1e-7)
    # The textbook's phasor diagram, from the terminal's power alone.
    p, q = result.injectors.loc["g3", ["p_mw", "q_mvar"]] / 100
    assert p == pytest.approx(0.85)
    assert np.angle(vm + 1j * machine.x_q * (p - 1j * q) / vm) == pytest.approx(rest[0])


@pytest.mark.parametrize("injector", [Heater(), rpf.SynchronousMachine(p=0.3, vref=1.05)])
def test_an_injector_goes_through_data_training_and_embedding(tmp_path, case9, injector):
    case = case9.with_injector(injector, bus=6, name="mine")
    rpf.generate_dataset(case, 2000, sampler="dispatch").save(tmp_path / "d.npz")
    data = rpf.load_dataset(tmp_path / "d.npz")
    rpf.train(data, hidden=(24, 24), steps=800, physics=0.1, progress=False).save(
        tmp_path / "s.onnx"
    )
    exact = solved(rpf.PowerFlow(case))
    learned = solved(rpf.PowerFlow(case, surrogate=tmp_path / "s.onnx"))
    assert learned.check.ok, learned.check
    assert learned.slack_mw == pytest.approx(exact.slack_mw, abs=0.3)
    np.testing.assert_allclose(
        rpf.solve_batch(case, case.controls, 1).voltages[0], exact.voltages, atol=1e-8
    )
    with pytest.raises(rpf.InputError, match="injector mine"):
        rpf.PowerFlow(case9, surrogate=tmp_path / "s.onnx")


@pytest.mark.parametrize(
    "law", [lambda vm: (vm if vm > 1 else 0, 0), lambda vm: (math.sin(vm), 0), lambda vm: vm]
)
def test_a_faulty_injector_is_refused_at_once(case9, law):
    class Faulty(rpf.Injector):
        def current(self, vm, u, x):
            return law(vm)

    with pytest.raises(rpf.InputError, match="injector faulty"):
        case9.with_injector(Faulty(), bus=5, name="faulty")

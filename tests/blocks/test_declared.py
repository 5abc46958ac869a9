import pydoc

import pyomo.environ as pyo
import pytest

import rpf_opt as rpf
from rpf_opt.blocks.declared import declarations

TASKS = [rpf.ResidualPowerFlow, rpf.PowerFlow, rpf.QuasiSteadyState, rpf.OptimalPowerFlow]


@pytest.mark.parametrize("task", TASKS)
def test_a_block_builds_what_it_declares(task):
    with pytest.warns(rpf.CaseWarning):
        case = rpf.load_case("t_case9_dcline").with_dc_lines().with_shunt(5, 0, 1)
    case = case.with_tap(1, 0.9, 1.1, step=0.1).with_phase_shifter(1, -0.1, 0.1)
    power = pyo.Var(initialize=0.1)
    power.construct()
    block = task(case.with_switch(3).with_impedance(2, 0.5, 1), injections={5: power})
    built = {name: block.component(name).ctype for name in declarations(task)}
    assert built == {name: kind for name, (kind, _, _) in declarations(task).items()}


@pytest.mark.parametrize("task", [*TASKS, rpf.StateEstimation])
def test_help_opens_with_the_components(task):
    assert "gen_q[generator]" in "".join(pydoc.render_doc(task).splitlines()[:30])


def test_an_editor_completes_a_component():
    import jedi

    script = jedi.Script("import rpf_opt as rpf\nrpf.OptimalPowerFlow(None).gen_")
    assert {"gen_p", "gen_q", "gen_vref"} <= {each.name for each in script.complete()}

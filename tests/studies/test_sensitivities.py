import warnings

import numpy as np
import pytest
from answers import solved

import rpf_opt as rpf


def equipped(name):
    with warnings.catch_warnings(action="ignore"):
        case = rpf.load_case(name)
    case = case.with_dc_lines() if "dcline" in name else case.scale_loads(1.2)
    return case.with_tap(2, 0.9, 1.1).with_phase_shifter(5, -0.1, 0.1).with_shunt(9, 0, 0.3)


@pytest.mark.parametrize("name", ["case14", "t_case9_dcline"])
@pytest.mark.parametrize(
    "options", [{}, {"slack": "distributed"}, {"hold_voltage": True}, {"q_limits": True}]
)
def test_against_finite_differences_of_the_block(name, options):
    case = equipped(name)
    found, block = rpf.sensitivities(case, **options), rpf.PowerFlow(case, **options)

    def outputs(controls):
        block.set_controls(controls)
        result = solved(block, options={"tol": 1e-11})
        flows = result.branches[["p_from_mw", "p_to_mw"]] / case.base_mva
        return np.r_[result.buses.vm_pu, flows.p_from_mw, flows.sum().sum()]

    assert list(found.vm) == list(found.losses.index) == case.control_names
    for control, step in zip(case.control_names, 1e-5 * np.eye(len(case.controls)), strict=True):
        slopes = (outputs(case.controls + step) - outputs(case.controls - step)) / 2e-5
        ours = np.r_[found.vm[control], found.p_from[control], found.losses[control]]
        np.testing.assert_allclose(ours, slopes, atol=2e-4, err_msg=control)


def test_some_controls_and_no_solution(case9):
    assert list(rpf.sensitivities(case9, by="load_p").vm) == [f"load_p[{k}]" for k in (5, 7, 9)]
    with pytest.raises(rpf.InputError, match="no power flow"):
        rpf.sensitivities(case9.scale_loads(5))

"""The exact solve as a function that torch can differentiate."""

import sys
from functools import cache
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.exact.adjoints import through_power_flow, through_rpf
from rpf_opt.exact.system import system_of
from rpf_opt.grid.case import Case
from rpf_opt.grid.residual import steady_states
from rpf_opt.grid.slack import DEFAULT_DROOP
from rpf_opt.grid.tensors import is_tensor
from rpf_opt.studies.batch import BatchResult, slack_rule, solve_batch


def exact_voltages(case: Case, controls: Any, slack: Any = None) -> Any:
    """Solve the exact equations. For a tensor, torch can differentiate the answer once.

    The gradient is that of the solution itself, by the implicit function theorem, and not that of
    the iterations which found it.

    Args:
        case: The grid, from `load_case`.
        controls: An array or a tensor in p.u.: one vector in the order of `case.control_names`, or
            a row for each condition.
        slack: As for `solve_batch`. None is the RPF, which minimises `rho`.

    Returns:
        The voltages in the order of `case.voltage_names`, as an array, or as a tensor of the
        controls' type. A condition without a solution gives NaN, and adds nothing to a gradient.

    Examples:
        >>> import torch
        >>> case = rpf.load_case("case9")
        >>> controls = torch.tensor(case.controls, requires_grad=True)
        >>> rpf.exact_voltages(case, controls, slack="default")[8].backward()  # vm at bus 9
        >>> bool(controls.grad[case.control_names.index("load_q[9]")] < 0)
        True
    """
    if not is_tensor(controls):
        voltages = solve_batch(case, controls, slack).voltages
        return voltages[0] if np.ndim(controls) < 2 else voltages
    if not controls.is_floating_point():
        raise InputError(f"controls must be a tensor of floats, not of {controls.dtype}")
    return _exact_solve().apply(controls, case, slack)


@cache
def _exact_solve() -> Any:
    """Made on first use, so that this module needs no torch."""
    torch: Any = sys.modules["torch"]

    class ExactSolve(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, controls: Any, case: Case, slack: Any) -> Any:
            given = controls.detach().cpu().double().numpy().copy()
            batch = solve_batch(case, given, slack)
            context.solved = case, slack, np.atleast_2d(given), batch
            return controls.new_tensor(batch.voltages[0] if given.ndim < 2 else batch.voltages)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, gradient: Any) -> Any:
            case, slack, given, batch = context.solved
            by_voltages = np.atleast_2d(gradient.cpu().double().numpy())
            found = _gradients(case, slack, given, batch, by_voltages)
            return gradient.new_tensor(found[0] if gradient.ndim < 2 else found), None, None

    return ExactSolve


def _gradients(
    case: Case, slack: Any, controls: np.ndarray, batch: BatchResult, by_voltages: np.ndarray
) -> np.ndarray:
    system, found = (
        system_of(case, slack_rule(case, slack, DEFAULT_DROOP)),
        np.zeros(controls.shape),
    )
    rows = np.flatnonzero(batch.converged & by_voltages.any(axis=1))
    states = steady_states(case, batch.voltages[rows], batch.controls[rows])
    for k, own_states in zip(rows.tolist(), states, strict=True):
        if slack is None:
            values = np.concatenate([batch.voltages[k], own_states, controls[k]])
            found[k] = through_rpf(system, values, by_voltages[k])
        else:
            point = np.concatenate([batch.voltages[k], own_states, batch.slack[k], controls[k]])
            found[k] = through_power_flow(system, point, by_voltages[k])
    return found

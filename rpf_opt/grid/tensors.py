"""The residual on torch tensors, as a differentiable loss. The caller has imported torch."""

import sys
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.grid.case import Case
from rpf_opt.grid.terms import wiring
from rpf_opt.grid.vectors import unequal_rows


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def tensor_equations(case: Case, values: Any) -> Any:
    """Evaluate the residual and the states' derivatives at rows of (voltages, states, controls)."""
    torch, wires = sys.modules["torch"], wiring(case)
    sums = values.new_zeros(len(values), wires.residuals + wires.states)
    for term in wires.terms:
        columns, rows = (
            torch.tensor(each.T, device=values.device) for each in (term.inputs, term.rows)
        )
        inputs = [values[:, column] for column in columns]
        outputs = term.law(*inputs, *values.new_tensor(term.parameters.T))
        for row, output in zip(rows, outputs, strict=True):
            sums = sums.index_add(1, row, output + torch.zeros_like(inputs[0]))
    return sums


def as_tensors(case: Case, voltages: Any, controls: Any) -> tuple[Any, Any]:
    """Return the voltages and the controls as tensors with equally many rows.

    They are float64, because a large admittance would leave few correct digits of a float32.
    """
    torch = sys.modules["torch"]
    found = []
    device = (voltages if is_tensor(voltages) else controls).device
    dtype = torch.float32 if device.type == "mps" else torch.float64  # Apple's GPUs lack float64
    for given, names, what in (
        (voltages, case.voltage_names, "voltages"),
        (controls, case.control_names, "controls"),
    ):
        tensor = given if is_tensor(given) else torch.tensor(np.asarray(given, dtype=float))
        if tensor.is_complex() or tensor.ndim not in (1, 2) or tensor.shape[-1] != len(names):
            raise InputError(
                f"{what} must be real and have length {len(names)} ({listing(names, 3)}), as one "
                f"vector or one row per condition, but the shape is {tuple(tensor.shape)}"
            )
        found.append(tensor.to(device, dtype))
    v, u = found
    if v.ndim == u.ndim == 2 and len(v) != len(u):
        raise unequal_rows(len(v), len(u))
    count = len(v) if v.ndim == 2 else len(torch.atleast_2d(u))
    return v.expand(count, -1), u.expand(count, -1)


def differentiable_states(case: Case, voltages: Any, states: np.ndarray, controls: Any) -> Any:
    """Return the steady states as a tensor whose gradient follows the voltages and controls.

    One more Newton step leaves their values as they are, and gives them the derivatives of the
    implicit function theorem.
    """
    torch, first = sys.modules["torch"], wiring(case).residuals
    steady = voltages.new_tensor(states)
    if not states.shape[1]:
        return steady
    with torch.enable_grad():
        variable = steady.clone().requires_grad_()
        rates = tensor_equations(
            case, torch.hstack([voltages.detach(), variable, controls.detach()])
        )
        rows = [
            torch.autograd.grad(rate.sum(), variable, retain_graph=True)[0]
            for rate in rates[:, first:].T
        ]
    rates = tensor_equations(case, torch.hstack([voltages, steady, controls]))[:, first:]
    return steady - torch.linalg.solve(torch.stack(rows, dim=1), rates[:, :, None])[:, :, 0]

"""What training minimises."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from rpf_opt.grid.residual import steady_states
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.model import Model, torch_residual
from rpf_opt.learning.scaling import Scaling, times

_ROWS = 512  # differentiated at once


class Loss:
    """The paper's `squared` error, or else the error's length, which keeps a few conditions near
    voltage collapse from ruling the fit. `physics` weighs the residual."""

    def __init__(self, model: Model, data: Dataset, physics: float, squared: bool) -> None:
        self.model, self.case, self.physics, self.squared = model, data.case, physics, squared
        scaling, dtype = model.scaling, model.matrices[0].dtype
        self.x = torch.tensor(scaling.inputs(data.controls), dtype=dtype)
        self.y = torch.tensor(scaling.targets(data.controls, data.voltages), dtype=dtype)
        if scaling.balance_weight:
            self.balance = torch.vstack([*_balance_gradients(data, scaling, dtype)])
        if physics:
            states = steady_states(data.case, data.voltages, data.controls)
            self.given = torch.tensor(np.hstack([states, data.controls]))
            self.residual = self._residual(torch.tensor(data.voltages), slice(None))
            left = times(self.y[:2000].double().numpy(), scaling.colour)
            start = self._residual(torch.tensor(data.voltages[:2000] - left), slice(0, 2000))
            self.unit = (start - self.residual[:2000]).square().mean().clamp(min=1e-30)

    def _residual(self, voltages: torch.Tensor, rows: Any) -> torch.Tensor:
        return torch_residual(self.case, torch.hstack([voltages, self.given[rows]]))

    def __call__(self, rows: Any = slice(None)) -> torch.Tensor:
        x = self.x[rows]
        output = self.model(x)
        error = output - self.y[rows]
        squares = torch.linalg.vecdot(error, error) / error.shape[1]
        if self.model.scaling.balance_weight:
            squares = squares + torch.linalg.vecdot(error, self.balance[rows]) ** 2 / error.shape[1]
        if self.physics:
            # Against the solution's own residual, which is not 0 for an infeasible condition.
            excess = self._residual(self.model.voltages(x, output), rows) - self.residual[rows]
            squares = squares + self.physics * excess.square().mean(dim=1) / self.unit
        return mean_error(squares, self.squared)


def mean_error(squares: torch.Tensor, squared: bool) -> torch.Tensor:
    if squared:
        # torch drops a curvature pair below 1e-10, which would stall a small loss.
        return 1e4 * squares.mean()
    return (squares + 1e-12).sqrt().mean()


def _balance_gradients(
    data: Dataset, scaling: Scaling, dtype: torch.dtype
) -> Iterator[torch.Tensor]:
    """How each condition's power balance moves with the network's output, weighted.

    An OPF gains wherever the network understates the losses, so this error counts most.
    """
    case, n = data.case, len(data.case.buses)
    for first in range(0, len(data), _ROWS):
        v, u = data.voltages[first : first + _ROWS], data.controls[first : first + _ROWS]
        given = torch.tensor(np.hstack([steady_states(case, v, u), u]))
        voltages = torch.tensor(v, requires_grad=True)
        currents = torch_residual(case, torch.hstack([voltages, given]))[:, :n]
        (gradient,) = torch.autograd.grad((voltages[:, :n] * currents).sum(), voltages)
        weighted = scaling.balance_weight * times(gradient.numpy(), scaling.colour.T)
        yield torch.tensor(weighted, dtype=dtype)

"""What training minimises."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from rpf_opt.grid.residual import steady_states
from rpf_opt.learning.dataset import Dataset
from rpf_opt.learning.model import Model, torch_residual
from rpf_opt.learning.scaling import Scaling, times

_GRADIENT_ROWS = 512  # conditions that are differentiated at once, which bounds the memory
_SCALE_ROWS = 2000  # conditions from which the scale of the physics term is estimated


class Loss:
    """The mean error of the scaled voltages, with terms for the power balance and the residual.

    With `squared`, it is the paper's mean squared error. Otherwise it is the mean of each error's
    norm, so that a few conditions near voltage collapse do not dominate the fit. `physics` is the
    weight of the Kirchhoff residual.
    """

    def __init__(self, model: Model, data: Dataset, physics: float, squared: bool) -> None:
        self.model = model
        self.case = data.case
        self.physics = physics
        self.squared = squared
        scaling = model.scaling
        dtype = model.matrices[0].dtype
        self.x = torch.tensor(scaling.inputs(data.controls), dtype=dtype)
        self.y = torch.tensor(scaling.targets(data.controls, data.voltages), dtype=dtype)
        if scaling.balance_weight:
            self.balance = torch.vstack([*_balance_gradients(data, scaling, dtype)])
        if physics:
            states = steady_states(data.case, data.voltages, data.controls)
            self.given = torch.tensor(np.hstack([states, data.controls]))
            self.residual = self._residual(torch.tensor(data.voltages), slice(None))
            # The physics term is about 1 for a network whose output is 0, as at the start.
            rows = slice(0, _SCALE_ROWS)
            unexplained = times(self.y[rows].double().numpy(), scaling.unwhiten)
            start = self._residual(torch.tensor(data.voltages[rows] - unexplained), rows)
            self.physics_scale = (start - self.residual[rows]).square().mean().clamp(min=1e-30)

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
            # Subtract the solution's own residual, which is not 0 for an infeasible condition.
            excess = self._residual(self.model.voltages(x, output), rows) - self.residual[rows]
            squares = squares + self.physics * excess.square().mean(dim=1) / self.physics_scale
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
    case = data.case
    n = len(case.buses)
    for first in range(0, len(data), _GRADIENT_ROWS):
        v, u = (
            data.voltages[first : first + _GRADIENT_ROWS],
            data.controls[first : first + _GRADIENT_ROWS],
        )
        given = torch.tensor(np.hstack([steady_states(case, v, u), u]))
        voltages = torch.tensor(v, requires_grad=True)
        currents = torch_residual(case, torch.hstack([voltages, given]))[:, :n]
        (gradient,) = torch.autograd.grad((voltages[:, :n] * currents).sum(), voltages)
        weighted = scaling.balance_weight * times(gradient.numpy(), scaling.unwhiten.T)
        yield torch.tensor(weighted, dtype=dtype)
